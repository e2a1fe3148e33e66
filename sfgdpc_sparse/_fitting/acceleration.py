"""Variable projection with limited-memory BFGS.

Solving for the scores leaves a loss in the coefficients C alone. Its gradient is FᵀF(C − C⁺),
where C⁺ is the next loading update, so a plain update is a gradient step preconditioned by FᵀF.
BFGS adds the curvature that this misses, at one score update for each evaluation.
"""

from dataclasses import replace

import numpy as np

from sfgdpc_kernels.quasi_newton import bfgs_step

from .._conventions.types import Array
from .._model.objective import Iterate, Objective
from .alternation import relative_change
from .state import Descent, Point, QuasiNewton

_MEMORY = 12
# One update may gain little on a plateau or after a long step, so the stopping rule averages.
_WINDOW = 10
_MOST_BACKTRACKS = 2


def _point(coefficients: Array, refit: Iterate, size: int) -> Point:
    metric = (np.triu(refit.metric) + np.triu(refit.metric, 1).T) / size
    excess = coefficients - refit.coefficients
    gradient = metric @ excess
    loss = refit.loss + float(np.vdot(excess, gradient))
    return Point(coefficients, refit.coefficients, loss, gradient, metric)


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
    return point.refit - point.coefficients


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


def accelerate(objective: Objective, descent: Descent, tol: float) -> Descent:
    """One trial, which counts as an update. The best fit so far is kept, with raw scores."""
    refit = objective.fit_loadings(objective.raw_scores(descent.trial))
    tried = _point(descent.trial, refit, objective.size)
    descent = descent.after(refit if refit.loss < descent.losses[-1] else None)
    trial, search = _next_trial(descent, tried)
    span = min(_WINDOW, descent.n_updates)
    # `tol` is for plain updates, and one of ours grows to be worth about five.
    plain_updates = span * max(1, span / 2)
    gain = relative_change(descent.losses[-1 - span], descent.losses[-1])
    return replace(descent, trial=trial, search=search, converged=gain <= plain_updates * tol)
