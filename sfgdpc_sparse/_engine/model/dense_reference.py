"""The dense reference: section 2 of the paper, with F and the N×N score matrix held as arrays.

``solver="dense"`` runs this code, and the other solvers are tested against it. So it builds its own
table of slots and its own matrix, and shares no assembly with them.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg, sparse

from sfgdpc_kernels.cholesky import factor_dense
from sfgdpc_kernels.reference import dense_score_matrix

from ..._base.threads import ThreadPool
from ..._base.types import Array
from ..sites.lattice import Lattice
from ..sites.subgrids import SubgridGroup
from ..sites.windows import slot_offsets
from ..solvers.factor import (
    NOT_SEMIDEFINITE,
    least_shifted_inverse,
    lowest_eigenvalue,
    probe_vector,
)
from ..solvers.minimum_norm import (
    RELATIVE_SHIFT,
    SINGULAR_BELOW,
    Operator,
    pseudoinverse_solve,
    require_consistent,
)
from ..solvers.record import SolveOptions, SolveRecord
from .design import BaseDesign
from .loading_update import LoadingSums

# This marks a slot whose neighbour is masked or beyond the edge.
_NO_SITE = -1


def slot_table(group: SubgridGroup, radius: int) -> Array:
    """Return ν of section 2.1: an (n, q) table of the site in each slot of a subgrid's windows."""
    lattice = group.lattice
    if radius and lattice.places is not None:
        return lattice.places.table(lattice.kept, slot_offsets(radius)).astype(int)
    if radius and lattice.table is not None:
        return _table_of_kept_sites(lattice.table, lattice.kept.ravel())
    return _grid_table(lattice, radius)


def _table_of_kept_sites(table: Array, kept: Array) -> Array:
    """Return a user's table for the kept sites, each of which stands in for masked neighbours."""
    table = np.where(kept[table], table, table[:, :1])
    number_among_kept = np.cumsum(kept) - 1
    return number_among_kept[table[kept]]


def _grid_table(lattice: Lattice, radius: int) -> Array:
    """Return the table of a grid: the centre first, then the other offsets row by row."""
    span = range(-radius, radius + 1)
    others = [(down, across) for down in span for across in span if down or across]
    offsets = np.array([(0, 0), *others])

    n_rows, n_cols = lattice.shape
    site_rows, site_cols = np.nonzero(lattice.kept)
    rows = site_rows[:, None] + offsets[:, 0]
    cols = site_cols[:, None] + offsets[:, 1]
    if lattice.periodic:
        cols %= n_cols
    nearest_rows = rows.clip(0, n_rows - 1)
    nearest_cols = cols.clip(0, n_cols - 1)
    site_numbers = lattice.to_grid(np.arange(lattice.n_sites), _NO_SITE)
    table = site_numbers[nearest_rows, nearest_cols]

    if lattice.boundary != "clamp":
        table[(rows != nearest_rows) | (cols != nearest_cols)] = _NO_SITE
    if lattice.boundary == "compact":
        empty_slots_last = np.argsort(table == _NO_SITE, axis=1, kind="stable")
        table = np.take_along_axis(table, empty_slots_last, axis=1)
    return np.where(table == _NO_SITE, table[:, :1], table)


def _scatter(table: Array, weights: Array, by_slot: Array) -> Array:
    """Return Σ_r Π_rᵀ W by_slot[:, r], which adds each slot's value to the site in that slot."""
    return np.bincount(table.ravel(), (weights[:, None] * by_slot).ravel())


def _stack_subgrids(curves: Array) -> Array:
    """Return (subgrids, n, m) curves as one matrix."""
    return np.vstack(list(curves))


@dataclass(frozen=True)
class DenseMatrix:
    """The score matrix A = Σ_rs G_rs Π_rᵀ W Π_s + δI.

    Attributes
    ----------
    table : (n, q) array of int
        The score in each slot of each site, which defines the Π_r.
    weights : (n,) array
        The diagonal of W.
    loading_gram : (q, q) array
        G, the products β_r · β_s of the loadings.
    diagonal_shift : float
        δ.
    """

    table: Array
    weights: Array
    loading_gram: Array
    diagonal_shift: float

    def to_array(self) -> Array:
        matrix = dense_score_matrix(self.table, self.weights, self.loading_gram)
        matrix[np.diag_indices_from(matrix)] += self.diagonal_shift
        return matrix

    def to_csr(self) -> sparse.csr_array:
        return sparse.csr_array(self.to_array())

    def times(self, vector: Array) -> Array:
        """Return A·vector, without assembling A."""
        by_slot = vector[self.table] @ self.loading_gram
        return _scatter(self.table, self.weights, by_slot) + self.diagonal_shift * vector

    @property
    def norm(self) -> float:
        """An upper bound on the ∞-norm of A."""
        row_sums = np.abs(self.loading_gram).sum(axis=1)
        return float(_scatter(self.table, self.weights, row_sums).max() + self.diagonal_shift)


class DenseDesign(BaseDesign):
    """The design of components with these `radii`, which forms the whole of F for each product."""

    def __init__(self, group: SubgridGroup, radii: tuple[int, ...], threads: ThreadPool) -> None:
        lattice = group.lattice
        weights = lattice.weights if len(lattice.weights) else np.ones(lattice.n_sites)
        super().__init__(group, threads, weights)
        # With p components, the score of component c at site i is number p·i + c.
        tables = [
            len(radii) * group.derived(slot_table, radius) + component
            for component, radius in enumerate(radii)
        ]
        self._table = np.hstack(tables)

    def rows(self, scores: Array, sites: slice) -> Array:
        table = self._table[sites]
        return np.column_stack([scores[table], np.ones(len(table))])

    def sums(self, scores: Array, data: Array, whitener: Array) -> LoadingSums:
        root_weights = np.tile(np.sqrt(self.weights), len(scores))[:, None]
        design = self.matrix(scores)
        if len(whitener):
            design = design @ whitener
        design = root_weights * design
        return LoadingSums(design.T @ design, design.T @ (root_weights * _stack_subgrids(data)))

    def squared_errors(self, scores: Array, data: Array, coefficients: Array) -> Array:
        return np.square(_stack_subgrids(data) - self.matrix(scores) @ coefficients).sum(axis=1)

    def add_fitted(self, scores: Array, out: Array, coefficients: Array) -> None:
        out += (self.matrix(scores) @ coefficients).reshape(out.shape)

    def right_hand_sides(self, data: Array, loadings: Array, intercept: Array) -> Array:
        by_subgrid = (data - intercept) @ loadings.T
        return np.array([_scatter(self._table, self.weights, by_slot) for by_slot in by_subgrid])

    def score_matrix(self, loading_gram: Array, diagonal_shift: float) -> DenseMatrix:
        return DenseMatrix(self._table, self.weights, loading_gram, diagonal_shift)


class DenseSolver:
    """A solver that factors the N×N matrix by Cholesky, or else takes its pseudoinverse."""

    def solve(
        self, matrix: DenseMatrix, rhs: Array, options: SolveOptions, record: SolveRecord
    ) -> Array:
        """Return A⁺b for each row b of `rhs`, and note the work in `record`."""
        route = "dense"
        solutions = _regular_solutions(matrix, rhs)
        if solutions is None:
            if options.strict:
                _require_consistent(matrix, rhs)
            route = "pseudoinverse"
            solutions = pseudoinverse_solve(matrix.to_array(), rhs)
        images = np.array([matrix.times(solution) for solution in solutions])
        record.note_solutions(route, rhs, images)
        _note_factor(record, rhs.shape[1])
        return solutions

    def shifted_inverse(self, matrix: DenseMatrix, record: SolveRecord) -> Operator:
        """Return a function that applies (A + δI)⁻¹ to rows, for a δ as small as can be."""
        _note_factor(record, len(matrix.table))
        return least_shifted_inverse(partial(_cholesky_inverse, matrix), matrix.norm)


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
    # Cholesky may pass by rounding, so one step of inverse iteration looks for a zero eigenvalue.
    probe = probe_vector(rhs.shape[1])
    solved = inverse(np.vstack([rhs, probe]))
    regular = lowest_eigenvalue(probe, solved[-1]) > SINGULAR_BELOW * matrix.norm
    return solved[:-1] if regular else None


def _require_consistent(matrix: DenseMatrix, rhs: Array) -> None:
    """Raise `IllConditioned` if a row of `rhs` has a part in the null space of A."""
    shift = RELATIVE_SHIFT * matrix.norm
    inverse = _cholesky_inverse(matrix, shift)
    if inverse is None:
        raise np.linalg.LinAlgError(NOT_SEMIDEFINITE)
    require_consistent(inverse, shift, rhs)


def _note_factor(record: SolveRecord, n_sites: int) -> None:
    record.note_factor(n_sites * (n_sites + 1) // 2)
