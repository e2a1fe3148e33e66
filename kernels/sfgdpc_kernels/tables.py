"""The normal matrix of any table of neighbours, as CSR. Empty `weights` mean that all are 1."""

import numpy as np

from .compilation import Array, kernel, summing_kernel
from .lanes import LANES, load, multiply_add, spread, store


@kernel
def assemble_rows(
    table: Array,
    uses: tuple[Array, Array, Array],
    pattern: tuple[Array, Array],
    weights: Array,
    loading_gram: Array,
    diagonal_shift: float,
    start: int,
    stop: int,
    values: Array,
) -> None:
    """A[ν_r(i), ν_s(i)] += w_i·G[r, s], plus `diagonal_shift`·I, for a range of rows.

    `uses` lists the sites i and the slots r at which each score stands.
    """
    (starts, sites, slots), (indptr, columns) = uses, pattern
    lowest = highest = start
    for row in range(start, stop):
        lowest, highest = (
            min(lowest, columns[indptr[row]]),
            max(highest, columns[indptr[row + 1] - 1]),
        )
    sums = np.zeros(highest + 1 - lowest)
    for row in range(start, stop):
        for use in range(starts[row], starts[row + 1]):
            site, slot = np.uint64(sites[use]), np.uint64(slots[use])
            weight = weights[site] if len(weights) else 1.0
            for other in range(table.shape[1]):
                sums[np.uint64(table[site, other] - lowest)] += weight * loading_gram[slot, other]
        sums[row - lowest] += diagonal_shift
        for entry in range(indptr[row], indptr[row + 1]):
            column = np.uint64(columns[np.uint64(entry)] - lowest)
            values[np.uint64(entry)], sums[column] = sums[column], 0.0


@summing_kernel
def largest_row_sum(indptr: Array, values: Array, start: int, stop: int) -> float:
    largest = 0.0
    for row in range(start, stop):
        total = 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            total += abs(values[np.uint64(entry)])
        largest = max(largest, total)
    return largest


@kernel
def multiply_rows(
    pattern: tuple[Array, Array], values: Array, vector: Array, start: int, stop: int, out: Array
) -> None:
    indptr, columns = pattern
    for row in range(start, stop):
        total = 0.0
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            total += values[entry] * vector[np.uint64(columns[entry])]
        out[row] = total


@kernel
def half_images(
    pattern: tuple[Array, Array], values: Array, basis: Array, start: int, stop: int
) -> Array:
    """Some rows of UQ, where U + Uᵀ is the matrix, and `basis` is Q: (N, 8) or (N, 16)."""
    (indptr, columns), depth = pattern, basis.shape[1]
    images = np.empty((stop - start, depth))
    for row in range(start, stop):
        low = high = spread(0.0)
        entry, column = indptr[row + 1], row + 1
        while column > row:
            entry -= 1
            column = columns[np.uint64(entry)]
            value = spread(values[np.uint64(entry)] * (1.0 if column > row else 0.5))
            low = multiply_add(value, load(basis, column * depth), low)
            high = multiply_add(value, load(basis, column * depth + depth - LANES), high)
        store(images, (row - start) * depth, low)
        store(images, (row - start) * depth + depth - LANES, high)
    return images


@kernel
def factor_size(
    indptr: Array, columns: Array, order: Array, most: float
) -> tuple[float, float, float]:
    """Count the entries and flops of the Cholesky factor in this `order`, up to `most` entries, and
    the entries of its longest column.

    A row of the factor is all that its row of A reaches in the elimination tree (Liu, 1986).
    """
    size, entries, flops = len(order), 0.0, 0.0
    rank, parents = np.empty(size, np.int32), np.full(size, -1, np.int32)
    seen, counts = np.full(size, -1, np.int32), np.ones(size, np.int32)
    for row in range(size):
        rank[order[row]] = row
    for row in range(size):
        seen[row] = row
        for entry in range(indptr[order[row]], indptr[order[row] + 1]):
            column = rank[columns[entry]]
            while column < row and seen[column] != row:
                seen[column] = row
                entries, flops = entries + 1, flops + 2 * counts[column] + 1
                counts[column] += 1
                if parents[column] < 0:
                    parents[column] = row
                column = parents[column]
        if entries > most:
            break
    return entries + size, flops + size, float(counts.max())
