"""The numerical work of putting curves in a basis.

`project` turns T samples, with gaps, into m coefficients. `principal_functions` finds a field's own
basis. The Gram matrix G of a basis gives a curve with the coefficients c the squared L² norm cᵀGc,
and `gram_root` takes coefficients to an orthonormal basis.
"""

from typing import Any

import numpy as np
from scipy import linalg

from ..._base import checks
from ..._base.exceptions import InputError
from ..._base.types import Array
from ..._engine.gaps.prediction import bridged, gap_patterns, pattern_products
from ..._engine.model.principal import leading_directions, leading_sign
from ..._engine.sites.arrays import refuse_infinite

# A temporary array holds about this many values at most.
_BLOCK_VALUES = 1 << 20
# A Gram matrix may differ from its transpose by this share of its largest entry, as in float32.
_SYMMETRY_TOLERANCE = 1e-6
# It counts as singular unless its least eigenvalue exceeds this share of its largest.
_LEAST_EIGENVALUE = 1e-12


def project(curves: Array, design: Array, root_weights: Array | None = None) -> Array:
    """Return the (n1, n2, m) least-squares coefficients of (n1, n2, T) curves.

    For each curve x, they minimise ‖D(x − Φc)‖ over its valid samples. Φ is the (T, m) `design`,
    and the diagonal D holds the `root_weights`, or ones. A curve with fewer than m valid samples
    gets NaN; those of any other must determine c.

    With DΦ = QR, a complete curve has Rc = QᵀDx. One with gaps has Rc = (QᵥᵀQᵥ)⁻¹Qᵥᵀ(Dx)ᵥ, where v
    stands for the valid rows.
    """
    n_rows, n_cols, n_samples = curves.shape
    m = design.shape[1]
    if root_weights is None:
        root_weights = np.ones(n_samples)
    orthonormal, triangle = np.linalg.qr(root_weights[:, None] * design)
    coefficients = np.full((n_rows, n_cols, m), np.nan)
    height = max(1, _BLOCK_VALUES // (n_cols * max(n_samples, m * m)))
    for top in range(0, n_rows, height):
        strip = slice(top, top + height)
        samples = np.array(curves[strip], np.float64, order="C").reshape(-1, n_samples)
        missing = np.isnan(samples)
        samples[missing] = 0
        n_valid = n_samples - missing.sum(axis=1)
        rhs = (samples * root_weights) @ orthonormal
        has_gaps = (n_valid >= m) & (n_valid < n_samples)
        if has_gaps.any():
            rhs[has_gaps] = _solve_with_gaps(orthonormal, missing[has_gaps], rhs[has_gaps])
        rhs[n_valid < m] = np.nan
        solved = linalg.solve_triangular(triangle, rhs.T, check_finite=False).T
        coefficients[strip] = solved.reshape(-1, n_cols, m)
    return coefficients


def _solve_with_gaps(orthonormal: Array, missing: Array, moments: Array) -> Array:
    """Multiply each site's `moments` by (QᵥᵀQᵥ)⁻¹, with one inverse for each pattern of gaps."""
    patterns, pattern_of_site = gap_patterns(~missing)
    inverses = np.linalg.inv(pattern_products(patterns, orthonormal))
    return np.einsum("sij,sj->si", inverses[pattern_of_site], moments)


def interpolate(curves: Array, positions: Array, wanted: Array) -> Array:
    """Interpolate complete curves linearly from their `positions` to the `wanted` ones.

    The samples run along the last axis. Beyond its ends, a curve is level.
    """
    index = np.interp(wanted, positions, np.arange(len(positions)))
    before = np.floor(index).astype(int)
    after = np.ceil(index).astype(int)
    return curves[..., before] * (1 - index + before) + curves[..., after] * (index - before)


def quadrature_weights(positions: Array) -> Array:
    """Return the share of [0, 1] that each sample stands for. Even steps give equal shares."""
    weights = np.gradient(positions) if len(positions) > 1 else np.ones(1)
    return weights / weights.sum()


def principal_functions(curves: Array, positions: Array, count: int) -> tuple[Array, Array]:
    """Return the (T,) mean of (n1, n2, T) curves, and their (T, count) leading eigenfunctions.

    These are the eigenfunctions of the curves' covariance, and are orthonormal in L². Any gaps in
    the curves that are used are bridged by straight lines.
    """
    refuse_infinite(curves)
    chosen = _sites_to_learn_from(curves, count)
    sample = bridged(curves[chosen].astype(np.float64), positions)
    mean = sample.mean(axis=0)
    root_weights = np.sqrt(quadrature_weights(positions))
    sample -= mean
    sample *= root_weights / (np.abs(sample).max() or 1)  # at a size whose squares cannot overflow
    functions = leading_directions(sample, count) / root_weights[:, None]
    signs = [leading_sign(function) for function in functions.T]
    return mean, functions * signs


def _sites_to_learn_from(curves: Array, count: int) -> Array:
    """Flag the sites from which `count` principal functions are estimated. Raise if too few are.

    A site is usable if it has `count` valid samples, and complete if it has all that any site has.
    The complete ones are taken if they are enough, and at least half of the usable ones.
    """
    valid = np.isfinite(curves)
    n_valid = valid.sum(axis=2)
    n_seen = valid.any(axis=(0, 1)).sum()
    usable = n_valid >= count
    complete = usable & (n_valid == n_seen)
    chosen = complete if complete.sum() >= max(count, usable.sum() / 2) else usable
    if chosen.sum() < count:
        raise InputError(
            f"n_basis is {count}, but only {chosen.sum()} sites have that many valid samples"
        )
    return chosen


def checked_gram(gram: Any, m: int) -> Array:
    """Return an (m, m) Gram matrix made exactly symmetric, or raise if `gram` cannot be one."""
    matrix = checks.finite_array("gram", gram, (m, m), "a row and column for each coefficient")
    if np.abs(matrix - matrix.T).max() > _SYMMETRY_TOLERANCE * np.abs(matrix).max():
        raise InputError("gram must be symmetric")
    matrix = (matrix + matrix.T) / 2
    eigenvalues = np.linalg.eigvalsh(matrix)
    if not eigenvalues[0] > _LEAST_EIGENVALUE * eigenvalues[-1]:
        raise InputError(
            f"gram must be positive definite; its least eigenvalue is {eigenvalues[0]:.3g}"
        )
    return matrix


def gram_root(gram: Array) -> Array:
    """Return the symmetric root G^½. Coefficients times it have the curve's L² norm as length."""
    eigenvalues, eigenvectors = np.linalg.eigh(gram)
    return (eigenvectors * np.sqrt(eigenvalues)) @ eigenvectors.T


def squared_norms(coefficients: Array, gram: Array) -> Array:
    """Return cᵀGc, the mean square of each curve, for coefficients c along the last axis."""
    return np.einsum("...k,...k->...", coefficients @ gram, coefficients)
