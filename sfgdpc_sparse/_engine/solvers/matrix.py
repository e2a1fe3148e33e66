"""The matrix of the score system, and the two layouts in which it is stored.

With the loading Gram matrix G = BBᵀ, the weights w, and ν_r(i) the score in slot r of site i's
window, the matrix is the sum

    A[ν_r(i), ν_s(i)] += w_i · G[r, s]    over all sites i and slots r and s,

plus a diagonal shift. `ScoreMatrix` is that matrix for one G. Its values are a 2-D *table*, whose
meaning is given by a *layout*. The layout depends on the windows alone, so it is built once:

- `StencilLayout` serves a regular grid. A row of A fits in the (4k+1)×(4k+1) square around its
  site; laid out so, it is a *stencil*, and each position in the square is a *tap*. The table has
  one row for each distinct stencil.
- `RowLayout` serves any other windows. The table has a single row, which holds A's CSR values.

Both layouts have the same methods. A `Pattern` copies either kind of table into CSR form.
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
from ..sites.windows import Neighbourhood, Windows, slot_offsets

# A product is made in strips of the grid of about this many cells, which stay in the cache.
_STRIP_CELLS = 1 << 16


class ScoreMatrix(Deriving):
    """The matrix A for one loading Gram matrix. Its values are assembled when first needed."""

    def __init__(
        self,
        windows: Windows,
        loading_gram: Array,
        diagonal_shift: float = 0.0,
        threads: ThreadPool | None = None,
    ) -> None:
        super().__init__()
        self.windows = windows
        self.loading_gram = loading_gram
        self.diagonal_shift = diagonal_shift
        self.threads = threads or ThreadPool()

    @property
    def layout(self) -> "StencilLayout | RowLayout":
        return layout_of(self.windows)

    @property
    def table(self) -> Array:
        """The values, as the layout arranges them."""
        return self.derived(_table)

    @property
    def norm(self) -> float:
        """The ∞-norm."""
        return self.derived(_norm)

    def multiply(self, vector: Array, threads: ThreadPool, out: Array) -> Array:
        """Write A·vector to `out`, and return that."""
        self.layout.multiply(self.table, vector, threads, out)
        return out

    def interior_stencil(self) -> Array:
        """Return the (4k+1, 4k+1) stencil of a grid's site of weight 1, far from edges and coasts.

        Each G[r, s] is added at the tap that leads from slot r to slot s.
        """
        radius = self.windows.radius
        width = 4 * radius + 1
        offsets = slot_offsets(radius)
        down, across = (offsets - offsets[:, None] + 2 * radius).T
        taps = down * width + across
        stencil = np.bincount(taps.ravel(), self.loading_gram.ravel())
        stencil[len(stencil) // 2] += self.diagonal_shift
        return stencil.reshape(width, width)

    def shifted(self, diagonal_shift: float) -> "ScoreMatrix":
        """Return the matrix A + diagonal_shift · I."""
        return ScoreMatrix(
            self.windows, self.loading_gram, self.diagonal_shift + diagonal_shift, self.threads
        )

    def to_csr(self) -> sparse.csr_array:
        pattern = self.windows.derived(_full_pattern)
        values = np.empty(len(pattern.taps))
        pattern.fill(self.table, values)
        index_type = np.int32 if len(values) < 2**31 else np.int64
        columns = pattern.columns.astype(index_type)
        indptr = pattern.indptr.astype(index_type)
        size = len(pattern.order)
        return sparse.csr_array((values, columns, indptr), shape=(size, size))


def _table(matrix: ScoreMatrix) -> Array:
    return matrix.layout.assemble(matrix.loading_gram, matrix.diagonal_shift, matrix.threads)


def _norm(matrix: ScoreMatrix) -> float:
    return matrix.layout.norm(matrix.table, matrix.threads)


@dataclass(frozen=True)
class Pattern:
    """The CSR pattern of the reordered matrix, and where each of its values stands in the table.

    Attributes
    ----------
    order
        The site of each row.
    classes
        For each row, the row of the table that holds its values.
    indptr, columns
        The CSR structure, with sorted columns.
    taps
        For each entry, its position in that row of the table.
    """

    order: Array
    classes: Array
    indptr: Array
    columns: Array
    taps: Array

    def fill(self, table: Array, values: Array) -> None:
        """Copy a matrix's `table` into the CSR `values`."""
        stencils.fill_values(table, self.classes, self.indptr, self.taps, values)


def _full_pattern(windows: Windows) -> Pattern:
    """Return the pattern of both triangles, with the sites in their own order."""
    order = np.arange(windows.n_maps * windows.n_sites)
    return layout_of(windows).pattern(order, upper=False)


class StencilLayout(Deriving):
    """The layout of a grid's matrix: one stencil for each class of sites with equal rows.

    Away from edges and coasts all rows are equal. So assembly costs q² additions for each class,
    and only a CSR matrix or a band needs a copy for each site.

    Attributes
    ----------
    width
        The side of a stencil, 4k + 1.
    index, stride, positions
        The flattened, padded grid of site numbers; the length of its rows; and where each site
        stands in it.
    classes
        (N,): each site's row of the table.
    tap_offsets
        (width²,): how far each tap lies from the centre, in `index`.
    rows
        `index`, `positions`, `classes` and `tap_offsets`, as the kernels take them.
    coupled
        (classes, width²): whether each tap can be other than zero.
    """

    SECONDS_PER_ENTRY = 7e-11  # in a product

    def __init__(self, neighbourhood: Neighbourhood) -> None:
        super().__init__()
        radius = neighbourhood.radius
        self.lattice = neighbourhood.lattice
        self.radius = radius
        self.width = 4 * radius + 1
        self.index = neighbourhood.index
        self.stride = neighbourhood.stride
        self.positions = neighbourhood.positions
        self.classes, examples = neighbourhood.derived(_row_classes)
        span = np.arange(-2 * radius, 2 * radius + 1)
        self.tap_offsets = (span[:, None] * self.stride + span).ravel()
        self.rows = (self.index, self.positions, self.classes, self.tap_offsets)

        # A class's stencil is assembled at one of its sites, from the windows that hold that site.
        self._examples = self.positions[examples]
        self._chains = stencils.index_slots(neighbourhood.steps, radius)
        self._uses = stencils.list_uses(
            self.rows, self._examples, neighbourhood.classes, len(neighbourhood.steps), radius
        )
        ones = np.ones((neighbourhood.n_slots, neighbourhood.n_slots))
        self.coupled = self._sum_stencils(ones, weights=np.empty(0)) > 0

    @staticmethod
    def memory(neighbourhood: Neighbourhood) -> float:
        """Return the bytes that the layout and two tables take."""
        n_taps = (4 * neighbourhood.radius + 1) ** 2
        n_slots = neighbourhood.n_slots
        _, examples = neighbourhood.derived(_row_classes)
        # A tap takes 16 bytes in the tables, 4 while it is summed, and 1 in `coupled`.
        per_stencil = 21 * n_taps + 8 * n_slots
        per_distinct_window = 32 * n_slots
        return len(examples) * per_stencil + per_distinct_window * len(neighbourhood.steps)

    def assemble(self, loading_gram: Array, diagonal_shift: float, threads: ThreadPool) -> Array:
        """Return the table, of shape (classes, width²)."""
        table = self._sum_stencils(loading_gram, self.lattice.weights)
        if diagonal_shift:
            table[:, table.shape[1] // 2] += diagonal_shift
        return table

    def _sum_stencils(self, loading_gram: Array, weights: Array) -> Array:
        """Return the table without a diagonal shift. Empty `weights` are all 1."""
        table = np.empty((len(self._examples), self.width**2))
        halves = stencils.half_stencils(
            self._chains, self._uses, weights, self.radius, loading_gram, len(table)
        )
        stencils.mirror_stencils(self.rows, self._examples, halves, table)
        if self.lattice.periodic and self.lattice.shape[1] < self.width:
            self._merge_wrapped_taps(table)
        return table

    def _merge_wrapped_taps(self, table: Array) -> None:
        """Add up the taps that lie a whole period apart, at the one nearest the centre.

        On a periodic grid that is narrower than a stencil, such taps are the same site.
        """
        n_cols = self.lattice.shape[1]
        squares = table.reshape(-1, self.width, self.width)
        first = 2 * self.radius - n_cols // 2
        for col in range(self.width):
            central_col = first + (col - first) % n_cols
            if central_col != col:
                squares[..., central_col] += squares[..., col]
                squares[..., col] = 0

    def pattern(self, order: Array, upper: bool) -> Pattern:
        """Return the pattern of the matrix with its sites in `order`, or of its upper triangle."""
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order))
        indptr = stencils.count_entries(self.rows, self.coupled, order, rank, upper)
        columns, taps = stencils.list_entries(self.rows, self.coupled, order, rank, upper, indptr)
        return Pattern(order, self.classes[order], indptr, columns, taps)

    def norm(self, table: Array, threads: ThreadPool) -> float:
        return stencils.largest_row_sum(table)

    def multiply(
        self,
        table: Array,
        vector: Array,
        threads: ThreadPool,
        out: Array,
        strips: list[Array] | None = None,
    ) -> None:
        """Write A·vector to `out`: all its rows, or only those of the given `strips`."""

        def multiply_strip(runs: Array) -> None:
            multiply_runs(table, self.width, self.index, self.stride, runs, vector, out)

        if strips is None:
            strips = self.derived(StencilLayout.strips)
        threads.map(multiply_strip, strips)

    def strips(self, sites: Array | None = None) -> list[Array]:
        """Divide all rows of the matrix, or those of the sorted `sites`, into strips of the grid.

        A strip is an array of *runs* of adjacent sites that share a stencil. A run is four numbers:
        its first site, that site's position, its length and its class.
        """
        if sites is None:
            sites = np.arange(len(self.positions))
        positions = self.positions[sites]
        classes = self.classes[sites]
        breaks = (np.diff(positions) != 1) | (np.diff(classes) != 0)
        starts = np.flatnonzero(np.concatenate([[True], breaks]))
        lengths = np.diff(starts, append=len(sites))
        runs = np.column_stack([sites[starts], positions[starts], lengths, classes[starts]])

        # A strip also reads the grid around it, so it is at least three stencils tall.
        strip_cells = max(_STRIP_CELLS, 3 * self.width * self.stride)
        n_cells = len(self.index)
        n_strips = -(-n_cells // strip_cells)
        strip_of_run = runs[:, 1] * n_strips // n_cells
        return np.split(runs, np.flatnonzero(np.diff(strip_of_run)) + 1)

    def half_projection(self, table: Array, basis: Array, start: int, stop: int) -> Array:
        """Return what a range of sites adds to H, where H + Hᵀ = QᵀAQ for the `basis` Q."""
        return subspace.half_projection(self.rows, table, basis, start, stop)


def _row_classes(neighbourhood: Neighbourhood) -> tuple[Array, Array]:
    """Group the sites whose rows of the matrix are equal: return each one's class, and examples.

    Two rows are equal if the sites around them have the same windows and the same weights.
    """
    lattice = neighbourhood.lattice
    labels = neighbourhood.classes
    if len(lattice.weights):
        weight_labels = np.unique(lattice.weights, return_inverse=True)[1]
        pairs = weight_labels * len(neighbourhood.steps) + labels
        labels = np.unique(pairs, return_inverse=True)[1].astype(np.int32)
    return neighbourhood.classify(lattice.to_grid(labels, MASKED))


class RowLayout:
    """The layout for any table of neighbours: plain CSR, with no two rows taken to be alike.

    Its methods do what those of `StencilLayout` do.

    Attributes
    ----------
    graph
        The matrix's pattern, as a sparse array.
    csr
        Its row pointers and its columns, in the types that the kernels take.
    """

    SECONDS_PER_ENTRY = 1e-9  # in a product
    _BYTES_PER_ENTRY = 30  # for the layout and its tables

    def __init__(self, windows: Windows) -> None:
        self._neighbours = windows.table()
        self._weights = windows.lattice.weights
        self.graph = windows.graph

        # For each score, the sites and slots of the windows that hold it.
        scores = self._neighbours.ravel()
        sites, slots = np.divmod(np.argsort(scores, kind="stable"), windows.n_slots)
        starts = np.append(0, np.bincount(scores).cumsum())
        self._uses = (starts, sites.astype(np.int32), slots.astype(np.int32))

        indptr = self.graph.indptr.astype(np.int64)
        columns = self.graph.indices.astype(np.int32, copy=False)
        self.csr = (indptr, columns)
        n_maps = windows.n_maps
        self._row_ranges = [(n_maps * start, n_maps * stop) for start, stop in windows.chunks]

    @staticmethod
    def memory(windows: Windows) -> float:
        return RowLayout._BYTES_PER_ENTRY * windows.graph.nnz

    def assemble(self, loading_gram: Array, diagonal_shift: float, threads: ThreadPool) -> Array:
        """Return the table, of shape (1, entries)."""
        values = np.empty(self.graph.nnz)

        def assemble_rows(rows: tuple[int, int]) -> None:
            start, stop = rows
            tables.assemble_rows(
                self._neighbours,
                self._uses,
                self.csr,
                self._weights,
                loading_gram,
                float(diagonal_shift),
                start,
                stop,
                values,
            )

        threads.map(assemble_rows, self._row_ranges)
        return values[None]

    def pattern(self, order: Array, upper: bool) -> Pattern:
        # Each entry carries its position through the reordering: from 1, as zeros may be dropped.
        indptr, columns = self.csr
        numbers = np.arange(1, self.graph.nnz + 1, dtype=np.int32)
        entries = sparse.csr_array((numbers, columns, indptr), shape=self.graph.shape)
        entries = entries[order][:, order]
        if upper:
            entries = sparse.csr_array(sparse.triu(entries, format="csr"))
        entries.sort_indices()
        return Pattern(
            order=order,
            classes=np.zeros(len(order), np.int32),
            indptr=entries.indptr.astype(np.int64),
            columns=entries.indices.astype(np.int32),
            taps=entries.data - 1,
        )

    def norm(self, table: Array, threads: ThreadPool) -> float:
        indptr, _ = self.csr
        row_sums = threads.map(
            lambda rows: tables.largest_row_sum(indptr, table[0], *rows), self._row_ranges
        )
        return max(row_sums)

    def multiply(self, table: Array, vector: Array, threads: ThreadPool, out: Array) -> None:
        threads.map(
            lambda rows: tables.multiply_rows(self.csr, table[0], vector, *rows, out),
            self._row_ranges,
        )

    def half_projection(self, table: Array, basis: Array, start: int, stop: int) -> Array:
        return basis[start:stop].T @ tables.half_images(self.csr, table[0], basis, start, stop)


def layout_type(windows: Windows) -> Any:
    """Return the class of these windows' layout, whose costs are known without building it."""
    return StencilLayout if isinstance(windows, Neighbourhood) else RowLayout


def layout_of(windows: Windows) -> StencilLayout | RowLayout:
    return windows.derived(layout_type(windows))


def product_seconds(windows: Windows) -> float:
    """Return the modelled seconds of one product with the matrix."""
    per_call = 5e-6
    per_site = 2e-9 + layout_type(windows).SECONDS_PER_ENTRY * windows.row_length
    return per_call + windows.n_sites * per_site
