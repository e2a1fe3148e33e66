"""The score matrix of any table of neighbours, in compressed sparse rows (CSR).

A table's rows need not be alike, so each is assembled and stored. `stencils` does the same jobs for
a grid, where most rows are.
"""

import numpy as np

from .compilation import Array, kernel, summing_kernel
from .lanes import LANES, load, multiply_add, spread, store

# (indptr, columns): row i has entries in ``columns[indptr[i] : indptr[i + 1]]``. They are sorted,
# and include the diagonal.
CsrPattern = tuple[Array, Array]
# (starts, sites, slots): score j stands in slot ``slots[u]`` of site ``sites[u]``, for each u from
# ``starts[j]`` up to ``starts[j + 1]``.
ScoreUses = tuple[Array, Array, Array]


@kernel
def assemble_rows(
    table: Array,
    uses: ScoreUses,
    pattern: CsrPattern,
    weights: Array,
    loading_gram: Array,
    diagonal_shift: float,
    start: int,
    stop: int,
    values: Array,
) -> None:
    """Write a range of rows of A + `diagonal_shift`·I to the CSR `values`.

    ``table[i, r]`` is ν_r(i). Row j sums w_i·G[r, s] in column ν_s(i), over all slots s and over
    the sites i and slots r that hold j.
    """
    starts, sites, slots = uses
    indptr, columns = pattern
    # Each row is summed in a dense vector, which spans the columns that these rows reach.
    lowest = highest = start
    for row in range(start, stop):
        lowest = min(lowest, columns[indptr[row]])
        highest = max(highest, columns[indptr[row + 1] - 1])
    sums = np.zeros(highest + 1 - lowest)
    for row in range(start, stop):
        for use in range(starts[row], starts[row + 1]):
            site = np.uint64(sites[use])
            slot = np.uint64(slots[use])
            weight = weights[site] if len(weights) else 1.0
            for other in range(table.shape[1]):
                sums[np.uint64(table[site, other] - lowest)] += weight * loading_gram[slot, other]
        sums[row - lowest] += diagonal_shift
        for entry in range(indptr[row], indptr[row + 1]):
            column = np.uint64(columns[np.uint64(entry)] - lowest)
            values[np.uint64(entry)] = sums[column]
            sums[column] = 0.0


@summing_kernel
def largest_row_sum(indptr: Array, values: Array, start: int, stop: int) -> float:
    """Return the largest sum of absolute values in a range of rows: their ∞-norm."""
    largest = 0.0
    for row in range(start, stop):
        total = 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            total += abs(values[np.uint64(entry)])
        largest = max(largest, total)
    return largest


@kernel
def multiply_rows(
    pattern: CsrPattern, values: Array, vector: Array, start: int, stop: int, out: Array
) -> None:
    """Write a range of rows of A·vector to the same rows of `out`."""
    indptr, columns = pattern
    for row in range(start, stop):
        total = 0.0
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            total += values[entry] * vector[np.uint64(columns[entry])]
        out[row] = total


@kernel
def half_images(pattern: CsrPattern, values: Array, basis: Array, start: int, stop: int) -> Array:
    """Return a range of rows of UQ, where U is A's upper triangle with its diagonal halved.

    So A = U + Uᵀ. `basis` is Q, of shape (N, 8) or (N, 16); see `subspace`.
    """
    indptr, columns = pattern
    depth = basis.shape[1]
    images = np.empty((stop - start, depth))
    for row in range(start, stop):
        # The first eight columns and the last eight, which are the same at a depth of 8.
        low = high = spread(0.0)
        entry = indptr[row + 1]
        column = row + 1
        while column > row:  # from the row's end back to its diagonal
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
    """Return the Cholesky factor's entries, the flops to compute it, and its longest column.

    The rows are eliminated in this `order`. Counting stops early once there are more than `most`
    entries below the diagonal.

    A row of the factor is all that its row of A reaches in the elimination tree (Liu, 1986).
    """
    size = len(order)
    entries = 0.0
    flops = 0.0
    rank = np.empty(size, np.int32)
    parents = np.full(size, -1, np.int32)
    last_reached_by = np.full(size, -1, np.int32)
    column_lengths = np.ones(size, np.int32)
    for row in range(size):
        rank[order[row]] = row
    for row in range(size):
        last_reached_by[row] = row
        for entry in range(indptr[order[row]], indptr[order[row] + 1]):
            column = rank[columns[entry]]
            while column < row and last_reached_by[column] != row:
                last_reached_by[column] = row
                entries += 1
                # A column of n entries costs n² flops, so one more entry costs 2n + 1.
                flops = flops + 2 * column_lengths[column] + 1
                column_lengths[column] += 1
                if parents[column] < 0:
                    parents[column] = row
                column = parents[column]
        if entries > most:
            break
    return entries + size, flops + size, float(column_lengths.max())


@kernel
def elimination_tree(pattern: CsrPattern) -> Array:
    """Return each row's parent in the elimination tree of a symmetric matrix, or −1 for a root.

    The parent of row j is the first later row that has an entry in column j of the factor. So rows
    of which neither is the other's ancestor are not coupled (Liu, 1986).
    """
    indptr, columns = pattern
    size = len(indptr) - 1
    parents = np.full(size, -1, np.int32)
    highest_ancestors = np.full(size, -1, np.int32)  # as far as they were known when last passed
    for row in range(size):
        for entry in range(indptr[row], indptr[row + 1]):
            column = columns[entry]
            while 0 <= column < row:
                ancestor = highest_ancestors[column]
                highest_ancestors[column] = row
                if ancestor < 0:
                    parents[column] = row
                column = ancestor
    return parents
