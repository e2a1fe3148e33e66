"""Fit one component at one radius, and judge it by a criterion (section 2.5 of the paper)."""

import math
from dataclasses import replace

from .._conventions.types import EPSILON
from .._model.components import Candidate
from .._model.objective import Iterate, Objective
from .._model.scores import Scores
from .._solvers.record import SolveRecord
from .acceleration import accelerate, accelerate_sample, carried_over, finish
from .alternation import Loop, alternate, best_fit
from .settings import Settings
from .state import Attempt, Descent


def penalised_fit(
    name: str, mse: float, shape: tuple[int, ...], n_slots: int, unit: float
) -> float:
    """BIC, AIC or BNG in the input's units, for an `mse` of data divided by `unit`."""
    n_sites, m = shape
    log_mse = math.log(max(mse, EPSILON)) + 2 * math.log(unit)
    if name == "bng":
        shorter = min(n_sites, m)
        return shorter * (math.log(m) + log_mse) + n_slots * math.log(shorter)
    price = math.log(n_sites * m) if name == "bic" else 2
    return n_sites * m * log_mse + m * (n_slots + 1) * price


# An objective, and the scores from which a descent on it may start.
Problem = tuple[Objective, list[Scores]]


def _confirm(objective: Objective, descent: Descent) -> Descent:
    """The one update of a start that is already the minimum."""
    return replace(alternate(objective, descent), gain=0.0)


def fit_candidate(
    loop: Loop,
    whole: Problem,
    sample: Problem | None,
    settings: Settings,
    unit: float,
    at_minimum: bool,
) -> None:
    """Give the attempt its candidate. After a sample, that is one update on the whole field.

    `unit` is that of the working matrix.
    """
    (objective, starts), limit = whole, settings.max_iter
    if provisional := sample is not None and not at_minimum:
        assert sample is not None
        sampled = loop.best_of(sample[0], accelerate_sample, sample[1], limit)
        descent = Descent.starting_at(objective.fit_loadings(starts[0]))
        if sampled.n_updates:
            descent = carried_over(objective, sampled, descent)
    else:
        step = _confirm if at_minimum else accelerate if settings.accelerate else alternate
        descent = loop.best_of(objective, step, starts[:1] if at_minimum else starts, limit)
    _judge(loop, whole, descent, settings, unit, provisional)
    if provisional and descent.n_updates:
        loop.monitor.updated(loop.describe(objective, descent))


def completed(loop: Loop, whole: Problem, settings: Settings, unit: float) -> Iterate:
    """The chosen candidate's fit. One that began on a sample is taken to its end."""
    descent = loop.attempt.running or loop.attempt.finished
    if loop.attempt.provisional and descent is not None:
        _judge(
            loop, whole, loop.descend(whole[0], finish, descent, settings.max_iter), settings, unit
        )
    assert loop.attempt.finished is not None
    return _best_fit(whole, loop.attempt.finished)


def _best_fit(whole: Problem, descent: Descent) -> Iterate:
    """Its result with standardised scores, solved again if they are not at hand."""
    objective, starts = whole
    if descent.at_start:
        return descent.best or objective.fit_loadings(starts[0])
    return best_fit(objective, descent)


def _judge(
    loop: Loop,
    whole: Problem,
    descent: Descent,
    settings: Settings,
    unit: float,
    provisional: bool = False,
) -> None:
    if descent.at_start and descent.n_updates:  # none gained: a plain one stands in
        descent = replace(descent, origin=descent.coefficients, best=None)
    objective, (method,) = whole[0], whole[0].methods
    counts = SolveRecord.total([loop.attempt.record, *objective.take_records()])
    fit = _best_fit(whole, descent)
    objective.take_records()  # only a resumed fit solves again, and it must report the same
    if settings.criterion == "loo":  # ranked in working units, where it cannot overflow or vanish
        rank = objective.leave_one_out(fit)
        value = rank * unit * unit
    else:
        shape = objective.blocks.n_sites, objective.blocks.m
        rank = value = penalised_fit(settings.criterion, fit.mse, shape, method.n_slots, unit)
    candidate = Candidate(
        radius=method.radius,
        criterion=value,
        mse=fit.mse * unit * unit,
        n_iter=descent.n_updates,
        converged=descent.converged(settings.tol),
        solver=method.name,
        route="+".join(counts.routes) or "none",
        residual=float(counts.worst_residual),
        cg_steps=counts.cg_steps,
        factorisations=counts.factorisations,
        factor_entries=counts.factor_entries,
        history=tuple(mse * unit * unit for mse in (*descent.mses[:-1], fit.mse)),
    )
    done = replace(descent, best=fit)
    loop.attempts[loop.place] = Attempt(
        loop.attempt.n_finished, done, None, counts, candidate, rank, provisional
    )
