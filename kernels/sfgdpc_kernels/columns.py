"""Sum and rescale the columns of the (N, m) data, whose rows are too short for NumPy's inner loop.

`shift` is (3, m), and gives the centred data x = data / shift[0] − shift[1] − shift[2]. Its rows
are a unit, which is a power of two; an origin, such as the data's first row; and the mean of what
that leaves. Subtracting in two steps makes a constant column exactly zero.
"""

import numpy as np

from .compilation import Array, exact_kernel


@exact_kernel
def largest_magnitudes(data: Array) -> Array:
    """Return the largest absolute value in each column."""
    largest = np.zeros(data.shape[1])
    for site in range(len(data)):
        for j in range(len(largest)):
            largest[j] = max(largest[j], abs(data[site, j]))
    return largest


@exact_kernel
def power_sums(data: Array, weights: Array, count: int, shift: Array) -> Array:
    """Return the weighted column sums of x and of x² in each subgrid, as (count, 2, m).

    `data` holds `count` subgrids of equal size, one after another, which share the `weights`.
    """
    n_sites = len(data) // count
    m = data.shape[1]
    sums = np.zeros((count, 2, m))
    inverse_unit = 1 / shift[0]
    origin = shift[1]
    mean = shift[2]
    for subgrid in range(count):
        totals = sums[subgrid, 0]
        squares = sums[subgrid, 1]
        for site in range(n_sites):
            weight = weights[site] if len(weights) else 1.0
            row = data[subgrid * n_sites + site]
            for j in range(m):
                value = row[j] * inverse_unit[j] - origin[j] - mean[j]
                totals[j] += weight * value
                squares[j] += weight * value * value
    return sums


@exact_kernel
def rescale(data: Array, shift: Array, factors: Array) -> None:
    """Overwrite `data` with the centred data x, each column times its entry in `factors`."""
    inverse_unit = 1 / shift[0]
    origin = shift[1]
    mean = shift[2]
    for site in range(len(data)):
        row = data[site]
        for j in range(len(row)):
            row[j] = (row[j] * inverse_unit[j] - origin[j] - mean[j]) * factors[j]
