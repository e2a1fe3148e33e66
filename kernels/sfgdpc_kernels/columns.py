"""Passes over the columns of a tall matrix, for which NumPy's inner loop is too short."""

import numpy as np

from .compilation import Array, exact_kernel


@exact_kernel
def largest_magnitudes(data: Array) -> Array:
    largest = np.zeros(data.shape[1])
    for site in range(len(data)):
        for j in range(len(largest)):
            largest[j] = max(largest[j], abs(data[site, j]))
    return largest


@exact_kernel
def power_sums(data: Array, weights: Array, count: int, shift: Array) -> Array:
    """Weighted sums of x and of x², by column, in each of `count` equal runs of rows.

    x is ``data / shift[0] − shift[1] − shift[2]``. Empty `weights` mean that all are 1.
    """
    length, m = len(data) // count, data.shape[1]
    sums, inverse, first, second = np.zeros((count, 2, m)), 1 / shift[0], shift[1], shift[2]
    for run in range(count):
        plain, squares = sums[run, 0], sums[run, 1]
        for site in range(length):
            weight, row = weights[site] if len(weights) else 1.0, data[run * length + site]
            for j in range(m):
                value = row[j] * inverse[j] - first[j] - second[j]
                plain[j] += weight * value
                squares[j] += weight * value * value
    return sums


@exact_kernel
def rescale(data: Array, shift: Array, factors: Array) -> None:
    """Overwrite `data` with `factors` times the x of `power_sums`."""
    inverse, first, second = 1 / shift[0], shift[1], shift[2]
    for site in range(len(data)):
        row = data[site]
        for j in range(len(row)):
            row[j] = (row[j] * inverse[j] - first[j] - second[j]) * factors[j]
