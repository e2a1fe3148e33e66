"""The paper's table ν: for each site, the scores in the window that rebuilds its curve.

Masks, edges, points and a user's own table all come down to `Windows`, which is what the kernels
and solvers read. It has two forms:

- `Neighbourhood`, for a regular grid. Most sites there have the same window, which is stored once.
- `Table`, in which each site has its own window: for points (`point_windows`), for a user's table
  (`given_windows`), and for several components that are fitted together (`joint_windows`).

Throughout, N is the number of sites, k the radius, and q the number of slots.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from sfgdpc_kernels import windows as kernels

from ..._base import memory
from ..._base.derived import Deriving
from ..._base.exceptions import InputError
from ..._base.types import Array
from .lattice import Lattice

# A thread takes at most this many sites at a time.
_CHUNK_SITES = 16384
# The neighbourhoods of grids up to this size are cached; see `shared_neighbourhood`.
_MOST_SHARED_SITES = 1 << 15
# The memory for each slot of each class of a neighbourhood.
_CLASS_SLOT_BYTES = 16
# The memory for each slot of a table: while it is sorted, and afterwards.
_SORTED_SLOT_BYTES = 60
_SLOT_BYTES = 20
# The least memory that any solver needs for each entry of a table's score matrix.
_ENTRY_BYTES = 40
# The size of that matrix is estimated from about this many of its rows.
_SAMPLED_ROWS = 32
# Up to this radius, finding the windows of points takes about as long as estimating their matrix.
_NARROW_RADIUS = 2

_BOUNDARY_CODES = {"compact": kernels.COMPACT, "clamp": kernels.CLAMP, "self": kernels.SELF}


class Windows(Deriving):
    """The table ν, in the form that the kernels read.

    Sites whose windows have the same shape share a *class*. Slot r of site i holds the score ::

        index[positions[i] + offsets[classes[i], r]]

    Attributes
    ----------
    slots : (index, positions, classes, offsets)
        The four arrays above. `positions` and `classes` are (N,), and `offsets` is (classes, q).
    lattice : Lattice
    radius, n_slots, n_sites : int
        k, q and N.
    n_maps : int
        How many components are fitted together. Each site has that many scores in a row.
    chunks : list of (start, stop)
        Ranges of sites of about equal length, for threads to share out.
    """

    slots: tuple[Array, Array, Array, Array]

    def __init__(self, lattice: Lattice, radius: int, n_slots: int, n_maps: int = 1) -> None:
        super().__init__()
        self.lattice = lattice
        self.radius = radius
        self.n_slots = n_slots
        self.n_maps = n_maps
        self.n_sites = lattice.n_sites
        n_chunks = (self.n_sites + _CHUNK_SITES - 1) // _CHUNK_SITES
        bounds = [self.n_sites * chunk // n_chunks for chunk in range(n_chunks + 1)]
        self.chunks = list(pairwise(bounds))

    def table(self) -> Array:
        """Return ν written out, as an (N, q) array of the numbers of scores."""
        index, positions, classes, offsets = self.slots
        return index[positions[:, None] + offsets[classes]]

    @property
    def graph(self) -> sparse.csr_array:
        """The pattern of the score matrix: which pairs of scores share a window."""
        return self.derived(_build_graph)

    @property
    def row_length(self) -> float:
        """The number of entries in a usual row of the score matrix."""
        return self.graph.nnz / (self.n_maps * self.n_sites)

    def band_orders(self) -> list[Array]:
        """Return orders of the sites that may keep the band of the score matrix narrow."""
        reordered = reverse_cuthill_mckee(self.graph, symmetric_mode=True)
        return [np.arange(self.n_sites), reordered.astype(np.int64)]

    def span(self, start: int, stop: int) -> tuple[int, int]:
        """Return a range of scores that holds all those in the windows of one of the `chunks`."""
        raise NotImplementedError


def _build_graph(windows: Windows) -> sparse.csr_array:
    """Return the pattern of EᵀE, where row i of the incidence matrix E flags site i's scores."""
    n_sites = windows.n_sites
    n_slots = windows.n_slots
    n_scores = windows.n_maps * n_sites
    job = f"a table of {n_slots} neighbours"
    advice = "a narrower table"
    _require_memory(n_sites, n_slots, 0, job, advice)

    columns = windows.table().ravel()
    index_type = np.int32 if columns.size < 2**31 else np.int64
    row_starts = n_slots * np.arange(n_sites + 1, dtype=index_type)
    flags = np.ones(columns.size, bool)
    incidence = sparse.csr_array((flags, columns, row_starts), shape=(n_sites, n_scores))
    if _ENTRY_BYTES * n_sites * n_slots**2 > memory.NEGLIGIBLE_BYTES:
        # The whole product may take minutes, and a few of its rows tell how large it is.
        stride = max(1, n_scores // _SAMPLED_ROWS)
        sample = incidence[:, ::stride].T @ incidence
        row_lengths = np.diff(sample.tocsr().indptr)
        _require_memory(n_sites, n_slots, np.median(row_lengths) * n_scores, job, advice)
    graph = sparse.csr_array(incidence.T @ incidence)
    graph.sort_indices()
    return graph


def _require_memory(n_sites: int, n_slots: int, n_entries: float, job: str, advice: str) -> None:
    """Raise if there is no room for a table, or for any solver of its matrix of `n_entries`."""
    size = n_sites * n_slots
    to_sort = _SORTED_SLOT_BYTES * size
    to_solve = _SLOT_BYTES * size + _ENTRY_BYTES * n_entries
    memory.require(max(to_sort, to_solve), job, advice)


# Regular grids


def slot_offsets(radius: int) -> Array:
    """Return the (q, 2) row and column offsets of the slots: the centre, then row by row."""
    steps = range(-radius, radius + 1)
    neighbours = [(down, across) for down in steps for across in steps if down or across]
    return np.array([(0, 0), *neighbours])


class Neighbourhood(Windows):
    """The windows of a regular grid, stored once for each class of sites.

    Sites share a class if masked sites and edges lie alike in their windows. So a full rectangle
    has at most (2k+1)² classes, whatever its size.

    Attributes
    ----------
    index : 1-D array
        The flattened grid of site numbers, with a margin of 2k all round. Where there is no site,
        it holds the kernels' negative codes `MASKED` and `OUTSIDE`.
    stride : int
        The length of a row of that grid.
    positions : (N,) array
        Where each site stands in `index`.
    classes : (N,) array
        Each site's class.
    steps : (classes, q, 2) array
        The rows and columns from a site to the one in each of its slots, by the boundary rule.
    """

    def __init__(self, lattice: Lattice, radius: int) -> None:
        super().__init__(lattice, radius, n_slots=(2 * radius + 1) ** 2)
        margin = 2 * radius
        numbers = lattice.to_grid(np.arange(self.n_sites, dtype=np.int32), kernels.MASKED)
        self.index = lattice.pad(numbers, margin, kernels.OUTSIDE).ravel()
        self.stride = lattice.shape[1] + 2 * margin
        rows, cols = np.nonzero(lattice.kept)
        self.positions = (rows + margin) * self.stride + cols + margin

        # Every site gets the label 0, so that only the mask and the edges tell windows apart.
        self.classes, examples = self.classify(np.minimum(numbers, 0))
        memory.require(
            _CLASS_SLOT_BYTES * len(examples) * self.n_slots, f"radius {radius}", "a smaller radius"
        )
        self.steps = kernels.slot_steps(
            self.index,
            self.stride,
            self.positions[examples],
            radius,
            _BOUNDARY_CODES[lattice.boundary],
        )
        offsets = self.steps[..., 0].astype(np.int32) * self.stride + self.steps[..., 1]
        self.slots = (self.index, self.positions, self.classes, offsets)

    def classify(self, labels: Array) -> tuple[Array, Array]:
        """Group the sites whose windows hold the same pattern of the (n1, n2) `labels`.

        Returns each site's class, and one site of each class.
        """
        width = 2 * self.radius + 1
        padded = self.lattice.pad(labels, self.radius, kernels.OUTSIDE)
        # Each pass numbers the distinct segments of the rows, and transposes. Two number squares.
        squares = kernels.label_segments(kernels.label_segments(padded, width), width)
        return kernels.renumber(squares[self.lattice.kept], int(squares.max()) + 1)

    def span(self, start: int, stop: int) -> tuple[int, int]:
        reach = (self.radius + 1) * self.lattice.shape[1]
        return max(0, start - reach), min(self.n_sites, stop + reach)

    @property
    def row_length(self) -> float:
        """(4k+1)², since two sites share a window if they are within 2k cells."""
        return (4 * self.radius + 1) ** 2

    def band_orders(self) -> list[Array]:
        """Return the sites row by row, and column by column."""
        numbers = self.lattice.to_grid(np.arange(self.n_sites), fill=-1)
        if self.lattice.periodic:
            # Folding the ring flat (first, last, second, ...) keeps its two ends close.
            cols = np.arange(numbers.shape[1])
            from_nearer_end = np.minimum(cols, cols[::-1])
            numbers = numbers[:, np.argsort(from_nearer_end, kind="stable")]
        return [grid[grid >= 0] for grid in (numbers, numbers.T)]


def shared_neighbourhood(lattice: Lattice, radius: int) -> Neighbourhood:
    """Return the lattice's neighbourhood, from a cache of recent ones if the grid is small.

    The fields of one grid then share the patterns and orderings that are derived from it. Large
    grids would pin much memory, and deriving those is a small part of their fits.
    """
    if lattice.kept.size > _MOST_SHARED_SITES:
        return Neighbourhood(lattice, radius)
    return _cached_neighbourhood(
        kept=lattice.kept.tobytes(),
        weights=lattice.weights.tobytes(),
        n_cols=lattice.shape[1],
        boundary=lattice.boundary,
        periodic=lattice.periodic,
        radius=radius,
    )


@lru_cache(maxsize=8)
def _cached_neighbourhood(
    kept: bytes, weights: bytes, n_cols: int, boundary: str, periodic: bool, radius: int
) -> Neighbourhood:
    """Build a neighbourhood from a lattice's arrays as bytes, which a cache can hash."""
    lattice = Lattice(
        kept=np.frombuffer(kept, bool).reshape(-1, n_cols).copy(),
        boundary=boundary,
        periodic=periodic,
        weights=np.frombuffer(weights).copy(),
    )
    return Neighbourhood(lattice, radius)


# A window for each site


class Table(Windows):
    """Windows in which each site is a class of its own.

    `table` is ν, as an (N, q) int32 array. It is taken over, and overwritten with the offsets.
    """

    def __init__(self, lattice: Lattice, radius: int, table: Array, n_maps: int = 1) -> None:
        super().__init__(lattice, radius, n_slots=table.shape[1], n_maps=n_maps)
        self._spans = {}
        for start, stop in self.chunks:
            scores = table[start:stop]
            self._spans[start] = int(scores.min()), int(scores.max()) + 1
        # A site's position is its first score, and its offsets count from there.
        sites = np.arange(self.n_sites, dtype=np.int32)
        table -= n_maps * sites[:, None]
        index = np.arange(n_maps * self.n_sites, dtype=np.int32)
        positions = n_maps * sites.astype(np.int64)
        self.slots = (index, positions, sites, table)

    def span(self, start: int, stop: int) -> tuple[int, int]:
        return self._spans[start]


def point_windows(lattice: Lattice, offsets: Array, cores: int) -> Table:
    """Return the windows of the lattice's points, with a slot for each (north, east) offset.

    Finding a wide window's sites takes minutes, so one that cannot fit is refused beforehand.
    """
    assert lattice.places is not None
    n_sites = lattice.n_sites
    n_slots = len(offsets)
    radius = lattice.radius_of(n_slots)
    job = f"radius {radius} on {lattice}"
    advice = "a smaller radius"
    _require_memory(n_sites, n_slots, 0, job, advice)
    if radius > _NARROW_RADIUS:
        n_entries = n_sites * lattice.places.row_length(lattice.kept, offsets)
        _require_memory(n_sites, n_slots, n_entries, job, advice)
    return Table(lattice, radius, lattice.places.table(lattice.kept, offsets, cores))


def given_windows(lattice: Lattice) -> Table:
    """Return the user's table for the kept sites. A site stands in for its masked neighbours."""
    assert lattice.table is not None
    numbers = lattice.to_grid(np.arange(lattice.n_sites, dtype=np.int32), fill=-1).ravel()
    table = numbers[lattice.table[lattice.kept.ravel()]]
    return Table(lattice, radius=1, table=np.where(table < 0, table[:, :1], table))


def joint_windows(parts: Sequence[Windows]) -> Table:
    """Put the windows of p components side by side, to fit them together.

    Their (N, p) scores are read flat, so component j's score at site i has the number p·i + j.
    """
    n_maps = len(parts)
    ranges = slot_ranges([windows.n_slots for windows in parts])
    table = np.empty((parts[0].n_sites, ranges[-1].stop), np.int32)
    for component, windows in enumerate(parts):
        table[:, ranges[component]] = n_maps * windows.table() + component
    radius = max(windows.radius for windows in parts)
    return Table(parts[0].lattice, radius, table, n_maps)


def slot_ranges(widths: Sequence[int]) -> list[slice]:
    """Return each component's range of the joint slots, given how many slots each has.

    These are also its rows of the joint coefficients, whose last row is the one intercept.
    """
    bounds = np.cumsum([0, *widths]).tolist()
    return [slice(start, stop) for start, stop in pairwise(bounds)]


def checked_table(sites: Any, n_sites: int | None = None) -> Array:
    """Return a private (N, q) int32 copy of the user's table of windows, or raise.

    Each entry must be the number of a site, and each row must start with its own.
    """
    table = _as_rectangle(sites)
    if table.ndim != 2 or table.size == 0 or table.dtype.kind not in "iuf":
        raise InputError(
            f"sites must be an (N, q) table of whole numbers, "
            f"not {table.dtype} of shape {table.shape}"
        )
    if n_sites is not None and n_sites != len(table):
        raise InputError(f"sites has {len(table)} rows, but X has {n_sites} sites")
    is_site = (table >= 0) & (table < len(table)) & (table == np.floor(table))
    if not is_site.all():
        row, slot = np.argwhere(~is_site)[0]
        raise InputError(
            f"row {row} of sites holds {table[row, slot]}, which is no site from 0 to "
            f"{len(table) - 1}; where a neighbour is lacking, repeat the row's own site"
        )
    wrong_starts = np.flatnonzero(table[:, 0] != np.arange(len(table)))
    if len(wrong_starts):
        row = wrong_starts[0]
        raise InputError(f"row {row} of sites must start with {row}, not {table[row, 0]}")
    return np.array(table, np.int32, order="C")


def _as_rectangle(sites: Any) -> Array:
    """Return the user's table as an array, with −1 where it is masked. Raise if it is ragged."""
    try:
        return np.ma.filled(np.ma.asarray(sites), -1)
    except ValueError:
        lengths = [np.size(row) for row in sites]
        row = next((n for n, length in enumerate(lengths) if length != lengths[0]), 0)
        raise InputError(
            f"row {row} of sites has {lengths[row]} entries, and row 0 has {lengths[0]}; "
            "fill the shorter ones with their own site"
        ) from None
