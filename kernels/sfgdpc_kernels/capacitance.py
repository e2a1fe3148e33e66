"""Carry forces across a torus, from the lines along one seam to the lines along the other.

Complex numbers are pairs of doubles here. A seam's lines lie in mirrored pairs, whose sums meet
only cosines and whose differences only sines, which halves the work.
"""

import numpy as np

from .compilation import Array, inlined, kernel
from .lanes import LANES, load, multiply_add, multiply_subtract, spread, store

_BLOCK = 64


@kernel
def even_and_odd(inverses: Array, out: Array) -> None:
    """The sum and the difference of two matrices, as (group of columns, row, lane)."""
    for group in range(out.shape[1]):
        for row in range(out.shape[2]):
            for lane in range(LANES):
                col = min(group * LANES + lane, inverses.shape[2] - 1)
                out[0, group, row, lane] = inverses[0, row, col] + inverses[1, row, col]
                out[1, group, row, lane] = inverses[0, row, col] - inverses[1, row, col]


@inlined
def _respond(
    paired: Array, waves: Array, even: Array, odd: Array, first: int, stop: int, parts: Array
) -> None:
    """The response's four parts, for some waves of this axis and eight of the other."""
    pairs, zero = paired.shape[1], spread(0.0)
    for wave in range(first, stop):
        a = b = c = d = zero
        for pair in range(pairs):
            cos, sin = load(waves, 2 * pair * LANES), load(waves, (2 * pair + 1) * LANES)
            row, col = np.uint64(wave), np.uint64(pair)
            a = multiply_add(spread(paired[row, col, 0]), cos, a)
            b = multiply_add(spread(paired[row, col, 1]), cos, b)
            c = multiply_add(spread(paired[row, col, 2]), sin, c)
            d = multiply_add(spread(paired[row, col, 3]), sin, d)
        e, o, place = load(even, wave * LANES), load(odd, wave * LANES), 4 * LANES * (wave - first)
        store(parts, place, multiply_add(e, a, multiply_add(o, d, zero)))
        store(parts, place + LANES, multiply_subtract(e, c, multiply_add(o, b, zero)))
        store(parts, place + 2 * LANES, multiply_subtract(e, b, multiply_add(o, c, zero)))
        store(parts, place + 3 * LANES, multiply_add(e, d, multiply_add(o, a, zero)))


@inlined
def _collect(parts: Array, own: Array, first: int, stop: int, totals: Array) -> None:
    """Sum the parts at each pair of lines, two pairs at a time."""
    for pair in range(0, own.shape[1], 2):
        for kind in range(2):
            near, far = (4 * pair + 2 * kind) * LANES, (4 * pair + 4 + 2 * kind) * LANES
            a, b = load(totals, near), load(totals, near + LANES)
            c, d = load(totals, far), load(totals, far + LANES)
            for wave in range(first, stop):
                place, row = (4 * (wave - first) + 2 * kind) * LANES, np.uint64(wave)
                real, imaginary = load(parts, place), load(parts, place + LANES)
                one, two = spread(own[row, pair, kind]), spread(own[row, pair + 1, kind])
                a, b = multiply_add(one, real, a), multiply_add(one, imaginary, b)
                c, d = multiply_add(two, real, c), multiply_add(two, imaginary, d)
            store(totals, near, a)
            store(totals, near + LANES, b)
            store(totals, far, c)
            store(totals, far + LANES, d)


@kernel
def carry(forces: Array, own: Array, other: Array, even: Array, odd: Array, out: Array) -> None:
    """Write the response on the other seam's lines to `forces` on this one's: (wave, line, 2).

    `own` and `other` are each axis's waves at the lines after its seam: (wave, pair, 2). `even`
    and `odd` come from `even_and_odd`, for the inverse eigenvalues at (ω, ω′) and (−ω, ω′).
    """
    n_waves, pairs = own.shape[:2]
    paired = np.empty((n_waves, pairs, 4))
    for wave in range(n_waves):
        for pair in range(pairs):
            for part in range(2):
                after, before = (
                    forces[wave, pairs + pair, part],
                    forces[wave, pairs - 1 - pair, part],
                )
                paired[wave, pair, part] = 0.5 * (after + before)
                paired[wave, pair, 2 + part] = 0.5 * (after - before)
    waves, totals = np.zeros((pairs, 2, LANES)), np.empty((pairs, 4, LANES))
    parts = np.empty((_BLOCK, 4, LANES))
    for group in range(len(even)):
        lanes = min(LANES, len(other) - group * LANES)
        for pair in range(pairs):
            for part in range(4):
                store(totals, (4 * pair + part) * LANES, spread(0.0))
            for lane in range(lanes):
                for part in range(2):
                    waves[pair, part, lane] = other[group * LANES + lane, pair, part]
        for first in range(0, n_waves, _BLOCK):
            stop = min(first + _BLOCK, n_waves)
            _respond(paired, waves, even[group], odd[group], first, stop, parts)
            _collect(parts, own, first, stop, totals)
        for lane in range(lanes):
            for pair in range(pairs):
                for part in range(2):
                    cos, sin = totals[pair, part, lane], totals[pair, 2 + part, lane]
                    out[group * LANES + lane, pairs + pair, part] = cos + sin
                    out[group * LANES + lane, pairs - 1 - pair, part] = cos - sin


@kernel
def factor_each(systems: Array, pivots: Array) -> None:
    """LU in place, for each wave's complex matrix. The diagonal holds the pivots' reciprocals."""
    n = systems.shape[1]
    for wave in range(len(systems)):
        system = systems[wave]
        for col in range(n):
            best, largest = col, 0.0
            for row in range(col, n):
                size = abs(system[row, col].real) + abs(system[row, col].imag)
                if size > largest:
                    best, largest = row, size
            pivots[wave, col] = best
            for place in range(n):
                system[col, place], system[best, place] = system[best, place], system[col, place]
            pivot = system[col, col]
            system[col, col] = pivot.conjugate() * (1 / (pivot.real**2 + pivot.imag**2))
            for row in range(col + 1, n):
                system[row, col] = share = system[row, col] * system[col, col]
                for place in range(np.uint64(col + 1), np.uint64(n)):
                    system[row, place] -= share * system[col, place]


@kernel
def solve_each(factors: Array, pivots: Array, vectors: Array) -> None:
    """In place, with what `factor_each` left."""
    n = factors.shape[1]
    for wave in range(len(factors)):
        factor, vector = factors[wave], vectors[wave]
        for row in range(n):
            other = np.uint64(pivots[wave, row])
            total, vector[other] = vector[other], vector[row]
            for col in range(row):
                total -= factor[row, col] * vector[col]
            vector[row] = total
        for step in range(n):
            last = np.uint64(n - 1 - step)
            total = vector[last]
            for done in range(step):
                place = np.uint64(n - 1 - done)
                total -= factor[last, place] * vector[place]
            vector[last] = total * factor[last, last]
