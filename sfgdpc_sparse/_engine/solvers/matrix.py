"""The score system's matrix row by row, for any table of neighbours.

A regular grid's score matrix, as a table of its distinct rows.

The score system's matrix. A grid lays it out as stencils, and any other table row by row.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from sfgdpc_kernels import stencils, subspace, tables
from sfgdpc_kernels.stencils import multiply_runs
from sfgdpc_kernels.windows import MASKED

from ..._base.derived import Deriving
from ..._base.threads import ThreadPool
from ..._base.types import Array
from ..sites.windows import Neighbourhood, Windows, design_offsets


@dataclass(frozen=True)
class Pattern:
    """The CSR pattern of the matrix with its sites in `order`, and where each value comes from."""

    order: Array
    classes: Array
    indptr: Array
    columns: Array
    taps: Array

    def fill(self, table: Array, values: Array) -> None:
        stencils.fill_values(table, self.classes, self.indptr, self.taps, values)


class RowLayout:
    """No two rows are taken to be alike, so the one stencil is all of the CSR values."""

    SECONDS = 1e-9

    def __init__(self, windows: Windows) -> None:
        self._table, self._weights = windows.table(), windows.lattice.weights
        self.graph, flat = windows.graph, self._table.ravel()
        sites, slots = np.divmod(np.argsort(flat, kind="stable"), windows.n_slots)
        self._uses = (
            np.append(0, np.bincount(flat).cumsum()),
            sites.astype("i4"),
            slots.astype("i4"),
        )
        self.csr = self.graph.indptr.astype(np.int64), self.graph.indices.astype("i4", copy=False)
        self._chunks = [(windows.n_maps * a, windows.n_maps * b) for a, b in windows.chunks]

    @staticmethod
    def memory(windows: Windows) -> float:
        return 30 * windows.graph.nnz

    def assemble(self, loading_gram: Array, diagonal_shift: float, threads: ThreadPool) -> Array:
        values = np.empty(self.graph.nnz)
        terms = (
            self._table,
            self._uses,
            self.csr,
            self._weights,
            loading_gram,
            float(diagonal_shift),
        )
        threads.map(lambda rows: tables.assemble_rows(*terms, *rows, values), self._chunks)
        return values[None]

    def norm(self, table: Array, threads: ThreadPool) -> float:
        return max(
            threads.map(
                lambda rows: tables.largest_row_sum(self.csr[0], table[0], *rows), self._chunks
            )
        )

    def multiply(self, table: Array, vector: Array, threads: ThreadPool, out: Array) -> None:
        threads.map(
            lambda rows: tables.multiply_rows(self.csr, table[0], vector, *rows, out), self._chunks
        )

    def half_projection(self, table: Array, basis: Array, start: int, stop: int) -> Array:
        return basis[start:stop].T @ tables.half_images(self.csr, table[0], basis, start, stop)

    def pattern(self, order: Array, upper: bool) -> Pattern:
        arrays = np.arange(1, self.graph.nnz + 1, dtype=np.int32), *self.csr[::-1]
        entries = sparse.csr_array(arrays, shape=self.graph.shape)[order][:, order]
        entries = sparse.csr_array(sparse.triu(entries, format="csr")) if upper else entries
        entries.sort_indices()
        structure = entries.indptr.astype(np.int64), entries.indices.astype(np.int32)
        return Pattern(order, np.zeros(len(order), np.int32), *structure, entries.data - 1)


_STRIP_CELLS = 1 << 16


def _row_classes(neighbourhood: Neighbourhood) -> tuple[Array, Array]:
    lattice, labels = neighbourhood.lattice, neighbourhood.classes
    if len(lattice.weights):
        levels = np.unique(lattice.weights, return_inverse=True)[1]
        pairs = levels * len(neighbourhood.steps) + labels
        labels = np.unique(pairs, return_inverse=True)[1].astype(np.int32)
    return neighbourhood.classify(lattice.to_grid(labels, MASKED))


class StencilLayout(Deriving):
    """Which sites have equal rows. Away from edges and coasts all do, so that assembly costs q²
    additions for each class of rows and a copy for each site."""

    SECONDS = 7e-11  # for each entry, in a product

    def __init__(self, neighbourhood: Neighbourhood) -> None:
        super().__init__()
        lattice, radius = neighbourhood.lattice, neighbourhood.radius
        self.lattice, self.radius, self.width = lattice, radius, 4 * radius + 1
        self.index, self.stride = neighbourhood.index, neighbourhood.stride
        self.positions = neighbourhood.positions
        self.classes, examples = neighbourhood.derived(_row_classes)
        self._examples = self.positions[examples]
        self._chains = stencils.index_slots(neighbourhood.steps, radius)
        span = np.arange(-2 * radius, 2 * radius + 1)
        self.reach = (span[:, None] * self.stride + span).ravel()
        self.rows = (self.index, self.positions, self.classes, self.reach)
        self._uses = stencils.list_uses(
            self.rows, self._examples, neighbourhood.classes, len(neighbourhood.steps), radius
        )
        self.coupled = self._fill(np.ones((neighbourhood.n_slots,) * 2), np.empty(0)) > 0

    @staticmethod
    def memory(neighbourhood: Neighbourhood) -> float:
        """Bytes for the layout and two tables of stencils."""
        taps, q = (4 * neighbourhood.radius + 1) ** 2, neighbourhood.n_slots
        n_stencils = len(neighbourhood.derived(_row_classes)[1])
        return n_stencils * (21 * taps + 8 * q) + 32 * q * len(neighbourhood.steps)

    def assemble(self, loading_gram: Array, diagonal_shift: float, threads: ThreadPool) -> Array:
        table = self._fill(loading_gram, self.lattice.weights)
        if diagonal_shift:
            table[:, table.shape[1] // 2] += diagonal_shift
        return table

    def _fill(self, loading_gram: Array, weights: Array) -> Array:
        table = np.empty((len(self._examples), self.width**2))
        halves = stencils.half_stencils(
            self._chains, self._uses, weights, self.radius, loading_gram, len(table)
        )
        stencils.mirror_stencils(self.rows, self._examples, halves, table)
        n_cols = self.lattice.shape[1]
        if self.lattice.periodic and n_cols < self.width:
            # Taps a whole turn apart are one site: keep the one nearest the centre.
            windows = table.reshape(-1, self.width, self.width)
            first = 2 * self.radius - n_cols // 2
            for col in (*range(first), *range(first + n_cols, self.width)):
                windows[..., first + (col - first) % n_cols] += windows[..., col]
                windows[..., col] = 0
        return table

    def pattern(self, order: Array, upper: bool) -> Pattern:
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order))
        indptr = stencils.count_entries(self.rows, self.coupled, order, rank, upper)
        columns, taps = stencils.list_entries(self.rows, self.coupled, order, rank, upper, indptr)
        return Pattern(order, self.classes[order], indptr, columns, taps)

    def norm(self, table: Array, threads: ThreadPool) -> float:
        return stencils.largest_row_sum(table)

    def multiply(
        self, table: Array, vector: Array, threads: ThreadPool, out: Array, strips: Any = None
    ) -> None:
        """All rows of the product, or those of some `strips`."""
        threads.map(
            lambda runs: multiply_runs(
                table, self.width, self.index, self.stride, runs, vector, out
            ),
            strips or self.derived(StencilLayout.strips),
        )

    def strips(self, sites: Array | None = None) -> list[Array]:
        """Some sites' rows of the matrix, as runs that share a stencil, in strips of the grid."""
        chosen = np.arange(len(self.positions)) if sites is None else sites
        positions, classes = self.positions[chosen], self.classes[chosen]
        breaks = (np.diff(positions) != 1) | (np.diff(classes) != 0)
        starts = np.flatnonzero(np.concatenate([[True], breaks]))
        lengths = np.diff(starts, append=len(chosen))
        runs = np.column_stack([chosen[starts], positions[starts], lengths, classes[starts]])
        cells = len(self.index)
        n_strips = -(-cells // max(_STRIP_CELLS, 3 * self.width * self.stride))
        strips = runs[:, 1] * n_strips // cells
        return np.split(runs, np.flatnonzero(np.diff(strips)) + 1)

    def half_projection(self, table: Array, basis: Array, start: int, stop: int) -> Array:
        return subspace.half_projection(self.rows, table, basis, start, stop)


def layout_type(windows: Windows) -> Any:
    return StencilLayout if isinstance(windows, Neighbourhood) else RowLayout


def layout_of(windows: Windows) -> StencilLayout | RowLayout:
    return windows.derived(layout_type(windows))


def product_seconds(windows: Windows) -> float:
    return 5e-6 + windows.n_sites * (2e-9 + layout_type(windows).SECONDS * windows.row_length)


def _whole_pattern(windows: Windows) -> Pattern:
    return layout_of(windows).pattern(np.arange(windows.n_maps * windows.n_sites), upper=False)


class ScoreMatrix(Deriving):
    """A[ν_r(i), ν_s(i)] += w_i · coupling[r, s] over all sites and slots, plus `diagonal_shift` · I."""

    def __init__(
        self,
        windows: Windows,
        loading_gram: Array,
        diagonal_shift: float = 0.0,
        threads: ThreadPool | None = None,
    ) -> None:
        super().__init__()
        self.threads = threads or ThreadPool()
        self.windows, self.loading_gram, self.diagonal_shift = windows, loading_gram, diagonal_shift

    @property
    def layout(self) -> StencilLayout | RowLayout:
        return layout_of(self.windows)

    @property
    def table(self) -> Array:
        """The distinct rows, as the layout has them."""
        return self.derived(_table)

    @property
    def norm(self) -> float:
        """The ∞-norm."""
        return self.derived(_norm)

    def multiply(self, vector: Array, threads: ThreadPool, out: Array) -> Array:
        self.layout.multiply(self.table, vector, threads, out)
        return out

    def interior_stencil(self) -> Array:
        """On a grid, the (4k+1)×(4k+1) row of a site of weight 1, far from edges and coasts."""
        radius = self.windows.radius
        offsets, width = design_offsets(radius), 4 * radius + 1
        down, across = (offsets - offsets[:, None] + 2 * radius).T
        stencil = np.bincount((down * width + across).ravel(), self.loading_gram.ravel())
        stencil[len(stencil) // 2] += self.diagonal_shift
        return stencil.reshape(width, width)

    def shifted(self, diagonal_shift: float) -> "ScoreMatrix":
        return ScoreMatrix(
            self.windows, self.loading_gram, self.diagonal_shift + diagonal_shift, self.threads
        )

    def to_csr(self) -> sparse.csr_array:
        pattern = self.windows.derived(_whole_pattern)
        values = np.empty(len(pattern.taps))
        pattern.fill(self.table, values)
        kind = np.int32 if len(values) < 2**31 else np.int64
        structure = pattern.columns.astype(kind), pattern.indptr.astype(kind)
        return sparse.csr_array((values, *structure), shape=(len(pattern.order),) * 2)


def _table(matrix: ScoreMatrix) -> Array:
    return matrix.layout.assemble(matrix.loading_gram, matrix.diagonal_shift, matrix.threads)


def _norm(matrix: ScoreMatrix) -> float:
    return matrix.layout.norm(matrix.table, matrix.threads)
