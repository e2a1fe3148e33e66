"""By how much a component magnifies an error in its scores."""

import numpy as np

from .._conventions.types import Array
from .._runtime.team import Team
from .blocks import Block, Blocks, PerBlock
from .design import Design, radius_of
from .scale import power_of_two


def _power_sums(block: Block, scores: Array, coefficients: Array, team: Team) -> Array:
    design = Design(block.sheets, radius_of(coefficients), team)
    return np.sum(design.by_group(lambda part, own: part.fitted_sums(own, coefficients), scores), 0)


def amplification(blocks: Blocks, scores: PerBlock, loadings: Array, team: Team) -> float:
    """‖B‖ over the root mean square norm of the centred fitted curves; 1 if they are all zero.

    The mean divides by N − 1, as the scores' spread does, so radius 0 gives exactly 1.
    """
    loadings = loadings / power_of_two(np.abs(loadings).max())
    coefficients = np.vstack([loadings, np.zeros(loadings.shape[1])])
    sums, squares = np.sum(blocks.gather(_power_sums, scores, coefficients, team), axis=0)
    variance = (squares - sums**2 / blocks.n_sites).sum() / (blocks.n_sites - 1)
    return float(np.linalg.norm(loadings) / np.sqrt(variance)) if variance > 0 else 1.0
