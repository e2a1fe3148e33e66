"""The dense reference: section 2 of the paper, with an N×q design and an N×N system."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from sfgdpc_kernels.cholesky import factor_dense
from sfgdpc_kernels.reference import dense_normal_matrix

from .._conventions.types import Array
from .._grid.neighbourhood import design_offsets
from .._grid.sheets import SheetGroup
from .._runtime.team import Team
from .._solvers.direct.factor import lowest_eigenvalue, probe_vector
from .._solvers.direct.minimum_norm import SINGULAR_BELOW, pseudoinverse_solve
from .._solvers.record import Request, SolveRecord
from .design import Design
from .loading_update import LoadingSums


def slot_table(group: SheetGroup, radius: int) -> Array:
    """ν of section 2.1: the site in each slot of each site of a sheet."""
    lattice = group.lattice
    if radius and lattice.places is not None:
        return lattice.places.table(lattice.kept, design_offsets(radius)).astype(int)
    if radius and lattice.table is not None:
        kept = lattice.kept.ravel()
        table = np.where(kept[lattice.table], lattice.table, lattice.table[:, :1])
        return (np.cumsum(kept) - 1)[table[kept]]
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


def _scatter(table: Array, weights: Array, shares: Array) -> Array:
    """Σ_r Π_rᵀ W shares[:, r]."""
    return np.bincount(table.ravel(), (weights[:, None] * shares).ravel())


@dataclass(frozen=True)
class DenseMatrix:
    table: Array
    weights: Array
    coupling: Array
    shift: float

    def to_array(self) -> Array:
        matrix = dense_normal_matrix(self.table, self.weights, self.coupling)
        matrix[np.diag_indices_from(matrix)] += self.shift
        return matrix

    def to_csr(self) -> sparse.csr_array:
        return sparse.csr_array(self.to_array())

    def times(self, vector: Array) -> Array:
        shares = vector[self.table] @ self.coupling
        return _scatter(self.table, self.weights, shares) + self.shift * vector

    @property
    def norm(self) -> float:
        """At least the ∞-norm."""
        row_sums = np.abs(self.coupling).sum(axis=1)
        return float(_scatter(self.table, self.weights, row_sums).max() + self.shift)


class DenseDesign(Design):
    """F as an array, from a slot table that shares nothing with the sparse kernels."""

    def __init__(self, group: SheetGroup, radii: tuple[int, ...], team: Team) -> None:
        self.group, self.team, weights = group, team, group.lattice.weights
        tables = (group.derived(slot_table, radius) for radius in radii)
        self._table = np.hstack([len(radii) * table + n for n, table in enumerate(tables)])
        self.weights = weights if len(weights) else np.ones(len(self._table))

    def rows(self, scores: Array, sites: slice) -> Array:
        table = self._table[sites]
        return np.column_stack([scores[table], np.ones(len(table))])

    def _whole(self, scores: Array) -> Array:
        return np.vstack([self.rows(sheet, slice(None)) for sheet in scores])

    def sums(self, scores: Array, data: Array, whitener: Array) -> LoadingSums:
        root = np.tile(np.sqrt(self.weights), len(scores))[:, None]
        design = root * (self._whole(scores) @ whitener if len(whitener) else self._whole(scores))
        return LoadingSums(design.T @ design, design.T @ (root * np.vstack(list(data))))

    def squared_errors(self, scores: Array, data: Array, coefficients: Array) -> Array:
        return np.square(np.vstack(list(data)) - self._whole(scores) @ coefficients).sum(axis=1)

    def right_hand_sides(self, data: Array, loadings: Array, intercept: Array) -> Array:
        shares = (data - intercept) @ loadings.T
        return np.array([_scatter(self._table, self.weights, sheet) for sheet in shares])

    def score_matrix(self, coupling: Array, shift: float) -> DenseMatrix:
        return DenseMatrix(self._table, self.weights, coupling, shift)


class DenseSolver:
    """Cholesky of the N×N matrix, or else its pseudoinverse."""

    def solve(
        self, matrix: DenseMatrix, rhs: Array, request: Request, record: SolveRecord
    ) -> Array:
        n_sites, route = rhs.shape[1], "pseudoinverse"
        factor, probe = matrix.to_array(), probe_vector(n_sites)
        if factor_dense(factor):
            solved = linalg.cho_solve(
                (factor.T, True), np.vstack([rhs, probe]).T, check_finite=False
            )
            solutions, response = solved.T[:-1], solved.T[-1]
            if lowest_eigenvalue(probe, response) > SINGULAR_BELOW * matrix.norm:
                route = "dense"
        del factor
        if route == "pseudoinverse":
            solutions = pseudoinverse_solve(matrix.to_array(), rhs)
        record.note_solutions(route, rhs, np.array([matrix.times(one) for one in solutions]))
        record.note_factor(n_sites * (n_sites + 1) // 2)
        return solutions
