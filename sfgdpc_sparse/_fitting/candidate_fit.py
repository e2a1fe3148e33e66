"""Fit one component at one radius, from each start, and judge the result."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

from .._model.candidate import Candidate
from .._model.objective import Iterate, Objective
from .._model.scores import Scores
from .._solvers.record import SolveRecord
from .acceleration import accelerate, accelerate_sample, carried_over, finish
from .alternation import alternate, update
from .criteria import penalised_fit
from .settings import Settings
from .state import Attempt, Descent

_Step = Callable[[Objective, Descent], Descent]


@dataclass(frozen=True)
class Stage:
    """An objective, and the scores from which a descent on it may start."""

    objective: Objective
    starts: list[Scores]


def _confirm(objective: Objective, descent: Descent) -> Descent:
    """The one update of a start that is already the minimum."""
    return replace(alternate(objective, descent), gain=0.0)


class Listener(Protocol):
    def changed(self, attempt: Attempt) -> None: ...

    def updated(self, objective: Objective, descent: Descent) -> None: ...

    @property
    def stopped(self) -> bool:
        """Whether to make no more updates."""


@dataclass
class CandidateFit:
    """Goes on from wherever `attempt` stands. `unit` is that of the working matrix."""

    whole: Stage
    sample: Stage | None
    settings: Settings
    unit: float
    attempt: Attempt
    listener: Listener

    def _note(self, objective: Objective, **changes: Any) -> None:
        records = objective.take_records()
        record = (
            SolveRecord.total([self.attempt.record, *records]) if records else self.attempt.record
        )
        self.attempt = replace(self.attempt, record=record, **changes)
        self.listener.changed(self.attempt)

    def _descend(self, objective: Objective, step: _Step, descent: Descent, tol: float) -> Descent:
        while not descent.converged(tol) and descent.n_updates < self.settings.max_iter:
            if self.listener.stopped:
                break
            descent = step(objective, descent)
            self._note(objective, running=descent)
            self.listener.updated(objective, descent)
        return descent

    def _try_starts(self, stage: Stage, step: _Step, tol: float) -> Descent:
        objective, best = stage.objective, self.attempt.finished
        for start in stage.starts[self.attempt.n_finished :]:
            descent = self.attempt.running or Descent.starting_at(objective.fit_loadings(start))
            descent = self._descend(objective, step, descent, tol)
            best = best if best and best.losses[-1] <= descent.losses[-1] else descent
            self._note(
                objective, n_finished=self.attempt.n_finished + 1, finished=best, running=None
            )
        assert best is not None
        return best

    def run(self, starts_at_minimum: bool) -> None:
        """Give the attempt its candidate. After a sample, that is one update on the whole field."""
        whole, tol = self.whole, self.settings.tol
        if starts_at_minimum:
            only = Stage(whole.objective, whole.starts[:1])
            self._judge(self._try_starts(only, _confirm, tol))
        elif self.sample is None:
            step = accelerate if self.settings.accelerate else alternate
            self._judge(self._try_starts(whole, step, tol))
        else:
            sampled = self._try_starts(self.sample, accelerate_sample, tol)
            descent = Descent.starting_at(whole.objective.fit_loadings(whole.starts[0]))
            if sampled.n_updates:
                descent = finish(whole.objective, carried_over(sampled, descent))
            self._judge(descent, provisional=True)
            if descent.n_updates:
                self.listener.updated(whole.objective, descent)

    def complete(self) -> None:
        """Take a fit that began on a sample to its end on the whole field."""
        descent = self.attempt.running or self.attempt.finished
        if self.attempt.provisional and descent is not None:
            self._judge(self._descend(self.whole.objective, finish, descent, self.settings.tol))

    def best_fit(self, descent: Descent | None) -> Iterate:
        """Its result with standardised scores, solved again if they are not at hand."""
        objective = self.whole.objective
        assert descent is not None
        if descent.origin is None:
            return descent.best or objective.fit_loadings(self.whole.starts[0])
        if descent.best is None:
            return update(objective, descent.origin)
        if descent.best.scores.raw_moments is not None:
            return descent.best
        return objective.fit_loadings(descent.best.scores.standardised(objective.blocks))

    def _judge(self, descent: Descent, provisional: bool = False) -> None:
        if descent.origin is None and descent.n_updates:  # none gained: a plain one stands in
            descent = replace(descent, origin=descent.coefficients, best=None)
        objective, unit, name = self.whole.objective, self.unit, self.settings.criterion
        counts = SolveRecord.total([self.attempt.record, *objective.take_records()])
        fit, radius = self.best_fit(descent), objective.method.radius
        objective.take_records()  # only a resumed fit solves again, and it must report the same
        if name == "loo":  # ranked in working units, where it cannot overflow or vanish
            rank = objective.leave_one_out(fit)
            value = rank * unit * unit
        else:
            shape = objective.blocks.n_sites, objective.blocks.m
            rank = value = penalised_fit(name, fit.mse, shape, (2 * radius + 1) ** 2, unit)
        candidate = Candidate(
            radius=radius,
            criterion=value,
            mse=fit.mse * unit * unit,
            n_iter=descent.n_updates,
            converged=descent.converged(self.settings.tol),
            solver=objective.method.choice.name,
            route="+".join(counts.routes) or "none",
            residual=float(counts.worst_residual),
            cg_steps=counts.cg_steps,
            factorisations=counts.factorisations,
            factor_entries=counts.factor_entries,
            history=tuple(mse * unit * unit for mse in (*descent.mses[:-1], fit.mse)),
        )
        done = replace(descent, best=fit)
        self.attempt = Attempt(
            self.attempt.n_finished, done, None, counts, candidate, rank, provisional
        )
        self.listener.changed(self.attempt)
