"""Start each solve from the best combination of the last few solutions.

The solutions of a fit move along a smooth path, so late in a fit such a start is often right to
eight digits or more.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np

from sfgdpc_kernels import subspace
from sfgdpc_kernels.cholesky import solve_small
from sfgdpc_kernels.lanes import LANES, aligned_zeros

from ..._base.threads import ThreadPool
from ..._base.types import Array
from ..sites.windows import Windows
from .matrix import ScoreMatrix

MOST_SOLUTIONS = 2 * LANES


class RecentSolutions:
    """Successive solutions are nearly parallel, so their span is kept as an orthonormal basis,
    with the solutions' coordinates in it. Unused columns of the basis are zero."""

    def __init__(self, windows: Windows, threads: ThreadPool) -> None:
        self._threads, self._chunks = threads, windows.chunks
        self._basis, self._count = aligned_zeros(windows.n_sites, LANES), 0
        self._coordinates = np.zeros((MOST_SOLUTIONS + 1, MOST_SOLUTIONS + 1))

    def clear(self) -> None:
        if self._count:
            self._basis[:] = self._coordinates[:] = self._count = 0

    def _deepen(self) -> None:
        """Keep twice as many: worth it where solves are costly."""
        if self._basis.shape[1] < MOST_SOLUTIONS:
            shallow, self._basis = self._basis, aligned_zeros(len(self._basis), MOST_SOLUTIONS)
            self._basis[:, :LANES] = shallow

    def _sum(self, work: Callable[[tuple[int, int]], Array]) -> Array:
        return reduce(np.add, self._threads.map(work, self._chunks))

    def start(self, matrix: ScoreMatrix, rhs: Array, start: Array) -> None:
        """Add to `start` the point of the span that is nearest to the solution in A's norm."""
        basis, count = self._basis, self._count
        if count == 0:
            return
        layout, table = matrix.layout, matrix.table
        half = self._sum(lambda chunk: layout.half_projection(table, basis, *chunk))
        weights = self._sum(lambda chunk: subspace.overlaps(basis, rhs, *chunk))
        half = half[:count, :count]
        weights[:count, None], rcond = solve_small(half + half.T, weights[:count].reshape(-1, 1))
        if rcond > 0:
            self._threads.map(
                lambda chunk: subspace.combine(basis, weights, *chunk, start), self._chunks
            )

    def add(self, solution: Array, deep: bool) -> None:
        if deep:
            self._deepen()
        basis, rest = self._basis, solution.copy()
        along = self._sum(lambda chunk: subspace.overlaps(basis, solution, *chunk))
        sums = self._sum(lambda chunk: subspace.orthogonalise(basis, -along, *chunk, rest))
        mixing = subspace.admit(self._coordinates, self._count, along, sums)
        if mixing.size:
            parts = [slice(*chunk) for chunk in self._chunks]
            self._threads.map(
                lambda part: subspace.recombine(basis[part], rest[part], mixing), parts
            )
            self._count = min(self._count + 1, len(along))
