"""The design matrix F(f) of a neighbourhood, used in blocks and never held whole."""

from functools import reduce

import numpy as np
from scipy.linalg import lapack

from sfgdpc_kernels import design as kernels
from sfgdpc_kernels.cholesky import solve_small

from ._neighbourhood import Neighbourhood
from ._runtime.team import Team
from ._types import Array

EPSILON = float(np.finfo(np.float64).eps)
# Below this reciprocal condition, the Cholesky factor of FᵀF may exist only by rounding.
TRUSTED_RCOND = 1e-11
# The error left by subtraction may stand in for the residual's norm if it is this accurate.
_SHORTCUT_ACCURACY = 1e-12
_QR_ROWS = 2048

# The coefficients, their MSE, and FᵀF in its upper triangle.
LoadingFit = tuple[Array, float, Array]


class Design:
    """Coefficients are the paper's C: one row for each slot, then the intercept."""

    def __init__(self, neighbourhood: Neighbourhood, team: Team) -> None:
        self._neighbourhood, self._team = neighbourhood, team
        self._slots, self._chunks = neighbourhood.slots, neighbourhood.chunks
        self._lattice = neighbourhood.lattice
        self._weights = neighbourhood.lattice.weights

    def fit(self, data: Array, scores: Array, total_squares: float) -> LoadingFit:
        """The loading update F⁺Z. `total_squares` is the weighted ‖Z‖²."""
        parts = self._team.map(
            lambda chunk: kernels.cross_products(self._slots, scores, data, self._weights, *chunk),
            self._chunks,
        )
        gram, moments = (reduce(np.add, part) for part in zip(*parts, strict=True))
        coefficients, rcond = solve_small(gram, moments)
        if not rcond >= TRUSTED_RCOND:
            inverse, projected = self._orthogonalise(data, scores)
            coefficients = inverse @ projected
        else:
            largest = gram.diagonal().max()
            left = total_squares - np.vdot(coefficients, moments)
            rounding = EPSILON * (total_squares + largest * np.vdot(coefficients, coefficients))
            if rounding < _SHORTCUT_ACCURACY * left:
                return coefficients, float(left / data.size), gram
        errors = self.squared_errors(data, scores, coefficients)
        return coefficients, float(self._lattice.weighted_sum(errors) / data.size), gram

    def squared_errors(self, data: Array, scores: Array, coefficients: Array) -> Array:
        """The unweighted squared residual of each site."""
        return np.concatenate(
            self._team.map(
                lambda chunk: kernels.squared_errors(
                    self._slots, scores, coefficients, data, *chunk
                ),
                self._chunks,
            )
        )

    def add_fitted(self, scores: Array, coefficients: Array, out: Array) -> None:
        """``out += F(scores) @ coefficients``."""
        scores, coefficients = np.ascontiguousarray(scores), np.ascontiguousarray(coefficients)
        self._team.map(
            lambda chunk: kernels.add_fitted(self._slots, scores, coefficients, *chunk, out),
            self._chunks,
        )

    def leverages(self, scores: Array) -> Array:
        """The diagonal of the hat matrix."""
        inverse, _ = self._orthogonalise(np.empty((len(scores), 0)), scores)
        blocks = range(0, len(scores), _QR_ROWS)
        return np.concatenate(
            [np.square(self._block(scores, start) @ inverse).sum(axis=1) for start in blocks]
        )

    def right_hand_side(self, data: Array, loadings: Array, intercept: Array) -> Array:
        """The right side of the score update's normal equations."""
        n_sites = len(data)
        reach = (self._neighbourhood.radius + 1) * self._lattice.shape[1]

        def part(chunk: tuple[int, int]) -> tuple[int, Array]:
            lowest = max(0, chunk[0] - reach)
            out = np.zeros(min(n_sites, chunk[1] + reach) - lowest)
            kernels.right_hand_side(
                self._slots, data, loadings, intercept, self._weights, *chunk, lowest, out
            )
            return lowest, out

        total = np.zeros(n_sites)
        for lowest, out in self._team.map(part, self._chunks):
            total[lowest : lowest + len(out)] += out
        return total

    def _block(self, scores: Array, start: int) -> Array:
        stop = min(start + _QR_ROWS, len(scores))
        columns = np.empty((self._neighbourhood.n_slots + 1, stop - start))
        kernels.gather_columns(self._slots, scores, start, stop, columns)
        return self._weigh(columns.T, start)

    def _weigh(self, rows: Array, start: int) -> Array:
        if len(self._weights):
            return rows * np.sqrt(self._weights[start : start + len(rows), None])
        return rows

    def _orthogonalise(self, data: Array, scores: Array) -> tuple[Array, Array]:
        """VΣ⁻¹ and UᵀZ of F's truncated SVD, by a QR sweep that never squares its condition."""
        n_columns = self._neighbourhood.n_slots + 1

        def absorb(reduced: Array, rows: Array) -> Array:
            stack = np.vstack([reduced, rows])
            reflectors, scales, _, _ = lapack.dgeqrf(stack[:, :n_columns])
            rotated = stack[:, n_columns:]
            if rotated.size:
                rotated = lapack.dormqr(
                    "L", "T", reflectors[:, : len(scales)], scales, rotated, 64 * stack.shape[1]
                )[0]
            return np.hstack([np.triu(reflectors[:n_columns]), rotated[:n_columns]])

        reduced = np.zeros((n_columns, n_columns + data.shape[1]))
        for start in range(0, len(scores), _QR_ROWS):
            targets = self._weigh(data[start : start + _QR_ROWS], start)
            reduced = absorb(reduced, np.hstack([self._block(scores, start), targets]))
        left, values, right = np.linalg.svd(reduced[:, :n_columns])
        kept = values > EPSILON * max(len(scores), n_columns) * values[0]
        return right[kept].T / values[kept], left[:, kept].T @ reduced[:, n_columns:]
