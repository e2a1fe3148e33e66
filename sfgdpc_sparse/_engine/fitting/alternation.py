"""Alternating least squares (section 2.4 of the paper), and the loop that drives every fit.

An *update* solves for the scores f given the coefficients C, standardises f, and then solves for C
given f. A *step* is a function that takes a `Descent` one update further. The paper's step is
`alternate`; `acceleration` and `refit` have others. `Loop` repeats a step until it converges.

In exact arithmetic no update raises the loss. On a very smooth field rounding can, so `monotone`
gives a step a second way on: to correct the scores that it has, in place of solving for new ones.
See "Smooth fields" in docs/method.md.
"""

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

Step = Callable[[Objective, Descent], Descent]

# Rounding alone may raise the loss by this share.
_ROUNDING = 5e-10


def _packed(block: Block, values: Array) -> Array:
    return block.subgrids.pack(values)


def _projected(block: Block, direction: Array) -> Array:
    return block.data @ direction


def starting_scores(
    blocks: Blocks, given: Array | None, directions: Array, n_principal: int = 1
) -> list[Scores]:
    """Return the standardised scores from which descents start.

    First come the `given` scores, or else the first principal component. Next comes the data
    projected on each row of `directions`, which is as smooth as the field but mixes its modes anew.
    Last, unless scores are given, come the principal components from 2 to `n_principal`.
    """
    if given is None:
        principal = principal_directions(blocks, n_principal).T
        maps = []
        all_directions = [*principal[:1], *directions, *principal[1:]]
    else:
        maps = [blocks.map(_packed, given)]
        all_directions = list(directions)
    maps += [blocks.map(_projected, direction) for direction in all_directions]
    return [Scores.of(blocks, values).standardised(blocks) for values in maps]


def relative_change(before: float, after: float) -> float:
    """Return the paper's measure of a change in the loss: |after − before| / (before + ε)."""
    return abs(after - before) / (before + EPSILON)


def last_gain(descent: Descent) -> float:
    """Return the relative fall in the loss at the last update."""
    return relative_change(descent.losses[-2], descent.loss)


def mean_gain(descent: Descent, span: int, worth: float) -> float:
    """Return the mean relative fall in the loss over the last `span` updates.

    It is divided by `worth`, the plain updates that each of them replaces, to compare with `tol`.
    """
    return relative_change(descent.losses[-1 - span], descent.loss) / (span * worth)


def loss_rose(before: float, after: float) -> bool:
    """Return whether a loss has risen by more than rounding, or has become NaN."""
    return not (after <= before or relative_change(before, after) <= _ROUNDING)


def require_no_rise(descent: Descent, fit: Iterate) -> None:
    """Raise `IllConditioned` if the `fit` from a plain update is worse than the descent's best.

    In exact arithmetic it cannot be, so rounding has spoiled the normal equations.
    """
    if loss_rose(descent.loss, fit.loss):
        raise IllConditioned


def exact_update(objective: Objective, coefficients: Array) -> Iterate:
    """Return the fit one update on from `coefficients`, however ill-conditioned the scores are."""
    scores = objective.best_scores(coefficients).standardised(objective.blocks)
    return objective.fit_loadings(scores)


def best_fit(objective: Objective, descent: Descent) -> Iterate:
    """Return the best fit of a descent, with standardised scores.

    After a checkpoint it is not at hand, and is found again from the scores or their origin.
    """
    best = descent.best
    if best is None and descent.scores is not None:
        scores = descent.scores.as_scores(objective.blocks)
        return objective.fit_loadings(objective.with_loadings(scores, descent.coefficients))
    if best is None:
        origin = descent.coefficients if descent.origin is None else descent.origin
        return exact_update(objective, origin)
    if best.scores.raw_moments is None and descent.scores is None:
        # An accelerated step leaves its scores raw.
        return objective.fit_loadings(best.scores.standardised(objective.blocks))
    return best


def after_correction(
    objective: Objective, descent: Descent, before: Iterate, fit: Iterate
) -> Descent:
    """Return the descent one update later: at `fit` if that is better, and else still at `before`.

    The result holds its scores, since they no longer follow from any coefficients.
    """
    if fit.loss < descent.loss:
        best = fit
        descent = descent.advanced_to(fit)
    else:
        best = before
        descent = descent.stalled()
    held = HeldScores(objective.blocks, best.scores.values)
    return replace(descent, best=best, scores=held, search=None)


def _correct(objective: Objective, descent: Descent) -> Descent:
    """Update by correcting the best scores so far, which needs no accurate normal equations."""
    before = best_fit(objective, descent)
    scores = objective.corrected_scores(before).standardised(objective.blocks)
    descent = after_correction(objective, descent, before, objective.fit_loadings(scores))
    return replace(descent, gain=last_gain(descent))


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
    """Make the paper's update: solve for the scores, standardise them, and fit the loadings."""
    scores = objective.raw_scores(descent.trial, descent.allowed_excess)
    scores = scores.standardised(objective.blocks)
    fit = objective.fit_loadings(scores)
    require_no_rise(descent, fit)
    descent = descent.advanced_to(fit)
    return replace(descent, gain=last_gain(descent))


@dataclass(frozen=True)
class Loop:
    """Repeats a step for one attempt, and writes each update into the fit's state.

    It goes on from wherever the attempt stands, so a resumed fit needs no code of its own.

    Attributes
    ----------
    attempts : list of Attempt
        A list that belongs to the `FitState`.
    index : int
        The place of this loop's attempt in that list.
    tol : float
        A descent has converged once its gain is at most this.
    monitor : Monitor
        It hears of each update, and may ask for a stop.
    describe : callable
        Turns an objective and a descent on it into the `Progress` that the monitor hears.
    """

    attempts: list[Attempt]
    index: int
    tol: float
    monitor: Monitor
    describe: Callable[[Objective, Descent], Progress]

    @property
    def attempt(self) -> Attempt:
        return self.attempts[self.index]

    def replace_attempt(self, attempt: Attempt) -> None:
        self.attempts[self.index] = attempt

    def report(self, objective: Objective, descent: Descent) -> None:
        """Tell the monitor of an update."""
        self.monitor.updated(self.describe(objective, descent))

    def descend(
        self, objective: Objective, step: Step, descent: Descent, max_updates: int
    ) -> Descent:
        """Repeat `step` until the descent converges, has `max_updates` in all, or is stopped."""
        while not (
            descent.converged(self.tol) or descent.n_updates >= max_updates or self.monitor.stopped
        ):
            descent = step(objective, descent)
            self._record(objective, running=descent)
            self.report(objective, descent)
        return descent

    def best_of(
        self, objective: Objective, step: Step, starts: Sequence[Scores], max_updates: int
    ) -> Descent:
        """Descend from each of the `starts` that is not yet done, and return the best of all."""
        best = self.attempt.finished
        for start in starts[self.attempt.n_finished :]:
            descent = self.attempt.running or Descent.starting_at(objective.fit_loadings(start))
            descent = self.descend(objective, step, descent, max_updates)
            if best is None or not best.loss <= descent.loss:
                best = descent
            n_finished = self.attempt.n_finished + 1
            self._record(objective, n_finished=n_finished, finished=best, running=None)
        assert best is not None
        return best

    def _record(self, objective: Objective, **changes: Any) -> None:
        """Change those fields of the attempt, and add the solvers' latest work to its record."""
        record = self.attempt.record
        latest = objective.take_records()
        if latest:
            record = SolveRecord.total([record, *latest])
        self.replace_attempt(replace(self.attempt, record=record, **changes))
