"""Alternating least squares at one radius (section 2.4 of the paper)."""

from dataclasses import replace

from .._conventions.types import EPSILON, Array
from .._model.objective import Iterate, Objective
from .state import Descent

# An iterative solve may miss the least loss by this share. On real fields of a million sites, that
# moves the final NMSE by about 1e-7 of itself or less.
_EXCESS = 1e-11


def relative_change(before: float, after: float) -> float:
    return abs(after - before) / (before + EPSILON)


def allowed_excess(descent: Descent) -> float:
    """By how much an inexact solve may miss the least loss."""
    return _EXCESS * descent.losses[-1]


def update(objective: Objective, coefficients: Array, excess: float = 0.0) -> Iterate:
    """Solve for the scores, standardise them, and fit the loadings again."""
    scores = objective.raw_scores(coefficients, excess).standardised(objective.blocks)
    return objective.fit_loadings(scores)


def alternate(objective: Objective, descent: Descent) -> Descent:
    """One update. Its gain is the relative change of the loss, on which the paper stops."""
    descent = descent.after(update(objective, descent.trial, allowed_excess(descent)))
    return replace(descent, gain=relative_change(*descent.losses[-2:]))
