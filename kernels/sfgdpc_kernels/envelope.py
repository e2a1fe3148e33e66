"""Cholesky within a band of varying width, or envelope. LAPACK's own is slow on narrow bands.

Site i has the row ``rank[i]``. Eight rows of the lower triangle make a *strip*, which is stored
column by column, so that each of its columns is one vector. A *tile* is eight columns of a strip.
Strip s runs from column ``first[s]``, a multiple of 8, to the end of its diagonal tile. Entry
(i, j) stands at ``values[origins[i // 8] + 8 * j + i % 8]``.

`first_columns` finds the envelope. `assemble` or `fill` writes the matrix into it, and `factor`
overwrites that with L, where A = LLᵀ. The factor's diagonal holds the reciprocals of L's. `solve`
then takes eight right-hand sides at once, and `solve_one` a single one.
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

# (classes, indptr, columns, taps): the CSR pattern of the upper triangle, in the envelope's order.
# Entry e of row i has the value ``stencils[classes[i], taps[e]]``.
UpperPattern = tuple[Array, Array, Array, Array]


@kernel
def first_columns(slots: Slots, rank: Array) -> Array:
    """Return the column at which each strip must begin, to hold all of its entries."""
    index, positions, classes, offsets = slots
    first = np.arange(0, len(rank), LANES)
    rows = np.empty(offsets.shape[1], np.int64)
    for site in range(len(positions)):
        # The sites in one window are all coupled to one another.
        lowest = len(rank)
        for slot in range(len(rows)):
            neighbour = index[positions[site] + offsets[classes[site], slot]]
            rows[slot] = rank[np.uint64(neighbour)]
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
    """Sum A + `diagonal_shift`·I into `values`, which must be zero, and return its largest entry.

    Each site adds w_i·G among the sites in its window. Its slots are first sorted by their rows,
    so that only the terms of the lower triangle are visited.
    """
    index, positions, classes, offsets = slots
    q = len(loading_gram)
    gram = loading_gram.ravel()
    rows = np.empty(q, np.int64)  # ascending
    order = np.arange(q)  # the slot that has each of those rows
    for site in range(len(positions)):
        weight = weights[site] if len(weights) else 1.0
        position = positions[site]
        site_class = classes[site]
        # Insertion sort is quick, since the last site's order is nearly right.
        for place in range(q):
            slot = order[place]
            neighbour = index[np.uint64(position + offsets[site_class, np.uint64(slot)])]
            row = rank[np.uint64(neighbour)]
            free = place
            while free and rows[np.uint64(free - 1)] > row:
                rows[np.uint64(free)] = rows[np.uint64(free - 1)]
                order[np.uint64(free)] = order[np.uint64(free - 1)]
                free -= 1
            rows[np.uint64(free)] = row
            order[np.uint64(free)] = slot
        first_equal = 0  # the first of the sorted slots that holds the same site as the r-th
        for r in range(q):
            row = rows[r]
            gram_row = order[r] * q
            row_start = origins[np.uint64(row) // np.uint64(LANES)] + (row & (LANES - 1))
            if rows[np.uint64(first_equal)] != row:
                first_equal = r
            for s in range(first_equal):
                entry = np.uint64(row_start + LANES * rows[s])
                values[entry] += weight * gram[np.uint64(gram_row + order[s])]
            # Two slots that hold one site put both G[r, s] and G[s, r] on the diagonal.
            diagonal = gram[np.uint64(gram_row + order[r])]
            for s in range(first_equal, r):
                diagonal += 2 * gram[np.uint64(gram_row + order[np.uint64(s)])]
            values[np.uint64(row_start + LANES * row)] += weight * diagonal
    largest = 0.0
    for row in range(len(rank)):
        entry = origins[row // LANES] + LANES * row + row % LANES
        values[entry] += diagonal_shift
        largest = max(largest, values[entry])
    return largest


@kernel
def fill(stencils: Array, upper: UpperPattern, origins: Array, values: Array) -> None:
    """Overwrite `values` with the matrix, copied from its stencils.

    Each row of the `upper` triangle becomes a column of the lower one.
    """
    classes, indptr, columns, taps = upper
    for place in range(len(values)):
        values[place] = 0.0
    for column in range(len(classes)):
        stencil = np.uint64(classes[column])
        for entry in range(np.uint64(indptr[column]), np.uint64(indptr[column + 1])):
            row = columns[entry]
            row_start = origins[np.uint64(row) // np.uint64(LANES)] + (row & (LANES - 1))
            values[np.uint64(row_start + LANES * column)] = stencils[
                stencil, np.uint64(taps[entry])
            ]


@inlined
def _eliminate(vectors: Array, start: int, values: Array, origin: int, low: int, high: int) -> None:
    """Subtract the known terms from eight rows of a forward substitution.

    That is x_i −= Σ L[i, j]·x_j, for the eight i from `high` on, and the j from `low` up to `high`.
    Each x_j is the vector at ``vectors[start + 8 * j]``. Those rows of L are the strip at `origin`.
    """
    at = start + LANES * high
    a = load(vectors, at)
    b = load(vectors, at + LANES)
    c = load(vectors, at + 2 * LANES)
    d = load(vectors, at + 3 * LANES)
    e = load(vectors, at + 4 * LANES)
    f = load(vectors, at + 5 * LANES)
    g = load(vectors, at + 6 * LANES)
    h = load(vectors, at + 7 * LANES)
    for column in range(low, high):
        known = load(vectors, start + LANES * column)
        entry = origin + LANES * column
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
    """Solve for the eight vectors from `at` on, with the diagonal tile of L at ``values[tile]``."""
    for row in range(LANES):
        remainder = load(vectors, at + LANES * row)
        for column in range(row):
            entry = spread(values[np.uint64(tile + LANES * column + row)])
            remainder = multiply_subtract(entry, load(vectors, at + LANES * column), remainder)
        inverse = spread(values[np.uint64(tile + LANES * row + row)])
        store(vectors, at + LANES * row, multiply_add(inverse, remainder, spread(0.0)))


@kernel
def factor(first: Array, origins: Array, values: Array) -> bool:
    """Overwrite the matrix with L, strip by strip. Return whether it is positive definite."""
    for strip in range(len(first)):
        origin = origins[strip]
        top = LANES * strip
        # Left of its diagonal tile, a strip of L solves a triangular system with the strips above.
        for column in range(first[strip], top, LANES):
            above = column // LANES
            first_shared = max(first[strip], first[above])
            _eliminate(values, origin, values, origins[above], first_shared, column)
            _substitute(values, origin + LANES * column, values, origins[above] + LANES * column)
        # The diagonal tile is the Cholesky factor of what those columns leave.
        _eliminate(values, origin, values, origin, first[strip], top)
        tile = origin + LANES * top
        for pivot in range(LANES):
            at = tile + LANES * pivot
            if not values[np.uint64(at + pivot)] > 0:
                return False
            inverse = 1 / np.sqrt(values[np.uint64(at + pivot)])
            scaled = multiply_add(spread(inverse), load(values, at), spread(0.0))
            store(values, at, scaled)
            for later in range(pivot + 1, LANES):
                multiplier = spread(values[np.uint64(at + later)])
                place = tile + LANES * later
                store(values, place, multiply_subtract(multiplier, scaled, load(values, place)))
            for row in range(pivot):  # above the diagonal: never read, but must not grow
                values[np.uint64(at + row)] = 0.0
            values[np.uint64(at + pivot)] = inverse
    return True


@kernel
def solve(first: Array, origins: Array, values: Array, rank: Array, rhs: Array, out: Array) -> None:
    """Write A⁻¹b to `out` for up to eight rows b of `rhs`, each in a lane of its own."""
    rows = aligned_zeros(LANES * len(first), LANES)
    x = rows.ravel()
    zero = spread(0.0)
    for lane in range(len(rhs)):
        for site in range(len(rank)):
            rows[np.uint64(rank[site]), lane] = rhs[lane, site]

    # Forward substitution with L.
    for strip in range(len(first)):
        origin = origins[strip]
        top = LANES * strip
        _eliminate(x, 0, values, origin, first[strip], top)
        _substitute(x, LANES * top, values, origin + LANES * top)

    # Back substitution with Lᵀ: a strip's diagonal tile, and then its terms in the earlier rows.
    for strip in range(len(first) - 1, -1, -1):
        origin = origins[strip]
        top = LANES * strip
        for column in range(top + LANES - 1, top - 1, -1):
            at = origin + LANES * column - top
            remainder = load(x, LANES * column)
            for row in range(column + 1, top + LANES):
                entry = spread(values[at + row])
                remainder = multiply_subtract(entry, load(x, LANES * row), remainder)
            store(x, LANES * column, multiply_add(spread(values[at + column]), remainder, zero))
        for column in range(first[strip], top):
            at = origin + LANES * column
            remainder = load(x, LANES * column)
            for row in range(LANES):
                known = load(x, LANES * (top + row))
                entry = spread(values[np.uint64(at + row)])
                remainder = multiply_subtract(entry, known, remainder)
            store(x, LANES * column, remainder)

    for lane in range(len(rhs)):
        for site in range(len(rank)):
            out[lane, site] = rows[np.uint64(rank[site]), lane]


@inlined
def _forward_one(first: Array, origins: Array, values: Array, x: Array) -> None:
    """Overwrite the vector x with L⁻¹x. The eight rows of a strip fill the lanes."""
    zero = spread(x.dtype.type(0))
    one = spread(x.dtype.type(1))
    for strip in range(len(first)):
        origin = origins[strip]
        top = LANES * strip
        a = load_as_stored(x, top)
        b = c = d = zero
        for column in range(first[strip], top, 4):
            at = origin + LANES * column
            known = spread(x[np.uint64(column)])
            a = multiply_subtract(known, load_as_stored(values, at), a)
            known = spread(x[np.uint64(column + 1)])
            b = multiply_subtract(known, load_as_stored(values, at + LANES), b)
            known = spread(x[np.uint64(column + 2)])
            c = multiply_subtract(known, load_as_stored(values, at + 2 * LANES), c)
            known = spread(x[np.uint64(column + 3)])
            d = multiply_subtract(known, load_as_stored(values, at + 3 * LANES), d)
        store(x, top, multiply_add(one, multiply_add(one, a, b), multiply_add(one, c, d)))
        for row in range(LANES):
            at = origin + LANES * top + row
            remainder = x[np.uint64(top + row)]
            for column in range(row):
                remainder -= values[np.uint64(at + LANES * column)] * x[np.uint64(top + column)]
            x[np.uint64(top + row)] = remainder * values[np.uint64(at + LANES * row)]


@inlined
def _backward_one(first: Array, origins: Array, values: Array, x: Array, sums: Array) -> None:
    """Overwrite the vector x with L⁻ᵀx.

    `sums` has a vector for each column j, which collects the terms L[i, j]·x_i of the later strips.
    Its lanes are added up only once, when x_j is due. It must be zero, and is left so.
    """
    zero = spread(x.dtype.type(0))
    for strip in range(len(first) - 1, -1, -1):
        origin = origins[strip]
        top = LANES * strip
        for column in range(LANES - 1, -1, -1):
            at = LANES * (top + column)
            remainder = x[np.uint64(top + column)] - add_across(load_as_stored(sums, at))
            store(sums, at, zero)
            for row in range(LANES - 1, column, -1):
                remainder -= values[np.uint64(origin + at + row)] * x[np.uint64(top + row)]
            x[np.uint64(top + column)] = remainder * values[np.uint64(origin + at + column)]
        known = load_as_stored(x, top)
        for at in range(LANES * (top - 1), LANES * first[strip] - 1, -LANES):
            entries = load_as_stored(values, origin + at)
            store(sums, at, multiply_add(known, entries, load_as_stored(sums, at)))


@kernel
def solve_one(
    first: Array, origins: Array, values: Array, rank: Array, rhs: Array, out: Array, room: Array
) -> None:
    """Write A⁻¹·rhs to `out` for one vector, working in the precision of `values`.

    `room` is a workspace of that precision, with nine numbers for each row of the strips: eight
    for partial sums, and one for the solution. It must be zero at first, and can then be reused.
    """
    x = room[LANES * LANES * len(first) :]
    for site in range(len(rank)):
        x[np.uint64(rank[site])] = rhs[site]
    _forward_one(first, origins, values, x)
    _backward_one(first, origins, values, x, sums=room)
    for site in range(len(rank)):
        out[site] = x[np.uint64(rank[site])]
    for row in range(len(rank), len(x)):  # the rows that only fill the last strip
        x[row] = 0
