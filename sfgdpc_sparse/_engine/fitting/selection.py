"""Fit one component at every candidate radius, and keep the best (section 2.5 of the paper).

`RadiusSearch.select` is the way in. It gives each radius a `_CandidateFit`, which descends from the
starts and then judges its result by the criterion. Where memory allows, the radii run side by side
on threads.

An accelerated fit of many subgrids does most of its updates on a sample of them. Each radius is
then judged after one update of the whole field, and only the winner goes on until it converges.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from ..._base import memory
from ..._base.floats import EPSILON
from ..._base.threads import ThreadPool, blas_threads
from ..._base.types import Array
from ..model.blocks import Block, Blocks
from ..model.components import Candidate
from ..model.objective import Iterate, Objective
from ..model.scale import total_squares
from ..model.scores import Scores
from ..solvers.choice import SolverPlan
from ..solvers.record import SolveRecord
from .acceleration import accelerate, accelerate_sample, carry_over, finish
from .alternation import Loop, alternate, best_fit, starting_scores
from .monitor import Monitor, Progress
from .sampling import sample_of, sampled_subgrids
from .settings import Settings
from .state import Attempt, Descent

# Up to this size a kernel is too short to share out, so each radius runs on one thread.
_SMALL_GRID_SITES = 40_000
# The bytes of a sparse factor, for each site and squared radius.
_FACTOR_BYTES = 700
# On a large grid, radii that run side by side may plan on this share of the memory.
_SIDE_BY_SIDE_MEMORY_SHARE = 0.7


def information_criterion(
    name: str, mse: float, n_sites: int, m: int, n_slots: int, unit: float
) -> float:
    """Return "bic", "aic" or "bng" in the input's units, for the `mse` of data divided by `unit`.

    With the MSE σ², q slots, and d = min(N, m)::

        BIC = Nm·log σ² + m(q + 1)·log Nm
        AIC = Nm·log σ² + m(q + 1)·2
        BNG = d·log(mσ²) + q·log d
    """
    log_mse = math.log(max(mse, EPSILON)) + 2 * math.log(unit)
    if name == "bng":
        shorter = min(n_sites, m)
        return shorter * (math.log(m) + log_mse) + n_slots * math.log(shorter)
    per_parameter = math.log(n_sites * m) if name == "bic" else 2
    return n_sites * m * log_mse + m * (n_slots + 1) * per_parameter


class _Problem(NamedTuple):
    """An objective at one radius, and the scores from which descents on it start."""

    objective: Objective
    starts: Sequence[Scores]


def _confirm_minimum(objective: Objective, descent: Descent) -> Descent:
    """Make one update of a start that is already the minimum, and declare it converged."""
    return replace(alternate(objective, descent), gain=0.0)


@dataclass(frozen=True)
class _CandidateFit:
    """The fit of one component at one radius. It writes its results into the loop's attempt.

    Attributes
    ----------
    loop : Loop
        The loop of this radius's attempt.
    field : _Problem
        The problem on the whole field.
    sample : _Problem or None
        The problem on a sample of its subgrids, if one is used.
    settings : Settings
        The fit's settings.
    unit : float
        One unit of the working matrix, in the units in which candidates report.
    """

    loop: Loop
    field: _Problem
    sample: _Problem | None
    settings: Settings
    unit: float

    def run(self, start_is_minimum: bool) -> None:
        """Descend from the starts, and give the attempt its candidate."""
        objective, starts = self.field
        max_iter = self.settings.max_iter
        if start_is_minimum:
            self._judge(self.loop.best_of(objective, _confirm_minimum, starts[:1], max_iter))
        elif self.sample is not None:
            self._run_on_sample(self.sample)
        else:
            step = accelerate if self.settings.accelerate else alternate
            self._judge(self.loop.best_of(objective, step, starts, max_iter))

    def _run_on_sample(self, sample: _Problem) -> None:
        """Fit the sample, and judge provisionally after one update of the whole field."""
        objective, starts = self.field
        sampled = self.loop.best_of(
            sample.objective, accelerate_sample, sample.starts, self.settings.max_iter
        )
        descent = Descent.starting_at(objective.fit_loadings(starts[0]))
        if sampled.n_updates:
            descent = carry_over(objective, sampled, descent)
        self._judge(descent, provisional=True)
        if descent.n_updates:
            self.loop.report(objective, descent)

    def complete(self) -> Iterate:
        """Return the fit of the radius that won. A provisional one is first taken to its end."""
        descent = self.loop.attempt.running or self.loop.attempt.finished
        if self.loop.attempt.provisional and descent is not None:
            max_iter = self.settings.max_iter
            self._judge(self.loop.descend(self.field.objective, finish, descent, max_iter))
        assert self.loop.attempt.finished is not None
        return self._best_fit(self.loop.attempt.finished)

    def _best_fit(self, descent: Descent) -> Iterate:
        """Return a descent's result with standardised scores, solved again if not at hand."""
        objective, starts = self.field
        if descent.at_start:
            return descent.best or objective.fit_loadings(starts[0])
        return best_fit(objective, descent)

    def _criterion(self, fit: Iterate) -> tuple[float, float]:
        """Return the criterion in the input's units, and the rank by which radii are compared."""
        objective = self.field.objective
        if self.settings.criterion == "loo":
            # It is ranked in working units, where it cannot overflow or vanish.
            rank = objective.leave_one_out(fit)
            return rank * self.unit * self.unit, rank
        value = information_criterion(
            self.settings.criterion,
            fit.mse,
            n_sites=objective.blocks.n_sites,
            m=objective.blocks.m,
            n_slots=objective.plans[0].n_slots,
            unit=self.unit,
        )
        return value, value

    def _judge(self, descent: Descent, provisional: bool = False) -> None:
        """End the attempt with this descent as its result, and work out its candidate and rank."""
        objective = self.field.objective
        (plan,) = objective.plans
        if descent.at_start and descent.n_updates:
            # No update gained, so a plain one from the start stands in as the result.
            descent = replace(descent, origin=descent.coefficients, best=None)
        record = SolveRecord.total([self.loop.attempt.record, *objective.take_records()])
        fit = self._best_fit(descent)
        objective.take_records()  # only a resumed fit solves again, and it must report the same
        criterion, rank = self._criterion(fit)
        history = tuple(mse * self.unit * self.unit for mse in (*descent.mses[:-1], fit.mse))
        candidate = Candidate(
            radius=plan.radius,
            criterion=criterion,
            mse=history[-1],
            n_iter=descent.n_updates,
            converged=descent.converged(self.settings.tol),
            solver=plan.name,
            route="+".join(record.routes) or "none",
            residual=float(record.worst_residual),
            cg_steps=record.cg_steps,
            factorisations=record.factorisations,
            factor_entries=record.factor_entries,
            history=history,
        )
        attempt = Attempt(
            n_finished=self.loop.attempt.n_finished,
            finished=replace(descent, best=fit),
            record=record,
            candidate=candidate,
            rank=rank,
            provisional=provisional,
        )
        self.loop.replace_attempt(attempt)


def _plan_for_block(block: Block, radius: int, settings: Settings) -> SolverPlan:
    """Choose a block's solver, within the memory that is left beside all the fit's scores."""
    count = 1 if settings.share else settings.n_components or 1
    n_maps = len(settings.radii) + settings.n_starts + 2 * count
    reserved = 8 * n_maps * len(block.data)
    job = f"holding the scores for n_components={count} and n_starts={settings.n_starts}"
    memory.require(reserved, job, "fewer of them")
    return SolverPlan.choose(
        block.subgrids, radius, settings.ridge, settings.solver, reserved, settings.accelerate
    )


def _plans_by_radius(blocks: Blocks, settings: Settings) -> dict[int, SolverPlan]:
    """Return each radius's solver plan, which is that of the block that needs the most memory.

    The largest radius comes first: it is the slowest, and the first not to fit.
    """
    plans = {}
    for radius in reversed(settings.radii):
        by_block = blocks.collect(_plan_for_block, radius, settings)
        plans[radius] = max(by_block, key=lambda plan: plan.memory)
    return plans


@dataclass(frozen=True, eq=False)
class _WorkingMatrix:
    """The working matrix Z as it stands, or a sample of it, with what all radii share.

    Attributes
    ----------
    blocks : Blocks
        The matrix.
    plans : dict
        The solver plan for each radius.
    squares : float
        The weighted ‖Z‖².
    starts : sequence of Scores
        The scores from which descents start, once `with_starts` has set them.
    """

    blocks: Blocks
    plans: dict[int, SolverPlan]
    squares: float
    starts: Sequence[Scores] = ()

    def with_starts(self, given: Array | None, directions: Array, n_principal: int = 1) -> Self:
        return replace(self, starts=starting_scores(self.blocks, given, directions, n_principal))

    def objective(self, radii: Sequence[int], threads: ThreadPool) -> Objective:
        """Return the loss of one component for each of the `radii`, all fitted together."""
        plans = tuple(self.plans[radius] for radius in radii)
        return Objective(self.blocks, self.squares, plans, threads)

    def problem(self, radius: int, threads: ThreadPool) -> _Problem:
        return _Problem(self.objective([radius], threads), self.starts)


class RadiusSearch:
    """Fits the next component to the working matrix, at the best of the candidate radii.

    It plans every radius's solver when it is made, so that a job that is too large is refused
    before any work.

    Attributes
    ----------
    blocks : Blocks
        The working matrix, from which the caller subtracts each component.
    plans : dict
        The solver plan for each radius, the largest first.
    """

    def __init__(
        self, blocks: Blocks, settings: Settings, unit: float, threads: ThreadPool
    ) -> None:
        self.blocks = blocks
        self.plans = _plans_by_radius(blocks, settings)
        self._settings = settings
        self._unit = unit
        self._threads = threads
        self._sampled = sampled_subgrids(blocks) if settings.accelerate else {}
        self._small_grid = blocks.n_sites <= _SMALL_GRID_SITES
        self._side_by_side = self._can_run_side_by_side()

    def select(
        self,
        number: int,
        given: Array | None,
        directions: Array,
        nmse_before: float,
        monitor: Monitor,
    ) -> tuple[Iterate, Attempt]:
        """Fit a component at every radius, and return the best fit and its attempt.

        `number` counts the component from 0, and its attempts are in the monitor's state. `given`
        and `directions` are as for `starting_scores`. `nmse_before` is what the earlier components
        left, and serves only to report progress.
        """
        settings = self._settings
        attempts = monitor.state.components[number]
        with blas_threads(1):
            field, sample = self._matrices_with_starts(given, directions)
        across_radii = self._threads if self._side_by_side else ThreadPool()

        def describe(objective: Objective, descent: Descent) -> Progress:
            across_radii.raise_if_abandoned()
            return self._progress(number, nmse_before, objective, descent)

        loops = {
            radius: Loop(attempts, index, settings.tol, monitor, describe)
            for index, radius in enumerate(settings.radii)
        }

        def fit_radius(radius: int) -> None:
            if loops[radius].attempt.candidate is not None:  # it ended before a checkpoint
                return
            with self._candidate_fit(radius, loops[radius], field, sample) as candidate:
                # At radius 0, the first principal component is the minimum.
                candidate.run(start_is_minimum=radius == 0 and given is None)

        across_radii.map(fit_radius, self.plans)

        # A tie goes to the smallest radius.
        chosen = min(settings.radii, key=lambda radius: loops[radius].attempt.rank)
        winner = loops[chosen]
        for loop in loops.values():
            if loop is not winner:
                loop.replace_attempt(loop.attempt.without_best_fit())
        with self._candidate_fit(chosen, winner, field, sample) as candidate:
            fit = candidate.complete()
        winner.replace_attempt(winner.attempt.without_best_fit())
        return fit, winner.attempt

    def joint_objectives(self, radii: Sequence[int]) -> tuple[Objective, Objective | None]:
        """Return the joint loss of components of these `radii`: on the field, and on any sample."""
        field, sample = self._matrices()
        on_field = field.objective(radii, self._threads)
        on_sample = None if sample is None else sample.objective(radii, self._threads)
        return on_field, on_sample

    def _matrices(self) -> tuple[_WorkingMatrix, _WorkingMatrix | None]:
        """Return the working matrix as it stands, and its sample if one is used."""
        field = _WorkingMatrix(self.blocks, self.plans, total_squares(self.blocks))
        if not self._sampled:
            return field, None
        sample = sample_of(self.blocks, self._sampled)
        plans = _plans_by_radius(sample, self._settings)
        return field, _WorkingMatrix(sample, plans, total_squares(sample))

    def _matrices_with_starts(
        self, given: Array | None, directions: Array
    ) -> tuple[_WorkingMatrix, _WorkingMatrix | None]:
        """Return `_matrices` with their starts. If there is a sample, the random ones go to it."""
        field, sample = self._matrices()
        if sample is None:
            return field.with_starts(given, directions), None
        field = field.with_starts(given, directions[:0])
        # A start is cheap on a sample, where one alone often ends in a poor local minimum.
        return field, sample.with_starts(given, directions, n_principal=2)

    @contextmanager
    def _candidate_fit(
        self, radius: int, loop: Loop, field: _WorkingMatrix, sample: _WorkingMatrix | None
    ) -> Iterator[_CandidateFit]:
        """Set up the fit at one radius, with its threads and its limit on those of BLAS."""
        with (
            self._threads_for_one_radius() as threads,
            blas_threads(self.plans[radius].blas_threads(threads.size)),
        ):
            yield _CandidateFit(
                loop=loop,
                field=field.problem(radius, threads),
                sample=None if sample is None else sample.problem(radius, threads),
                settings=self._settings,
                unit=self._unit,
            )

    def _progress(
        self, number: int, nmse_before: float, objective: Objective, descent: Descent
    ) -> Progress:
        squares = objective.total_squares
        nmse = nmse_before * descent.mses[-1] * objective.size / squares if squares else 0.0
        return Progress(
            component=number + 1,
            radius=objective.plans[0].radius,
            update=descent.n_updates,
            nmse=nmse,
            gain=descent.gain,
            tol=self._settings.tol,
            on_sample=objective.blocks is not self.blocks,
        )

    def _can_run_side_by_side(self) -> bool:
        """Return whether it pays to fit several radii at once, and the memory suffices."""
        radii = self._settings.radii
        plans = list(self.plans.values())
        if sum(radius > 0 for radius in radii) < 2:
            return False
        if any(plan.name == "cholmod" for plan in plans):  # it holds the GIL
            return False
        budget = plans[0].budget
        factor_bytes = 0
        if not self._small_grid:
            budget *= _SIDE_BY_SIDE_MEMORY_SHARE
            # The solver may come to keep a factor, which its plan's least memory leaves out.
            factor_bytes = _FACTOR_BYTES * self.blocks.n_sites * radii[-1] ** 2
        largest_plans = plans[: self._threads.size]
        return sum(plan.memory + factor_bytes for plan in largest_plans) <= budget

    def _threads_for_one_radius(self) -> AbstractContextManager[ThreadPool]:
        """Return the thread pool within which one radius is fitted.

        Side by side on a large grid, each radius has a full pool. The slowest then has every core
        once the others are done, and they fill its idle moments until then.
        """
        if not self._side_by_side:
            return nullcontext(self._threads)
        return closing(ThreadPool(1 if self._small_grid else self._threads.size))
