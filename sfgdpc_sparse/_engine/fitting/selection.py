"""Fit one component at one radius, and judge it by a criterion (section 2.5 of the paper).

Fit one component at every candidate radius and keep the best (section 2.5 of the paper).
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import replace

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
from .acceleration import accelerate, accelerate_sample, carried_over, finish
from .alternation import Loop, alternate, best_fit, starting_scores
from .monitor import Monitor, Progress
from .sampling import sample_of, sampled_subgrids
from .settings import Settings
from .state import Attempt, Descent


def penalised_fit(
    name: str, mse: float, shape: tuple[int, ...], n_slots: int, unit: float
) -> float:
    """BIC, AIC or BNG in the input's units, for an `mse` of data divided by `unit`."""
    n_sites, m = shape
    log_mse = math.log(max(mse, EPSILON)) + 2 * math.log(unit)
    if name == "bng":
        shorter = min(n_sites, m)
        return shorter * (math.log(m) + log_mse) + n_slots * math.log(shorter)
    price = math.log(n_sites * m) if name == "bic" else 2
    return n_sites * m * log_mse + m * (n_slots + 1) * price


# An objective, and the scores from which a descent on it may start.
Problem = tuple[Objective, list[Scores]]


def _confirm(objective: Objective, descent: Descent) -> Descent:
    """The one update of a start that is already the minimum."""
    return replace(alternate(objective, descent), gain=0.0)


def fit_candidate(
    loop: Loop,
    whole: Problem,
    sample: Problem | None,
    settings: Settings,
    unit: float,
    at_minimum: bool,
) -> None:
    """Give the attempt its candidate. After a sample, that is one update on the whole field.

    `unit` is that of the working matrix.
    """
    (objective, starts), limit = whole, settings.max_iter
    if provisional := sample is not None and not at_minimum:
        assert sample is not None
        sampled = loop.best_of(sample[0], accelerate_sample, sample[1], limit)
        descent = Descent.starting_at(objective.fit_loadings(starts[0]))
        if sampled.n_updates:
            descent = carried_over(objective, sampled, descent)
    else:
        step = _confirm if at_minimum else accelerate if settings.accelerate else alternate
        descent = loop.best_of(objective, step, starts[:1] if at_minimum else starts, limit)
    _judge(loop, whole, descent, settings, unit, provisional)
    if provisional and descent.n_updates:
        loop.monitor.updated(loop.describe(objective, descent))


def completed(loop: Loop, whole: Problem, settings: Settings, unit: float) -> Iterate:
    """The chosen candidate's fit. One that began on a sample is taken to its end."""
    descent = loop.attempt.running or loop.attempt.finished
    if loop.attempt.provisional and descent is not None:
        _judge(
            loop, whole, loop.descend(whole[0], finish, descent, settings.max_iter), settings, unit
        )
    assert loop.attempt.finished is not None
    return _best_fit(whole, loop.attempt.finished)


def _best_fit(whole: Problem, descent: Descent) -> Iterate:
    """Its result with standardised scores, solved again if they are not at hand."""
    objective, starts = whole
    if descent.at_start:
        return descent.best or objective.fit_loadings(starts[0])
    return best_fit(objective, descent)


def _judge(
    loop: Loop,
    whole: Problem,
    descent: Descent,
    settings: Settings,
    unit: float,
    provisional: bool = False,
) -> None:
    if descent.at_start and descent.n_updates:  # none gained: a plain one stands in
        descent = replace(descent, origin=descent.coefficients, best=None)
    objective, (plan,) = whole[0], whole[0].plans
    counts = SolveRecord.total([loop.attempt.record, *objective.take_records()])
    fit = _best_fit(whole, descent)
    objective.take_records()  # only a resumed fit solves again, and it must report the same
    if settings.criterion == "loo":  # ranked in working units, where it cannot overflow or vanish
        rank = objective.leave_one_out(fit)
        value = rank * unit * unit
    else:
        shape = objective.blocks.n_sites, objective.blocks.m
        rank = value = penalised_fit(settings.criterion, fit.mse, shape, plan.n_slots, unit)
    candidate = Candidate(
        radius=plan.radius,
        criterion=value,
        mse=fit.mse * unit * unit,
        n_iter=descent.n_updates,
        converged=descent.converged(settings.tol),
        solver=plan.name,
        route="+".join(counts.routes) or "none",
        residual=float(counts.worst_residual),
        cg_steps=counts.cg_steps,
        factorisations=counts.factorisations,
        factor_entries=counts.factor_entries,
        history=tuple(mse * unit * unit for mse in (*descent.mses[:-1], fit.mse)),
    )
    done = replace(descent, best=fit)
    loop.attempts[loop.place] = Attempt(
        loop.attempt.n_finished, done, None, counts, candidate, rank, provisional
    )


# Up to this size a kernel is too short to share out, so each radius runs on one thread.
_SMALL_GRID_SITES = 40_000
# For each site and squared radius; and the share of the memory that radii side by side may plan on.
_FACTOR_BYTES, _MOST_OVERLAPPED_MEMORY = 700, 0.7


def _plan(block: Block, radius: int, settings: Settings) -> SolverPlan:
    count = 1 if settings.share else settings.n_components or 1
    reserved = 8 * (len(settings.radii) + settings.n_starts + 2 * count) * len(block.data)
    job = f"holding the scores for n_components={count} and n_starts={settings.n_starts}"
    memory.require(reserved, job, "fewer of them")
    return SolverPlan.choose(
        block.subgrids, radius, settings.ridge, settings.solver, reserved, settings.accelerate
    )


def _plans(blocks: Blocks, settings: Settings) -> dict[int, SolverPlan]:
    """The largest radius comes first: it is the slowest, and the first not to fit."""
    return {
        radius: max(blocks.collect(_plan, radius, settings), key=lambda one: one.memory)
        for radius in reversed(settings.radii)
    }


class RadiusSearch:
    """Chooses every radius's solver at once, so that a job too large is refused before any work."""

    def __init__(
        self, blocks: Blocks, settings: Settings, unit: float, threads: ThreadPool
    ) -> None:
        self.blocks, self._settings, self._unit, self._threads = blocks, settings, unit, threads
        self.plans = _plans(blocks, settings)
        self._sampled = sampled_subgrids(blocks) if settings.accelerate else {}
        choices = list(self.plans.values())
        self._small = blocks.n_sites <= _SMALL_GRID_SITES
        # A large grid's solver may come to keep a factor, which its least memory leaves out.
        factors = 0 if self._small else _FACTOR_BYTES * blocks.n_sites * settings.radii[-1] ** 2
        needed = sum(choice.memory + factors for choice in choices[: threads.size])
        self._side_by_side = (
            sum(radius > 0 for radius in settings.radii) > 1
            and needed <= choices[0].budget * (1 if self._small else _MOST_OVERLAPPED_MEMORY)
            and all(choice.name != "cholmod" for choice in choices)  # it holds the GIL
        )

    def _threads_for_one_radius(self) -> AbstractContextManager[ThreadPool]:
        """On a large grid each radius has a whole team, so that the slowest has every core once
        the others are done, and they fill its idle moments until then."""
        if not self._side_by_side:
            return nullcontext(self._threads)
        return closing(ThreadPool(1 if self._small else self._threads.size))

    def _grounds(self) -> list[tuple[Blocks, dict[int, SolverPlan], float]]:
        """The working matrix as it now stands, and any sample, with their methods and ‖Z‖²."""
        grounds = [(self.blocks, self.plans, total_squares(self.blocks))]
        if self._sampled:
            part = sample_of(self.blocks, self._sampled)
            grounds.append((part, _plans(part, self._settings), total_squares(part)))
        return grounds

    def joint_objectives(self, radii: list[int]) -> list[Objective]:
        return [
            Objective(blocks, squares, tuple(plans[k] for k in radii), self._threads)
            for blocks, plans, squares in self._grounds()
        ]

    def select(
        self,
        given: Array | None,
        directions: Array,
        number: int,
        monitor: Monitor,
        nmse_before: float,
    ) -> tuple[Iterate, Attempt]:
        """Finish the attempts at the component with this index, and give the best."""
        settings, attempts = self._settings, monitor.state.components[number]
        with blas_threads(1):
            grounds = self._grounds()
            starts = [
                starting_scores(self.blocks, given, directions[:0] if grounds[1:] else directions)
            ]
            # A start is cheap on a sample, where one alone often ends in a poor local minimum.
            starts += [starting_scores(blocks, given, directions, 2) for blocks, *_ in grounds[1:]]
        across = self._threads if self._side_by_side else ThreadPool()

        def describe(objective: Objective, descent: Descent) -> Progress:
            across.raise_if_abandoned()
            squares, on_sample = objective.total_squares, objective.blocks is not self.blocks
            nmse = nmse_before * descent.mses[-1] * objective.size / squares if squares else 0.0
            position = number + 1, objective.plans[0].radius, descent.n_updates
            return Progress(*position, nmse, descent.gain, settings.tol, on_sample)

        @contextmanager
        def at(radius: int) -> Iterator[tuple[Loop, Problem, Problem | None]]:
            loop = Loop(attempts, settings.radii.index(radius), settings.tol, monitor, describe)
            with (
                self._threads_for_one_radius() as threads,
                blas_threads(self.plans[radius].blas_threads(threads.size)),
            ):
                whole, *sample = (
                    (Objective(blocks, squares, (plans[radius],), threads), first)
                    for (blocks, plans, squares), first in zip(grounds, starts, strict=True)
                )
                yield loop, whole, sample[0] if sample else None

        def fit_radius(radius: int) -> None:
            if attempts[settings.radii.index(radius)].candidate is None:
                with at(radius) as problems:
                    # At radius 0, the first principal component is the minimum.
                    fit_candidate(*problems, settings, self._unit, radius == 0 and given is None)

        across.map(fit_radius, self.plans)
        best = min(range(len(attempts)), key=lambda place: attempts[place].rank)
        for place in set(range(len(attempts))) - {best}:
            attempts[place] = attempts[place].without_scores()
        with at(settings.radii[best]) as (loop, whole, _):
            fit = completed(loop, whole, settings, self._unit)
        attempts[best] = attempts[best].without_scores()
        return fit, attempts[best]
