"""The table of a regular grid at one radius, stored once for each distinct window."""

from functools import lru_cache

import numpy as np

from sfgdpc_kernels import windows

from .._conventions.types import Array
from .._runtime import memory
from .lattice import Lattice
from .table import Windows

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
