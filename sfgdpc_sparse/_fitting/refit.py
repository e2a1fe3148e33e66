"""Fit all components together, once deflation has chosen their radii.

Each step updates every component's scores in turn and then all loadings at once. The steps gather
momentum, and lose it whenever the loss rises.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._conventions.types import Array
from .._model.blocks import Block, Blocks, PerBlock
from .._model.joint_objective import JointIterate, JointObjective
from .._model.principal import principal_directions
from .._model.replay import Together
from .._model.scale import total_squares
from .._model.score_update import Method
from .._model.scores import Moments
from .._runtime.native_threads import blas_threads
from .._runtime.team import Team
from .alternation import relative_change
from .extraction import Extractor
from .monitor import Monitor
from .ordering import arranged
from .progress import Progress
from .selection import RadiusSearch
from .settings import Settings

# Both starts get so many steps, and then only the better goes on.
_TRIAL_STEPS = 12
# The stopping rule averages over so many steps, each of which is worth about so many plain ones.
_WINDOW, _WORTH = 10, 10


@dataclass(frozen=True)
class _Solved:
    """The scores of `fit` are the joint update from `origin`, standardised by `moments`."""

    fit: JointIterate
    origin: Array
    moments: list[Moments]


@dataclass(frozen=True)
class _Run:
    """`swept` are the last sweep's scores, and `pace` counts the steps since momentum was lost."""

    best: JointIterate
    losses: tuple[float, ...]
    swept: PerBlock | None = None
    pace: int = 0

    @property
    def gain(self) -> float:
        if len(self.losses) <= _WINDOW:
            return math.inf
        return relative_change(*self.losses[-1 - _WINDOW :: _WINDOW]) / (_WINDOW * _WORTH)


def _beyond(_: Block, scores: Array, before: Array, share: float) -> Array:
    return scores + share * (scores - before)


def _principal(block: Block, directions: Array, count: int) -> Array:
    return np.pad(block.data @ directions, ((0, 0), (0, count - directions.shape[1])))


def _side_by_side(_: Block, *fields: Array) -> Array:
    return np.column_stack(fields)


def _step(objective: JointObjective, run: _Run) -> _Run:
    swept, _ = objective.standardised(objective.sweep(run.best))
    fit, pace = None, run.pace + 1
    if run.swept is not None and run.pace:
        ahead = objective.blocks.keep(_beyond, swept, run.swept, run.pace / (run.pace + 3))
        fit = objective.fit_loadings(objective.standardised(ahead)[0])
        if not fit.loss < run.best.loss:
            fit, pace = None, run.pace // 2
    fit = fit or objective.fit_loadings(swept)
    best = fit if fit.loss < run.best.loss else run.best
    return _Run(best, (*run.losses, best.loss), swept, pace)


class _Refitter:
    """`nmse` is that of the working matrix itself."""

    def __init__(self, settings: Settings, team: Team, monitor: Monitor, nmse: float) -> None:
        self._settings, self._team, self._monitor, self._nmse = settings, team, monitor, nmse

    def _advance(self, objective: JointObjective, run: _Run, limit: int, on_sample: bool) -> _Run:
        tol, size = self._settings.tol, objective.blocks.n_sites * objective.blocks.m
        while len(run.losses) <= limit and run.gain > tol and not self._monitor.stopped:
            run = _step(objective, run)
            nmse = self._nmse * run.best.loss * size / (objective.total_squares or 1)
            self._monitor.updated(
                Progress(
                    0, max(objective.radii), len(run.losses) - 1, nmse, run.gain, tol, on_sample
                )
            )
        return run

    def _best_from(
        self, objective: JointObjective, starts: list[JointIterate], on_sample: bool
    ) -> JointIterate:
        limit = self._settings.max_iter
        trials = (
            self._advance(
                objective, _Run(start, (start.loss,)), min(_TRIAL_STEPS, limit), on_sample
            )
            for start in starts
        )
        return self._advance(
            objective, min(trials, key=lambda run: run.best.loss), limit, on_sample
        ).best

    def _objective(self, blocks: Blocks, methods: list[Method]) -> JointObjective:
        return JointObjective(blocks, total_squares(blocks), methods, self._team)

    def run(
        self,
        grounds: list[tuple[Blocks, list[Method]]],
        scores: list[PerBlock],
        coefficients: Array,
    ) -> _Solved:
        """From deflation's `scores` and joint `coefficients`, and from the principal components."""
        objective = self._objective(*grounds[0])
        starts = [
            objective.fit_loadings(objective.blocks.keep(_side_by_side, *scores)),
            _principal_start(objective),
        ]
        if len(grounds) > 1:
            part = self._objective(*grounds[1])
            first = _solved(part, coefficients, None).fit
            found = _solved(
                objective,
                self._best_from(part, [first, _principal_start(part)], True).coefficients,
                None,
            )
            if found.fit.loss <= min(start.loss for start in starts):
                return found
        best = self._best_from(objective, starts, False)
        found = _solved(objective, best.coefficients, best.scores)
        return found if found.fit.loss <= best.loss * (1 + 1e-9) else replace(found, fit=best)


def _principal_start(objective: JointObjective) -> JointIterate:
    blocks, count = objective.blocks, len(objective.radii)
    # The widest window gets the first principal component, and so on.
    places = np.argsort(np.argsort([-radius for radius in objective.radii], kind="stable"))
    directions = principal_directions(blocks, count)
    directions = directions[:, places] if directions.shape[1] == count else directions
    return objective.fit_loadings(
        objective.standardised(blocks.keep(_principal, directions, count))[0]
    )


def _solved(objective: JointObjective, origin: Array, start: Any) -> _Solved:
    scores, moments = objective.standardised(objective.raw_scores(origin, start))
    return _Solved(objective.fit_loadings(scores), origin, moments)


def _products(_: Block, scores: Array) -> Array:
    return scores.T @ scores


def _mixed(_: Block, scores: Array, shares: Array) -> Array:
    return scores @ shares


def refit(
    search: RadiusSearch, taken: Extractor, settings: Settings, team: Team, monitor: Monitor
) -> Together:
    """Replace the components that were `taken` by ones that are fitted together."""
    before, scores, working = list(taken.components), list(taken.scores), list(taken.coefficients)
    while taken.components:
        taken.put_back()
    radii = tuple(part.chosen.radius for part in before)
    joint = np.vstack(
        [*(own[:-1] for own in working), np.sum([own[-1] for own in working], axis=0)]
    )
    with blas_threads(1):
        refitter = _Refitter(settings, team, monitor, taken.nmse)
        found = refitter.run(search.for_refit(list(radii)), scores, joint)
        fit, degrees = found.fit, search.blocks.n_sites - 1
        covariance = np.sum(search.blocks.gather(_products, fit.scores), axis=0) / degrees
        penalty = settings.ridge * degrees
        mixing, order, own = arranged(fit.sums, fit.coefficients, radii, covariance, penalty)
    for shares, number, coefficients in zip(mixing.T, order, own, strict=True):
        field = search.blocks.keep(_mixed, fit.scores, shares)
        taken.take(field, coefficients, before[number].chosen, before[number].candidates)
    return Together(radii, settings.ridge, found.origin, found.moments, mixing, own)
