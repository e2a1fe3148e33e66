"""Alternating least squares (section 2.4 of the paper). Every fit goes round this one loop."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ..._base.floats import EPSILON
from ..._base.types import Array
from ..model.blocks import Block, Blocks
from ..model.objective import Iterate, Objective
from ..model.principal import principal_directions
from ..model.scores import Scores
from ..solvers.minimum_norm import IllConditioned
from ..solvers.record import SolveRecord
from .monitor import Monitor, Progress
from .state import Attempt, Descent, HeldScores


def _given(block: Block, values: Array) -> Array:
    return block.subgrids.pack(values)


def _projected(block: Block, direction: Array) -> Array:
    return block.data @ direction


def starting_scores(
    blocks: Blocks, given: Array | None, directions: Array, n_principal: int = 1
) -> list[Scores]:
    """The `given` scores or else the first principal component; then the data along `directions`,
    which is as smooth as the field but mixes its modes anew; then more principal components."""
    leading = list(principal_directions(blocks, n_principal).T) if given is None else []
    maps = [] if given is None else [blocks.map(_given, given)]
    maps += [blocks.map(_projected, one) for one in (*leading[:1], *directions, *leading[1:])]
    return [Scores.of(blocks, values).standardised(blocks) for values in maps]


Step = Callable[[Objective, Descent], Descent]
# An iterative solve may miss the least loss by this share. On real fields of a million sites, that
# moves the final NMSE by about 1e-6 of itself or less.
_EXCESS = 1e-11
# Rounding alone may raise the loss by this share.
_ROUNDING = 5e-10


def relative_change(before: float, after: float) -> float:
    return abs(after - before) / (before + EPSILON)


def rose(before: float, after: float) -> bool:
    """Whether a loss has risen by more than rounding."""
    return not (after <= before or relative_change(before, after) <= _ROUNDING)


def update(objective: Objective, coefficients: Array) -> Iterate:
    """Solve for the scores, standardise them, and fit the loadings again."""
    scores = objective.best_scores(coefficients).standardised(objective.blocks)
    return objective.fit_loadings(scores)


def best_fit(objective: Objective, descent: Descent) -> Iterate:
    """Return the best fit of a descent, with standardised scores.

    After a checkpoint it is not at hand, and is found again from the scores or their origin.
    """
    best = descent.best
    if best is None and descent.scores is not None:
        scores = descent.scores.on(objective.blocks)
        return objective.fit_loadings(objective.paired(scores, descent.coefficients))
    if best is None:
        return update(objective, descent.coefficients if descent.origin is None else descent.origin)
    if best.scores.raw_moments is None and descent.scores is None:
        return objective.fit_loadings(best.scores.standardised(objective.blocks))
    return best


def trial_scores(objective: Objective, descent: Descent) -> Scores:
    return objective.raw_scores(descent.trial, _EXCESS * descent.losses[-1])


def corrected(objective: Objective, descent: Descent, before: Iterate, fit: Iterate) -> Descent:
    """Return the descent one update later, at `fit` if that is better, and else still `before`.

    From now on it holds its scores, since they no longer follow from any coefficients.
    """
    improved = fit.loss < descent.losses[-1]
    best = fit if improved else before
    return replace(
        descent.after(fit if improved else None),
        best=best,
        scores=HeldScores(objective.blocks, best.scores.values),
        search=None,
    )


def _correct(objective: Objective, descent: Descent) -> Descent:
    """Update by correcting the best scores so far, which needs no accurate normal equations."""
    before = best_fit(objective, descent)
    scores = objective.corrected_scores(before).standardised(objective.blocks)
    descent = corrected(objective, descent, before, objective.fit_loadings(scores))
    return replace(descent, gain=relative_change(*descent.losses[-2:]))


def monotone(step: Step) -> Step:
    """Return a step that never raises the loss.

    It is `step` until that raises `IllConditioned`, and a correction of the scores ever after.
    """

    def guarded(objective: Objective, descent: Descent) -> Descent:
        if descent.scores is None:
            with suppress(IllConditioned):
                return step(objective, descent)
        return _correct(objective, descent)

    return guarded


@monotone
def alternate(objective: Objective, descent: Descent) -> Descent:
    """The paper's step. Its gain is the relative change of the loss."""
    scores = trial_scores(objective, descent).standardised(objective.blocks)
    fit = objective.fit_loadings(scores)
    if rose(descent.losses[-1], fit.loss):  # in exact arithmetic it cannot
        raise IllConditioned
    descent = descent.after(fit)
    return replace(descent, gain=relative_change(*descent.losses[-2:]))


@dataclass(frozen=True)
class Loop:
    """Goes on from wherever its attempt stands. That is at `place` among the state's attempts."""

    attempts: list[Attempt]
    place: int
    tol: float
    monitor: Monitor
    describe: Callable[[Objective, Descent], Progress]

    @property
    def attempt(self) -> Attempt:
        return self.attempts[self.place]

    def note(self, objective: Objective, **changes: Any) -> None:
        record = self.attempt.record
        if records := objective.take_records():
            record = SolveRecord.total([record, *records])
        self.attempts[self.place] = replace(self.attempt, record=record, **changes)

    def descend(self, objective: Objective, step: Step, descent: Descent, limit: int) -> Descent:
        while not (
            descent.converged(self.tol) or descent.n_updates >= limit or self.monitor.stopped
        ):
            descent = step(objective, descent)
            self.note(objective, running=descent)
            self.monitor.updated(self.describe(objective, descent))
        return descent

    def best_of(
        self, objective: Objective, step: Step, starts: Sequence[Any], limit: int
    ) -> Descent:
        """Descend from each of the `starts`, which are scores."""
        best = self.attempt.finished
        for start in starts[self.attempt.n_finished :]:
            descent = self.attempt.running or Descent.starting_at(objective.fit_loadings(start))
            descent = self.descend(objective, step, descent, limit)
            best = best if best and best.losses[-1] <= descent.losses[-1] else descent
            self.note(
                objective, n_finished=self.attempt.n_finished + 1, finished=best, running=None
            )
        assert best is not None
        return best
