"""The loading update C = F⁺Z, from sums that any number of subgrids add up to.

C has a row for each slot, which together are the paper's Bᵀ, and then the intercept. A ridge adds
`penalty` = λ‖f‖² to the diagonal of FᵀF, except at the intercept.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack, solve_triangular

from sfgdpc_kernels.cholesky import solve_small

from ..._base.floats import EPSILON
from ..._base.types import Array

# Below this reciprocal condition, the Cholesky factor of FᵀF may exist only by rounding.
_TRUSTED_RCOND = 1e-11
# The loss left by subtraction may stand in for the residual's norm if it is this accurate.
_SHORTCUT_ACCURACY = 1e-12
_LIFT, _WHITENED_RCOND = 1e-14, 1e-3


class LoadingSums(NamedTuple):
    """FᵀF, of which only the upper triangle counts, and FᵀZ. Both are weighted."""

    ftf: Array
    ftz: Array

    @classmethod
    def total(cls, parts: Sequence[tuple[Array, Array]]) -> Self:
        return cls(*(reduce(np.add, terms) for terms in zip(*parts, strict=True)))

    def penalised(self, penalty: float) -> "LoadingSums":
        if not penalty:
            return self
        return LoadingSums(self.ftf + penalty * _slots_only(len(self.ftf)), self.ftz)

    def solve(self) -> Array | None:
        """C = (FᵀF)⁻¹FᵀZ, or None if FᵀF is too near singular."""
        coefficients, rcond = solve_small(self.ftf, self.ftz)
        return coefficients if rcond >= _TRUSTED_RCOND else None

    def least_loss(self, coefficients: Array, total_squares: float) -> float | None:
        """‖Z‖² − ⟨C, FᵀZ⟩ for the C that `solve` gave, or None if rounding spoils it."""
        left = total_squares - np.vdot(coefficients, self.ftz)
        size = total_squares + self.ftf.diagonal().max() * np.vdot(coefficients, coefficients)
        return float(left) if EPSILON * size < _SHORTCUT_ACCURACY * left else None


def _slots_only(n_columns: int) -> Array:
    return np.diag(np.arange(n_columns) < n_columns - 1).astype(float)


NO_WHITENER = np.empty((0, 0))


def whitener_for(ftf: Array) -> Array:
    """A triangular T for which F·T has nearly orthonormal columns, however near singular FᵀF is."""
    lifted = ftf + _LIFT * ftf.trace() * np.eye(len(ftf))
    factor, failed = lapack.dpotrf(lifted)
    return NO_WHITENER if failed else np.ascontiguousarray(lapack.dtrtri(factor)[0])


def triangle_from(whitened: LoadingSums, whitener: Array) -> Array | None:
    """[R, QᵀZ] of F = QR from the sums of F·whitener, or None if those are still ill-conditioned.

    This is shifted Cholesky QR: as accurate as Householder's, but in one
    pass of matrix products.
    """
    factor, failed = lapack.dpotrf(whitened.ftf)
    if failed or not 1 / np.linalg.cond(factor) > _WHITENED_RCOND:
        return None
    projected = solve_triangular(factor, whitened.ftz, trans="T")
    return np.hstack([solve_triangular(whitener, factor.T, trans="T").T, projected])


def extend_qr(triangle: Array, rows: Array) -> Array:
    """[R, QᵀZ] of F = QR, after more `rows` of [F, Z] or of another such triangle."""
    n_columns, stack = len(triangle), np.vstack([triangle, rows])
    reflectors, scales, _, _ = lapack.dgeqrf(stack[:, :n_columns])
    rotated = stack[:, n_columns:]
    if rotated.size:
        rotated = lapack.dormqr(
            "L", "T", reflectors[:, : len(scales)], scales, rotated, 64 * stack.shape[1]
        )[0]
    return np.hstack([np.triu(reflectors[:n_columns]), rotated[:n_columns]])


class TruncatedSvd(NamedTuple):
    """F ≈ UΣVᵀ, as `inverse` = VΣ⁻¹ and `projected` = UᵀZ, whose product is F⁺Z.

    The rows of `dropped` are the right singular vectors that were left out.
    """

    inverse: Array
    projected: Array
    dropped: Array


def truncated_svd(triangles: Sequence[Array], n_sites: int, penalty: float) -> TruncatedSvd:
    """Decompose F, given [R, QᵀZ] for each of its parts. F's condition is never squared."""
    triangle = reduce(extend_qr, triangles)
    n_columns = len(triangle)
    if penalty:
        rows = np.zeros_like(triangle)
        rows[:, :n_columns] = np.sqrt(penalty) * _slots_only(n_columns)
        triangle = extend_qr(triangle, rows)
    left, values, right = np.linalg.svd(triangle[:, :n_columns])
    kept = values > EPSILON * max(n_sites, n_columns) * values[0]
    projected = left[:, kept].T @ triangle[:, n_columns:]
    return TruncatedSvd(right[kept].T / values[kept], projected, right[~kept])
