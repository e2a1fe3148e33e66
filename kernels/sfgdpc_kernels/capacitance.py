"""The inner loops of the capacitance matrix method, which solves a full rectangle by the FFT.

The FFT inverts the interior stencil on a torus. The rectangle's matrix differs from the torus's
only on the *boundary lines*: the 4k rows around the place where the top meets the bottom, and the
4k columns where the sides meet. *Correction sources* on those lines make up the difference
(Buzbee, Dorr, George and Golub, 1971). sfgdpc_sparse/_engine/solvers/capacitance.py finds them.

Values on a set of lines are held as a spectrum, (wave along the lines, line). Within one set, each
wave has a small capacitance matrix of its own, which `factor_each` and `solve_each` invert. Between
the rows and the columns, every wave meets every other, and `carry` sums those terms.

The lines of a set lie in 2k pairs, mirrored about the place where the edges meet. A pair's sum
meets only cosines, and its difference only sines, which halves the work of `carry`.
"""

import numpy as np

from .compilation import Array, inlined, kernel
from .lanes import LANES, load, multiply_add, multiply_subtract, spread, store

# So many waves are worked on at a time, so that their responses stay in the nearest cache.
_BLOCK = 64


@kernel
def even_and_odd(inverses: Array, out: Array) -> None:
    """Write the sum and the difference of the two matrices in `inverses`, as `carry` reads them.

    `out` is (2, group of eight columns, row, lane). The last column fills any spare lanes.
    """
    for group in range(out.shape[1]):
        for row in range(out.shape[2]):
            for lane in range(LANES):
                col = min(group * LANES + lane, inverses.shape[2] - 1)
                out[0, group, row, lane] = inverses[0, row, col] + inverses[1, row, col]
                out[1, group, row, lane] = inverses[0, row, col] - inverses[1, row, col]


@inlined
def _pair_lines(sources: Array, n_waves: int, n_pairs: int) -> Array:
    """Return half the sum and half the difference of each pair of lines, as (wave, pair, 4).

    The four are the sum's real and imaginary parts, and then the difference's.
    """
    paired = np.empty((n_waves, n_pairs, 4))
    for wave in range(n_waves):
        for pair in range(n_pairs):
            for part in range(2):
                after = sources[wave, n_pairs + pair, part]
                before = sources[wave, n_pairs - 1 - pair, part]
                paired[wave, pair, part] = 0.5 * (after + before)
                paired[wave, pair, 2 + part] = 0.5 * (after - before)
    return paired


@inlined
def _solve_on_torus(
    paired: Array, waves: Array, even: Array, odd: Array, first: int, stop: int, response: Array
) -> None:
    """Write the spectrum of the torus's response, at the waves ω from `first` to `stop`.

    The sources are transformed across their lines, for the eight ω′ whose cosines and sines are in
    `waves`, and multiplied by the inverse eigenvalues. `response` is (ω, 4, ω′): the real and
    imaginary parts of the coefficient of ω's cosine, and then those of its sine.
    """
    n_pairs = paired.shape[1]
    zero = spread(0.0)
    for wave in range(first, stop):
        real_cos = imag_cos = real_sin = imag_sin = zero
        for pair in range(n_pairs):
            cos = load(waves, 2 * pair * LANES)
            sin = load(waves, (2 * pair + 1) * LANES)
            row = np.uint64(wave)
            col = np.uint64(pair)
            real_cos = multiply_add(spread(paired[row, col, 0]), cos, real_cos)
            imag_cos = multiply_add(spread(paired[row, col, 1]), cos, imag_cos)
            real_sin = multiply_add(spread(paired[row, col, 2]), sin, real_sin)
            imag_sin = multiply_add(spread(paired[row, col, 3]), sin, imag_sin)
        even_gain = load(even, wave * LANES)
        odd_gain = load(odd, wave * LANES)
        place = 4 * LANES * (wave - first)
        odd_term = multiply_add(odd_gain, imag_sin, zero)
        store(response, place, multiply_add(even_gain, real_cos, odd_term))
        odd_term = multiply_add(odd_gain, imag_cos, zero)
        store(response, place + LANES, multiply_subtract(even_gain, real_sin, odd_term))
        odd_term = multiply_add(odd_gain, real_sin, zero)
        store(response, place + 2 * LANES, multiply_subtract(even_gain, imag_cos, odd_term))
        odd_term = multiply_add(odd_gain, real_cos, zero)
        store(response, place + 3 * LANES, multiply_add(even_gain, imag_sin, odd_term))


@inlined
def _sum_at_lines(
    response: Array, source_waves: Array, first: int, stop: int, totals: Array
) -> None:
    """Add the `response` at the waves ω from `first` to `stop` to each pair of target lines.

    `totals` is (pair, 4, ω′), with the same four parts as `response`. Two pairs go at a time.
    """
    for pair in range(0, source_waves.shape[1], 2):
        for sine in range(2):  # 0 for the cosines, and 1 for the sines
            at = (4 * pair + 2 * sine) * LANES
            next_at = (4 * pair + 4 + 2 * sine) * LANES
            a = load(totals, at)
            b = load(totals, at + LANES)
            c = load(totals, next_at)
            d = load(totals, next_at + LANES)
            for wave in range(first, stop):
                place = (4 * (wave - first) + 2 * sine) * LANES
                row = np.uint64(wave)
                real = load(response, place)
                imaginary = load(response, place + LANES)
                weight = spread(source_waves[row, pair, sine])
                next_weight = spread(source_waves[row, pair + 1, sine])
                a = multiply_add(weight, real, a)
                b = multiply_add(weight, imaginary, b)
                c = multiply_add(next_weight, real, c)
                d = multiply_add(next_weight, imaginary, d)
            store(totals, at, a)
            store(totals, at + LANES, b)
            store(totals, next_at, c)
            store(totals, next_at + LANES, d)


@kernel
def carry(
    sources: Array, source_waves: Array, target_waves: Array, even: Array, odd: Array, out: Array
) -> None:
    """Write the torus's response on one set of boundary lines to correction sources on the other.

    The waves ω run along the source lines, and the waves ω′ along the target lines, which cross
    them. Complex numbers are pairs of doubles here.

    Parameters
    ----------
    sources : (ω, source line, 2)
        The spectrum of the correction sources.
    source_waves : (ω, pair, 2)
        The scaled cosine and sine of each ω, at the later line of each pair of target lines.
    target_waves : (ω′, pair, 2)
        Those of each ω′, at the later line of each pair of source lines.
    even, odd : (group of eight ω′, ω, lane)
        What `even_and_odd` makes of the torus's inverse eigenvalues at (ω, ω′) and (−ω, ω′).
    out : (ω′, target line, 2)
        Receives the spectrum of the response.
    """
    n_waves, n_pairs = source_waves.shape[:2]
    paired = _pair_lines(sources, n_waves, n_pairs)
    waves = np.zeros((n_pairs, 2, LANES))
    totals = np.empty((n_pairs, 4, LANES))
    response = np.empty((_BLOCK, 4, LANES))
    for group in range(len(even)):
        n_lanes = min(LANES, len(target_waves) - group * LANES)
        for pair in range(n_pairs):
            for part in range(4):
                store(totals, (4 * pair + part) * LANES, spread(0.0))
            for lane in range(n_lanes):
                for sine in range(2):
                    waves[pair, sine, lane] = target_waves[group * LANES + lane, pair, sine]
        for first in range(0, n_waves, _BLOCK):
            stop = min(first + _BLOCK, n_waves)
            _solve_on_torus(paired, waves, even[group], odd[group], first, stop, response)
            _sum_at_lines(response, source_waves, first, stop, totals)
        for lane in range(n_lanes):
            for pair in range(n_pairs):
                for part in range(2):
                    cosines = totals[pair, part, lane]
                    sines = totals[pair, 2 + part, lane]
                    out[group * LANES + lane, n_pairs + pair, part] = cosines + sines
                    out[group * LANES + lane, n_pairs - 1 - pair, part] = cosines - sines


@kernel
def factor_each(systems: Array, pivots: Array) -> None:
    """Overwrite each wave's complex matrix with its LU factors, by partial pivoting.

    `systems` is (wave, n, n). The diagonal is left holding the reciprocals of U's, and
    ``pivots[wave, j]`` the row that was swapped with row j.
    """
    n = systems.shape[1]
    for wave in range(len(systems)):
        system = systems[wave]
        for col in range(n):
            best = col
            largest = 0.0
            for row in range(col, n):
                size = abs(system[row, col].real) + abs(system[row, col].imag)
                if size > largest:
                    best = row
                    largest = size
            pivots[wave, col] = best
            for place in range(n):
                swapped = system[col, place]
                system[col, place] = system[best, place]
                system[best, place] = swapped
            pivot = system[col, col]
            system[col, col] = pivot.conjugate() * (1 / (pivot.real**2 + pivot.imag**2))
            for row in range(col + 1, n):
                multiplier = system[row, col] * system[col, col]
                system[row, col] = multiplier
                for place in range(np.uint64(col + 1), np.uint64(n)):
                    system[row, place] -= multiplier * system[col, place]


@kernel
def solve_each(factors: Array, pivots: Array, vectors: Array) -> None:
    """Overwrite each wave's row of `vectors` with its solution, given what `factor_each` left."""
    n = factors.shape[1]
    for wave in range(len(factors)):
        factor = factors[wave]
        vector = vectors[wave]
        # Forward substitution with L, which swaps the rows as it goes.
        for row in range(n):
            swapped = np.uint64(pivots[wave, row])
            total = vector[swapped]
            vector[swapped] = vector[row]
            for col in range(row):
                total -= factor[row, col] * vector[col]
            vector[row] = total
        # Back substitution with U.
        for n_solved in range(n):
            unknown = np.uint64(n - 1 - n_solved)
            total = vector[unknown]
            for step in range(n_solved):
                known = np.uint64(n - 1 - step)
                total -= factor[unknown, known] * vector[known]
            vector[unknown] = total * factor[unknown, unknown]
