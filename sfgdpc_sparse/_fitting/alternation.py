"""Alternating least squares (section 2.4 of the paper). Every fit goes round this one loop."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from .._conventions.types import EPSILON, Array
from .._model.blocks import Block, Blocks
from .._model.objective import Iterate, Objective
from .._model.principal import principal_directions
from .._model.scores import Scores
from .._solvers.record import SolveRecord
from .monitor import Monitor, Progress
from .state import Attempt, Descent


def _given(block: Block, values: Array) -> Array:
    return block.sheets.pack(values)


def _projected(block: Block, direction: Array) -> Array:
    return block.data @ direction


def starting_scores(
    blocks: Blocks, given: Array | None, directions: Array, n_principal: int = 1
) -> list[Scores]:
    """The `given` scores or else the first principal component; then the data along `directions`,
    which is as smooth as the field but mixes its modes anew; then more principal components."""
    leading = list(principal_directions(blocks, n_principal).T) if given is None else []
    maps = [] if given is None else [blocks.keep(_given, given)]
    maps += [blocks.keep(_projected, one) for one in (*leading[:1], *directions, *leading[1:])]
    return [Scores.of(blocks, values).standardised(blocks) for values in maps]


Step = Callable[[Objective, Descent], Descent]
# An iterative solve may miss the least loss by this share. On real fields of a million sites, that
# moves the final NMSE by about 1e-6 of itself or less.
_EXCESS = 1e-11


def relative_change(before: float, after: float) -> float:
    return abs(after - before) / (before + EPSILON)


def update(objective: Objective, coefficients: Array) -> Iterate:
    """Solve for the scores, standardise them, and fit the loadings again."""
    return objective.fit_loadings(objective.raw_scores(coefficients).standardised(objective.blocks))


def trial_scores(objective: Objective, descent: Descent) -> Scores:
    return objective.raw_scores(descent.trial, _EXCESS * descent.losses[-1])


def alternate(objective: Objective, descent: Descent) -> Descent:
    """The paper's step. Its gain is the relative change of the loss."""
    raw = trial_scores(objective, descent)
    descent = descent.after(objective.fit_loadings(raw.standardised(objective.blocks)))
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
