"""The loading update C = F⁺Z, from small matrices to which any number of subgrids can contribute.

There are two ways, and in both the rows of F and Z are scaled by the roots of the sites' weights.

- `LoadingSums` holds the normal equations, which Cholesky solves if they are well conditioned.
- Otherwise `truncated_svd` works from a *triangle*: the (q + 1, q + 1 + m) matrix [R, QᵀZ] of the
  thin factorisation F = QR. `extend_qr` builds one by Householder's method, and `triangle_from`
  faster, with a *whitener*: a triangular T for which F·T has nearly orthonormal columns.

A ridge adds `penalty` = λ‖f‖² to the diagonal of FᵀF, except at the intercept.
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
# A loss that is found by subtraction may stand in for the residual's norm if it is this accurate.
_SUBTRACTION_ACCURACY = 1e-12
# This share of its trace, added to the diagonal of FᵀF, outweighs rounding, so Cholesky passes.
_WHITENER_SHIFT = 1e-14
# Cholesky QR squares the condition of F·T, whose reciprocal must therefore be above this.
_WHITENED_RCOND = 1e-3
# LAPACK gets a work array for blocks of so many reflectors.
_LAPACK_BLOCK = 64

# With fewer sites, Householder's QR of an ill-conditioned F takes little time.
FEWEST_WHITENED_SITES = 10_000
NO_WHITENER = np.empty((0, 0))


class LoadingSums(NamedTuple):
    """The normal equations of the loading update.

    Attributes
    ----------
    ftf : (q + 1, q + 1) array
        FᵀWF, of which only the upper triangle counts.
    ftz : (q + 1, m) array
        FᵀWZ.
    """

    ftf: Array
    ftz: Array

    @classmethod
    def total(cls, parts: Sequence[tuple[Array, Array]]) -> Self:
        """Return the sums over all sites, given those over each part of them."""
        ftf, ftz = parts[0]
        for part_ftf, part_ftz in parts[1:]:
            ftf = ftf + part_ftf
            ftz = ftz + part_ftz
        return cls(ftf, ftz)

    @classmethod
    def of_triangle(cls, triangle: Array) -> Self:
        """Return the sums RᵀR and RᵀQᵀZ, given [R, QᵀZ]."""
        factor, projected = split_triangle(triangle)
        return cls(factor.T @ factor, factor.T @ projected)

    def penalised(self, penalty: float) -> "LoadingSums":
        """Return the sums with a ridge's `penalty` on the diagonal, except at the intercept."""
        if not penalty:
            return self
        return LoadingSums(self.ftf + penalty * _identity_on_slots(len(self.ftf)), self.ftz)

    def solve(self) -> Array | None:
        """Return C = (FᵀWF)⁻¹FᵀWZ, or None if FᵀWF is too near singular."""
        coefficients, rcond = solve_small(self.ftf, self.ftz)
        return coefficients if rcond >= _TRUSTED_RCOND else None

    def least_loss(self, coefficients: Array, total_squares: float) -> float | None:
        """Return ‖Z‖² − ⟨C, FᵀWZ⟩, or None if cancellation spoils it.

        For the C that `solve` gave, that is Nm times the loss, without a pass over the data.
        """
        loss = total_squares - np.vdot(coefficients, self.ftz)
        magnitude = total_squares + self.ftf.diagonal().max() * np.vdot(coefficients, coefficients)
        rounding = EPSILON * magnitude
        return float(loss) if rounding < _SUBTRACTION_ACCURACY * loss else None


def _identity_on_slots(n_columns: int) -> Array:
    """Return the identity matrix, with a 0 in the last place, which is the intercept's."""
    identity = np.eye(n_columns)
    identity[-1, -1] = 0
    return identity


def split_triangle(triangle: Array) -> tuple[Array, Array]:
    """Return R and QᵀZ, as views of [R, QᵀZ]."""
    n_columns = len(triangle)
    return triangle[:, :n_columns], triangle[:, n_columns:]


def whitener_for(ftf: Array) -> Array:
    """Return a triangular T for which F·T has nearly orthonormal columns, or else `NO_WHITENER`.

    T is the inverse of Cholesky's factor of FᵀF, after a shift that lets FᵀF be near singular.
    """
    shifted = ftf + _WHITENER_SHIFT * ftf.trace() * np.eye(len(ftf))
    factor, failed = lapack.dpotrf(shifted)
    if failed:
        return NO_WHITENER
    inverse, _ = lapack.dtrtri(factor)
    return np.ascontiguousarray(inverse)


def triangle_from(whitened: LoadingSums, whitener: Array) -> Array | None:
    """Return [R, QᵀZ] of F = QR from the sums of F·T, or None if F·T is still ill-conditioned.

    T is the `whitener`. If S is Cholesky's factor of those sums, F·T = QS, and so R = S·T⁻¹. This
    is shifted Cholesky QR (Fukaya et al., 2020): as accurate as Householder's, but in one pass of
    matrix products.
    """
    whitened_factor, failed = lapack.dpotrf(whitened.ftf)
    if failed or not 1 / np.linalg.cond(whitened_factor) > _WHITENED_RCOND:
        return None
    projected = solve_triangular(whitened_factor, whitened.ftz, trans="T")
    factor = solve_triangular(whitener, whitened_factor.T, trans="T").T
    return np.hstack([factor, projected])


def extend_qr(triangle: Array, rows: Array) -> Array:
    """Return the `triangle` [R, QᵀZ] after F and Z have gained more rows.

    `rows` are either rows of [F, Z], or the triangle of some such rows.
    """
    n_columns = len(triangle)
    stacked = np.vstack([triangle, rows])
    reflectors, scales, _, _ = lapack.dgeqrf(stacked[:, :n_columns])
    projected = stacked[:, n_columns:]
    if projected.size:
        work_size = _LAPACK_BLOCK * stacked.shape[1]
        projected, _, _ = lapack.dormqr(
            "L", "T", reflectors[:, : len(scales)], scales, projected, work_size
        )
    return np.hstack([np.triu(reflectors[:n_columns]), projected[:n_columns]])


class TruncatedSvd(NamedTuple):
    """F ≈ UΣVᵀ, without the singular values that are zero to rounding.

    Attributes
    ----------
    inverse : (q + 1, rank) array
        VΣ⁻¹.
    projected : (rank, m) array
        UᵀZ, so that ``inverse @ projected`` is F⁺Z.
    dropped : (q + 1 − rank, q + 1) array
        The right singular vectors that were left out, as rows.
    """

    inverse: Array
    projected: Array
    dropped: Array


def truncated_svd(triangles: Sequence[Array], n_sites: int, penalty: float) -> TruncatedSvd:
    """Return the SVD of F, given [R, QᵀZ] for each part of its `n_sites` rows.

    A ridge appends the rows √penalty·I to F, and zeros to Z. F's condition is never squared.
    """
    triangle = reduce(extend_qr, triangles)
    n_columns = len(triangle)
    if penalty:
        ridge_rows = np.zeros_like(triangle)
        ridge_rows[:, :n_columns] = np.sqrt(penalty) * _identity_on_slots(n_columns)
        triangle = extend_qr(triangle, ridge_rows)
    factor, projected = split_triangle(triangle)
    left, singular_values, right = np.linalg.svd(factor)
    # This is the rule of `numpy.linalg.lstsq` for the numerical rank.
    kept = singular_values > EPSILON * max(n_sites, n_columns) * singular_values[0]
    return TruncatedSvd(
        inverse=right[kept].T / singular_values[kept],
        projected=left[:, kept].T @ projected,
        dropped=right[~kept],
    )
