"""Bring back a block's scores from the few numbers that decided them."""

from dataclasses import dataclass

import numpy as np

from .._conventions.types import Array
from .._runtime.team import Team
from .blocks import Block
from .objective import subtract_fitted
from .scale import Scale
from .score_update import Method, ScoreUpdate
from .scores import Moments


@dataclass(frozen=True)
class Recipe:
    """A component's scores are the update from `origin`, standardised by the whole field's
    `moments`. Its `coefficients` go with them, in working units."""

    method: Method
    origin: Array
    moments: Moments
    coefficients: Array


def replay(block: Block, scale: Scale, recipes: list[Recipe]) -> Array:
    """For a block of input, a row for each site: every component's score, then the site's MSE."""
    scale.apply(block)
    columns, team = [], Team()
    for recipe in recipes:
        update = ScoreUpdate(block.sheets, recipe.method, team)
        scores = recipe.moments.standardise(update.solve(block.data, recipe.origin)[0])
        subtract_fitted(block, scores, recipe.coefficients, team)
        columns.append(scores)
    return np.column_stack([*columns, scale.site_mse(block.data)])
