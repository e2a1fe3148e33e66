"""The dense reference: section 2 of the paper, with an N×q design and an N×N system."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg, sparse

from sfgdpc_kernels.cholesky import factor_dense
from sfgdpc_kernels.reference import dense_normal_matrix

from ..._base.threads import ThreadPool
from ..._base.types import Array
from ..sites.subgrids import SubgridGroup
from ..sites.windows import design_offsets
from ..solvers.factor import (
    NOT_SEMIDEFINITE,
    least_shifted_inverse,
    lowest_eigenvalue,
    probe_vector,
)
from ..solvers.minimum_norm import (
    SHIFT,
    SINGULAR_BELOW,
    Operator,
    pseudoinverse_solve,
    require_consistent,
)
from ..solvers.record import SolveOptions, SolveRecord
from .design import Design
from .loading_update import LoadingSums


def slot_table(group: SubgridGroup, radius: int) -> Array:
    """ν of section 2.1: the site in each slot of each site of a subgrid."""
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
    loading_gram: Array
    diagonal_shift: float

    def to_array(self) -> Array:
        matrix = dense_normal_matrix(self.table, self.weights, self.loading_gram)
        matrix[np.diag_indices_from(matrix)] += self.diagonal_shift
        return matrix

    def to_csr(self) -> sparse.csr_array:
        return sparse.csr_array(self.to_array())

    def times(self, vector: Array) -> Array:
        shares = vector[self.table] @ self.loading_gram
        return _scatter(self.table, self.weights, shares) + self.diagonal_shift * vector

    @property
    def norm(self) -> float:
        """At least the ∞-norm."""
        row_sums = np.abs(self.loading_gram).sum(axis=1)
        return float(_scatter(self.table, self.weights, row_sums).max() + self.diagonal_shift)


class DenseDesign(Design):
    """F as an array, from a slot table that shares nothing with the sparse kernels."""

    def __init__(self, group: SubgridGroup, radii: tuple[int, ...], threads: ThreadPool) -> None:
        self.group, self.threads, weights = group, threads, group.lattice.weights
        tables = (group.derived(slot_table, radius) for radius in radii)
        self._table = np.hstack([len(radii) * table + n for n, table in enumerate(tables)])
        self.weights = weights if len(weights) else np.ones(len(self._table))

    def rows(self, scores: Array, sites: slice) -> Array:
        table = self._table[sites]
        return np.column_stack([scores[table], np.ones(len(table))])

    def _whole(self, scores: Array) -> Array:
        return np.vstack([self.rows(subgrid, slice(None)) for subgrid in scores])

    def sums(self, scores: Array, data: Array, whitener: Array) -> LoadingSums:
        root = np.tile(np.sqrt(self.weights), len(scores))[:, None]
        design = root * (self._whole(scores) @ whitener if len(whitener) else self._whole(scores))
        return LoadingSums(design.T @ design, design.T @ (root * np.vstack(list(data))))

    def squared_errors(self, scores: Array, data: Array, coefficients: Array) -> Array:
        return np.square(np.vstack(list(data)) - self._whole(scores) @ coefficients).sum(axis=1)

    def add_fitted(self, scores: Array, out: Array, coefficients: Array) -> None:
        out += (self._whole(scores) @ coefficients).reshape(out.shape)

    def right_hand_sides(self, data: Array, loadings: Array, intercept: Array) -> Array:
        shares = (data - intercept) @ loadings.T
        return np.array([_scatter(self._table, self.weights, subgrid) for subgrid in shares])

    def score_matrix(self, loading_gram: Array, shift: float) -> DenseMatrix:
        return DenseMatrix(self._table, self.weights, loading_gram, shift)


def _cholesky_inverse(matrix: DenseMatrix, shift: float = 0.0) -> Operator | None:
    """Return a function that applies (A + shift·I)⁻¹ to rows, or None if Cholesky fails."""
    factor = replace(matrix, diagonal_shift=matrix.diagonal_shift + shift).to_array()
    if not factor_dense(factor):
        return None
    return lambda rows: linalg.cho_solve((factor.T, True), rows.T, check_finite=False).T


def _regular_solutions(matrix: DenseMatrix, rhs: Array) -> Array | None:
    """Return A⁻¹b for each row b of `rhs`, or None if A is singular."""
    inverse = _cholesky_inverse(matrix)
    if inverse is None:
        return None
    probe = probe_vector(rhs.shape[1])
    solved = inverse(np.vstack([rhs, probe]))
    regular = lowest_eigenvalue(probe, solved[-1]) > SINGULAR_BELOW * matrix.norm
    return solved[:-1] if regular else None


def _require_consistent(matrix: DenseMatrix, rhs: Array) -> None:
    shift = SHIFT * matrix.norm
    inverse = _cholesky_inverse(matrix, shift)
    if inverse is None:
        raise np.linalg.LinAlgError(NOT_SEMIDEFINITE)
    require_consistent(inverse, shift, rhs)


def _note_factor(record: SolveRecord, n_sites: int) -> None:
    record.note_factor(n_sites * (n_sites + 1) // 2)


class DenseSolver:
    """Cholesky of the N×N matrix, or else its pseudoinverse."""

    def solve(
        self, matrix: DenseMatrix, rhs: Array, request: SolveOptions, record: SolveRecord
    ) -> Array:
        route = "dense"
        solutions = _regular_solutions(matrix, rhs)
        if solutions is None:
            if request.strict:
                _require_consistent(matrix, rhs)
            route = "pseudoinverse"
            solutions = pseudoinverse_solve(matrix.to_array(), rhs)
        record.note_solutions(route, rhs, np.array([matrix.times(one) for one in solutions]))
        _note_factor(record, rhs.shape[1])
        return solutions

    def shifted_inverse(self, matrix: DenseMatrix, record: SolveRecord) -> Operator:
        """Return a function that applies (A + δI)⁻¹ to rows, for a δ as small as can be."""
        _note_factor(record, len(matrix.table))
        return least_shifted_inverse(partial(_cholesky_inverse, matrix), matrix.norm)
