"""Fit all components together, once deflation has chosen their radii.

Each step updates every component's scores in turn and then all loadings at once. The steps gather
momentum, and lose it whenever the loss rises.
"""

import math
from dataclasses import replace

import numpy as np

from ..._base.threads import blas_threads
from ..._base.types import Array
from ..model.blocks import Block, PerBlock
from ..model.correction import CORRECTED_ROUTE
from ..model.objective import Iterate, Objective
from ..model.principal import principal_directions
from ..model.scores import Scores
from ..solvers.minimum_norm import IllConditioned
from .alternation import Loop, relative_change, rose
from .extraction import SolvedScores, Stage, StoredScores, Taken
from .monitor import Monitor, Progress
from .ordering import order_components
from .selection import RadiusSearch
from .settings import Settings
from .state import Attempt, Descent, HeldScores, Momentum

# Both starts get so many steps, and then only the better goes on.
_TRIAL_STEPS = 12
# The stopping rule averages over so many steps, each of which is worth about so many plain ones.
_WINDOW, _WORTH = 10, 10


def _beyond(_: Block, scores: Array, before: Array, share: float) -> Array:
    return scores + share * (scores - before)


def _principal(block: Block, directions: Array, count: int) -> Array:
    return np.pad(block.data @ directions, ((0, 0), (0, count - directions.shape[1])))


def _side_by_side(_: Block, *maps: Array) -> Array:
    return np.column_stack(maps)


def _products(_: Block, scores: Array) -> Array:
    return scores.T @ scores


def _mixed(_: Block, scores: Array, shares: Array) -> Array:
    return scores @ shares


def _best_fit(objective: Objective, descent: Descent) -> Iterate:
    if descent.best is not None:
        return descent.best
    assert descent.momentum is not None
    scores = descent.momentum.best.on(objective.blocks)
    if descent.momentum.corrected:
        scores = objective.paired(scores, descent.coefficients)
    return objective.fit_loadings(scores)


def _step(objective: Objective, descent: Descent) -> Descent:
    blocks, best, momentum = objective.blocks, _best_fit(objective, descent), descent.momentum
    corrected = momentum is not None and momentum.corrected
    try:
        swept = objective.sweep(best, corrected).standardised(blocks)
    except IllConditioned:
        corrected = True
        swept = objective.sweep(best, corrected).standardised(blocks)
    fit, pace = None, 1 + (momentum.pace if momentum else 0)
    if momentum is not None and momentum.pace:
        share, before = momentum.pace / (momentum.pace + 3), momentum.swept.in_blocks(blocks)
        ahead = Scores.of(blocks, blocks.map(_beyond, swept.values, before, share))
        ahead = replace(ahead, loadings=swept.loadings)
        fit = objective.fit_loadings(ahead.standardised(blocks))
        if not fit.loss < best.loss:
            fit, pace = None, momentum.pace // 2
    fit = fit or objective.fit_loadings(swept)
    corrected = corrected or rose(best.loss, fit.loss)  # in exact arithmetic no sweep can
    best = fit if fit.loss < best.loss else best
    descent, gain = descent.after(best), math.inf
    if descent.n_updates >= _WINDOW:
        gain = relative_change(*descent.losses[-1 - _WINDOW :: _WINDOW]) / (_WINDOW * _WORTH)
    held = HeldScores(blocks, best.scores.values), HeldScores(blocks, swept.values)
    return replace(descent, gain=gain, momentum=Momentum(*held, pace, corrected))


def _principal_start(objective: Objective) -> Scores:
    blocks, count = objective.blocks, len(objective.plans)
    # The widest window gets the first principal component, and so on.
    places = np.argsort(np.argsort([-plan.radius for plan in objective.plans], kind="stable"))
    directions = principal_directions(blocks, count)
    directions = directions[:, places] if directions.shape[1] == count else directions
    return Scores.of(blocks, blocks.map(_principal, directions, count)).standardised(blocks)


def _solved(objective: Objective, origin: Array, start: PerBlock | None = None) -> Scores:
    return objective.best_scores(origin, start).standardised(objective.blocks)


def _descended(loop: Loop, objective: Objective, starts: list[Scores], limit: int) -> Iterate:
    descent = loop.best_of(objective, _step, starts, min(_TRIAL_STEPS, limit))
    return _best_fit(
        objective, loop.descend(objective, _step, loop.attempt.running or descent, limit)
    )


def _to_solve_again(objective: Objective, fit: Iterate, origin: Array) -> SolvedScores:
    assert fit.scores.raw_moments is not None
    return SolvedScores(objective.plans, origin, fit.scores.raw_moments)


def _to_store(objective: Objective, fit: Iterate) -> StoredScores:
    return StoredScores(HeldScores(objective.blocks, fit.scores.values).by_subgrid())


def _together(
    objectives: list[Objective],
    deflated: Scores,
    coefficients: Array,
    loops: list[Loop],
    limit: int,
) -> tuple[Iterate, SolvedScores | StoredScores]:
    """From deflation's result and from the principal components; on the sample, if that does well.

    It gives the fit, and how a block can get its scores again.
    """
    whole, *sample = objectives
    starts = [deflated, _principal_start(whole)]
    if sample:
        first = [_solved(sample[0], coefficients), _principal_start(sample[0])]
        origin = _descended(loops[1], sample[0], first, limit).coefficients
        fit = whole.fit_loadings(_solved(whole, origin))
        if fit.loss <= min(whole.fit_loadings(start).loss for start in starts):
            return fit, _to_solve_again(whole, fit, origin)
    best = _descended(loops[0], whole, starts, limit)
    fit = whole.fit_loadings(_solved(whole, best.coefficients, best.scores.values))
    if fit.loss <= best.loss * (1 + 1e-9):
        return fit, _to_solve_again(whole, fit, best.coefficients)
    return best, _to_store(whole, best)


def refit(
    search: RadiusSearch,
    deflated: list[Taken],
    first_nmse: float,
    settings: Settings,
    monitor: Monitor,
) -> tuple[list[Taken], Stage, float]:
    """Components that are fitted together, in place of the `deflated` ones, which have been put
    back; how to replay them; and their mean squared error."""
    maps, working, chosen, _ = zip(*deflated, strict=True)
    blocks, radii = search.blocks, [candidate.radius for candidate in chosen]
    intercept = np.sum([part[-1] for part in working], axis=0)
    joint = np.vstack([*(part[:-1] for part in working), intercept])

    def describe(objective: Objective, descent: Descent) -> Progress:
        nmse = first_nmse * descent.losses[-1] * objective.size / (objective.total_squares or 1)
        on_sample = objective.blocks is not blocks
        return Progress(
            0, max(radii), descent.n_updates, nmse, descent.gain, settings.tol, on_sample
        )

    attempts, first = monitor.state.refits, 2 * (len(deflated) - 2) if settings.counted else 0
    attempts += [Attempt() for _ in range(first + 2 - len(attempts))]
    loops = [Loop(attempts, first + place, settings.tol, monitor, describe) for place in (0, 1)]
    with blas_threads(1):
        objectives = search.joint_objectives(radii)
        start = Scores.of(blocks, blocks.map(_side_by_side, *maps))
        if any(CORRECTED_ROUTE in candidate.route for candidate in chosen):
            start = objectives[0].paired(start, joint)
        fit, scores = _together(objectives, start, joint, loops, settings.max_iter)
        plans, degrees = objectives[0].plans, blocks.n_sites - 1
        covariance = np.sum(blocks.collect(_products, fit.scores.values), axis=0) / degrees
        widths, penalty = tuple(plan.n_slots for plan in plans), settings.ridge * degrees
        mixing, order, parts = order_components(
            fit.sums, fit.coefficients, widths, covariance, penalty
        )
    pairs = zip(mixing.T, order, parts, strict=True)
    together = [
        (blocks.map(_mixed, fit.scores.values, shares), part, *deflated[number][2:])
        for shares, number, part in pairs
    ]
    return together, Stage(scores, mixing, parts), fit.mse
