"""A multifrontal Cholesky factor that shares equal fronts, on SciPy's BLAS.

Unlike CHOLMOD it needs no compiler, releases the GIL, stops between fronts for Ctrl-C, and can
keep its factor in single precision. Rounding a finished factor costs accuracy only in proportion
to the square root of the condition number, so that makes a good preconditioner even for real
fields, for many of which a factorisation in single precision would break down.
"""

import threading
from functools import partial
from itertools import pairwise
from queue import PriorityQueue

import numpy as np

from sfgdpc_kernels import front_solve
from sfgdpc_kernels.front_factor import factor_front
from sfgdpc_kernels.lanes import LANES

from ..._conventions.types import Array
from ..._grid.table import Windows
from ..._runtime.team import Team
from ..matrix.score_matrix import ScoreMatrix
from .factor import Cost, Factor
from .front_tree import Front, FrontTree, tree_size

# Threads hold the updates of several branches at once.
_OVERLAP = 2
_STOP = -1
# Less work than this is not worth waking a thread for.
_SHARED_FLOPS, _SHARED_ENTRIES = 2e8, 1e6


class FrontalFactor(Factor):
    """Sites that the tree leaves out pass through `solve` unchanged."""

    name = "frontal"

    def __init__(self, tree: FrontTree, team: Team, precision: type[np.floating]) -> None:
        self._tree, self._team, self.entries = tree, team, tree.entries
        self._values = np.zeros(tree.entries + LANES, precision)
        self._batches, self._starts, self._sites = tree.schedule
        self._work = np.zeros(len(self._sites), precision)
        self._levels = [self._batches[start:stop] for start, stop in pairwise(self._starts)]
        self._shares = [_share_out(batches, team.size) for batches in self._levels]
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
                values, front.starts, front.targets, (first, second), front.routes, *arrays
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

        self._team.map(work, range(self._team.size if self._shared else 1))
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
            front_solve.substitute(self._batches, self._starts, *arrays.values())
            return
        for batches, shares in zip(self._levels, self._shares, strict=True):
            self._team.map(partial(front_solve.forward, **arrays), shares)
            front_solve.settle_borders(batches, self._sites, vector, self._work)
        for shares in reversed(self._shares):
            self._team.map(partial(front_solve.backward, **arrays), shares)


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
