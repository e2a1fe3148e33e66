"""A multifrontal Cholesky factor (Duff and Reid, 1983), on a nested dissection (George, 1973).

The module has three parts, each of which builds on the one before.

1. The dissection. A box of the grid is cut by a *separator*: a strip 2k wide, across which the
   matrix couples nothing. Each part is then cut in the same way. Points are cut by
   `point_dissection`.
2. The elimination tree. Each separator becomes a `Front`: a dense matrix over its own sites, the
   *pivots*, and over the *border* of sites around its box. Boxes whose rows of the matrix are alike
   have the same factor wherever they lie, so they are *copies* of one front. Open sea is mostly
   such boxes, and there the lower levels of the tree cost almost nothing to factor or to store.
3. The factor. Eliminating a front's pivots gives its *panel* of L, and its *update matrix*: the
   Schur complement on the border, which is added to the front above.

Unlike CHOLMOD, `FrontalFactor` needs no compiler, since it runs on SciPy's BLAS. It releases the
GIL, stops between fronts for Ctrl-C, and can keep its factor in single precision. Rounding a
finished factor costs accuracy only in proportion to the square root of the condition number. So
that makes a good preconditioner even for real fields, for many of which a factorisation in single
precision would break down.
"""

import threading
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import pairwise
from queue import PriorityQueue
from typing import NamedTuple

import numpy as np

from sfgdpc_kernels import fronts as kernels
from sfgdpc_kernels.fronts import analyse_front, factor_front
from sfgdpc_kernels.lanes import LANES

from ..._base.threads import ThreadPool
from ..._base.types import Array
from ..sites.lattice import Lattice
from ..sites.windows import Neighbourhood, Windows
from .factor import Cost, Factor
from .matrix import RowLayout, ScoreMatrix, StencilLayout
from .point_dissection import Dissection, dissect_points

# So few sites of a grid are not cut any further.
_LEAF_SITES = 32
# Smaller boxes are halved, coasts or not, so that many come out alike.
_FEWEST_SITES_TO_CUT_THROUGH_LAND = 100_000
# At most so many copies of a front are solved as one matrix product.
_BATCH_COPIES = 64
# Threads hold the update matrices of several branches at once: about this many times one thread's.
_THREAD_MEMORY_FACTOR = 2
# A smaller factorisation, or a smaller level of a solve, is not worth waking a thread for.
_THREADED_FLOPS = 2e8
_THREADED_ENTRIES = 1e6
# With more batches than this for each thread, a level is shared out in consecutive runs.
_MANY_BATCHES = 32

_NO_SITES = np.empty(0, np.int32)


# The dissection


class Box(NamedTuple):
    """A rectangle of cells."""

    top: int
    left: int
    height: int
    width: int

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.top + self.height), slice(self.left, self.left + self.width)


class Cut(NamedTuple):
    """A box's separator and its parts, relative to its corner. A leaf is all separator."""

    separator: Box
    parts: list[Box]


def _cut_at_row(height: int, width: int, row: int, gap: int) -> Cut:
    above = Box(0, 0, row, width)
    below = Box(row + gap, 0, height - row - gap, width)
    return Cut(Box(row, 0, gap, width), [above, below])


def _cut_at_column(height: int, width: int, col: int, gap: int) -> Cut:
    left = Box(0, 0, height, col)
    right = Box(0, col + gap, height, width - col - gap)
    return Cut(Box(0, col, height, gap), [left, right])


def _cut_in_half(height: int, width: int, radius: int, *, ring: bool, n_sites: int) -> Cut:
    """Return the cut through the middle of a box's longer side, or none if the box is small.

    A `ring` is a box whose columns wrap. One cut down its first columns opens it, unless it is so
    tall that a cut around it is cheaper.
    """
    gap = 2 * radius
    if n_sites <= _LEAF_SITES or max(height, width) < gap + 3:
        return Cut(Box(0, 0, height, width), [])
    if ring and width > gap and height < 2 * width:
        return Cut(Box(0, 0, height, gap), [Box(0, gap, height, width - gap)])
    if width >= height and not ring:
        return _cut_at_column(height, width, (width - gap) // 2, gap)
    return _cut_at_row(height, width, (height - gap) // 2, gap)


def _cut_through_land(present: Array, radius: int) -> Cut:
    """Return the best cut of a box, along either axis, given which of its cells are sites.

    That is the cut with the fewest sites in its separator for each pair of sites that it parts.
    """
    gap = 2 * radius
    best_by_axis = []
    for axis in (0, 1):
        cumulative = np.concatenate([[0], np.cumsum(present.sum(axis=1 - axis))])
        positions = np.arange(1, len(cumulative) - 1 - gap)
        if len(positions):
            n_before = cumulative[positions]
            n_after = cumulative[-1] - cumulative[positions + gap]
            n_separating = cumulative[-1] - n_before - n_after
            ratios = (n_separating + 1) / (n_before * n_after.astype(float) + 1)
            best_by_axis.append((ratios.min(), axis, int(positions[ratios.argmin()])))
    _, axis, position = min(best_by_axis)
    height, width = present.shape
    if axis == 1:
        return _cut_at_column(height, width, position, gap)
    return _cut_at_row(height, width, position, gap)


def _is_ring(lattice: Lattice, radius: int, width: int) -> bool:
    """Return whether the matrix couples the first and last columns of a box of this width."""
    return lattice.periodic and radius > 0 and width == lattice.shape[1]


def dissection_order(neighbourhood: Neighbourhood) -> Array:
    """Return a grid's sites, with every separator after the parts that it separates."""
    lattice = neighbourhood.lattice
    radius = neighbourhood.radius
    n_cols = lattice.shape[1]

    @cache
    def cell_order(height: int, width: int) -> Array:
        """Return the cells of a box at the grid's corner, as indices into the flattened grid."""
        ring = _is_ring(lattice, radius, width)
        separator, parts = _cut_in_half(height, width, radius, ring=ring, n_sites=height * width)
        cells = [
            cell_order(part.height, part.width) + part.top * n_cols + part.left for part in parts
        ]
        rows, cols = np.mgrid[separator.slices]
        cells.append((rows * n_cols + cols).ravel())
        return np.concatenate(cells)

    sites = lattice.to_grid(np.arange(lattice.n_sites), -1).ravel()[cell_order(*lattice.shape)]
    cell_order.cache_clear()
    return sites[sites >= 0]


class TreeSize(NamedTuple):
    """The entries of a Cholesky factor that shares no fronts, and the flops to compute it."""

    entries: float
    flops: float


def dissection_size(neighbourhood: Neighbourhood) -> TreeSize:
    """Estimate the size of a grid's factor from its geometry alone."""
    lattice = neighbourhood.lattice
    radius = neighbourhood.radius
    gap = 2 * radius

    @cache
    def box_size(height: int, width: int, up: int, down: int, left: int, right: int) -> TreeSize:
        """Return the size for a full box, whose border is so many cells wide on each side."""
        ring = _is_ring(lattice, radius, width)
        separator, parts = _cut_in_half(height, width, radius, ring=ring, n_sites=height * width)
        n_pivots = separator.height * separator.width if gap else 1
        n_border = (height + up + down) * (width + left + right) - height * width
        entries = n_pivots * (n_pivots / 2 + n_border)
        flops = n_pivots * (n_pivots**2 / 3 + n_pivots * n_border + n_border**2)
        for part in parts:
            # An opened ring meets its separator on both sides.
            cut_on_right = part.left + part.width < width or (ring and part.left > 0)
            part_size = box_size(
                part.height,
                part.width,
                up=gap if part.top else up,
                down=gap if part.top + part.height < height else down,
                left=gap if part.left else left,
                right=gap if cut_on_right else right,
            )
            entries += part_size.entries
            flops += part_size.flops
        return TreeSize(entries, flops)

    full = box_size(*lattice.shape, up=0, down=0, left=0, right=0)
    # The entries grow about as N, and the flops as N^1.5.
    share = lattice.n_sites / lattice.kept.size
    return TreeSize(full.entries * share + lattice.n_sites, full.flops * share**1.5)


# The elimination tree


class Child(NamedTuple):
    """A front, and where its box's corner lies from its parent's."""

    front: "Front"
    top: int = 0
    left: int = 0


@dataclass(eq=False)
class Front:
    """One distinct node of the elimination tree, which may stand in many places on a grid.

    Attributes
    ----------
    n_pivots
        The number of sites that it eliminates.
    cells
        (axis, size): the coordinates of the pivots and then of the border, from its box's corner.
        A grid has two axes. Points have one, which is the site's number.
    row_starts
        (n_pivots,): where each pivot's row of the matrix starts in the flattened table.
    targets
        (n_pivots, entry): the position in the front of each entry of those rows, or a negative
        number for an entry that does not belong in it.
    children
        At most two fronts, whose update matrices are added to this one.
    extend_add_indices
        For the first and the second child, the position in this front of each site of its border.
    corners
        (axis, n_copies): the corner of each of its copies.
    panel_start
        Where its panel, of shape (n_pivots, size), starts in the factor's values.
    level
        Its height above the leaves.
    """

    n_pivots: int
    cells: Array
    row_starts: Array
    targets: Array
    children: list[Child]
    extend_add_indices: tuple[Array, Array]
    corners: Array = field(init=False)
    panel_start: int = field(init=False)
    level: int = field(init=False)

    def __post_init__(self) -> None:
        self.level = 1 + max((child.front.level for child in self.children), default=-1)
        if self.size < 2**15:
            self.targets = self.targets.astype(np.int16)

    @property
    def size(self) -> int:
        return self.cells.shape[1]

    @property
    def n_border(self) -> int:
        return self.size - self.n_pivots

    @property
    def n_copies(self) -> int:
        return self.corners.shape[1]

    @property
    def flops(self) -> float:
        return self.n_pivots * (self.n_pivots**2 / 3 + self.n_border * self.size)


def _split_by_child(indices: Array, borders: list[Array]) -> tuple[Array, Array]:
    """Split indices of the children's joined `borders` into the first child's and the second's."""
    n_first = len(borders[0]) if borders else 0
    return indices[:n_first], indices[n_first:]


class Schedule(NamedTuple):
    """The work of a solve, level by level, as the kernels take it.

    Attributes
    ----------
    batches
        (batch, 5): some copies of one front, as the start of its panel, its number of pivots, its
        size, the start of their `sites`, and the number of those copies.
    level_starts
        Where each level starts among the batches, and where the last ends.
    sites
        The pivots and then the border of each copy in turn.
    """

    batches: Array
    level_starts: Array
    sites: Array


class FrontTree:
    """An elimination tree, in which equal subtrees are stored once.

    Attributes
    ----------
    fronts
        The distinct fronts, depth first, with children before their parents.
    levels
        The same fronts by their level. Those of one level are independent.
    parents
        For each front, the numbers of its parents in `fronts`, once for each time it is a child.
    entries
        The number of values in all the panels.
    """

    def __init__(self, fronts: list[Front]) -> None:
        self.fronts = fronts
        self.entries = 0
        self.levels: list[list[Front]] = [[] for _ in range(fronts[-1].level + 1)]
        for front in sorted(fronts, key=lambda front: front.level):
            self.levels[front.level].append(front)
            front.panel_start = self.entries
            self.entries += front.n_pivots * front.size
        self.parents: dict[Front, list[int]] = {front: [] for front in fronts}
        for number, front in enumerate(fronts):
            for child in front.children:
                self.parents[child.front].append(number)

    def _sites_at(self, cells: Array) -> Array:
        """Return the sites at these coordinates, of shape (axis, …)."""
        raise NotImplementedError

    @cached_property
    def schedule(self) -> Schedule:
        batches = []
        level_starts = [0]
        sites = []
        n_listed = 0
        for level in self.levels:
            for front in level:
                if not front.n_pivots:
                    continue
                cells = front.corners[:, :, None] + front.cells[:, None]  # (axis, copy, cell)
                sites.append(self._sites_at(cells).ravel())
                for n_done in range(0, front.n_copies, _BATCH_COPIES):
                    copies = min(_BATCH_COPIES, front.n_copies - n_done)
                    batches.append(
                        (front.panel_start, front.n_pivots, front.size, n_listed, copies)
                    )
                    n_listed += copies * front.size
            level_starts.append(len(batches))
        return Schedule(np.array(batches), np.array(level_starts), np.concatenate(sites))


class GridTree(FrontTree):
    """The tree of a grid's matrix, or of its rows and columns at the sites flagged as `chosen`."""

    def __init__(self, neighbourhood: Neighbourhood, chosen: Array | None = None) -> None:
        lattice = neighbourhood.lattice
        self._numbers = lattice.to_grid(np.arange(lattice.n_sites, dtype=np.int32), -1)
        super().__init__(_GridDissection(neighbourhood, self._numbers, chosen).distinct_fronts())
        self._locate_copies()

    def _sites_at(self, cells: Array) -> Array:
        return _grid_sites(self._numbers, cells[0], cells[1])

    def _locate_copies(self) -> None:
        """Set each front's `corners`, from the root down."""
        corners: dict[Front, list[Array]] = {front: [] for front in self.fronts}
        corners[self.fronts[-1]].append(np.zeros((2, 1), np.int32))
        for front in reversed(self.fronts):
            front.corners = np.hstack(corners.pop(front))
            for child in front.children:
                offset = np.array([[child.top], [child.left]], np.int32)
                corners[child.front].append(front.corners + offset)


def _grid_sites(numbers: Array, rows: Array, cols: Array) -> Array:
    """Look cells up in the grid of site `numbers`. A periodic grid's columns may lie beyond it."""
    return numbers[rows, cols % numbers.shape[1]]


class _GridDissection:
    """The recursion that finds a grid's distinct fronts, and the arrays that only it needs."""

    def __init__(self, neighbourhood: Neighbourhood, numbers: Array, chosen: Array | None) -> None:
        lattice = neighbourhood.lattice
        self._lattice = lattice
        self._radius = neighbourhood.radius
        self._gap = 2 * neighbourhood.radius
        self._layout = neighbourhood.derived(StencilLayout)
        self._numbers = numbers
        self._has_all_sites = chosen is None
        if chosen is None:
            chosen = np.ones(lattice.n_sites, bool)
        self._classes = lattice.to_grid(np.where(chosen, self._layout.classes, -1), -1)
        self._padded_present = lattice.pad(self._classes >= 0, self._gap, False)
        # The kernel's scratch: −1 marks a site of the system, and −2 one that is left out.
        self._scratch = np.where(chosen, -1, -2).astype(np.int32)
        self._fronts: dict[tuple[int, int, bytes, bytes], Front] = {}

    def distinct_fronts(self) -> list[Front]:
        """Return the fronts, depth first, with children before their parents."""
        self._front_of(Box(0, 0, *self._lattice.shape))
        return list(self._fronts.values())

    def _front_of(self, box: Box) -> Front:
        """Return a box's front. Boxes with the same stencils and borders share one."""
        top, left, height, width = box
        gap = self._gap
        around = self._padded_present[top : top + height + 2 * gap, left : left + width + 2 * gap]
        key = (height, width, self._classes[box.slices].tobytes(), around.tobytes())
        if key in self._fronts:
            return self._fronts[key]

        present = around[gap : gap + height, gap : gap + width]
        separator, parts = self._cut(present)
        children = []
        for part in parts:
            if present[part.slices].any():
                front = self._front_of(
                    Box(top + part.top, left + part.left, part.height, part.width)
                )
                children.append(Child(front, part.top, part.left))
        pivots = self._numbers[box.slices][separator.slices][present[separator.slices]]
        self._fronts[key] = self._analyse(box, pivots, children)
        return self._fronts[key]

    def _cut(self, present: Array) -> Cut:
        """Return the cut of a box, given which of its cells are sites of the system."""
        height, width = present.shape
        ring = _is_ring(self._lattice, self._radius, width)
        n_sites = int(np.count_nonzero(present))
        large_with_land = _FEWEST_SITES_TO_CUT_THROUGH_LAND <= n_sites < present.size
        if large_with_land and self._has_all_sites and self._radius > 0 and not ring:
            return _cut_through_land(present, self._radius)
        return _cut_in_half(height, width, self._radius, ring=ring, n_sites=n_sites)

    def _analyse(self, box: Box, pivots: Array, children: list[Child]) -> Front:
        """Return the front of these pivots. Its border comes from theirs and the children's."""
        layout = self._layout
        child_borders = []
        for child in children:
            rows, cols = child.front.cells[:, child.front.n_pivots :]
            rows = rows + (box.top + child.top)
            cols = cols + (box.left + child.left)
            child_borders.append(_grid_sites(self._numbers, rows, cols))

        # The kernel and the layout count cells in the padded grid.
        top = box.top + self._gap
        left = box.left + self._gap
        border, targets, extend_add_indices = analyse_front(
            layout.rows,
            layout.coupled,
            layout.stride,
            (top, top + box.height, left, left + box.width),
            pivots,
            np.concatenate([_NO_SITES, *child_borders]),
            self._scratch,
        )
        rows, cols = np.divmod(layout.positions[np.concatenate([pivots, border])], layout.stride)
        return Front(
            n_pivots=len(pivots),
            cells=np.array([rows - top, cols - left], np.int32),
            row_starts=layout.classes[pivots].astype(np.int64) * len(layout.tap_offsets),
            targets=targets,
            children=children,
            extend_add_indices=_split_by_child(extend_add_indices, child_borders),
        )


class PointTree(FrontTree):
    """The tree of scattered points, in which no two fronts are alike."""

    def __init__(self, windows: Windows) -> None:
        pattern = windows.derived(RowLayout).csr
        indptr, _ = pattern
        # The kernel's scratch: −1 marks a site that is still to be eliminated.
        scratch = np.full(windows.n_sites, -1, np.int32)
        origin = np.zeros((1, 1), np.int32)
        fronts = []

        def add_fronts(dissection: Dissection) -> Front:
            """Add the fronts of a dissection to `fronts`, and return their root."""
            pivots = dissection.separator
            children = [Child(add_fronts(part)) for part in dissection.parts]
            child_borders = [child.front.cells[0, child.front.n_pivots :] for child in children]
            front_sites, targets, extend_add_indices = kernels.analyse_rows(
                pattern, pivots, np.concatenate([_NO_SITES, *child_borders]), scratch
            )
            front = Front(
                n_pivots=len(pivots),
                cells=front_sites[None],
                row_starts=indptr[pivots],
                targets=targets,
                children=children,
                extend_add_indices=_split_by_child(extend_add_indices, child_borders),
            )
            front.corners = origin
            fronts.append(front)
            return front

        add_fronts(dissect_points(windows))
        super().__init__(fronts)

    def _sites_at(self, cells: Array) -> Array:
        return cells[0]


def has_tree(windows: Windows) -> bool:
    """Return whether the windows can be dissected: those of one component, on a grid or points.

    A table of neighbours cannot, since only positions tell where to cut.
    """
    if isinstance(windows, Neighbourhood):
        return True
    return windows.lattice.places is not None and windows.n_maps == 1


def tree_of(windows: Windows) -> FrontTree:
    return windows.derived(GridTree if isinstance(windows, Neighbourhood) else PointTree)


def elimination_order(windows: Windows) -> Array:
    """Return the sites in the order of a nested dissection. A grid needs no tree for that."""
    if isinstance(windows, Neighbourhood):
        return dissection_order(windows)
    pivots = [front.cells[0, : front.n_pivots] for front in tree_of(windows).fronts]
    return np.concatenate(pivots).astype(int)


def largest_front(windows: Windows) -> int:
    """Return the rows of the largest front, or about so many on a grid, which needs no tree."""
    if isinstance(windows, Neighbourhood):
        # Those of a separator 2k wide across the shorter side, and of half of another.
        return min(windows.n_sites, 3 * windows.radius * min(windows.lattice.shape))
    return max(front.size for front in tree_of(windows).fronts)


def tree_size(windows: Windows) -> TreeSize:
    """Return the size of a factor that shares no fronts. A grid needs no tree for that."""
    if isinstance(windows, Neighbourhood):
        return windows.derived(dissection_size)
    fronts = tree_of(windows).fronts
    entries = sum(front.n_pivots * (front.size + front.n_border + 1) / 2 for front in fronts)
    return TreeSize(entries, sum(front.flops for front in fronts))


# The factor


class FrontalFactor(Factor):
    """The multifrontal factor on a tree, stored in `precision`: doubles, singles or `BFLOAT`.

    Sites that the tree leaves out pass through a solve unchanged.
    """

    name = "frontal"

    def __init__(self, tree: FrontTree, threads: ThreadPool, precision: type[np.number]) -> None:
        self.entries = tree.entries
        self._tree = tree
        self._threads = threads
        self._values = np.zeros(tree.entries + LANES, precision)  # the kernels read past the end
        self._batches, self._level_starts, self._sites = tree.schedule
        self._scratch = np.zeros(len(self._sites), _vector_type(precision))
        self._levels = [self._batches[start:stop] for start, stop in pairwise(self._level_starts)]
        self._level_shares = [_share_out(batches, threads.size) for batches in self._levels]
        self._factor_in_threads = sum(front.flops for front in tree.fronts) > _THREADED_FLOPS

    @staticmethod
    def estimate(windows: Windows) -> Cost:
        """Return the rough cost in single precision, without building a grid's tree."""
        entries, flops = windows.derived(tree_size)
        return Cost(
            # Building the tree: a fixed part, and a part for each site.
            analyse=3e-3 + 4e-7 * windows.n_sites,
            # A fixed part, the arithmetic, and assembling the fronts.
            factor=3e-4 + 1.4e-11 * flops + 1e-8 * entries,
            # Reading the factor, and gathering the vector.
            solve=4e-10 * entries + 1e-8 * windows.n_sites,
            # Four bytes an entry, and a quarter more for everything else.
            memory=5 * entries,
        )

    @staticmethod
    def cost(tree: FrontTree, precision: type[np.number]) -> Cost:
        """Return the modelled cost on this tree, in which a shared front is factored once."""
        fronts = tree.fronts
        item_bytes = np.dtype(precision).itemsize
        flops = sum(front.flops for front in fronts)
        front_entries = sum(front.size**2 for front in fronts)
        # A solve visits every copy.
        listed_sites = sum(front.size * front.n_copies for front in fronts)
        applied_entries = sum(front.n_pivots * front.size * front.n_copies for front in fronts)
        scratch_bytes = (4 + _vector_type(precision).itemsize) * listed_sites
        update_bytes = 8 * _THREAD_MEMORY_FACTOR * _peak_working_entries(tree)
        return Cost(
            # Listing the schedule.
            analyse=1e-8 * listed_sites,
            # The arithmetic, assembling the fronts, and a call for each.
            factor=2e-11 * flops + 2e-9 * front_entries + 1.5e-5 * len(fronts),
            # Reading the factor, the arithmetic, and gathering the vector.
            solve=1e-10 * item_bytes * tree.entries + 5e-11 * applied_entries + 3e-9 * listed_sites,
            # The factor, the schedule's sites with their scratch, and the update matrices.
            memory=item_bytes * tree.entries + scratch_bytes + update_bytes,
        )

    def factorise(self, matrix: ScoreMatrix, working: type[np.floating] = np.float64) -> bool:
        """Factor the matrix in the `working` precision. Return False if that breaks down."""
        elimination = _Elimination(self._tree, matrix, self._values, working)
        n_threads = self._threads.size if self._factor_in_threads else 1
        self._threads.map(lambda _: elimination.run(), range(n_threads))
        return elimination.finished

    def solve(self, vector: Array) -> Array:
        solution = vector.astype(self._scratch.dtype)
        self.solve_in_place(solution)
        return solution.astype(np.float64, copy=False)

    def solve_in_place(self, vector: Array) -> None:
        """Overwrite `vector`, which must be of `_vector_type`, with A⁻¹·vector."""
        values = self._values
        sites = self._sites
        scratch = self._scratch
        if all(len(shares) == 1 for shares in self._level_shares):
            kernels.substitute(self._batches, self._level_starts, values, sites, vector, scratch)
            return

        def forward(batches: Array) -> None:
            kernels.forward(batches, values, sites, vector, scratch)

        def backward(batches: Array) -> None:
            kernels.backward(batches, values, sites, vector, scratch)

        for batches, shares in zip(self._levels, self._level_shares, strict=True):
            self._threads.map(forward, shares)
            kernels.add_border_terms(batches, sites, vector, scratch)  # borders overlap
        for shares in reversed(self._level_shares):
            self._threads.map(backward, shares)


def _vector_type(precision: type[np.number]) -> np.dtype:
    """Return the type of the vectors that a factor solves for: its own, but singles at least."""
    return np.promote_types(precision, np.float32)


class _Elimination:
    """One numeric factorisation, on which several threads may `run`.

    A front is ready once its children are eliminated. Each thread takes the first ready front in
    depth-first order, so that few update matrices wait in memory at any time.

    Attributes
    ----------
    finished
        Whether the root was eliminated, and with it every front.
    """

    _STOP = -1  # it sorts before the number of every front

    def __init__(
        self, tree: FrontTree, matrix: ScoreMatrix, factor_values: Array, working: type[np.floating]
    ) -> None:
        self.finished = False
        self._tree = tree
        self._matrix_values = matrix.table.ravel()
        self._factor_values = factor_values
        self._working = working
        self._updates: dict[Front, Array] = {}
        self._no_update = np.empty((0, 0), working)
        self._lock = threading.Lock()
        self._children_left = [len(front.children) for front in tree.fronts]
        self._parents_left = {front: len(parents) for front, parents in tree.parents.items()}
        self._ready: PriorityQueue[int] = PriorityQueue()
        for number, front in enumerate(tree.fronts):
            if not front.children:
                self._ready.put(number)

    def run(self) -> None:
        """Eliminate ready fronts, until the root is done or any thread fails."""
        fronts = self._tree.fronts
        try:
            while (number := self._ready.get()) != self._STOP:
                front = fronts[number]
                if not self._eliminate(front):
                    return
                if front is fronts[-1]:
                    self.finished = True
                    return
                self._mark_eliminated(front)
        finally:
            self._ready.put(self._STOP)  # each thread that leaves stops the next

    def _eliminate(self, front: Front) -> bool:
        """Store a front's panel and update matrix. Return False if it is not positive definite."""
        child_updates = [self._no_update, self._no_update]
        for number, child in enumerate(front.children):
            child_updates[number] = self._updates[child.front]
        update = np.empty((front.n_border, front.n_border), self._working)
        self._updates[front] = update
        panel = np.empty((front.n_pivots, front.size), self._working)
        return factor_front(
            self._matrix_values,
            front.row_starts,
            front.targets,
            (child_updates[0], child_updates[1]),
            front.extend_add_indices,
            panel,
            update,
            self._factor_values[front.panel_start :],
        )

    def _mark_eliminated(self, front: Front) -> None:
        """Free the update matrices that no parent still needs, and queue the parents now ready."""
        with self._lock:
            for child in front.children:
                self._parents_left[child.front] -= 1
                if not self._parents_left[child.front]:
                    del self._updates[child.front]
            for parent in self._tree.parents[front]:
                self._children_left[parent] -= 1
                if not self._children_left[parent]:
                    self._ready.put(parent)


def _peak_working_entries(tree: FrontTree) -> int:
    """Return the most entries of update matrices and a panel that one thread holds at once."""
    waiting = 0
    peak = 0
    for number, front in enumerate(tree.fronts):
        waiting += front.n_border**2
        peak = max(peak, waiting + front.n_pivots * front.size)
        distinct_children = {child.front for child in front.children}
        for child_front in distinct_children:
            if tree.parents[child_front][-1] == number:  # its last parent
                waiting -= child_front.n_border**2
    return peak


def _share_out(batches: Array, n_threads: int) -> list[Array]:
    """Divide one level's batches into shares of about equal work, at most one for each thread.

    Many batches are shared in runs, which stay close in memory. Few are dealt largest first, each
    to the thread with the least so far.
    """
    _, n_pivots, sizes, _, n_copies = batches.T
    # In one matrix product, a further copy costs about a quarter of a pass over the panel.
    loads = n_pivots * sizes * np.minimum(n_copies, 2 + n_copies / 4)
    if n_threads == 1 or loads.sum() < _THREADED_ENTRIES:
        return [batches]
    if len(batches) > _MANY_BATCHES * n_threads:
        even_splits = loads.sum() * np.arange(1, n_threads) / n_threads
        return np.split(batches, loads.cumsum().searchsorted(even_splits))
    thread_loads = [0.0] * n_threads
    owners = np.empty(len(batches), int)
    for batch in np.argsort(-loads, kind="stable"):
        thread = thread_loads.index(min(thread_loads))
        owners[batch] = thread
        thread_loads[thread] += loads[batch]
    return [batches[owners == thread] for thread in np.unique(owners)]
