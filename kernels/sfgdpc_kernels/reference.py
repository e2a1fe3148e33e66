"""The dense reference's score matrix. Its assembly shares nothing with the sparse kernels."""

import numpy as np

from .compilation import Array, kernel


@kernel
def dense_score_matrix(table: Array, weights: Array, loading_gram: Array) -> Array:
    """Return the sum of w_i·G[r, s] at (ν_r(i), ν_s(i)), over all sites i and slots r, s.

    ``table[i, r]`` is ν_r(i). Every site must have a weight.
    """
    n_sites, n_slots = table.shape
    size = table.max() + 1
    matrix = np.zeros((size, size))
    for site in range(n_sites):
        for r in range(n_slots):
            row = matrix[table[site, r]]
            for s in range(n_slots):
                row[np.uint64(table[site, s])] += weights[site] * loading_gram[r, s]
    return matrix
