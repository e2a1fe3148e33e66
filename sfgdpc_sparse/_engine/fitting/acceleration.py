"""Variable projection with limited-memory BFGS.

Solving for the scores leaves a loss in the coefficients C alone. Its gradient is FᵀF(C − C⁺),
where C⁺ is the next loading update, so a plain update is a gradient step preconditioned by FᵀF.
BFGS adds the curvature that this misses, at one score update for each evaluation.
"""

import math
from dataclasses import replace

import numpy as np

from sfgdpc_kernels.quasi_newton import bfgs_step

from ..._base.types import Array
from ..model.objective import Iterate, Objective
from ..solvers.minimum_norm import IllConditioned
from .alternation import best_fit, corrected, monotone, relative_change, rose, trial_scores, update
from .state import Descent, Point, QuasiNewton

_MEMORY = 12
# One update may gain little on a plateau or after a long step, so the stopping rule averages.
_WINDOW = 10
_MOST_BACKTRACKS = 2
_PLAIN_UPDATES, _FINISHING_UPDATES = 25, 6
_WORTH = 2


def _point(coefficients: Array, fit: Iterate, size: int) -> Point:
    upper = fit.sums.penalised(fit.penalty).ftf
    metric = (np.triu(upper) + np.triu(upper, 1).T) / size
    excess = coefficients - fit.coefficients
    gradient = metric @ excess
    loss = fit.loss + float(np.vdot(excess, gradient))
    return Point(coefficients, fit.coefficients, loss, gradient, metric)


def _accept(search: QuasiNewton, tried: Point) -> QuasiNewton:
    steps, changes = search.steps, search.changes
    if (before := search.point) is not None:
        step, change = tried.coefficients - before.coefficients, tried.gradient - before.gradient
        if np.vdot(step, change) > 0:
            steps = np.concatenate([steps[1 - _MEMORY :], step.reshape(1, -1)])
            changes = np.concatenate([changes[1 - _MEMORY :], change.reshape(1, -1)])
    return QuasiNewton(steps, changes, tried)


def _direction(search: QuasiNewton, point: Point) -> Array:
    """The quasi-Newton step; with nothing remembered, the plain update."""
    if len(search.steps):
        step, found = bfgs_step(search.steps, search.changes, point.gradient, point.metric)
        if found:
            return step
    return point.updated - point.coefficients


def _next_trial(descent: Descent, tried: Point) -> tuple[Array, QuasiNewton | None]:
    search = descent.search or QuasiNewton(*np.empty((2, 0, tried.coefficients.size)))
    point = search.point
    if point is not None:
        step = tried.coefficients - point.coefficients
        slope = 2 * np.vdot(point.gradient, step)
        if not tried.loss <= point.loss + 1e-4 * min(slope, 0):
            if search.backtracks == _MOST_BACKTRACKS or not slope < 0:
                return descent.coefficients, None  # a plain update cannot raise the loss
            shorter = np.clip(-slope / (2 * (tried.loss - point.loss - slope)), 0.1, 0.5)
            search = replace(search, backtracks=search.backtracks + 1)
            return point.coefficients + shorter * step, search
    search = _accept(search, tried)
    return tried.coefficients + _direction(search, tried), search


def _try(objective: Objective, descent: Descent) -> tuple[Descent, float]:
    """One trial, which counts as an update, and the share of the loss that its loading update
    gained. The best fit so far is kept, with raw scores."""
    fit = objective.fit_loadings(trial_scores(objective, descent))
    plain = np.array_equal(descent.trial, descent.coefficients)
    if plain and rose(descent.losses[-1], fit.loss):  # in exact arithmetic it cannot
        raise IllConditioned
    tried = _point(descent.trial, fit, objective.size)
    descent = descent.after(fit if fit.loss < descent.losses[-1] else None)
    trial, search = _next_trial(descent, tried)
    return replace(descent, trial=trial, search=search), relative_change(tried.loss, fit.loss)


def _recent_gain(descent: Descent, worth: float) -> float:
    """As for a plain update, if one of ours is `worth` so many of those."""
    span = min(_WINDOW, descent.n_updates)
    return relative_change(*descent.losses[-1 - span :: span]) / (span * worth)


@monotone
def accelerate(objective: Objective, descent: Descent) -> Descent:
    """The first updates are plain ones, under the paper's stopping rule: they decide which local
    minimum a fit ends in. They also teach the quasi-Newton steps their first curvature."""
    descent, _ = _try(objective, descent)
    if descent.n_updates < _PLAIN_UPDATES:
        gain = relative_change(*descent.losses[-2:])
        return replace(descent, trial=descent.coefficients, gain=gain)
    return replace(descent, gain=_recent_gain(descent, _WORTH))


@monotone
def accelerate_sample(objective: Objective, descent: Descent) -> Descent:
    """Updates on a sample are cheap, so each counts as one."""
    descent, _ = _try(objective, descent)
    return replace(descent, gain=_recent_gain(descent, 1))


def _finish(objective: Objective, descent: Descent) -> Descent:
    """After a sample, the whole field is done once its own loadings gain next to nothing.

    If that takes more than a few updates, the sample was a poor guide, and the usual rule applies.
    """
    after, gain = _try(objective, descent)
    kept = after.origin is descent.trial
    if after.n_updates == 1 and not kept:  # worse than the start
        return replace(after, trial=after.coefficients, search=None, gain=math.inf)
    if after.n_updates > _FINISHING_UPDATES:
        return replace(after, gain=_recent_gain(after, _WORTH))
    return replace(after, gain=gain / _WINDOW if kept else math.inf)


finish = monotone(_finish)


def carried_over(objective: Objective, sampled: Descent, start: Descent) -> Descent:
    """Make the whole field's first update from its `start`, with the result of a sample.

    The quasi-Newton steps go on with the curvature that was found on the sample.
    """
    search = sampled.search and QuasiNewton(sampled.search.steps, sampled.search.changes)
    try:
        return _finish(objective, replace(start, trial=sampled.coefficients, search=search))
    except IllConditioned:
        fit = update(objective, sampled.coefficients)
        return corrected(objective, start, best_fit(objective, start), fit)
