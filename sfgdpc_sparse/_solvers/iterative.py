"""Conjugate gradients on the cheapest route that works: FFT, kept factor, direct solve."""

import math

import numpy as np

from .._neighbourhood import Neighbourhood
from .._runtime.memory import describe_bytes
from .._runtime.team import Team
from .._types import Array
from .conjugate_gradients import Outcome, Preconditioner, System, conjugate_gradients
from .direct import DirectSolver
from .factor import SINGULAR_BELOW, Factor, factorise_if_regular, lowest_eigenvalue, probe_vector
from .kept_factor import FactorOptions
from .product import Product, product_seconds
from .record import SolveRecord
from .routing import TYPICAL_STEPS, RefreshRule, SwitchRule
from .spectral import SpectralPreconditioner, rim_flags
from .stencils import Stencils
from .warm_start import MOST_SOLUTIONS, RecentSolutions

TOLERANCE = 1e-11
# On smaller grids, or mostly rim, a kept factor of the whole system is the cheaper route.
FEWEST_FFT_SITES, _LARGEST_RIM_SHARE = 4096, 0.4
# A fresh factor needs two or three steps. The FFT gets its many only when no factor fits.
_FRESH_STEPS, _LAST_RESORT_STEPS = 25, 20_000
# Loadings that move by more than this share are treated as unrelated to the last.
_LARGE_CHANGE = 0.5


def _step_overhead(neighbourhood: Neighbourhood) -> float:
    return product_seconds(neighbourhood) + 2e-5 + 4e-9 * neighbourhood.n_sites


def _suits_fft(neighbourhood: Neighbourhood) -> bool:
    if neighbourhood.radius == 0 or neighbourhood.n_sites < FEWEST_FFT_SITES:
        return False
    return float(neighbourhood.plan(rim_flags).mean()) < _LARGEST_RIM_SHARE


class IterativeSolver:
    """`budget` is the memory that a factor of the whole system may take."""

    def __init__(
        self, neighbourhood: Neighbourhood, team: Team, record: SolveRecord, budget: float
    ) -> None:
        self._neighbourhood, self._team, self._record = neighbourhood, team, record
        self._product, self._overhead = neighbourhood.plan(Product), _step_overhead(neighbourhood)
        self._options = FactorOptions(neighbourhood, budget)
        self._recent = RecentSolutions(neighbourhood, team)
        self._gram: Array | None = None
        self._response: Array | None = None
        self._factor: Factor | None = None
        self._refresh = RefreshRule(self._options.estimate, self._overhead)
        self._spectral: SpectralPreconditioner | None = None
        if _suits_fft(neighbourhood):
            self._spectral = SpectralPreconditioner(neighbourhood, team)
            cost = SpectralPreconditioner.cost(neighbourhood)
            self._switch = SwitchRule(cost, self._options.estimate, self._overhead)

    @staticmethod
    def least_memory(neighbourhood: Neighbourhood) -> tuple[float, float]:
        """Bytes for the vectors and the FFT, and for a factor if it cannot do without one."""
        vectors = 8 * (MOST_SOLUTIONS + 16) * neighbourhood.n_sites
        if _suits_fft(neighbourhood):
            return vectors + SpectralPreconditioner.cost(neighbourhood).memory, 0
        return vectors, FactorOptions(neighbourhood, 0).cost.memory

    @staticmethod
    def least_seconds(neighbourhood: Neighbourhood, long_steps: bool) -> float:
        """What a typical update costs once a fit has settled."""
        factor = FactorOptions(neighbourhood, math.inf).estimate
        start = 3e-4 + 4 * product_seconds(neighbourhood)
        steps = TYPICAL_STEPS * (factor.solve + _step_overhead(neighbourhood))
        return start + (steps + factor.factor / 2 if long_steps else steps / 2)

    def solve(self, stencils: Stencils, rhs: Array, follows: bool) -> Array:
        system = System(
            lambda vector, out: self._product(stencils, vector, self._team, out), stencils.norm, rhs
        )
        related = self._is_related(stencils.gram)
        if not related:
            self._recent.clear()
            self._response = None
        solution = self._recent.start(stencils, rhs)
        # Conjugate gradients cannot see a null space, so only a small step of a fit is trusted
        # to stay regular.
        trusted = follows and related
        if not (
            self._by_fft(stencils, system, solution, trusted)
            or (related and self._by_kept_factor(system, solution, trusted))
            or self._by_fresh_factor(stencils, system, solution)
        ):
            return self._directly(stencils, rhs)
        self._recent.add(solution)
        return solution

    def _is_related(self, gram: Array) -> bool:
        last, self._gram = self._gram, gram / np.linalg.norm(gram)
        return last is not None and bool(np.linalg.norm(self._gram - last) < _LARGE_CHANGE)

    def _by_fft(self, stencils: Stencils, system: System, solution: Array, trusted: bool) -> bool:
        spectral = self._spectral
        if spectral is None:
            return False
        if not (self._switch.due and self._options.fits) and spectral.prepare(stencils):
            for limit in (self._switch.step_limit, _LAST_RESORT_STEPS):
                if trusted or self._is_regular(system, spectral, limit):
                    outcome = self._iterate("fft", system, spectral, solution, limit)
                    if outcome.converged:
                        self._switch.observe(outcome.steps)
                        if outcome.steps > 2 * TYPICAL_STEPS:
                            self._recent.deepen()
                        return True
                if self._options.fits:
                    break
        self._spectral = None
        return False

    def _by_kept_factor(self, system: System, solution: Array, trusted: bool) -> bool:
        factor, limit = self._factor, self._refresh.step_limit
        if factor is None or self._refresh.due:
            return False
        if not (trusted or self._is_regular(system, factor, limit)):
            return False
        outcome = self._iterate("kept-factor", system, factor, solution, limit)
        self._refresh.observe(outcome.steps)
        return outcome.converged

    def _by_fresh_factor(self, stencils: Stencils, system: System, solution: Array) -> bool:
        if self._factor is None:
            self._factor = self._options.build(self._team, np.float32)
            self._refresh = RefreshRule(self._options.cost, self._overhead)
            self._recent.deepen()
        if self._factor is None:
            return False
        self._record.factorisations += 1
        self._record.factor_entries = self._factor.entries
        self._refresh.refreshed()
        if not factorise_if_regular(self._factor, stencils, len(solution)):
            return False
        # A route that failed may have left a start that is worse than none.
        if not np.linalg.norm(solution) * SINGULAR_BELOW * system.norm < np.linalg.norm(system.rhs):
            solution[:] = 0
        outcome = self._iterate("kept-factor", system, self._factor, solution, _FRESH_STEPS)
        self._refresh.observe(outcome.steps)
        return outcome.converged

    def _directly(self, stencils: Stencils, rhs: Array) -> Array:
        self._factor = self._gram = None
        factor = self._options.build(self._team, np.float64)
        if factor is None:
            raise MemoryError(
                "conjugate gradients stalled on a singular or ill-conditioned score system, and a "
                f"direct solve needs over {describe_bytes(self._options.cost.memory)} of memory, "
                "which is not available. Use a smaller radius, a coarser grid or a smaller region."
            )
        direct = DirectSolver(self._neighbourhood, factor, self._team, self._record)
        return direct.solve(stencils, rhs, follows=False)

    def _iterate(
        self, route: str, system: System, preconditioner: Preconditioner, start: Array, limit: int
    ) -> Outcome:
        outcome = self._run(system, preconditioner, start, TOLERANCE, limit)
        if outcome.converged:
            self._record.note(route, outcome.residual)
        return outcome

    def _is_regular(self, system: System, preconditioner: Preconditioner, limit: int) -> bool:
        """A random right side has about 1/√N of its norm in any null vector, and no solve of a
        singular system can bring the residual below that."""
        probe = probe_vector(len(system.rhs))
        response = np.zeros_like(probe) if self._response is None else self._response
        probing = System(system.multiply, system.norm, probe)
        outcome = self._run(probing, preconditioner, response, 1e-4 / math.sqrt(len(probe)), limit)
        regular = (
            outcome.converged and lowest_eigenvalue(probe, response) > SINGULAR_BELOW * system.norm
        )
        self._response = response if regular else None
        return regular

    def _run(
        self,
        system: System,
        preconditioner: Preconditioner,
        start: Array,
        tolerance: float,
        limit: int,
    ) -> Outcome:
        if isinstance(preconditioner, SpectralPreconditioner):
            preconditioner.settle_rim(system.rhs, start)
        outcome = conjugate_gradients(system, preconditioner, start, tolerance, limit)
        self._record.cg_steps += outcome.steps
        return outcome
