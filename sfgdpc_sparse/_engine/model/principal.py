"""Principal directions, and the sign convention."""

import numpy as np

from ..._base.types import Array
from .blocks import Block, Blocks


def leading_sign(vector: Array) -> float:
    """The sign that makes the entry of largest magnitude positive."""
    return -1.0 if vector[np.abs(vector).argmax()] < 0 else 1.0


def leading_directions(data: Array, count: int) -> Array:
    """The first right singular vectors of centred data, as columns."""
    if data.shape[1] > len(data):
        return np.linalg.svd(data, full_matrices=False)[2][:count].T
    return _leading_eigenvectors(data.T @ data, count)


def _leading_eigenvectors(matrix: Array, count: int) -> Array:
    return np.linalg.eigh(matrix)[1][:, ::-1][:, :count]


def _weighted(block: Block) -> Array:
    weights = block.subgrids.weights
    return block.data * np.sqrt(weights)[:, None] if len(weights) else block.data


def column_products(block: Block) -> Array:
    data = _weighted(block)
    return data.T @ data


def principal_directions(blocks: Blocks, count: int) -> Array:
    """`leading_directions` of the weighted working matrix."""
    if blocks.m > blocks.n_sites:
        return leading_directions(np.vstack(blocks.collect(_weighted)), count)
    return _leading_eigenvectors(np.sum(blocks.collect(column_products), axis=0), count)
