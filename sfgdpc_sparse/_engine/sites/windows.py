"""The paper's ν outright: for each site, the scores that rebuild its curve.

The table of a regular grid at one radius, stored once for each distinct window.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from sfgdpc_kernels import windows

from ..._base import memory
from ..._base.derived import Deriving
from ..._base.exceptions import InputError
from ..._base.types import Array
from .lattice import Lattice

_CHUNK_SITES = 16384
# Memory for each slot of a table: while it is sorted, and afterwards.
_SORTED_SLOT_BYTES, _SLOT_BYTES = 60, 20
# The least that any solver needs for each entry of a table's matrix.
_ENTRY_BYTES = 40
_SAMPLED_ROWS = 32
# Up to this radius, finding the windows of points takes about as long as estimating their matrix.
_NARROW_RADIUS = 2


class Windows(Deriving):
    """ν as the kernels read it. Slot r of site i holds the score
    ``index[positions[i] + offsets[classes[i], r]]``, for the four arrays in `slots`.

    Each site has `n_maps` scores in a row, if several components are fitted together.
    """

    slots: tuple[Array, Array, Array, Array]

    def __init__(self, lattice: Lattice, radius: int, n_slots: int, n_maps: int = 1) -> None:
        super().__init__()
        self.lattice, self.radius, self.n_slots, self.n_maps = lattice, radius, n_slots, n_maps
        self.n_sites = n_sites = lattice.n_sites
        n_chunks = -(-n_sites // _CHUNK_SITES)
        self.chunks = list(pairwise(n_sites * chunk // n_chunks for chunk in range(n_chunks + 1)))

    def table(self) -> Array:
        index, positions, classes, offsets = self.slots
        return index[positions[:, None] + offsets[classes]]

    @property
    def graph(self) -> sparse.csr_array:
        """Which scores share a window: the pattern of their matrix."""
        return self.derived(_graph)

    @property
    def row_length(self) -> float:
        """The entries in a usual row of that."""
        return self.graph.nnz / (self.n_maps * self.n_sites)

    def band_orders(self) -> list[Array]:
        """Orders of the sites that may keep the matrix's band narrow."""
        return [np.arange(self.n_sites), reverse_cuthill_mckee(self.graph, True).astype(np.int64)]

    def span(self, start: int, stop: int) -> tuple[int, int]:
        """A range of scores that holds all those of a chunk's windows."""
        raise NotImplementedError


def _require_memory(n_sites: int, n_slots: int, n_entries: float, job: str, advice: str) -> None:
    """Refuse a table whose matrix, of `n_entries`, no solver could hold."""
    size = n_sites * n_slots
    needed = max(_SORTED_SLOT_BYTES * size, _SLOT_BYTES * size + _ENTRY_BYTES * n_entries)
    memory.require(needed, job, advice)


def _graph(windows: Windows) -> sparse.csr_array:
    n_sites, q = windows.n_sites, windows.n_slots
    job, advice = f"a table of {q} neighbours", "a narrower table"
    _require_memory(n_sites, q, 0, job, advice)
    flat = windows.table().ravel()
    kind = np.int32 if flat.size < 2**31 else np.int64
    arrays = np.ones(flat.size, bool), flat, q * np.arange(n_sites + 1, dtype=kind)
    incidence = sparse.csr_array(arrays, shape=(n_sites, windows.n_maps * n_sites))
    if _ENTRY_BYTES * n_sites * q**2 > memory.NEGLIGIBLE_BYTES:
        # The whole product may take minutes, and a few of its rows tell how large it is.
        stride = max(1, incidence.shape[1] // _SAMPLED_ROWS)
        sample = incidence[:, ::stride].T @ incidence
        n_entries = np.median(np.diff(sample.tocsr().indptr)) * incidence.shape[1]
        _require_memory(n_sites, q, n_entries, job, advice)
    graph = sparse.csr_array(incidence.T @ incidence)
    graph.sort_indices()
    return graph


class Table(Windows):
    """Every site has a window of its own. The array `table` is taken over."""

    def __init__(self, lattice: Lattice, radius: int, table: Array, n_maps: int = 1) -> None:
        super().__init__(lattice, radius, table.shape[1], n_maps)
        self._spans = {
            a: (int(table[a:b].min()), int(table[a:b].max()) + 1) for a, b in self.chunks
        }
        sites = np.arange(self.n_sites, dtype=np.int32)
        table -= n_maps * sites[:, None]
        index = np.arange(n_maps * self.n_sites, dtype=np.int32)
        self.slots = index, n_maps * sites.astype(np.int64), sites, table

    def span(self, start: int, stop: int) -> tuple[int, int]:
        return self._spans[start]


def point_windows(lattice: Lattice, offsets: Array) -> Table:
    """Return the windows of the lattice's points, with a slot for each (north, east) offset.

    Finding a wide window's sites takes minutes, so one that cannot fit is refused beforehand.
    """
    assert lattice.places is not None
    n_sites, n_slots = lattice.n_sites, len(offsets)
    radius = lattice.radius_of(n_slots)
    job, advice = f"radius {radius} on {lattice}", "a smaller radius"
    _require_memory(n_sites, n_slots, 0, job, advice)
    if radius > _NARROW_RADIUS:
        n_entries = n_sites * lattice.places.row_length(lattice.kept, offsets)
        _require_memory(n_sites, n_slots, n_entries, job, advice)
    return Table(lattice, radius, lattice.places.table(lattice.kept, offsets))


def given_windows(lattice: Lattice) -> Table:
    """The lattice's table, for its kept sites. A site stands in for a neighbour that is masked."""
    assert lattice.table is not None
    numbers = lattice.to_grid(np.arange(lattice.n_sites, dtype=np.int32), -1).ravel()
    table = numbers[lattice.table[lattice.kept.ravel()]]
    return Table(lattice, 1, np.where(table < 0, table[:, :1], table))


def joint_windows(parts: Sequence[Windows]) -> Table:
    """Several components' windows side by side. Their (N, p) scores are read flat."""
    ranges = slot_ranges([part.n_slots for part in parts])
    table = np.empty((parts[0].n_sites, ranges[-1].stop), np.int32)
    for number, (part, slots) in enumerate(zip(parts, ranges, strict=True)):
        table[:, slots] = len(parts) * part.table() + number
    return Table(parts[0].lattice, max(part.radius for part in parts), table, len(parts))


def slot_ranges(widths: Sequence[int]) -> list[slice]:
    """Each component's rows of the joint coefficients, after which comes the one intercept."""
    return [slice(*pair) for pair in pairwise(np.cumsum([0, *widths]).tolist())]


def checked_table(sites: Any, n_sites: int | None = None) -> Array:
    """A private copy of the user's table."""
    try:
        table = np.ma.filled(np.ma.asarray(sites), -1)
    except ValueError:
        lengths = [np.size(row) for row in sites]
        row = next((n for n, length in enumerate(lengths) if length != lengths[0]), 0)
        raise InputError(
            f"row {row} of sites has {lengths[row]} entries, and row 0 has {lengths[0]}; "
            "fill the shorter ones with their own site"
        ) from None
    if table.ndim != 2 or table.size == 0 or table.dtype.kind not in "iuf":
        raise InputError(
            f"sites must be an (N, q) table of whole numbers, "
            f"not {table.dtype} of shape {table.shape}"
        )
    if n_sites not in (None, len(table)):
        raise InputError(f"sites has {len(table)} rows, but X has {n_sites} sites")
    unknown = ~((table >= 0) & (table < len(table)) & (table == np.floor(table)))
    if unknown.any():
        row, slot = np.argwhere(unknown)[0]
        raise InputError(
            f"row {row} of sites holds {table[row, slot]}, which is no site from 0 to "
            f"{len(table) - 1}; where a neighbour is lacking, repeat the row's own site"
        )
    if len(rows := np.flatnonzero(table[:, 0] != np.arange(len(table)))):
        raise InputError(
            f"row {rows[0]} of sites must start with {rows[0]}, not {table[rows[0], 0]}"
        )
    return np.array(table, np.int32, order="C")


_MOST_SHARED_SITES = 1 << 15
_BOUNDARY_CODES = {"compact": windows.COMPACT, "clamp": windows.CLAMP, "self": windows.SELF}


def design_offsets(radius: int) -> Array:
    """The (row, column) offset of each slot: the centre, then the others row by row."""
    span = range(-radius, radius + 1)
    return np.array(
        [(0, 0)] + [(down, across) for down in span for across in span if down or across]
    )


class Neighbourhood(Windows):
    """Sites with the same window share a class, and the slot table has one row for each class.

    A full rectangle has at most (2k+1)² classes, whatever its size. `index` is the flattened grid
    of site numbers with a margin of 2k, and `positions` says where each site stands in it.
    """

    def __init__(self, lattice: Lattice, radius: int) -> None:
        super().__init__(lattice, radius, (2 * radius + 1) ** 2)
        self.stride = lattice.shape[1] + 4 * radius
        numbers = lattice.to_grid(np.arange(self.n_sites, dtype=np.int32), windows.MASKED)
        self.index = lattice.pad(numbers, 2 * radius, windows.OUTSIDE).ravel()
        rows, cols = np.nonzero(lattice.kept)
        self.positions = (rows + 2 * radius) * self.stride + cols + 2 * radius
        self.classes, examples = self.classify(np.minimum(numbers, 0))
        memory.require(16 * len(examples) * self.n_slots, f"radius {radius}", "a smaller radius")
        self.steps = windows.slot_steps(
            self.index,
            self.stride,
            self.positions[examples],
            radius,
            _BOUNDARY_CODES[lattice.boundary],
        )
        offsets = self.steps[..., 0].astype(np.int32) * self.stride + self.steps[..., 1]
        self.slots = (self.index, self.positions, self.classes, offsets)

    def span(self, start: int, stop: int) -> tuple[int, int]:
        reach = (self.radius + 1) * self.lattice.shape[1]
        return max(0, start - reach), min(self.n_sites, stop + reach)

    @property
    def row_length(self) -> float:
        return (4 * self.radius + 1) ** 2

    def band_orders(self) -> list[Array]:
        numbers = self.lattice.to_grid(np.arange(self.n_sites), -1)
        if self.lattice.periodic:
            # Folding the ring flat (first, last, second, ...) keeps the seam's two sides close.
            cols = np.arange(numbers.shape[1])
            numbers = numbers[:, np.argsort(np.minimum(cols, cols[::-1]), kind="stable")]
        return [grid[grid >= 0] for grid in (numbers, numbers.T)]

    def classify(self, labels: Array) -> tuple[Array, Array]:
        """Group sites by the labels in their windows: each site's class, and a site of each."""
        width = 2 * self.radius + 1
        padded = self.lattice.pad(labels, self.radius, windows.OUTSIDE)
        alike = windows.label_segments(windows.label_segments(padded, width), width)
        return windows.renumber(alike[self.lattice.kept], int(alike.max()) + 1)


@lru_cache(maxsize=8)
def _recent(
    kept: bytes, weights: bytes, n_cols: int, edges: tuple[str, bool], radius: int
) -> Neighbourhood:
    mask = np.frombuffer(kept, bool).reshape(-1, n_cols).copy()
    return Neighbourhood(Lattice(mask, *edges, np.frombuffer(weights).copy()), radius)


def shared_neighbourhood(lattice: Lattice, radius: int) -> Neighbourhood:
    """Lets the fields of one grid share their patterns and orderings. Large grids are not kept:
    they would pin much memory, and deriving those is a small part of their fits."""
    if lattice.kept.size > _MOST_SHARED_SITES:
        return Neighbourhood(lattice, radius)
    arrays = lattice.kept.tobytes(), lattice.weights.tobytes()
    return _recent(*arrays, lattice.shape[1], (lattice.boundary, lattice.periodic), radius)
