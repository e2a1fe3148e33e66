"""The elimination tree of a nested dissection, with equal subtrees stored once.

Boxes whose rows of the matrix are alike have the same factor wherever they lie. Open sea is
mostly such boxes, so the lower levels of the tree cost almost nothing to factor or to store.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sfgdpc_kernels import bisection
from sfgdpc_kernels.front_factor import analyse_front

from ..._conventions.types import Array
from ..._grid.neighbourhood import Neighbourhood
from ..._grid.points import map_axes
from ..._grid.table import Windows
from ..matrix.rows import RowLayout
from ..matrix.stencils import StencilLayout
from .dissection import Box, cut, cut_through_land, dissection_order, dissection_size, is_ring

_BATCH_COPIES, _LEAF_POINTS = 64, 40
# Smaller boxes are halved, coasts or not, so that many come out alike.
_FEWEST_FREELY_CUT = 100_000
_NO_SITES = np.empty(0, np.int32)


@dataclass(eq=False)
class Front:
    """One distinct box. `cells` are the pivots, then the border, counted from its `corners`. The
    pivots' rows have `starts` in the matrix's values, and `targets` in the front. `children` are
    fronts with their corners, and `routes` place their borders in this front."""

    n_pivots: int
    cells: Array
    starts: Array
    targets: Array
    children: list[tuple["Front", int, int]]
    routes: tuple[Array, Array]
    start: int = 0
    corners: list[Array] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.level: int = 1 + max((child.level for child, _, _ in self.children), default=-1)
        self.targets = self.targets.astype(np.int16) if self.size < 2**15 else self.targets

    @property
    def size(self) -> int:
        return self.cells.shape[1]

    @property
    def n_border(self) -> int:
        return self.size - self.n_pivots

    @property
    def flops(self) -> float:
        return self.n_pivots * (self.n_pivots**2 / 3 + self.n_border * self.size)


class FrontTree:
    """`fronts` lists children before parents, depth first; `levels` groups independent ones."""

    def __init__(self, fronts: list[Front]) -> None:
        self.fronts, self.entries = fronts, 0
        self.levels: list[list[Front]] = [[] for _ in range(fronts[-1].level + 1)]
        for front in sorted(fronts, key=lambda front: front.level):
            self.levels[front.level].append(front)
            front.start = self.entries
            self.entries += front.n_pivots * front.size
        self.parents: dict[Front, list[int]] = {front: [] for front in fronts}
        for number, front in enumerate(fronts):
            for child, _, _ in front.children:
                self.parents[child].append(number)

    def _sites(self, *cells: Array) -> Array:
        return cells[0]

    @cached_property
    def schedule(self) -> tuple[Array, Array, Array]:
        """The batches of a solve, where each level starts among them, and their sites."""
        batches, starts, sites, first = [], [0], [], 0
        for level in self.levels:
            for front in (front for front in level if front.n_pivots):
                cells = front.corners[0][:, :, None] + front.cells[:, None]
                sites.append(self._sites(*cells).ravel())
                for done in range(0, cells.shape[1], _BATCH_COPIES):
                    copies = min(_BATCH_COPIES, cells.shape[1] - done)
                    batches.append((front.start, front.n_pivots, front.size, first, copies))
                    first += copies * front.size
            starts.append(len(batches))
        return np.array(batches), np.array(starts), np.concatenate(sites)


class GridTree(FrontTree):
    """The tree for the whole matrix, or for its rows and columns at the `chosen` sites."""

    def __init__(self, neighbourhood: Neighbourhood, chosen: Array | None = None) -> None:
        lattice, layout = neighbourhood.lattice, neighbourhood.derived(StencilLayout)
        self._whole = chosen is None
        chosen = np.ones(lattice.n_sites, bool) if chosen is None else chosen
        self._lattice, self._radius, self._layout = lattice, neighbourhood.radius, layout
        self._numbers = lattice.to_grid(np.arange(lattice.n_sites, dtype=np.int32), -1)
        self._classes = lattice.to_grid(np.where(chosen, layout.classes, -1), -1)
        self._present = lattice.pad(self._classes >= 0, 2 * self._radius, False)
        self._places = np.where(chosen, -1, -2).astype(np.int32)
        self._known: dict[tuple[int, int, bytes, bytes], Front] = {}
        root = self._front(Box(0, 0, *lattice.shape))
        super().__init__(list(self._known.values()))
        del self._known, self._places, self._present, self._classes
        root.corners.append(np.zeros((2, 1), np.int32))
        for front in reversed(self.fronts):
            front.corners = [np.hstack(front.corners)]
            for child, top, left in front.children:
                child.corners.append(front.corners[0] + np.array([[top], [left]], np.int32))

    def _sites(self, *cells: Array) -> Array:
        return self._numbers[cells[0], cells[1] % self._lattice.shape[1]]

    def _front(self, box: Box) -> Front:
        top, left, height, width = box
        gap, layout = 2 * self._radius, self._layout
        around = self._present[top : top + height + 2 * gap, left : left + width + 2 * gap]
        key = height, width, self._classes[box.window].tobytes(), around.tobytes()
        if key in self._known:
            return self._known[key]
        present = around[gap : gap + height, gap : gap + width]
        ring = is_ring(self._lattice, self._radius, width)
        n_sites = int(np.count_nonzero(present))
        if (
            self._whole
            and not ring
            and self._radius
            and _FEWEST_FREELY_CUT <= n_sites < present.size
        ):
            separator, parts = cut_through_land(present, self._radius)
        else:
            separator, parts = cut(height, width, self._radius, ring, n_sites)
        children = [
            (self._front(part._replace(top=top + part.top, left=left + part.left)), *part[:2])
            for part in parts
            if present[part.window].any()
        ]
        pivots = self._numbers[box.window][separator.window][present[separator.window]]
        borders = [
            self._sites(
                child.cells[0, child.n_pivots :] + (top + down),
                child.cells[1, child.n_pivots :] + (left + across),
            )
            for child, down, across in children
        ]
        bounds = top + gap, top + gap + height, left + gap, left + gap + width
        inherited = np.concatenate([_NO_SITES, *borders])
        border, targets, routes = analyse_front(
            layout.rows, layout.coupled, layout.stride, bounds, pivots, inherited, self._places
        )
        rows, cols = np.divmod(layout.positions[np.concatenate([pivots, border])], layout.stride)
        split = len(borders[0]) if borders else 0
        self._known[key] = Front(
            n_pivots=len(pivots),
            cells=np.array([rows - (top + gap), cols - (left + gap)], np.int32),
            starts=layout.classes[pivots].astype(np.int64) * len(layout.reach),
            targets=targets,
            children=children,
            routes=(routes[:split], routes[split:]),
        )
        return self._known[key]


class PointTree(FrontTree):
    """Cuts run along parallels and meridians, as the windows do. No two fronts are alike."""

    def __init__(self, windows: Windows) -> None:
        assert windows.lattice.places is not None
        indptr, columns = pattern = windows.derived(RowLayout).csr
        own = map_axes(windows.lattice.places.having_data(windows.lattice.kept))
        furthest = np.array([np.maximum.reduceat(axis[columns], indptr[:-1]) for axis in own])
        places, fronts, origin = (
            np.full(windows.n_sites, -1, np.int32),
            [],
            [np.zeros((1, 1), "i4")],
        )

        def front_of(sites: Array) -> Front:
            children = []
            if len(sites) > _LEAF_POINTS:
                sides = bisection.sides(sites, own, furthest)
                parts = sites[sides == bisection.LEFT], sites[sides == bisection.RIGHT]
                children = [(front_of(part), 0, 0) for part in parts if len(part)]
                sites = sites[sides == bisection.SEPARATOR]
            borders = [child.cells[0, child.n_pivots :] for child, _, _ in children] or [_NO_SITES]
            cells, targets, routes = bisection.analyse_rows(
                pattern, sites, np.concatenate(borders), places
            )
            halves = routes[: len(borders[0])], routes[len(borders[0]) :]
            fronts.append(
                Front(len(sites), cells[None], indptr[sites], targets, children, halves, 0, origin)
            )
            return fronts[-1]

        front_of(np.arange(windows.n_sites, dtype=np.int32))
        super().__init__(fronts)


def has_tree(windows: Windows) -> bool:
    """Only positions tell where to cut, and only one component's scores are cut so."""
    return isinstance(windows, Neighbourhood) or (
        windows.lattice.places is not None and windows.n_maps == 1
    )


def tree_of(windows: Windows) -> FrontTree:
    return windows.derived(GridTree if isinstance(windows, Neighbourhood) else PointTree)


def elimination_order(windows: Windows) -> Array:
    if isinstance(windows, Neighbourhood):
        return dissection_order(windows)
    return np.concatenate(
        [front.cells[0, : front.n_pivots] for front in tree_of(windows).fronts]
    ).astype(int)


def largest_front(windows: Windows) -> int:
    """Return the rows of the largest front, or about so many on a grid, which needs no tree."""
    if isinstance(windows, Neighbourhood):
        # Those of a separator 2k wide across the shorter side, and of half of another.
        return min(windows.n_sites, 3 * windows.radius * min(windows.lattice.shape))
    return max(front.size for front in tree_of(windows).fronts)


def tree_size(windows: Windows) -> tuple[float, float]:
    """The entries and flops of a factor that shares no fronts. A grid's needs no tree for that."""
    if isinstance(windows, Neighbourhood):
        return windows.derived(dissection_size)
    fronts = tree_of(windows).fronts
    entries = sum(front.n_pivots * (front.size + front.n_border + 1) / 2 for front in fronts)
    return entries, sum(front.flops for front in fronts)
