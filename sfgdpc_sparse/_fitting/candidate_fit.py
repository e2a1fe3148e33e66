"""Fit one component at one radius, from each start, and judge the result."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from .._model.candidate import Candidate
from .._model.objective import Iterate, Objective
from .._model.scores import Scores
from .._solvers.record import SolveRecord
from .acceleration import accelerate
from .alternation import alternate, update
from .criteria import penalised_fit
from .settings import Settings
from .state import Attempt, Descent


@dataclass
class CandidateFit:
    """`report` hears of every change to `attempt`. `unit` is that of the working matrix."""

    objective: Objective
    starts: list[Scores]
    settings: Settings
    unit: float
    attempt: Attempt
    report: Callable[[Attempt], None]

    def _note(self, **changes: object) -> None:
        record = SolveRecord.total([self.attempt.record, self.objective.record])
        self.objective.record = SolveRecord()
        self.attempt = replace(self.attempt, record=record, **changes)  # type: ignore[arg-type]
        self.report(self.attempt)

    def run(self, starts_at_minimum: bool) -> None:
        """Go on from where `attempt` stands until it has its candidate."""
        settings, objective = self.settings, self.objective
        step, tol = accelerate if settings.accelerate else alternate, settings.tol
        starts = self.starts
        if starts_at_minimum:
            step, tol, starts = alternate, math.inf, starts[:1]
        for start in starts[self.attempt.n_finished :]:
            descent = self.attempt.running or Descent.starting_at(objective.fit_loadings(start))
            while not descent.converged and descent.n_updates < settings.max_iter:
                descent = step(objective, descent, tol)
                self._note(running=descent)
            if descent.origin is None:
                descent = replace(descent, origin=descent.coefficients, best=None)
            best = self.attempt.finished
            best = best if best and best.losses[-1] <= descent.losses[-1] else descent
            self._note(n_finished=self.attempt.n_finished + 1, finished=best, running=None)
        self._judge()

    def best_fit(self) -> Iterate:
        """The attempt's result with standardised scores, solved again if they are not at hand."""
        descent, objective = self.attempt.finished, self.objective
        assert descent is not None
        assert descent.origin is not None
        if descent.best is None:
            return update(objective, descent.origin)
        if descent.best.scores.standard:
            return descent.best
        return objective.fit_loadings(descent.best.scores.standardised(objective.blocks))

    def _judge(self) -> None:
        objective, unit, name = self.objective, self.unit, self.settings.criterion
        descent, fit, radius = self.attempt.finished, self.best_fit(), objective.method.radius
        assert descent is not None
        if name == "loo":  # ranked in working units, where it cannot overflow or vanish
            rank = objective.leave_one_out(fit)
            value = rank * unit * unit
        else:
            shape = objective.blocks.n_sites, objective.blocks.m
            rank = value = penalised_fit(name, fit.mse, shape, (2 * radius + 1) ** 2, unit)
        counts = SolveRecord.total([self.attempt.record, objective.record])
        candidate = Candidate(
            radius=radius,
            criterion=value,
            mse=fit.mse * unit * unit,
            n_iter=descent.n_updates,
            converged=descent.converged,
            solver=objective.method.choice.name,
            route="+".join(counts.routes) or "none",
            residual=float(counts.worst_residual),
            cg_steps=counts.cg_steps,
            factorisations=counts.factorisations,
            factor_entries=counts.factor_entries,
            history=tuple(mse * unit * unit for mse in (*descent.mses[:-1], fit.mse)),
        )
        self._note(finished=replace(descent, best=fit), candidate=candidate, rank=rank)
