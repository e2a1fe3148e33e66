"""Longer steps in the coefficients, by variable projection with limited-memory BFGS.

Solving for the scores leaves a loss in the coefficients C alone (Golub and Pereyra, 1973). Half
its gradient is FᵀF(C − C⁺) / Nm, where C⁺ is the next loading update. So a plain update, from C to
C⁺, is a gradient step preconditioned by FᵀF. L-BFGS (Nocedal, 1980) adds the curvature that this
misses, at the cost of one update for each evaluation of the loss.

`_try_trial` makes one evaluation and chooses the next trial. The steps differ only in their
stopping rules: `accelerate` is for a whole field, and `accelerate_sample` for a sample of subgrids.
After a sample, `carry_over` makes the whole field's first update, and `finish` the others.
"""

import math
from dataclasses import replace

import numpy as np

from sfgdpc_kernels.quasi_newton import bfgs_step

from ..._base.types import Array
from ..model.objective import Iterate, Objective
from ..solvers.minimum_norm import IllConditioned
from .alternation import (
    after_correction,
    best_fit,
    exact_update,
    last_gain,
    mean_gain,
    monotone,
    relative_change,
    require_no_rise,
)
from .state import Descent, Point, QuasiNewton

# L-BFGS remembers this many steps.
_MEMORY = 12
# One update may gain little on a plateau or after a long step, so the stopping rule averages.
_AVERAGED_UPDATES = 10
# For the stopping rule, one L-BFGS step counts as this many plain updates.
_STEP_WORTH = 2
# The first updates decide in which local minimum a fit ends, so they are the paper's.
_PLAIN_UPDATES = 25
# If the whole field needs more updates than this after a sample, the sample was a poor guide.
_FINISHING_UPDATES = 6

# Armijo's condition: a step must gain this share of what its initial slope promises.
_SUFFICIENT_DECREASE = 1e-4
# A step that fails it is cut to a share between these, and at most so many times.
_SHORTEST_CUT = 0.1
_LONGEST_CUT = 0.5
_MOST_BACKTRACKS = 2


def _evaluate(coefficients: Array, fit: Iterate, size: int) -> Point:
    """Return the loss and gradient at C, from the `fit` one update on. `size` is Nm.

    For fixed scores the loss is quadratic with its minimum at C⁺. With G = FᵀF / Nm, it is
    therefore loss(C) = loss(C⁺) + ⟨C − C⁺, G(C − C⁺)⟩.
    """
    upper = fit.sums.penalised(fit.penalty).ftf
    metric = (np.triu(upper) + np.triu(upper, 1).T) / size
    difference = coefficients - fit.coefficients
    gradient = metric @ difference
    loss = fit.loss + float(np.vdot(difference, gradient))
    return Point(
        coefficients=coefficients,
        updated=fit.coefficients,
        loss=loss,
        gradient=gradient,
        metric=metric,
    )


def _accept(search: QuasiNewton, tried: Point) -> QuasiNewton:
    """Move the search to `tried`, and remember that step if it shows positive curvature."""
    steps = search.steps
    changes = search.changes
    if search.point is not None:
        step = tried.coefficients - search.point.coefficients
        change = tried.gradient - search.point.gradient
        if np.vdot(step, change) > 0:
            steps = np.concatenate([steps[1 - _MEMORY :], step.reshape(1, -1)])
            changes = np.concatenate([changes[1 - _MEMORY :], change.reshape(1, -1)])
    return QuasiNewton(steps, changes, point=tried)


def _step_from(point: Point, search: QuasiNewton) -> Array:
    """Return the L-BFGS step; or that of a plain update, if nothing is remembered or it fails."""
    if len(search.steps):
        step, succeeded = bfgs_step(search.steps, search.changes, point.gradient, point.metric)
        if succeeded:
            return step
    return point.updated - point.coefficients


def _next_trial(descent: Descent, tried: Point) -> tuple[Array, QuasiNewton | None]:
    """Return the coefficients to try after `tried`, and the state of the search.

    A step that meets Armijo's condition is accepted, and another is taken from there. One that
    fails is shortened. If that does not help, the search forgets all and goes back to the best fit.
    """
    search = descent.search
    if search is None:
        no_pairs = np.empty((0, tried.coefficients.size))
        search = QuasiNewton(steps=no_pairs, changes=no_pairs)
    point = search.point
    if point is not None:
        step = tried.coefficients - point.coefficients
        slope = 2 * np.vdot(point.gradient, step)
        gained_enough = tried.loss <= point.loss + _SUFFICIENT_DECREASE * min(slope, 0)
        if not gained_enough:
            if search.backtracks == _MOST_BACKTRACKS or not slope < 0:
                return descent.coefficients, None  # a plain update cannot raise the loss
            # The minimum of the parabola that has both losses and the initial slope.
            vertex = -slope / (2 * (tried.loss - point.loss - slope))
            share = np.clip(vertex, _SHORTEST_CUT, _LONGEST_CUT)
            search = replace(search, backtracks=search.backtracks + 1)
            return point.coefficients + share * step, search
    search = _accept(search, tried)
    return tried.coefficients + _step_from(tried, search), search


def _try_trial(objective: Objective, descent: Descent) -> tuple[Descent, float]:
    """Make one update from the descent's `trial`, keep the best fit, and choose the next trial.

    Return the descent, and the share of the loss that the loading update alone gained. The scores
    stay raw, so that C and C⁺ belong to the same scores and can be subtracted.
    """
    fit = objective.fit_loadings(objective.raw_scores(descent.trial, descent.allowed_excess))
    is_plain_update = np.array_equal(descent.trial, descent.coefficients)
    if is_plain_update:
        require_no_rise(descent, fit)
    tried = _evaluate(descent.trial, fit, objective.size)
    descent = descent.advanced_to(fit) if fit.loss < descent.loss else descent.stalled()
    trial, search = _next_trial(descent, tried)
    loading_gain = relative_change(tried.loss, fit.loss)
    return replace(descent, trial=trial, search=search), loading_gain


def _recent_gain(descent: Descent, worth: float) -> float:
    """Return the `mean_gain` of the last ten updates, or of all if there are fewer."""
    return mean_gain(descent, min(_AVERAGED_UPDATES, descent.n_updates), worth)


@monotone
def accelerate(objective: Objective, descent: Descent) -> Descent:
    """Make one accelerated update of a whole field.

    The first updates are plain ones, under the paper's stopping rule. They also teach L-BFGS its
    first curvature.
    """
    descent, _ = _try_trial(objective, descent)
    if descent.n_updates < _PLAIN_UPDATES:
        return replace(descent, trial=descent.coefficients, gain=last_gain(descent))
    return replace(descent, gain=_recent_gain(descent, _STEP_WORTH))


@monotone
def accelerate_sample(objective: Objective, descent: Descent) -> Descent:
    """Make one accelerated update of a sample. These are cheap, so each counts as only one."""
    descent, _ = _try_trial(objective, descent)
    return replace(descent, gain=_recent_gain(descent, worth=1))


def _finish(objective: Objective, descent: Descent) -> Descent:
    """Make one accelerated update of the whole field, after a fit to a sample.

    The field is done once its own loading update gains next to nothing. If that takes more than a
    few updates, the rule of `accelerate` applies.
    """
    after, loading_gain = _try_trial(objective, descent)
    trial_is_best = after.origin is descent.trial
    if after.n_updates == 1 and not trial_is_best:
        # The sample's coefficients are worse than the start, so go on from the start.
        return replace(after, trial=after.coefficients, search=None, gain=math.inf)
    if after.n_updates > _FINISHING_UPDATES:
        return replace(after, gain=_recent_gain(after, _STEP_WORTH))
    gain = loading_gain / _AVERAGED_UPDATES if trial_is_best else math.inf
    return replace(after, gain=gain)


finish = monotone(_finish)


def carry_over(objective: Objective, sampled: Descent, start: Descent) -> Descent:
    """Make the whole field's first update after its `start`, from the coefficients of a sample.

    L-BFGS goes on with the curvature that it found on the sample.
    """
    search = None
    if sampled.search is not None:
        search = QuasiNewton(sampled.search.steps, sampled.search.changes)
    try:
        return _finish(objective, replace(start, trial=sampled.coefficients, search=search))
    except IllConditioned:
        # `monotone` would correct the start's scores, and so waste what the sample found.
        fit = exact_update(objective, sampled.coefficients)
        return after_correction(objective, start, best_fit(objective, start), fit)
