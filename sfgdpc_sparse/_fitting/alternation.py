"""Alternating least squares at one radius (section 2.4 of the paper)."""

from dataclasses import replace

from .._conventions.types import EPSILON, Array
from .._model.objective import Iterate, Objective
from .state import Descent


def relative_change(before: float, after: float) -> float:
    return abs(after - before) / (before + EPSILON)


def update(objective: Objective, coefficients: Array) -> Iterate:
    """Solve for the scores, standardise them, and fit the loadings again."""
    scores = objective.raw_scores(coefficients).standardised(objective.blocks)
    return objective.fit_loadings(scores)


def alternate(objective: Objective, descent: Descent) -> Descent:
    """One update. Its gain is the relative change of the loss, on which the paper stops."""
    descent = descent.after(update(objective, descent.trial))
    return replace(descent, gain=relative_change(*descent.losses[-2:]))
