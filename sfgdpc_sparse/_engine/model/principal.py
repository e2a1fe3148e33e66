"""Principal directions, from which a fit starts, and the convention for a component's sign."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from ..._base.types import Array
from .blocks import Block, Blocks

# Lanczos's method keeps so many vectors, and stops at this share of the data's squares.
_LANCZOS_VECTORS = 40
_LANCZOS_TOLERANCE = 1e-13


def leading_sign(vector: Array) -> float:
    """Return the sign, ±1, that makes the vector's entry of largest magnitude positive."""
    return -1.0 if vector[np.abs(vector).argmax()] < 0 else 1.0


def leading_directions(data: Array, count: int) -> Array:
    """Return the first `count` right singular vectors of centred (N, m) data, as columns."""
    n_rows, n_columns = data.shape
    if n_columns > n_rows:  # the m×m matrix of products would be larger than the data
        left = _leading_eigenvectors(data @ data.T, count)
        return np.linalg.qr(data.T @ left).Q
    return _leading_eigenvectors(data.T @ data, count)


def principal_directions(blocks: Blocks, count: int) -> Array:
    """Return the first `count` right singular vectors of the weighted working matrix √W·Z."""
    if blocks.m > blocks.n_sites:
        parts = blocks.collect(_weighted_data)
        return leading_directions(parts[0] if len(parts) == 1 else np.vstack(parts), count)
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


class PrincipalAxes:
    """The eigenvectors of a matrix of products, by falling eigenvalue, found as they are asked for.

    `products` is an (m, m) array, or an operator. `total` is the sum of squares of the data from
    which it came, and so sets the size of its rounding errors.
    """

    def __init__(self, products: Array | LinearOperator, total: float) -> None:
        self._products = products
        self._total = total or 1.0
        self._values = np.empty(0)
        self._vectors = np.empty((products.shape[0], 0))
        if not isinstance(products, LinearOperator):
            values, vectors = np.linalg.eigh(products)
            self._values = values[::-1]
            self._vectors = vectors[:, ::-1]

    def first(self, count: int) -> tuple[Array, Array]:
        """Return the first `count` eigenvalues, or all m, and their vectors as columns."""
        while len(self._values) < min(count, len(self._vectors)):
            self._find_next()
        return self._values[:count], self._vectors[:, :count]

    def _find_next(self) -> None:
        """Find the largest eigenvalue that is left, by Lanczos's method."""
        m, n_found = self._vectors.shape

        def without_found(vector: Array) -> Array:
            return vector - self._vectors @ (self._vectors.T @ vector)

        def multiply(vector: Array) -> Array:
            # Adding the identity makes the tolerance a share of the total, however little is left.
            vector = without_found(vector)
            return without_found(self._products @ vector) / self._total + vector

        values, vectors = eigsh(
            LinearOperator((m, m), multiply, dtype=float),
            k=1,
            which="LA",
            v0=without_found(np.random.default_rng(n_found).normal(size=m)),
            ncv=_LANCZOS_VECTORS,
            tol=_LANCZOS_TOLERANCE,
        )
        self._values = np.append(self._values, (values - 1) * self._total)
        self._vectors = np.hstack([self._vectors, vectors])
