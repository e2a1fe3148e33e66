"""The normal matrix of any table of neighbours, as CSR. Empty `weights` mean that all are 1."""

import numpy as np

from .compilation import Array, kernel, summing_kernel


@kernel
def assemble_rows(
    table: Array,
    uses: tuple[Array, Array],
    pattern: tuple[Array, Array],
    weights: Array,
    coupling: Array,
    values: Array,
) -> None:
    """A[ν_r(i), ν_s(i)] += w_i·G[r, s], a row at a time.

    `uses` lists the flat places (i, r) of the table at which each score stands.
    """
    (starts, places), (indptr, columns) = uses, pattern
    q, sums = table.shape[1], np.zeros(len(indptr) - 1)
    for row in range(len(sums)):
        for use in range(starts[row], starts[row + 1]):
            site, slot = divmod(places[use], q)
            weight = weights[site] if len(weights) else 1.0
            for other in range(q):
                sums[np.uint64(table[site, other])] += weight * coupling[slot, other]
        for entry in range(indptr[row], indptr[row + 1]):
            column = np.uint64(columns[entry])
            values[entry], sums[column] = sums[column], 0.0


@summing_kernel
def multiply_rows(
    pattern: tuple[Array, Array], values: Array, vectors: Array, start: int, stop: int, out: Array
) -> None:
    """Rows `start` to `stop` of the matrix, times the columns of `vectors`."""
    indptr, columns = pattern
    for row in range(start, stop):
        for vector in range(vectors.shape[1]):
            total = 0.0
            for entry in range(indptr[row], indptr[row + 1]):
                total += values[entry] * vectors[np.uint64(columns[entry]), vector]
            out[row - start, vector] = total


@kernel
def factor_size(indptr: Array, columns: Array, order: Array, most: float) -> tuple[float, float]:
    """The entries and flops of the Cholesky factor in this `order`, counted up to `most` entries.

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
    return entries + size, flops + size
