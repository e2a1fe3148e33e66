"""From sampled curves, with gaps, to coefficients; and from those to an orthonormal basis."""

from typing import Any

import numpy as np
from scipy import linalg

from ..._base import checks
from ..._base.exceptions import InputError
from ..._base.types import Array
from ..._engine.gaps.prediction import bridged, gap_patterns, pattern_products
from ..._engine.model.principal import leading_directions, leading_sign
from ..._engine.sites.arrays import refuse_infinite

_BLOCK_VALUES = 1 << 20


def project(curves: Array, design: Array, root_weights: Array | None = None) -> Array:
    """Least-squares coefficients of (n1, n2, T) curves from their valid samples, which must
    determine them or be none. `design` is (T, m)."""
    n_rows, n_cols, n_samples = curves.shape
    m = design.shape[1]
    root = np.ones(n_samples) if root_weights is None else root_weights
    orthonormal, triangle = np.linalg.qr(root[:, None] * design)
    coefficients = np.full((n_rows, n_cols, m), np.nan)
    step = max(1, _BLOCK_VALUES // (n_cols * max(n_samples, m * m)))
    for top in range(0, n_rows, step):
        block = np.array(curves[top : top + step], np.float64, order="C").reshape(-1, n_samples)
        missing = np.isnan(block)
        block[missing] = 0
        solved, n_valid = (block * root) @ orthonormal, n_samples - missing.sum(axis=1)
        gappy = (n_valid >= m) & (n_valid < n_samples)
        if gappy.any():
            solved[gappy] = _solve_with_gaps(orthonormal, missing[gappy], solved[gappy])
        solved[n_valid < m] = np.nan
        solved = linalg.solve_triangular(triangle, solved.T, check_finite=False).T
        coefficients[top : top + step] = solved.reshape(-1, n_cols, m)
    return coefficients


def _solve_with_gaps(orthonormal: Array, missing: Array, moments: Array) -> Array:
    patterns, pattern = gap_patterns(~missing)
    inverses = np.linalg.inv(pattern_products(patterns, orthonormal))
    return np.einsum("sij,sj->si", inverses[pattern], moments)


def interpolate(curves: Array, positions: Array, wanted: Array) -> Array:
    """Join complete curves' samples by straight lines, level beyond the ends."""
    place = np.interp(wanted, positions, np.arange(len(positions)))
    before, after = np.floor(place).astype(int), np.ceil(place).astype(int)
    return curves[..., before] * (1 - place + before) + curves[..., after] * (place - before)


def quadrature_weights(positions: Array) -> Array:
    """The share of [0, 1] that each sample stands for; equal for even steps."""
    weights = np.gradient(positions) if len(positions) > 1 else np.ones(1)
    return weights / weights.sum()


def principal_functions(curves: Array, positions: Array, count: int) -> tuple[Array, Array]:
    """The mean curve, and the (T, count) leading eigenfunctions, orthonormal in L².

    They come from the complete curves if those are most; else the gaps are bridged for this.
    """
    refuse_infinite(curves)
    valid = np.isfinite(curves)
    n_valid = valid.sum(axis=2)
    usable = n_valid >= count
    complete = usable & (n_valid == valid.any(axis=(0, 1)).sum())
    chosen = complete if complete.sum() >= max(count, usable.sum() / 2) else usable
    if chosen.sum() < count:
        raise InputError(
            f"n_basis is {count}, but only {chosen.sum()} sites have that many valid samples"
        )
    sample = bridged(curves[chosen].astype(np.float64), positions)
    mean, root = sample.mean(axis=0), np.sqrt(quadrature_weights(positions))
    sample -= mean
    sample *= root / (np.abs(sample).max() or 1)
    functions = leading_directions(sample, count) / root[:, None]
    return mean, functions * [leading_sign(function) for function in functions.T]


def checked_gram(gram: Any, m: int) -> Array:
    matrix = checks.finite_array("gram", gram, (m, m), "a row and column for each coefficient")
    if np.abs(matrix - matrix.T).max() > 1e-6 * np.abs(matrix).max():
        raise InputError("gram must be symmetric")
    matrix = (matrix + matrix.T) / 2
    values = np.linalg.eigvalsh(matrix)
    if not values[0] > 1e-12 * values[-1]:
        raise InputError(f"gram must be positive definite; its least eigenvalue is {values[0]:.3g}")
    return matrix


def gram_root(gram: Array) -> Array:
    """G^½: coefficients times this have the curve's L² norm as their length."""
    values, vectors = np.linalg.eigh(gram)
    return (vectors * np.sqrt(values)) @ vectors.T


def squared_norms(coefficients: Array, gram: Array) -> Array:
    """The mean square of each curve, whose coefficients run along the last axis."""
    return np.einsum("...k,...k->...", coefficients @ gram, coefficients)
