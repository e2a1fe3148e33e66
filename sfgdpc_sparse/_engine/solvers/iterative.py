"""The iterative solver: conjugate gradients on the first route that works.

Each solve starts from the span of recent solutions. It then tries the preconditioners of each of
the `ROUTES` in turn, and each try goes on from where the last one stopped. If none converges, or
the matrix is singular, a direct solve takes over.
"""

import math

import numpy as np

from ..._base.memory import describe_bytes
from ..._base.threads import ThreadPool
from ..._base.types import Array
from ..sites.windows import Windows
from .capacitance import CapacitanceRoute
from .conjugate_gradients import Outcome, conjugate_gradients
from .factor import DirectSolver, lowest_eigenvalue, probe_vector
from .fft import FftRoute, SpectralPreconditioner, narrowest_layer, suits_fft
from .kept_factor import KeptFactorRoute
from .matrix import ScoreMatrix, product_seconds
from .minimum_norm import SINGULAR_BELOW, Operator
from .record import SolveOptions, SolveRecord
from .route import (
    LARGE_SYSTEM_SITES,
    TYPICAL_STEPS,
    FactorOptions,
    Preconditioner,
    Route,
    step_overhead,
)
from .warm_start import MOST_SOLUTIONS, RecentSolutions

ROUTES: tuple[type[Route], ...] = (CapacitanceRoute, FftRoute, KeptFactorRoute)
# The relative residual at which a solve ends.
TOLERANCE = 1e-11
# A matrix whose loading Gram matrix moves by more than this share is unrelated to the last.
_LARGE_CHANGE = 0.5
# The test for singularity asks for a residual of this share of what a null vector would leave.
_PROBE_MARGIN = 1e-4
# From this size a factorisation costs many steps, and a slightly older one serves almost as well.
_FEWEST_SITES_TO_KEEP = 10_000
_USES_OF_A_SHIFTED_FACTOR = 8


class IterativeSolver:
    """A solver for the successive matrices of one fit, each with `n_rhs` right-hand sides.

    It takes its `working_memory`, and up to `factor_budget` bytes for a Cholesky factor.
    """

    def __init__(
        self, windows: Windows, n_rhs: int, threads: ThreadPool, factor_budget: float
    ) -> None:
        self._threads = threads
        self._factors = FactorOptions(windows, factor_budget)
        if not suits_fft(windows):
            # A budget that was scaled from another subgrid's may fall short, and without the FFT
            # there is no way to solve but with a factor.
            self._factors.budget = max(factor_budget, self._factors.cost.memory)
        self._routes = [route(windows, n_rhs, threads, self._factors) for route in ROUTES]
        self._recent = [RecentSolutions(windows, threads) for _ in range(n_rhs)]
        self._last_gram: Array | None = None  # scaled to norm 1
        self._probe_response: Array | None = None  # where the next test for singularity starts
        self._direct: DirectSolver | None = None
        self._shifted_inverse: Operator | None = None
        self._shifted_uses_left = 0

    @staticmethod
    def working_memory(windows: Windows, n_rhs: int) -> float:
        """Return the bytes for the vectors, and for the FFT where it suits the grid."""
        # Each right-hand side has its recent solutions and three more vectors; 13 serve them all.
        n_vectors = (MOST_SOLUTIONS + 3) * n_rhs + 13
        vector_bytes = 8 * n_vectors * windows.n_sites
        if not suits_fft(windows):
            return vector_bytes
        return vector_bytes + SpectralPreconditioner.cost(windows, narrowest_layer(windows)).memory

    @staticmethod
    def least_factor_memory(windows: Windows, factor_budget: float) -> float:
        """Return the bytes of the factor that this budget selects, or 0 if the FFT needs none."""
        if suits_fft(windows):
            return 0
        return FactorOptions(windows, factor_budget).cost.memory

    @staticmethod
    def least_seconds(windows: Windows, n_rhs: int, *, long_steps: bool) -> float:
        """Return the modelled seconds of a typical update, once a fit has settled."""
        cost = FactorOptions(windows, math.inf).estimate
        # A warm start has some overhead, and costs about four products.
        warm_starts = n_rhs * (3e-4 + 4 * product_seconds(windows))
        steps = n_rhs * TYPICAL_STEPS * (cost.solve + step_overhead(windows))
        if long_steps:  # every other update needs a fresh factor
            return warm_starts + (steps + cost.factor / 2)
        # Good starts save half the steps, and a factor lasts so long that it does not count.
        return warm_starts + steps / 2

    def solve(
        self, matrix: ScoreMatrix, rhs: Array, options: SolveOptions, record: SolveRecord
    ) -> Array:
        """Return A⁺b for each row b of `rhs`, and note the work in `record`."""
        # The routes need the memory of any direct factor.
        self._direct = None
        self._shifted_inverse = None

        related = self._compare_with_last(matrix.loading_gram)
        if not related:
            self._forget_solutions()
        solutions = np.zeros_like(rhs)
        for recent, row, solution in zip(self._recent, rhs, solutions, strict=True):
            recent.add_best_start(matrix, row, solution)

        # Conjugate gradients cannot see a null space, so without a ridge only a small step of a
        # fit is trusted to stay regular.
        has_ridge = matrix.diagonal_shift > SINGULAR_BELOW * matrix.norm
        trusted = has_ridge or (options.follows and related)
        energy_tol = options.energy_tol if rhs.shape[1] >= LARGE_SYSTEM_SITES else 0.0

        for route in self._routes:
            for preconditioner in route.preconditioners(matrix, related, record):
                needs_test = not (trusted or preconditioner.proves_regular)
                if needs_test and not self._is_regular(matrix, preconditioner, record):
                    continue
                outcome = self._iterate(
                    matrix, rhs, solutions, preconditioner, record, energy_tol=energy_tol
                )
                route.observe(outcome.steps, outcome.converged)
                if outcome.converged:
                    record.note(route.name, outcome.residual)
                    for recent, solution in zip(self._recent, solutions, strict=True):
                        recent.add(solution, deep=preconditioner.costly)
                    return solutions
        return self._direct_solver().solve(matrix, rhs, options, record)

    def shifted_inverse(self, matrix: ScoreMatrix, record: SolveRecord) -> Operator:
        """Return a function that applies (A + δI)⁻¹ to rows, for a δ as small as can be.

        On a large grid, a run of these calls shares one factor for several matrices in turn.
        """
        if self._shifted_inverse is None or not self._shifted_uses_left:
            self._shifted_inverse = self._direct_solver().shifted_inverse(matrix, record)
            large = matrix.windows.n_sites >= _FEWEST_SITES_TO_KEEP
            self._shifted_uses_left = _USES_OF_A_SHIFTED_FACTOR if large else 1
        self._shifted_uses_left -= 1
        return self._shifted_inverse

    def _compare_with_last(self, loading_gram: Array) -> bool:
        """Remember this loading Gram matrix, and return whether it is close to the last one."""
        last = self._last_gram
        self._last_gram = loading_gram / np.linalg.norm(loading_gram)
        return last is not None and bool(np.linalg.norm(self._last_gram - last) < _LARGE_CHANGE)

    def _forget_solutions(self) -> None:
        self._probe_response = None
        for recent in self._recent:
            recent.clear()

    def _iterate(
        self,
        matrix: ScoreMatrix,
        rhs: Array,
        solutions: Array,
        preconditioner: Preconditioner,
        record: SolveRecord,
        *,
        residual_tol: float = TOLERANCE,
        energy_tol: float = 0.0,
    ) -> Outcome:
        """Improve each row of `solutions` in place. Return the first failure, or else the worst."""

        def multiply(vector: Array, out: Array) -> Array:
            return matrix.multiply(vector, self._threads, out)

        most_steps = 0
        worst_residual = 0.0
        for row, solution in zip(rhs, solutions, strict=True):
            if preconditioner.proves_regular:
                # A route that failed may have left a start too large to solve a regular system.
                least_image_norm = np.linalg.norm(solution) * SINGULAR_BELOW * matrix.norm
                if not least_image_norm < np.linalg.norm(row):
                    solution[:] = 0
            outcome = conjugate_gradients(
                multiply,
                matrix.norm,
                preconditioner,
                row,
                solution,
                residual_tol=residual_tol,
                energy_tol=energy_tol,
            )
            record.cg_steps += outcome.steps
            if not outcome.converged:
                return outcome
            most_steps = max(most_steps, outcome.steps)
            worst_residual = max(worst_residual, outcome.residual)
        return Outcome(most_steps, worst_residual, converged=True)

    def _is_regular(
        self, matrix: ScoreMatrix, preconditioner: Preconditioner, record: SolveRecord
    ) -> bool:
        """Return whether a solve with a random right-hand side shows the matrix to be regular.

        Such a vector has about 1/√N of its norm in any null vector, and no solve of a singular
        system can bring the residual below that.
        """
        probe = probe_vector(matrix.windows.n_sites)
        response = np.zeros_like(probe) if self._probe_response is None else self._probe_response
        tolerance = _PROBE_MARGIN / math.sqrt(len(probe))
        outcome = self._iterate(
            matrix, probe[None], response[None], preconditioner, record, residual_tol=tolerance
        )
        threshold = SINGULAR_BELOW * matrix.norm
        regular = outcome.converged and lowest_eigenvalue(probe, response) > threshold
        self._probe_response = response if regular else None
        return regular

    def _direct_solver(self) -> DirectSolver:
        """Return a solver with a factor in double precision, for which the routes make room."""
        if self._direct is not None:
            return self._direct
        self._last_gram = None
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
