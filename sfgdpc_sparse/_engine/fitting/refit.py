"""Fit all components together, once deflation has chosen their radii.

The joint model is Z ≈ [F(f₁) … F(f_p) 1]·C, where C stacks all loadings above one intercept. Each
step is a *sweep*, which updates every component's scores in turn given the others (block
Gauss–Seidel), and then one update of all of C. The swept scores are extrapolated as in the method
of Nesterov (1983). Whenever that fails to lower the loss, it is dropped and the momentum is cut.

`refit` is the way in. `_fit_jointly` chooses where to start and on what, and `_step` is one step.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._base.threads import blas_threads
from ..._base.types import Array
from ..model.blocks import Block, PerBlock
from ..model.correction import CORRECTED_ROUTE
from ..model.objective import Iterate, Objective
from ..model.principal import principal_directions
from ..model.scores import Scores
from ..solvers.minimum_norm import IllConditioned
from .alternation import Loop, loss_rose, mean_gain
from .extraction import SolvedScores, Stage, StoredScores, WorkingComponent
from .monitor import Monitor, Progress
from .ordering import Ordering, order_components
from .selection import RadiusSearch
from .settings import Settings
from .state import Attempt, Descent, FitState, HeldScores, Momentum

# Both starts get so many steps, and then only the better goes on.
_TRIAL_STEPS = 12
# The stopping rule averages over so many steps.
_AVERAGED_STEPS = 10
# A step with momentum is worth about so many plain ones.
_STEP_WORTH = 10
# Scores from one solve need not be stored, so they are preferred even if their loss is higher by
# this share.
_SOLVED_LOSS_TOLERANCE = 1e-9


class Refitted(NamedTuple):
    """The result of a refit.

    Attributes
    ----------
    components : list of WorkingComponent
        The components, ordered by what they explain.
    stage : Stage
        How to compute their scores again.
    mse : float
        The error that they leave together, in working units.
    """

    components: list[WorkingComponent]
    stage: Stage
    mse: float


class _JointFit(NamedTuple):
    """A fit of all components at once, and how any block can get its scores again."""

    fit: Iterate
    source: SolvedScores | StoredScores


# These run on each block, wherever it is.


def _extrapolated(_: Block, scores: Array, previous: Array, weight: float) -> Array:
    return scores + weight * (scores - previous)


def _principal_scores(block: Block, directions: Array, count: int) -> Array:
    """Project the data on the columns of `directions`, and pad with zeros to `count` columns."""
    return np.pad(block.data @ directions, ((0, 0), (0, count - directions.shape[1])))


def _side_by_side(_: Block, *maps: Array) -> Array:
    return np.column_stack(maps)


def _score_products(_: Block, scores: Array) -> Array:
    return scores.T @ scores


def _mixed(_: Block, scores: Array, weights: Array) -> Array:
    return scores @ weights


def _best_fit(objective: Objective, descent: Descent) -> Iterate:
    """Return a refit's best fit so far. After a checkpoint, it is found again from its scores."""
    if descent.best is not None:
        return descent.best
    assert descent.momentum is not None
    scores = descent.momentum.best.as_scores(objective.blocks)
    if descent.momentum.corrected:
        scores = objective.with_loadings(scores, descent.coefficients)
    return objective.fit_loadings(scores)


def _sweep(objective: Objective, fit: Iterate, corrected: bool) -> tuple[Scores, bool]:
    """Return the standardised scores after a sweep, and whether it had to correct them.

    It corrects them, in place of solving for new ones, if `corrected` says so or a solve fails.
    """
    try:
        swept = objective.sweep(fit, corrected).standardised(objective.blocks)
    except IllConditioned:
        corrected = True
        swept = objective.sweep(fit, corrected).standardised(objective.blocks)
    return swept, corrected


def _extrapolate(objective: Objective, swept: Scores, momentum: Momentum) -> Scores:
    """Return f + t / (t + 3)·(f − f′), standardised, for this sweep's f and the last one's f′."""
    blocks = objective.blocks
    weight = momentum.pace / (momentum.pace + 3)
    previous = momentum.swept.in_blocks(blocks)
    ahead = Scores.of(blocks, blocks.map(_extrapolated, swept.values, previous, weight))
    return replace(ahead, loadings=swept.loadings).standardised(blocks)


def _fit_with_momentum(
    objective: Objective, swept: Scores, momentum: Momentum | None, loss_to_beat: float
) -> tuple[Iterate, int]:
    """Fit the loadings to the extrapolated scores or, if that gains nothing, to the `swept` ones.

    Return that fit, and the pace for the next step.
    """
    if momentum is None or momentum.pace == 0:
        return objective.fit_loadings(swept), 1
    fit = objective.fit_loadings(_extrapolate(objective, swept, momentum))
    if fit.loss < loss_to_beat:
        return fit, momentum.pace + 1
    return objective.fit_loadings(swept), momentum.pace // 2


def _step(objective: Objective, descent: Descent) -> Descent:
    """Sweep the scores, extrapolate them, fit all loadings, and keep the best fit so far."""
    best = _best_fit(objective, descent)
    corrected = descent.momentum is not None and descent.momentum.corrected
    swept, corrected = _sweep(objective, best, corrected)
    fit, pace = _fit_with_momentum(objective, swept, descent.momentum, best.loss)
    if loss_rose(best.loss, fit.loss):  # in exact arithmetic no sweep can raise it
        corrected = True
    if fit.loss < best.loss:
        best = fit

    descent = descent.advanced_to(best)
    gain = math.inf
    if descent.n_updates >= _AVERAGED_STEPS:
        gain = mean_gain(descent, _AVERAGED_STEPS, _STEP_WORTH)
    momentum = Momentum(
        best=HeldScores(objective.blocks, best.scores.values),
        swept=HeldScores(objective.blocks, swept.values),
        pace=pace,
        corrected=corrected,
    )
    return replace(descent, gain=gain, momentum=momentum)


def _principal_start(objective: Objective) -> Scores:
    """Return the first p principal components. The widest window gets the first, and so on."""
    blocks = objective.blocks
    count = len(objective.plans)
    directions = principal_directions(blocks, count)
    if directions.shape[1] == count:
        widest_first = np.argsort([-plan.radius for plan in objective.plans], kind="stable")
        directions = directions[:, np.argsort(widest_first)]
    return Scores.of(blocks, blocks.map(_principal_scores, directions, count)).standardised(blocks)


def _solve(objective: Objective, coefficients: Array, guess: PerBlock | None = None) -> Scores:
    """Solve for all components' scores at once, and standardise them. A `guess` only saves time."""
    return objective.best_scores(coefficients, guess).standardised(objective.blocks)


def _descend(loop: Loop, objective: Objective, starts: list[Scores], max_iter: int) -> Iterate:
    """Take a few steps from each of the `starts`, and go on from the best until it converges."""
    best_trial = loop.best_of(objective, _step, starts, min(_TRIAL_STEPS, max_iter))
    descent = loop.descend(objective, _step, loop.attempt.running or best_trial, max_iter)
    return _best_fit(objective, descent)


def _solved_from(objective: Objective, origin: Array, guess: PerBlock | None = None) -> _JointFit:
    """Return the fit one exact update on from the coefficients `origin`."""
    fit = objective.fit_loadings(_solve(objective, origin, guess))
    assert fit.scores.raw_moments is not None
    return _JointFit(fit, SolvedScores(objective.plans, origin, fit.scores.raw_moments))


def _fit_jointly(
    field: Objective,
    sample: Objective | None,
    deflated_scores: Scores,
    deflated_coefficients: Array,
    loops: tuple[Loop, Loop],
    max_iter: int,
) -> _JointFit:
    """Descend both from deflation's result and from the principal components.

    With a `sample`, descend on that first. Its result stands if, after one update of the whole
    `field`, it is no worse than either start. The `loops` are the field's and the sample's.
    """
    field_loop, sample_loop = loops
    starts = [deflated_scores, _principal_start(field)]
    if sample is not None:
        sample_starts = [_solve(sample, deflated_coefficients), _principal_start(sample)]
        origin = _descend(sample_loop, sample, sample_starts, max_iter).coefficients
        solved = _solved_from(field, origin)
        if solved.fit.loss <= min(field.fit_loadings(start).loss for start in starts):
            return solved
    best = _descend(field_loop, field, starts, max_iter)
    solved = _solved_from(field, best.coefficients, guess=best.scores.values)
    if solved.fit.loss <= best.loss * (1 + _SOLVED_LOSS_TOLERANCE):
        return solved
    by_subgrid = HeldScores(field.blocks, best.scores.values).by_subgrid()
    return _JointFit(best, StoredScores(by_subgrid))


def _joint_coefficients(components: list[WorkingComponent]) -> Array:
    """Return all the components' loadings, stacked above the sum of their intercepts."""
    loadings = [component.coefficients[:-1] for component in components]
    intercept = np.sum([component.coefficients[-1] for component in components], axis=0)
    return np.vstack([*loadings, intercept])


def _reserve_attempts(state: FitState, n_components: int, counting: bool) -> int:
    """Make sure that the state has this refit's two attempts, and return the index of the first.

    Counting makes a refit of two components, one of three, and so on. Other fits make only one.
    """
    first = 2 * (n_components - 2) if counting else 0
    while len(state.refits) < first + 2:
        state.refits.append(Attempt())
    return first


def _order(objective: Objective, fit: Iterate, ridge: float) -> Ordering:
    """Find how to mix and order the components of a joint fit."""
    degrees = objective.blocks.n_sites - 1
    products = objective.blocks.collect(_score_products, fit.scores.values)
    return order_components(
        fit.sums,
        fit.coefficients,
        n_slots=tuple(plan.n_slots for plan in objective.plans),
        covariance=np.sum(products, axis=0) / degrees,
        penalty=ridge * degrees,  # λ‖f‖², for standardised scores
    )


def refit(
    search: RadiusSearch,
    deflated: list[WorkingComponent],
    first_nmse: float,
    settings: Settings,
    monitor: Monitor,
) -> Refitted:
    """Fit together components with the radii of the `deflated` ones, which serve as a start.

    Those must have been added back to the working matrix, whose NMSE is then `first_nmse`.
    """
    blocks = search.blocks
    radii = [component.chosen.radius for component in deflated]
    coefficients = _joint_coefficients(deflated)

    def describe(objective: Objective, descent: Descent) -> Progress:
        return Progress(
            component=0,
            radius=max(radii),
            update=descent.n_updates,
            nmse=first_nmse * descent.loss * objective.size / (objective.total_squares or 1),
            gain=descent.gain,
            tol=settings.tol,
            on_sample=objective.blocks is not blocks,
        )

    first = _reserve_attempts(monitor.state, len(deflated), counting=settings.counted > 0)
    field_loop = Loop(monitor.state.refits, first, settings.tol, monitor, describe)
    sample_loop = replace(field_loop, index=first + 1)
    with blas_threads(1):
        field, sample = search.joint_objectives(radii)
        maps = [component.scores for component in deflated]
        scores = Scores.of(blocks, blocks.map(_side_by_side, *maps))
        if any(CORRECTED_ROUTE in component.chosen.route for component in deflated):
            # The design is singular to rounding, so the scores alone do not give the loadings.
            scores = field.with_loadings(scores, coefficients)
        fit, source = _fit_jointly(
            field,
            sample,
            deflated_scores=scores,
            deflated_coefficients=coefficients,
            loops=(field_loop, sample_loop),
            max_iter=settings.max_iter,
        )
        ordering = _order(field, fit, settings.ridge)

    components = []
    for new, old in enumerate(ordering.old_numbers):
        mixed = blocks.map(_mixed, fit.scores.values, ordering.mixing[:, new])
        component = deflated[old]._replace(scores=mixed, coefficients=ordering.coefficients[new])
        components.append(component)
    return Refitted(components, Stage(source, ordering.mixing, ordering.coefficients), fit.mse)
