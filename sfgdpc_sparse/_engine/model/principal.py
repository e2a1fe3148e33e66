"""Principal directions, from which a fit starts, and the convention for a component's sign."""

import numpy as np

from ..._base.types import Array
from .blocks import Block, Blocks


def leading_sign(vector: Array) -> float:
    """Return the sign, ±1, that makes the vector's entry of largest magnitude positive."""
    return -1.0 if vector[np.abs(vector).argmax()] < 0 else 1.0


def leading_directions(data: Array, count: int) -> Array:
    """Return the first `count` right singular vectors of centred (N, m) data, as columns."""
    n_rows, n_columns = data.shape
    if n_columns > n_rows:  # the m×m matrix of products would be larger than the data
        _, _, right = np.linalg.svd(data, full_matrices=False)
        return right[:count].T
    return _leading_eigenvectors(data.T @ data, count)


def principal_directions(blocks: Blocks, count: int) -> Array:
    """Return the first `count` right singular vectors of the weighted working matrix √W·Z."""
    if blocks.m > blocks.n_sites:
        return leading_directions(np.vstack(blocks.collect(_weighted_data)), count)
    products = np.sum(blocks.collect(column_products), axis=0)
    return _leading_eigenvectors(products, count)


def column_products(block: Block) -> Array:
    """Return a block's (m, m) matrix ZᵀWZ."""
    data = _weighted_data(block)
    return data.T @ data


def _weighted_data(block: Block) -> Array:
    weights = block.subgrids.weights
    return block.data * np.sqrt(weights)[:, None] if len(weights) else block.data


def _leading_eigenvectors(matrix: Array, count: int) -> Array:
    """Return the first `count` eigenvectors of a symmetric matrix, by falling eigenvalue."""
    _, ascending = np.linalg.eigh(matrix)
    return ascending[:, ::-1][:, :count]
