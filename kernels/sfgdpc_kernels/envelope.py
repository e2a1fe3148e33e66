"""Cholesky within a band of varying width. LAPACK's own is slow on narrow bands.

Eight rows make a strip, which is stored column by column from its `first` to its diagonal tile, so
that each column is one vector. Entry (i, j) of the lower triangle stands at
``origins[i // 8] + 8 * j + i % 8``. The factor's diagonal holds the reciprocals.
"""

import numpy as np

from .compilation import Array, inlined, kernel
from .design import Slots
from .lanes import (
    LANES,
    add_across,
    aligned_zeros,
    load,
    load_as_stored,
    multiply_add,
    multiply_subtract,
    spread,
    store,
)


@kernel
def first_columns(slots: Slots, rank: Array) -> Array:
    """Where each strip begins, if site i has the row ``rank[i]``."""
    index, positions, classes, offsets = slots
    first, rows = np.arange(0, len(rank), LANES), np.empty(offsets.shape[1], np.int64)
    for site in range(len(positions)):
        lowest = len(rank)
        for slot in range(len(rows)):
            rows[slot] = rank[np.uint64(index[positions[site] + offsets[classes[site], slot]])]
            lowest = min(lowest, rows[slot])
        for row in rows:
            strip = np.uint64(row) // np.uint64(LANES)
            first[strip] = min(first[strip], lowest - lowest % LANES)
    return first


@kernel
def assemble(
    slots: Slots,
    rank: Array,
    origins: Array,
    weights: Array,
    loading_gram: Array,
    diagonal_shift: float,
    values: Array,
) -> float:
    """Sum the score system's matrix into `values`, which are zero. Returns its largest entry."""
    index, positions, classes, offsets = slots
    q, products = len(loading_gram), loading_gram.ravel()
    rows, order = np.empty(q, np.int64), np.arange(q)
    for site in range(len(positions)):
        weight, here, steps = weights[site] if len(weights) else 1.0, positions[site], classes[site]
        # Sort the slots by row. The last site's order is nearly right.
        for place in range(q):
            slot, free = order[place], place
            row = rank[np.uint64(index[np.uint64(here + offsets[steps, np.uint64(slot)])])]
            while free and rows[np.uint64(free - 1)] > row:
                rows[np.uint64(free)] = rows[np.uint64(free - 1)]
                order[np.uint64(free)] = order[np.uint64(free - 1)]
                free -= 1
            rows[np.uint64(free)], order[np.uint64(free)] = row, slot
        same = 0
        for r in range(q):
            row, line = rows[r], order[r] * q
            start = origins[np.uint64(row) // np.uint64(LANES)] + (row & (LANES - 1))
            same = same if rows[np.uint64(same)] == row else r
            for s in range(same):
                entry = np.uint64(start + LANES * rows[s])
                values[entry] += weight * products[np.uint64(line + order[s])]
            diagonal = products[np.uint64(line + order[r])]
            for s in range(same, r):  # slots that hold one site
                diagonal += 2 * products[np.uint64(line + order[np.uint64(s)])]
            values[np.uint64(start + LANES * row)] += weight * diagonal
    largest = 0.0
    for row in range(len(rank)):
        entry = origins[row // LANES] + LANES * row + row % LANES
        values[entry] += diagonal_shift
        largest = max(largest, values[entry])
    return largest


@kernel
def fill(stencils: Array, upper: tuple[Array, ...], origins: Array, values: Array) -> None:
    """Copy the matrix from its stencils, given the classes and pattern of its `upper` triangle."""
    classes, indptr, columns, taps = upper
    for place in range(len(values)):
        values[place] = 0.0
    for row in range(len(classes)):
        kind = np.uint64(classes[row])
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            below = columns[entry]
            place = origins[np.uint64(below) // np.uint64(LANES)] + (below & (LANES - 1))
            values[np.uint64(place + LANES * row)] = stencils[kind, np.uint64(taps[entry])]


@inlined
def _eliminate(vectors: Array, start: int, values: Array, origin: int, low: int, high: int) -> None:
    """From the eight vectors at column `high`, take what columns `low` to `high` account for.

    `origin` is that of the strip whose rows those vectors stand for, and `start` their own.
    """
    at = start + LANES * high
    a, b = load(vectors, at), load(vectors, at + LANES)
    c, d = load(vectors, at + 2 * LANES), load(vectors, at + 3 * LANES)
    e, f = load(vectors, at + 4 * LANES), load(vectors, at + 5 * LANES)
    g, h = load(vectors, at + 6 * LANES), load(vectors, at + 7 * LANES)
    for column in range(low, high):
        known, entry = load(vectors, start + LANES * column), origin + LANES * column
        a = multiply_subtract(spread(values[np.uint64(entry)]), known, a)
        b = multiply_subtract(spread(values[np.uint64(entry + 1)]), known, b)
        c = multiply_subtract(spread(values[np.uint64(entry + 2)]), known, c)
        d = multiply_subtract(spread(values[np.uint64(entry + 3)]), known, d)
        e = multiply_subtract(spread(values[np.uint64(entry + 4)]), known, e)
        f = multiply_subtract(spread(values[np.uint64(entry + 5)]), known, f)
        g = multiply_subtract(spread(values[np.uint64(entry + 6)]), known, g)
        h = multiply_subtract(spread(values[np.uint64(entry + 7)]), known, h)
    for lane, vector in enumerate((a, b, c, d, e, f, g, h)):
        store(vectors, at + LANES * lane, vector)


@inlined
def _substitute(vectors: Array, at: int, values: Array, tile: int) -> None:
    """Solve the eight vectors from `at` on with a factored diagonal tile."""
    for row in range(LANES):
        left = load(vectors, at + LANES * row)
        for column in range(row):
            factor = spread(values[np.uint64(tile + LANES * column + row)])
            left = multiply_subtract(factor, load(vectors, at + LANES * column), left)
        inverse = spread(values[np.uint64(tile + LANES * row + row)])
        store(vectors, at + LANES * row, multiply_add(inverse, left, spread(0.0)))


@kernel
def factor(first: Array, origins: Array, values: Array) -> bool:
    """Overwrite the matrix with L. False if it is not positive definite."""
    for strip in range(len(first)):
        origin, top = origins[strip], LANES * strip
        for column in range(first[strip], top, LANES):
            other = column // LANES
            _eliminate(
                values, origin, values, origins[other], max(first[strip], first[other]), column
            )
            _substitute(values, origin + LANES * column, values, origins[other] + LANES * column)
        _eliminate(values, origin, values, origin, first[strip], top)
        tile = origin + LANES * top
        for row in range(LANES):
            at = tile + LANES * row
            if not values[np.uint64(at + row)] > 0:
                return False
            inverse = 1 / np.sqrt(values[np.uint64(at + row)])
            scaled = multiply_add(spread(inverse), load(values, at), spread(0.0))
            store(values, at, scaled)
            for later in range(row + 1, LANES):
                share, place = spread(values[np.uint64(at + later)]), tile + LANES * later
                store(values, place, multiply_subtract(share, scaled, load(values, place)))
            for above in range(row):  # never read, but must not grow
                values[np.uint64(at + above)] = 0.0
            values[np.uint64(at + row)] = inverse
    return True


@kernel
def solve(first: Array, origins: Array, values: Array, rank: Array, rhs: Array, out: Array) -> None:
    """Solve for up to eight rows of `rhs` in one sweep of the factor."""
    rows = aligned_zeros(LANES * len(first), LANES)
    work, zero = rows.ravel(), spread(0.0)
    for lane in range(len(rhs)):
        for site in range(len(rank)):
            rows[np.uint64(rank[site]), lane] = rhs[lane, site]
    for strip in range(len(first)):
        origin, top = origins[strip], LANES * strip
        _eliminate(work, 0, values, origin, first[strip], top)
        _substitute(work, LANES * top, values, origin + LANES * top)
    for strip in range(len(first) - 1, -1, -1):
        origin, top = origins[strip], LANES * strip
        for column in range(top + LANES - 1, top - 1, -1):
            entry, left = origin + LANES * column - top, load(work, LANES * column)
            for row in range(column + 1, top + LANES):
                left = multiply_subtract(spread(values[entry + row]), load(work, LANES * row), left)
            store(work, LANES * column, multiply_add(spread(values[entry + column]), left, zero))
        for column in range(first[strip], top):
            entry, left = origin + LANES * column, load(work, LANES * column)
            for row in range(LANES):
                known = load(work, LANES * (top + row))
                left = multiply_subtract(spread(values[np.uint64(entry + row)]), known, left)
            store(work, LANES * column, left)
    for lane in range(len(rhs)):
        for site in range(len(rank)):
            out[lane, site] = rows[np.uint64(rank[site]), lane]


@kernel
def solve_one(
    first: Array, origins: Array, values: Array, rank: Array, rhs: Array, out: Array, room: Array
) -> None:
    """Solve in the precision of `values`. `room` has that too, and starts as nine zeros for each
    row: one for the solution, and a vector for what is `owed` on the way back."""
    owed, work = room, room[LANES * LANES * len(first) :]
    zero, one = spread(room.dtype.type(0)), spread(room.dtype.type(1))
    for site in range(len(rank)):
        work[np.uint64(rank[site])] = rhs[site]
    for strip in range(len(first)):
        origin, top = origins[strip], LANES * strip
        a, b, c, d = load_as_stored(work, top), zero, zero, zero
        for column in range(first[strip], top, 4):
            at = origin + LANES * column
            a = multiply_subtract(spread(work[np.uint64(column)]), load_as_stored(values, at), a)
            b = multiply_subtract(
                spread(work[np.uint64(column + 1)]), load_as_stored(values, at + LANES), b
            )
            c = multiply_subtract(
                spread(work[np.uint64(column + 2)]), load_as_stored(values, at + 2 * LANES), c
            )
            d = multiply_subtract(
                spread(work[np.uint64(column + 3)]), load_as_stored(values, at + 3 * LANES), d
            )
        store(work, top, multiply_add(one, multiply_add(one, a, b), multiply_add(one, c, d)))
        for row in range(LANES):
            at, left = origin + LANES * top + row, work[np.uint64(top + row)]
            for column in range(row):
                left -= values[np.uint64(at + LANES * column)] * work[np.uint64(top + column)]
            work[np.uint64(top + row)] = left * values[np.uint64(at + LANES * row)]
    for strip in range(len(first) - 1, -1, -1):
        origin, top = origins[strip], LANES * strip
        for column in range(LANES - 1, -1, -1):
            at = LANES * (top + column)
            left = work[np.uint64(top + column)] - add_across(load_as_stored(owed, at))
            store(owed, at, zero)
            for row in range(LANES - 1, column, -1):
                left -= values[np.uint64(origin + at + row)] * work[np.uint64(top + row)]
            work[np.uint64(top + column)] = left * values[np.uint64(origin + at + column)]
        known = load_as_stored(work, top)
        for at in range(LANES * (top - 1), LANES * first[strip] - 1, -LANES):
            entries = load_as_stored(values, origin + at)
            store(owed, at, multiply_add(known, entries, load_as_stored(owed, at)))
    for site in range(len(rank)):
        out[site] = work[np.uint64(rank[site])]
    for row in range(len(rank), len(work)):
        work[row] = 0
