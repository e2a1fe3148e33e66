"""Simple kriging in a moving neighbourhood, for the gaps of curves.

A gap's estimate is cᵀC⁻¹r, for its neighbours' residuals r, their correlations C with one another,
and their correlations c with the gap. With C = LLᵀ, that is (L⁻¹c)·(L⁻¹r). Each neighbour adds a
row to L, and one term to this sum.
"""

import numpy as np

from .compilation import Array, inlined, summing_kernel

# A gap takes its nearest so many neighbours in each of so many directions.
N_SECTORS = 8
_NEIGHBOURS_IN_SECTOR = 2
# A neighbour with less variance than this, given the earlier ones, tells nothing more.
_LEAST_VARIANCE = 1e-6

# (index, positions, offsets, displacements, sectors): slot r of row i of a table holds the site
# ``index[positions[i] + offsets[r]]``, or −1. It lies ``displacements[i, r]`` north and east of the
# row's own site, in the direction ``sectors[i, r]``. Those two have one row if all rows are alike.
# The nearest slots come first.
Candidates = tuple[Array, Array, Array, Array, Array]
# (correlations, middle): n correlations of two distinct sites. At the distance d, theirs stands at
# the place (n − 2)·d / (d + middle).
Correlations = tuple[Array, float]


@inlined
def _correlation(correlations: Array, middle: float, north: float, east: float) -> float:
    """Return the correlation of two sites that lie so far apart, by linear interpolation."""
    distance = np.sqrt(north * north + east * east)
    place = (len(correlations) - 2) * distance / (distance + middle)
    below = int(place)
    lower = correlations[np.uint64(below)]
    return lower + (place - below) * (correlations[np.uint64(below + 1)] - lower)


@summing_kernel
def add_kriged(
    candidates: Candidates,
    correlogram: Correlations,
    sites: Array,
    wanted: Array,
    observed: Array,
    values: Array,
) -> None:
    """Add the kriged residual to each gap of some `sites` that their row of `wanted` flags.

    `observed` and `values` are (N, T). Where a value is observed, `values` holds its residual.
    """
    index, positions, offsets, displacements, sectors = candidates
    correlations, middle = correlogram
    most = N_SECTORS * _NEIGHBOURS_IN_SECTOR
    lower = np.empty((most, most))  # L, but with the inverses of its diagonal
    solved_c = np.empty(most)
    solved_r = np.empty(most)
    norths = np.empty(most)
    easts = np.empty(most)
    n_in_sector = np.empty(N_SECTORS, np.int64)
    for row in range(len(sites)):
        layout = row if len(sectors) > 1 else 0
        for sample in range(values.shape[1]):
            if not wanted[row, sample]:
                continue
            n_in_sector[:] = 0
            count = 0
            estimate = 0.0
            for slot in range(len(offsets)):
                sector = sectors[layout, slot]
                if n_in_sector[sector] == _NEIGHBOURS_IN_SECTOR:
                    continue
                neighbour = index[positions[row] + offsets[slot]]
                if neighbour < 0 or not observed[neighbour, sample]:
                    continue

                # Work out the neighbour's row of L, and substitute forward with it.
                north = displacements[layout, slot, 0]
                east = displacements[layout, slot, 1]
                for earlier in range(count):
                    lower[count, earlier] = _correlation(
                        correlations, middle, north - norths[earlier], east - easts[earlier]
                    )
                variance = 1.0
                c = _correlation(correlations, middle, north, east)
                r = np.float64(values[neighbour, sample])
                for earlier in range(count):
                    entry = lower[count, earlier]
                    for column in range(earlier):
                        entry -= lower[count, column] * lower[earlier, column]
                    entry *= lower[earlier, earlier]
                    lower[count, earlier] = entry
                    variance -= entry * entry
                    c -= entry * solved_c[earlier]
                    r -= entry * solved_r[earlier]
                if variance < _LEAST_VARIANCE:
                    continue
                inverse = 1 / np.sqrt(variance)
                lower[count, count] = inverse
                solved_c[count] = c * inverse
                solved_r[count] = r * inverse
                estimate += solved_c[count] * solved_r[count]

                norths[count] = north
                easts[count] = east
                n_in_sector[sector] += 1
                count += 1
                if count == most:
                    break
            values[sites[row], sample] += estimate
