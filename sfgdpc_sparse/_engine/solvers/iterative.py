"""Conjugate gradients on the first route that works, and a direct solve if none does."""

import math
from typing import Any

import numpy as np

from ..._base.memory import describe_bytes
from ..._base.threads import ThreadPool
from ..._base.types import Array
from ..sites.windows import Windows
from .capacitance import SeamRoute
from .conjugate_gradients import conjugate_gradients
from .factor import DirectSolver, lowest_eigenvalue, probe_vector
from .fft import FftRoute, SpectralPreconditioner, first_rim, suits_fft
from .kept_factor import KeptFactorRoute
from .matrix import ScoreMatrix, product_seconds
from .minimum_norm import SINGULAR_BELOW, Operator
from .record import SolveOptions, SolveRecord
from .route import FEWEST_SLACK_SITES, TYPICAL_STEPS, FactorOptions, Preconditioner, step_overhead
from .warm_start import MOST_SOLUTIONS, RecentSolutions

ROUTES: tuple[Any, ...] = (SeamRoute, FftRoute, KeptFactorRoute)
TOLERANCE = 1e-11
# A matrix that moves by more than this share is treated as unrelated to the last.
_LARGE_CHANGE = 0.5
# From this size a factorisation costs many steps, and a slightly older one serves almost as well.
_FEWEST_SITES_TO_KEEP = 10_000
_USES_OF_A_SHIFTED_FACTOR = 8


class IterativeSolver:
    """For `count` right-hand sides. It may take `spare` bytes beyond its least memory."""

    def __init__(self, windows: Windows, count: int, threads: ThreadPool, spare: float) -> None:
        self._threads = threads
        self._factors = FactorOptions(windows, spare + self.least_memory(windows, count, spare)[1])
        self._routes = [route(windows, count, threads, self._factors) for route in ROUTES]
        self._recent = [RecentSolutions(windows, threads) for _ in range(count)]
        self._loading_gram: Array | None = None
        self._response: Array | None = None
        self._direct: DirectSolver | None = None
        self._shifted: list[Operator] = []  # the last `shifted_inverse`, once for each use to come

    @staticmethod
    def least_memory(windows: Windows, count: int, room: float) -> tuple[float, float]:
        """Bytes for the vectors and the FFT, and for a factor if it cannot do without one. That is
        the factor which it would take with so much `room` for all."""
        vectors = 8 * ((MOST_SOLUTIONS + 3) * count + 13) * windows.n_sites
        if suits_fft(windows):
            return vectors + SpectralPreconditioner.cost(windows, first_rim(windows)).memory, 0
        return vectors, FactorOptions(windows, room - vectors).cost.memory

    @staticmethod
    def least_seconds(windows: Windows, count: int, long_steps: bool) -> float:
        """What a typical update costs once a fit has settled."""
        factor = FactorOptions(windows, math.inf).estimate
        start = count * (3e-4 + 4 * product_seconds(windows))
        steps = count * TYPICAL_STEPS * (factor.solve + step_overhead(windows))
        return start + (steps + factor.factor / 2 if long_steps else steps / 2)

    def solve(
        self, matrix: ScoreMatrix, rhs: Array, request: SolveOptions, record: SolveRecord
    ) -> Array:
        self._direct = None  # the routes need its memory
        self._shifted = []
        related = self._is_related(matrix.loading_gram)
        if not related:
            self._response = None
            for recent in self._recent:
                recent.clear()
        solutions, lifted = np.zeros_like(rhs), matrix.diagonal_shift > SINGULAR_BELOW * matrix.norm
        for recent, one, solution in zip(self._recent, rhs, solutions, strict=True):
            recent.start(matrix, one, solution)
        energy_tol = request.energy_tol if rhs.shape[1] >= FEWEST_SLACK_SITES else 0.0
        for route in self._routes:
            for preconditioner in route.preconditioners(matrix, related, record):
                # Conjugate gradients cannot see a null space, so without a ridge only a small
                # step of a fit is trusted to stay regular.
                trusted = preconditioner.fresh or (request.follows and related) or lifted
                if not (trusted or self._is_regular(matrix, preconditioner, record)):
                    continue
                steps, residual, converged = self._iterate(
                    matrix, rhs, solutions, preconditioner, (TOLERANCE, energy_tol), record
                )
                route.observe(steps, converged)
                if converged:
                    record.note(route.name, residual)
                    for recent, solution in zip(self._recent, solutions, strict=True):
                        recent.add(solution, deep=preconditioner.costly)
                    return solutions
        return self._direct_solver().solve(matrix, rhs, request, record)

    def shifted_inverse(self, matrix: ScoreMatrix, record: SolveRecord) -> Operator:
        """Return a function that applies (A + δI)⁻¹ to rows, for a δ as small as can be.

        On a large grid, a run of these calls shares one factor for several matrices in turn.
        """
        if not self._shifted:
            large = matrix.windows.n_sites >= _FEWEST_SITES_TO_KEEP
            inverse = self._direct_solver().shifted_inverse(matrix, record)
            self._shifted = [inverse] * (_USES_OF_A_SHIFTED_FACTOR if large else 1)
        return self._shifted.pop()

    def _is_related(self, loading_gram: Array) -> bool:
        last, self._loading_gram = self._loading_gram, loading_gram / np.linalg.norm(loading_gram)
        return last is not None and bool(np.linalg.norm(self._loading_gram - last) < _LARGE_CHANGE)

    def _iterate(
        self,
        matrix: ScoreMatrix,
        rhs: Array,
        solutions: Array,
        preconditioner: Preconditioner,
        goal: tuple[float, float],
        record: SolveRecord,
    ) -> tuple[int, float, bool]:
        """Improve each solution in place. The outcome is the worst."""

        def multiply(vector: Array, out: Array) -> Array:
            return matrix.multiply(vector, self._threads, out)

        steps, residual = 0, 0.0
        for one, solution in zip(rhs, solutions, strict=True):
            # A route that failed may have left a start that is worse than none.
            if preconditioner.fresh and not (
                np.linalg.norm(solution) * SINGULAR_BELOW * matrix.norm < np.linalg.norm(one)
            ):
                solution[:] = 0
            taken, left, converged = conjugate_gradients(
                multiply, matrix.norm, preconditioner, one, solution, goal
            )
            record.cg_steps += taken
            if not converged:
                return taken, left, False
            steps, residual = max(steps, taken), max(residual, left)
        return steps, residual, True

    def _is_regular(
        self, matrix: ScoreMatrix, preconditioner: Preconditioner, record: SolveRecord
    ) -> bool:
        """A random right side has about 1/√N of its norm in any null vector, and no solve of a
        singular system can bring the residual below that."""
        probe = probe_vector(matrix.windows.n_sites)
        response = np.zeros_like(probe) if self._response is None else self._response
        tolerance = 1e-4 / math.sqrt(len(probe))
        *_, converged = self._iterate(
            matrix, probe[None], response[None], preconditioner, (tolerance, 0), record
        )
        regular = converged and lowest_eigenvalue(probe, response) > SINGULAR_BELOW * matrix.norm
        self._response = response if regular else None
        return regular

    def _direct_solver(self) -> DirectSolver:
        """Return a solver with a factor in double precision, for which the routes make room."""
        if self._direct is not None:
            return self._direct
        self._loading_gram = None
        for route in self._routes:
            route.release()
        factor = self._factors.build(self._threads, np.float64)
        if factor is None:
            raise MemoryError(
                "conjugate gradients stalled on a singular or ill-conditioned score system, and a "
                f"direct solve needs over {describe_bytes(self._factors.cost.memory)} of memory, "
                "which is not available. Use a smaller radius, a coarser grid or a smaller region."
            )
        self._direct = DirectSolver(factor, self._threads)
        return self._direct
