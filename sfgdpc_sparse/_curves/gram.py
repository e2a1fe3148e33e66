"""Gram matrices: checking them, and the change to an orthonormal basis."""

from typing import Any

import numpy as np

from .._conventions import checks
from .._conventions.types import Array


def checked_gram(gram: Any, m: int) -> Array:
    matrix = checks.finite_array("gram", gram, (m, m), "a row and column for each coefficient")
    if np.abs(matrix - matrix.T).max() > 1e-6 * np.abs(matrix).max():
        raise ValueError("gram must be symmetric")
    matrix = (matrix + matrix.T) / 2
    values = np.linalg.eigvalsh(matrix)
    if not values[0] > 1e-12 * values[-1]:
        raise ValueError(f"gram must be positive definite; its least eigenvalue is {values[0]:.3g}")
    return matrix


def gram_root(gram: Array) -> Array:
    """G^½: coefficients times this have the curve's L² norm as their length."""
    values, vectors = np.linalg.eigh(gram)
    return (vectors * np.sqrt(values)) @ vectors.T


def squared_norms(coefficients: Array, gram: Array) -> Array:
    """The mean square of each curve, whose coefficients run along the last axis."""
    return np.einsum("...k,...k->...", coefficients @ gram, coefficients)
