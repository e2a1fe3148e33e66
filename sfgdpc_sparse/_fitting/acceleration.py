"""Variable projection with limited-memory BFGS.

Solving for the scores leaves a loss in the coefficients C alone. Its gradient is FᵀF(C − C⁺),
where C⁺ is the next loading update, so a plain update is a gradient step preconditioned by FᵀF.
BFGS adds the curvature that this misses, at one score update for each evaluation.
"""

from dataclasses import dataclass

import numpy as np

from sfgdpc_kernels.quasi_newton import bfgs_step

from .._types import Array
from .alternation import Alternation, Descent, Iterate, relative_change, standardise

_MEMORY = 12
# One update may gain little on a plateau or after a long step, so the stopping rule averages.
_WINDOW = 10
_MOST_BACKTRACKS = 2


@dataclass(frozen=True)
class _Point:
    """Coefficients, the refit to the raw scores that they give, and half the loss's gradient."""

    coefficients: Array
    refit: Iterate
    metric: Array
    gradient: Array
    plain_gain: float

    @property
    def loss(self) -> float:
        return self.refit.mse + self.plain_gain


def _evaluate(steps: Alternation, coefficients: Array) -> _Point:
    refit = steps.fit_loadings(steps.raw_scores(coefficients))
    metric = (np.triu(refit.gram) + np.triu(refit.gram, 1).T) / (
        len(refit.scores) * coefficients.shape[1]
    )
    excess = coefficients - refit.coefficients
    gradient = metric @ excess
    return _Point(coefficients, refit, metric, gradient, float(np.vdot(excess, gradient)))


class _Curvature:
    """The last few steps and the changes of gradient along them, as rows, oldest first."""

    def __init__(self, size: int) -> None:
        self._steps = self._changes = np.empty((0, size))

    def remember(self, before: _Point, after: _Point) -> None:
        step, change = after.coefficients - before.coefficients, after.gradient - before.gradient
        if np.vdot(step, change) > 0:
            self._steps = np.concatenate([self._steps[1 - _MEMORY :], step.reshape(1, -1)])
            self._changes = np.concatenate([self._changes[1 - _MEMORY :], change.reshape(1, -1)])

    def direction(self, point: _Point) -> Array:
        """The quasi-Newton step; with nothing remembered, the plain update."""
        if len(self._steps):
            step, found = bfgs_step(self._steps, self._changes, point.gradient, point.metric)
            if found:
                return step
        return point.refit.coefficients - point.coefficients


def _standardised(steps: Alternation, raw: Iterate) -> Iterate:
    scores = standardise(raw.scores)
    if not scores.any():
        return steps.fit_loadings(scores)
    loadings, intercept = raw.coefficients[:-1], raw.coefficients[-1]
    shift = raw.scores.mean() * loadings.sum(axis=0)
    coefficients = np.vstack([raw.scores.std(ddof=1) * loadings, intercept + shift])
    return Iterate(scores, coefficients, raw.mse, np.empty((0, 0)))


def accelerate(steps: Alternation, start: Array, tol: float, max_iter: int) -> Descent:
    """Every trial counts as an update, and the best so far is kept, so the loss never rises."""
    best = steps.fit_loadings(start)
    history, curvature = [best.mse], _Curvature(best.coefficients.size)
    point, trial, backtracks, converged = None, best.coefficients, 0, False
    while len(history) <= max_iter and not converged:
        tried = _evaluate(steps, trial)
        best = tried.refit if tried.refit.mse < best.mse else best
        history.append(best.mse)
        slope = 0.0 if point is None else 2 * np.vdot(point.gradient, trial - point.coefficients)
        if point is None or tried.loss <= point.loss + 1e-4 * min(slope, 0):
            if point is not None:
                curvature.remember(point, tried)
            point, backtracks = tried, 0
            trial = point.coefficients + curvature.direction(point)
        elif backtracks < _MOST_BACKTRACKS and slope < 0:
            shorter = np.clip(-slope / (2 * (tried.loss - point.loss - slope)), 0.1, 0.5)
            trial, backtracks = (
                point.coefficients + shorter * (trial - point.coefficients),
                backtracks + 1,
            )
        else:  # start again with a plain update, which cannot raise the loss
            point, trial, curvature = None, best.coefficients, _Curvature(trial.size)
        span = min(_WINDOW, len(history) - 1)
        # `tol` is for plain updates, and one of ours grows to be worth about five.
        plain_updates = span * max(1, span / 2)
        converged = relative_change(history[-1 - span], history[-1]) <= plain_updates * tol
    return Descent(_standardised(steps, best), history, converged)
