"""Products with a block of a tall, thin matrix, which BLAS would spend longer repacking.

A block is stored transposed: one row of `BLOCK` sites for each of the matrix's columns.
"""

import numpy as np

from .compilation import Array, inlined, kernel
from .lanes import LANES, add_across, load, multiply_add, spread, store

# Not a power of two, so that a block's columns fall in different cache sets.
BLOCK = 248
# So many of them stay in the nearest cache while the others pass by.
_CACHED_COLUMNS = 8
Pair = tuple[int, int]


@kernel
def mix_columns(block: Array, matrix: Array, triangular: bool, out: Array) -> None:
    """The block times a matrix, which may be an upper triangle; four columns at a time."""
    last = matrix.shape[1] - 1
    for first in range(0, last + 1, 4):
        second, third, fourth = min(first + 1, last), min(first + 2, last), min(first + 3, last)
        for site in range(0, BLOCK, LANES):
            a = b = c = d = spread(0.0)
            for slot in range(fourth + 1 if triangular else len(matrix)):
                values, row = load(block, slot * BLOCK + site), np.uint64(slot)
                a = multiply_add(spread(matrix[row, np.uint64(first)]), values, a)
                b = multiply_add(spread(matrix[row, np.uint64(second)]), values, b)
                c = multiply_add(spread(matrix[row, np.uint64(third)]), values, c)
                d = multiply_add(spread(matrix[row, np.uint64(fourth)]), values, d)
            store(out, first * BLOCK + site, a)
            store(out, second * BLOCK + site, b)
            store(out, third * BLOCK + site, c)
            store(out, fourth * BLOCK + site, d)


@kernel
def add_strip(
    left: Array, shape: Pair, strides: Pair, right: Array, out: Array, stride: int
) -> None:
    """Add ``left @ right`` to `out`, where those two are eight columns of matrices whose rows lie
    `stride` apart. All three are flat, and `left` has any `strides`."""
    (n_rows, depth), (down, across) = shape, strides
    for first in range(0, n_rows, 4):
        second, third = min(first + 1, n_rows - 1), min(first + 2, n_rows - 1)
        fourth = min(first + 3, n_rows - 1)
        a, b = load(out, first * stride), load(out, second * stride)
        c, d = load(out, third * stride), load(out, fourth * stride)
        for inner in range(depth):
            values, at = load(right, inner * stride), inner * across
            a = multiply_add(spread(left[np.uint64(at + first * down)]), values, a)
            b = multiply_add(spread(left[np.uint64(at + second * down)]), values, b)
            c = multiply_add(spread(left[np.uint64(at + third * down)]), values, c)
            d = multiply_add(spread(left[np.uint64(at + fourth * down)]), values, d)
        store(out, first * stride, a)
        store(out, second * stride, b)
        store(out, third * stride, c)
        store(out, fourth * stride, d)


@inlined
def add_products(left: Array, right: Array, sums: Array) -> None:
    """Add the upper triangle of the two blocks' cross products to `sums`, in tiles of 2×2."""
    last = len(sums) - 1
    for top in range(0, last + 1, _CACHED_COLUMNS):
        for col in range(top, last + 1, 2):
            for row in range(top, min(top + _CACHED_COLUMNS, col + 1), 2):
                below, beside = min(row + 1, last) * BLOCK, min(col + 1, last) * BLOCK
                a = b = c = d = spread(0.0)
                for site in range(0, BLOCK, LANES):
                    upper, lower = load(left, row * BLOCK + site), load(left, below + site)
                    one, two = load(right, col * BLOCK + site), load(right, beside + site)
                    a, b = multiply_add(upper, one, a), multiply_add(upper, two, b)
                    c, d = multiply_add(lower, one, c), multiply_add(lower, two, d)
                sums[row, col] += add_across(a)
                if row < last:
                    sums[row + 1, col] += add_across(c)
                if col < last:
                    sums[row, col + 1] += add_across(b)
                    sums[row + 1, col + 1] += add_across(d)
