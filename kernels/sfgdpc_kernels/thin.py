"""Products with a block of a tall, thin matrix, which BLAS would spend longer repacking.

A *block* is `BLOCK` rows of such a matrix, stored transposed: one row of `BLOCK` sites for each of
the matrix's columns. A *strip* is eight adjacent columns of a row-major matrix, so that each of its
rows is one vector.

The products work on several rows or columns at once. Where too few are left, the last one stands in
for those that are missing, and is merely computed more than once.
"""

import numpy as np

from .compilation import Array, inlined, kernel
from .lanes import LANES, Vector, add_across, load, multiply_add, spread, store

# Not a power of two, so that a block's columns fall in different cache sets.
BLOCK = 248
# So many of a block's columns stay in the nearest cache while the others pass by.
_CACHED_COLUMNS = 8

# One number for a matrix's rows, and one for its columns.
Pair = tuple[int, int]
# The running sums of `_accumulate_four`.
_FourSums = tuple[Vector, Vector, Vector, Vector]


@inlined
def _accumulate_four(
    sums: _FourSums,
    n_terms: int,
    scalars: Array,
    scalar_starts: tuple[int, int, int, int],
    scalar_step: int,
    vectors: Array,
    vector_start: int,
    vector_step: int,
) -> _FourSums:
    """Return the four `sums`, each with its own combination of the same `n_terms` vectors added.

    Term t of sum i is the number ``scalars.flat[scalar_starts[i] + t * scalar_step]`` times the
    vector at ``vectors[vector_start + t * vector_step]``.
    """
    a, b, c, d = sums
    first, second, third, fourth = scalar_starts
    for term in range(n_terms):
        vector = load(vectors, vector_start + term * vector_step)
        at = term * scalar_step
        a = multiply_add(spread(scalars.flat[np.uint64(at + first)]), vector, a)
        b = multiply_add(spread(scalars.flat[np.uint64(at + second)]), vector, b)
        c = multiply_add(spread(scalars.flat[np.uint64(at + third)]), vector, c)
        d = multiply_add(spread(scalars.flat[np.uint64(at + fourth)]), vector, d)
    return a, b, c, d


@kernel
def mix_columns(block: Array, matrix: Array, triangular: bool, out: Array) -> None:
    """Write the product of a block and a small matrix to the block `out`, four columns at a time.

    If `triangular`, the matrix is zero below its diagonal, and most of that part is skipped.
    """
    n_rows, n_cols = matrix.shape
    last = n_cols - 1
    zero = spread(0.0)
    for first in range(0, n_cols, 4):
        second = min(first + 1, last)
        third = min(first + 2, last)
        fourth = min(first + 3, last)
        for site in range(0, BLOCK, LANES):
            a, b, c, d = _accumulate_four(
                sums=(zero, zero, zero, zero),
                n_terms=fourth + 1 if triangular else n_rows,
                scalars=matrix,
                scalar_starts=(first, second, third, fourth),
                scalar_step=n_cols,
                vectors=block,
                vector_start=site,
                vector_step=BLOCK,
            )
            store(out, first * BLOCK + site, a)
            store(out, second * BLOCK + site, b)
            store(out, third * BLOCK + site, c)
            store(out, fourth * BLOCK + site, d)


@kernel
def add_strip(
    left: Array, shape: Pair, strides: Pair, right: Array, out: Array, stride: int
) -> None:
    """Add ``left @ right`` to `out`, four rows at a time. All three arrays are flat.

    `left` is a matrix with this `shape` and these `strides`, counted in elements. `right` and `out`
    are strips whose rows lie `stride` apart.
    """
    n_rows, n_cols = shape
    down, across = strides
    for first in range(0, n_rows, 4):
        second = min(first + 1, n_rows - 1)
        third = min(first + 2, n_rows - 1)
        fourth = min(first + 3, n_rows - 1)
        a = load(out, first * stride)
        b = load(out, second * stride)
        c = load(out, third * stride)
        d = load(out, fourth * stride)
        a, b, c, d = _accumulate_four(
            sums=(a, b, c, d),
            n_terms=n_cols,
            scalars=left,
            scalar_starts=(first * down, second * down, third * down, fourth * down),
            scalar_step=across,
            vectors=right,
            vector_start=0,
            vector_step=stride,
        )
        store(out, first * stride, a)
        store(out, second * stride, b)
        store(out, third * stride, c)
        store(out, fourth * stride, d)


@inlined
def add_products(left: Array, right: Array, sums: Array) -> None:
    """Add the upper triangle of XᵀY to `sums`, for the blocks X = `left` and Y = `right`.

    It is summed in tiles of 2×2, so a few entries just below the diagonal change too.
    """
    last = len(sums) - 1
    for top in range(0, last + 1, _CACHED_COLUMNS):
        for col in range(top, last + 1, 2):
            for row in range(top, min(top + _CACHED_COLUMNS, col + 1), 2):
                below = min(row + 1, last) * BLOCK
                beside = min(col + 1, last) * BLOCK
                a = b = c = d = spread(0.0)
                for site in range(0, BLOCK, LANES):
                    x_first = load(left, row * BLOCK + site)
                    x_second = load(left, below + site)
                    y_first = load(right, col * BLOCK + site)
                    y_second = load(right, beside + site)
                    a = multiply_add(x_first, y_first, a)
                    b = multiply_add(x_first, y_second, b)
                    c = multiply_add(x_second, y_first, c)
                    d = multiply_add(x_second, y_second, d)
                sums[row, col] += add_across(a)
                if row < last:
                    sums[row + 1, col] += add_across(c)
                if col < last:
                    sums[row, col + 1] += add_across(b)
                    sums[row + 1, col + 1] += add_across(d)
