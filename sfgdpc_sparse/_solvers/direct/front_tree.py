"""The elimination tree of a nested dissection, with equal subtrees stored once.

Boxes whose rows of the matrix are alike have the same factor wherever they lie. Open sea is
mostly such boxes, so the lower levels of the tree cost almost nothing to factor or to store.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sfgdpc_kernels.front_factor import analyse_front

from ..._conventions.types import Array
from ..._grid.neighbourhood import Neighbourhood
from ..matrix.stencils import StencilLayout
from .dissection import Box, cut, cut_through_land, is_ring

_BATCH_COPIES = 64
# Smaller boxes are halved, coasts or not, so that many come out alike.
_FEWEST_FREELY_CUT = 100_000
_NO_SITES = np.empty(0, np.int32)


@dataclass(eq=False)
class Front:
    """One distinct box. `cells` are the pivots, then the border, as (row, column) from its corner;
    `children` are fronts with their corners, and `routes` place their borders in this front."""

    n_pivots: int
    cells: Array
    classes: Array
    targets: Array
    children: list[tuple["Front", int, int]]
    routes: tuple[Array, Array]
    level: int
    start: int = 0
    corners: list[Array] = field(default_factory=list)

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
    """The tree for the whole matrix, or for its rows and columns at the `chosen` sites.

    `fronts` lists children before parents, and `levels` groups those that are independent.
    """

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
        self.fronts = list(self._known.values())
        del self._known, self._places, self._present, self._classes
        self.levels: list[list[Front]] = [[] for _ in range(root.level + 1)]
        self.entries = 0
        for front in sorted(self.fronts, key=lambda front: -front.flops):
            self.levels[front.level].append(front)
            front.start = self.entries
            self.entries += front.n_pivots * front.size
        root.corners.append(np.zeros((2, 1), np.int32))
        for front in reversed(self.fronts):
            front.corners = [np.hstack(front.corners)]
            for child, top, left in front.children:
                child.corners.append(front.corners[0] + np.array([[top], [left]], np.int32))

    def _sites(self, rows: Array, cols: Array) -> Array:
        return self._numbers[rows, cols % self._lattice.shape[1]]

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
            classes=layout.classes[pivots],
            targets=targets.astype(np.int16) if len(rows) < 2**15 else targets,
            children=children,
            routes=(routes[:split], routes[split:]),
            level=1 + max((child.level for child, _, _ in children), default=-1),
        )
        return self._known[key]

    @cached_property
    def schedule(self) -> tuple[Array, Array, Array]:
        """The batches of a solve, where each level starts among them, and their sites."""
        batches, starts, sites, first = [], [0], [], 0
        for level in self.levels:
            for front in (front for front in level if front.n_pivots):
                rows, cols = front.corners[0][:, :, None] + front.cells[:, None]
                sites.append(self._sites(rows, cols).ravel())
                for done in range(0, len(rows), _BATCH_COPIES):
                    copies = min(_BATCH_COPIES, len(rows) - done)
                    batches.append((front.start, front.n_pivots, front.size, first, copies))
                    first += copies * front.size
            starts.append(len(batches))
        return np.array(batches), np.array(starts), np.concatenate(sites)

    @cached_property
    def spent_after(self) -> list[list[Front]]:
        """For each level, the fronts whose updates no higher level reads."""
        last_use = {
            child: front.level
            for level in self.levels
            for front in level
            for child, _, _ in front.children
        }
        spent: list[list[Front]] = [[] for _ in self.levels]
        for child, level in last_use.items():
            spent[level].append(child)
        return spent
