"""Geometric nested dissection: cut a box of the grid by a separator 2k wide, and recurse.

The elimination tree of a nested dissection, with equal subtrees stored once.

Boxes whose rows of the matrix are alike have the same factor wherever they lie. Open sea is
mostly such boxes, so the lower levels of the tree cost almost nothing to factor or to store.

A multifrontal Cholesky factor that shares equal fronts, on SciPy's BLAS.

Unlike CHOLMOD it needs no compiler, releases the GIL, stops between fronts for Ctrl-C, and can
keep its factor in single precision. Rounding a finished factor costs accuracy only in proportion
to the square root of the condition number, so that makes a good preconditioner even for real
fields, for many of which a factorisation in single precision would break down.
"""

import threading
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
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
from ..sites.points import map_axes
from ..sites.windows import Neighbourhood, Windows
from .factor import Cost, Factor
from .matrix import RowLayout, ScoreMatrix, StencilLayout

_LEAF_SITES = 32


class Box(NamedTuple):
    top: int
    left: int
    height: int
    width: int

    @property
    def window(self) -> tuple[slice, slice]:
        return slice(self.top, self.top + self.height), slice(self.left, self.left + self.width)


def cut(height: int, width: int, radius: int, ring: bool, n_sites: int) -> tuple[Box, list[Box]]:
    """A box's separator and its parts, relative to its corner. A leaf is all separator.

    A `ring` is a box whose columns wrap: one cut down its seam opens it, unless it is so tall
    that a cut around it is cheaper.
    """
    gap, whole = 2 * radius, Box(0, 0, height, width)
    if n_sites <= _LEAF_SITES or max(height, width) < gap + 3:
        return whole, []
    if ring and width > gap and height < 2 * width:
        return Box(0, 0, height, gap), [Box(0, gap, height, width - gap)]
    if width >= height and not ring:
        first = (width - gap) // 2
        rest = Box(0, first + gap, height, width - first - gap)
        return Box(0, first, height, gap), [Box(0, 0, height, first), rest]
    first = (height - gap) // 2
    rest = Box(first + gap, 0, height - first - gap, width)
    return Box(first, 0, gap, width), [Box(0, 0, first, width), rest]


def cut_through_land(present: Array, radius: int) -> tuple[Box, list[Box]]:
    """The cut of a masked box, along either axis, with the fewest sites for the sites it parts."""
    gap, options = 2 * radius, []
    for axis in (0, 1):
        before = np.concatenate([[0], np.cumsum(present.sum(axis=1 - axis))])
        firsts = np.arange(1, len(before) - 1 - gap)
        if len(firsts):
            one, other = before[firsts], before[-1] - before[firsts + gap]
            ratios = (before[-1] - one - other + 1) / (one * other.astype(float) + 1)
            options.append((ratios.min(), axis, int(firsts[ratios.argmin()])))
    (_, axis, first), (height, width) = min(options), present.shape
    if axis == 1:
        rest = Box(0, first + gap, height, width - first - gap)
        return Box(0, first, height, gap), [Box(0, 0, height, first), rest]
    rest = Box(first + gap, 0, height - first - gap, width)
    return Box(first, 0, gap, width), [Box(0, 0, first, width), rest]


def is_ring(lattice: Lattice, radius: int, width: int) -> bool:
    return lattice.periodic and radius > 0 and width == lattice.shape[1]


def dissection_order(neighbourhood: Neighbourhood) -> Array:
    """The kept sites, with every separator after the parts that it separates."""
    lattice, radius = neighbourhood.lattice, neighbourhood.radius
    n_cols = lattice.shape[1]

    @cache
    def order(height: int, width: int) -> Array:
        separator, parts = cut(
            height, width, radius, is_ring(lattice, radius, width), height * width
        )
        rows, cols = np.mgrid[separator.window]
        inner = [order(part.height, part.width) + part.top * n_cols + part.left for part in parts]
        return np.concatenate([*inner, (rows * n_cols + cols).ravel()])

    sites = lattice.to_grid(np.arange(lattice.n_sites), -1).ravel()[order(*lattice.shape)]
    order.cache_clear()
    return sites[sites >= 0]


def dissection_size(neighbourhood: Neighbourhood) -> tuple[float, float]:
    """The entries of the Cholesky factor and the flops to compute it, from the geometry alone."""
    lattice, gap = neighbourhood.lattice, 2 * neighbourhood.radius

    @cache
    def size(height: int, width: int, up: int, down: int, left: int, right: int) -> Array:
        ring = is_ring(lattice, neighbourhood.radius, width)
        separator, parts = cut(height, width, neighbourhood.radius, ring, height * width)
        pivots = separator.height * separator.width if gap else 1
        border = (height + up + down) * (width + left + right) - height * width
        total = np.array(
            [
                pivots * (pivots / 2 + border),
                pivots * (pivots**2 / 3 + pivots * border + border**2),
            ]
        )
        for part in parts:
            total += size(
                part.height,
                part.width,
                gap if part.top else up,
                gap if part.top + part.height < height else down,
                gap if part.left else left,
                gap if part.left + part.width < width or (ring and part.left) else right,
            )
        return total

    entries, flops = size(*lattice.shape, 0, 0, 0, 0)
    share = lattice.n_sites / lattice.kept.size
    return entries * share + lattice.n_sites, flops * share**1.5


_BATCH_COPIES, _LEAF_POINTS = 64, 40
# Smaller boxes are halved, coasts or not, so that many come out alike.
_FEWEST_FREELY_CUT = 100_000
_NO_SITES = np.empty(0, np.int32)


@dataclass(eq=False)
class Front:
    """One distinct box. `cells` are the pivots, then the border, counted from its `corners`. The
    pivots' rows have `starts` in the matrix's values, and `targets` in the front. `children` are
    fronts with their corners, and `extend_add_indices` place their borders in this front."""

    n_pivots: int
    cells: Array
    starts: Array
    targets: Array
    children: list[tuple["Front", int, int]]
    extend_add_indices: tuple[Array, Array]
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
        border, targets, extend_add_indices = analyse_front(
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
            extend_add_indices=(extend_add_indices[:split], extend_add_indices[split:]),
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
                sides = kernels.sides(sites, own, furthest)
                parts = sites[sides == kernels.FIRST_HALF], sites[sides == kernels.SECOND_HALF]
                children = [(front_of(part), 0, 0) for part in parts if len(part)]
                sites = sites[sides == kernels.SEPARATOR]
            borders = [child.cells[0, child.n_pivots :] for child, _, _ in children] or [_NO_SITES]
            cells, targets, extend_add_indices = kernels.analyse_rows(
                pattern, sites, np.concatenate(borders), places
            )
            halves = extend_add_indices[: len(borders[0])], extend_add_indices[len(borders[0]) :]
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


# Threads hold the updates of several branches at once.
_OVERLAP = 2
_STOP = -1
# Less work than this is not worth waking a thread for.
_SHARED_FLOPS, _SHARED_ENTRIES = 2e8, 1e6


class FrontalFactor(Factor):
    """Sites that the tree leaves out pass through `solve` unchanged."""

    name = "frontal"

    def __init__(self, tree: FrontTree, threads: ThreadPool, precision: type[np.floating]) -> None:
        self._tree, self._threads, self.entries = tree, threads, tree.entries
        self._values = np.zeros(tree.entries + LANES, precision)
        self._batches, self._starts, self._sites = tree.schedule
        self._work = np.zeros(len(self._sites), precision)
        self._levels = [self._batches[start:stop] for start, stop in pairwise(self._starts)]
        self._shares = [_share_out(batches, threads.size) for batches in self._levels]
        self._shared = sum(front.flops for front in tree.fronts) > _SHARED_FLOPS

    @staticmethod
    def estimate(windows: Windows) -> Cost:
        """The cost in single precision, without building a grid's tree."""
        entries, flops = windows.derived(tree_size)
        return Cost(
            analyse=3e-3 + 4e-7 * windows.n_sites,
            factor=3e-4 + 1.4e-11 * flops + 1e-8 * entries,
            solve=4e-10 * entries + 1e-8 * windows.n_sites,
            memory=5 * entries,
        )

    @staticmethod
    def cost(tree: FrontTree, precision: type[np.floating]) -> Cost:
        item_bytes = np.dtype(precision).itemsize
        flops = sum(front.flops for front in tree.fronts)
        areas = sum(front.size**2 for front in tree.fronts)
        listed = sum(front.size * front.corners[0].shape[1] for front in tree.fronts)
        applied = sum(f.n_pivots * f.size * f.corners[0].shape[1] for f in tree.fronts)
        live = peak = 0
        for number, front in enumerate(tree.fronts):
            live += front.n_border**2
            peak = max(peak, live + front.n_pivots * front.size)
            children = {child for child, _, _ in front.children}
            live -= sum(one.n_border**2 for one in children if tree.parents[one][-1] == number)
        return Cost(
            analyse=1e-8 * listed,
            factor=2e-11 * flops + 2e-9 * areas + 1.5e-5 * len(tree.fronts),
            solve=1e-10 * item_bytes * tree.entries + 5e-11 * applied + 3e-9 * listed,
            memory=item_bytes * tree.entries + (4 + item_bytes) * listed + 8 * _OVERLAP * peak,
        )

    def factorise(self, matrix: ScoreMatrix, working: type[np.floating] = np.float64) -> bool:
        """Threads take the first front that is ready, so that few updates wait at any time."""
        tree, values, lock = self._tree, matrix.table.ravel(), threading.Lock()
        updates, done = dict[Front, Array](), list[bool]()
        no_updates = [np.empty((0, 0), working)] * 2
        unmet = [len(front.children) for front in tree.fronts]
        readers = {front: len(parents) for front, parents in tree.parents.items()}
        ready: PriorityQueue[int] = PriorityQueue()
        for number in np.flatnonzero(np.equal(unmet, 0)).tolist():
            ready.put(number)

        def eliminate(front: Front) -> bool:
            first, second, *_ = [updates[child] for child, _, _ in front.children] + no_updates
            updates[front] = update = np.empty((front.n_border, front.n_border), working)
            panel = np.empty((front.n_pivots, front.size), working)
            arrays = panel, update, self._values[front.start :]
            return factor_front(
                values,
                front.starts,
                front.targets,
                (first, second),
                front.extend_add_indices,
                *arrays,
            )

        def work(_: int) -> None:
            try:
                while (number := ready.get()) != _STOP and eliminate(front := tree.fronts[number]):
                    if front is tree.fronts[-1]:
                        return done.append(True)
                    with lock:
                        for child, _, _ in front.children:
                            readers[child] -= 1
                            if not readers[child]:
                                del updates[child]
                        for parent in tree.parents[front]:
                            unmet[parent] -= 1
                            if not unmet[parent]:
                                ready.put(parent)
            finally:
                ready.put(_STOP)

        self._threads.map(work, range(self._threads.size if self._shared else 1))
        return bool(done)

    def solve(self, vector: Array) -> Array:
        solution = vector.astype(self._values.dtype)
        self.solve_in_place(solution)
        return solution.astype(np.float64, copy=False)

    def solve_in_place(self, vector: Array) -> None:
        """`vector` must have the factor's precision."""
        arrays = {
            "values": self._values,
            "sites": self._sites,
            "vector": vector,
            "work": self._work,
        }
        if all(len(shares) == 1 for shares in self._shares):
            kernels.substitute(self._batches, self._starts, *arrays.values())
            return
        for batches, shares in zip(self._levels, self._shares, strict=True):
            self._threads.map(partial(kernels.forward, **arrays), shares)
            kernels.settle_borders(batches, self._sites, vector, self._work)
        for shares in reversed(self._shares):
            self._threads.map(partial(kernels.backward, **arrays), shares)


def _share_out(batches: Array, n_threads: int) -> list[Array]:
    """Many batches are shared in runs, which stay close in memory. Few are dealt largest first,
    each to the thread with the least so far."""
    work = batches[:, 1] * batches[:, 2] * np.minimum(batches[:, 4], 2 + batches[:, 4] / 4)
    if n_threads == 1 or work.sum() < _SHARED_ENTRIES:
        return [batches]
    if len(batches) > 32 * n_threads:
        return np.split(
            batches, work.cumsum().searchsorted(work.sum() * np.arange(1, n_threads) / n_threads)
        )
    loads, owners = [0.0] * n_threads, np.empty(len(batches), int)
    for batch in np.argsort(-work, kind="stable"):
        owners[batch] = thread = loads.index(min(loads))
        loads[thread] += work[batch]
    return [batches[owners == thread] for thread in np.unique(owners)]
