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
    """The span of the last `LANES` solutions, or of twice as many once solves are costly.

    Successive solutions are nearly parallel, so they are kept as a QR factorisation: an orthonormal
    basis Q of shape (N, depth), and the triangle R of their coordinates in it. Unused columns of Q
    are zero.
    """

    def __init__(self, windows: Windows, threads: ThreadPool) -> None:
        self._threads = threads
        self._chunks = windows.chunks
        self._basis = aligned_zeros(windows.n_sites, LANES)
        self._coordinates = np.zeros((MOST_SOLUTIONS + 1, MOST_SOLUTIONS + 1))
        self._count = 0

    def clear(self) -> None:
        if self._count:
            self._basis[:] = 0
            self._coordinates[:] = 0
            self._count = 0

    def add_best_start(self, matrix: ScoreMatrix, rhs: Array, out: Array) -> None:
        """Add Q(QᵀAQ)⁻¹Qᵀb to `out`: the point of the span nearest to A⁻¹b, in A's norm.

        Nothing is added if the span is empty, or if QᵀAQ is not positive definite.
        """
        basis = self._basis
        count = self._count
        if count == 0:
            return
        layout = matrix.layout
        table = matrix.table
        half = self._sum_over_chunks(lambda chunk: layout.half_projection(table, basis, *chunk))
        half = half[:count, :count]
        projected_matrix = half + half.T
        projected_rhs = self._sum_over_chunks(lambda chunk: subspace.overlaps(basis, rhs, *chunk))
        coefficients, rcond = solve_small(projected_matrix, projected_rhs[:count].reshape(-1, 1))
        if rcond > 0:
            padded = np.zeros_like(projected_rhs)
            padded[:count] = coefficients[:, 0]
            self._threads.map(
                lambda chunk: subspace.combine(basis, padded, *chunk, out), self._chunks
            )

    def add(self, solution: Array, *, deep: bool) -> None:
        """Add a solution to the span, and forget the oldest if that is full.

        With `deep`, the span holds `MOST_SOLUTIONS` from then on.
        """
        if deep:
            self._deepen()
        basis = self._basis

        # A step of Gram–Schmidt, which also sums what a second step would need.
        overlaps = self._sum_over_chunks(lambda chunk: subspace.overlaps(basis, solution, *chunk))
        remainder = solution.copy()
        remainder_sums = self._sum_over_chunks(
            lambda chunk: subspace.orthogonalise(basis, -overlaps, *chunk, remainder)
        )

        # Update R, and then Q as [Q, remainder] · mixing.
        mixing = subspace.admit(self._coordinates, self._count, overlaps, remainder_sums)
        if not mixing.size:  # the solution lies in the span
            return
        self._threads.map(
            lambda sites: subspace.recombine(basis[sites], remainder[sites], mixing),
            [slice(start, stop) for start, stop in self._chunks],
        )
        self._count = min(self._count + 1, basis.shape[1])

    def _deepen(self) -> None:
        if self._basis.shape[1] < MOST_SOLUTIONS:
            deeper = aligned_zeros(len(self._basis), MOST_SOLUTIONS)
            deeper[:, :LANES] = self._basis
            self._basis = deeper

    def _sum_over_chunks(self, term: Callable[[tuple[int, int]], Array]) -> Array:
        return reduce(np.add, self._threads.map(term, self._chunks))
