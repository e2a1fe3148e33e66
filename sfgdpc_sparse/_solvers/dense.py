"""The dense reference: section 2 of the paper, with an N×q design and an N×N system."""

import numpy as np
from scipy import linalg

from sfgdpc_kernels.cholesky import factor_dense
from sfgdpc_kernels.reference import dense_normal_matrix

from .._design import TRUSTED_RCOND, LoadingFit
from .._lattice import Lattice
from .._types import Array
from .factor import SINGULAR_BELOW, lowest_eigenvalue, probe_vector
from .minimum_norm import pseudoinverse_solve
from .record import SolveRecord


def slot_table(lattice: Lattice, radius: int) -> Array:
    """ν of section 2.1: the site in each slot of each site."""
    n_rows, n_cols = lattice.shape
    span = range(-radius, radius + 1)
    down, across = np.array([(0, 0)] + [(a, b) for a in span for b in span if a or b]).T
    row, col = np.nonzero(lattice.kept)
    row, col = row[:, None] + down, col[:, None] + across
    if lattice.periodic:
        col %= n_cols
    nearest_row, nearest_col = row.clip(0, n_rows - 1), col.clip(0, n_cols - 1)
    table = lattice.to_grid(np.arange(lattice.n_sites), -1)[nearest_row, nearest_col]
    if lattice.boundary != "clamp":
        table[(row != nearest_row) | (col != nearest_col)] = -1
    if lattice.boundary == "compact":
        table = np.take_along_axis(table, np.argsort(table < 0, axis=1, kind="stable"), axis=1)
    return np.where(table < 0, table[:, :1], table)


class DenseReference:
    name = "dense"

    def __init__(self, lattice: Lattice, radius: int) -> None:
        self._table = slot_table(lattice, radius)
        self._weights = lattice.weights if len(lattice.weights) else np.ones(lattice.n_sites)
        self.record = SolveRecord()

    def fit_loadings(self, data: Array, scores: Array, total_squares: float) -> LoadingFit:
        """C = (FᵀF)⁻¹FᵀZ, or F⁺Z where FᵀF is singular, and the MSE that it leaves."""
        root = np.sqrt(self._weights)[:, None]
        design = root * np.column_stack([scores[self._table], np.ones(len(scores))])
        target = root * data
        gram = design.T @ design
        factor, failed = linalg.lapack.dpotrf(gram)
        if failed or not linalg.lapack.dpocon(factor, linalg.norm(gram, 1))[0] >= TRUSTED_RCOND:
            coefficients = np.linalg.lstsq(design, target)[0]
        else:
            coefficients = linalg.cho_solve((factor, False), design.T @ target)
        mse = np.mean(np.square(target - design @ coefficients))
        return np.ascontiguousarray(coefficients), float(mse), gram

    def normal_matrix(self, loadings: Array) -> Array:
        return dense_normal_matrix(self._table, self._weights, loadings @ loadings.T)

    def solve_scores(self, data: Array, loadings: Array, intercept: Array, follows: bool) -> Array:
        """f_raw from the normal equations, by Cholesky or else the pseudoinverse."""
        rhs = self._scatter((data - intercept) @ loadings.T)
        matrix, probe = self.normal_matrix(loadings), probe_vector(len(data))
        norm = self._scatter(np.abs(loadings @ loadings.T).sum(axis=1)).max()
        route = "pseudoinverse"
        if factor_dense(matrix):
            both = np.column_stack([rhs, probe])
            raw, response = linalg.cho_solve((matrix.T, True), both, check_finite=False).T
            if lowest_eigenvalue(probe, response) > SINGULAR_BELOW * norm:
                route = "dense"
        del matrix
        if route == "pseudoinverse":
            raw = pseudoinverse_solve(self.normal_matrix(loadings), rhs)
        residual = linalg.norm(rhs - self._scatter(raw[self._table] @ loadings @ loadings.T))
        self.record.note(route, residual / (linalg.norm(rhs) or 1))
        self.record.factorisations += 1
        self.record.factor_entries = len(raw) * (len(raw) + 1) // 2
        return raw

    def _scatter(self, shares: Array) -> Array:
        """Σ_r Π_rᵀ W shares[:, r]."""
        return np.bincount(self._table.ravel(), (self._weights[:, None] * shares).ravel())
