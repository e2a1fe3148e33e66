"""The errors that components leave. Every MSE and NMSE that is reported is measured here."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._conventions.types import Array
from .._grid.sheets import Sheets
from .._grid.sites import each_field_alone
from .._runtime.native_threads import blas_threads
from .._runtime.team import Team
from .blocks import Block, Blocks, LocalBlocks, PerBlock
from .components import Fit
from .design import Design
from .scale import Scale, power_of_two
from .updates import by_group, subtract_fitted


def take_out(
    blocks: Blocks, scale: Scale, scores: PerBlock, working: Array, team: Team
) -> dict[str, Any]:
    """Subtract a component from the working matrix, and give the errors that are left."""
    with blas_threads(1):
        blocks.change(subtract_fitted, scores, working, team)
        mse, nmse = scale.errors(blocks)
    return {"mse": mse, "nmse": nmse, "other_nmse": scale.other_nmse(blocks)}


def measured(fit: Fit, values: Array, other_metric: Array | None = None) -> Fit:
    """The fit with the errors of the one field `values`, whose own means and weights they refer to.

    `other_metric` is for the coefficients after the fit's `gram_root`.
    """
    sheets, components = Sheets(each_field_alone(fit.lattice)), []
    with blas_threads(1):
        data = sheets.pack(fit.whitened(values[fit.lattice.kept].astype(np.float64)))
        blocks = LocalBlocks(Block(sheets, data))
        scale = Scale.normalise(blocks, fit.params.get("center", True), False, other_metric)
    for number, part in enumerate(fit.components):
        coefficients, scores = fit.whitened(part.coefficients), PerBlock([sheets.pack(part.scores)])
        coefficients[-1] -= 0 if number else scale.means
        errors = take_out(blocks, scale, scores, coefficients / scale.columns, Team())
        components.append(replace(part, **errors))
    return replace(fit, components=components, site_mse=sheets.unpack(scale.site_mse(data)))


def _power_sums(block: Block, scores: Array, coefficients: Array, team: Team) -> Array:
    return np.sum(by_group(block.sheets, team, Design.fitted_sums, (scores,), coefficients), axis=0)


def amplification(blocks: Blocks, scores: PerBlock, loadings: Array, team: Team) -> float:
    """‖B‖ over the root mean square norm of the centred fitted curves; 1 if they are all zero.

    The mean divides by N − 1, as the scores' spread does, so radius 0 gives exactly 1.
    """
    loadings = loadings / power_of_two(np.abs(loadings).max())
    coefficients = np.vstack([loadings, np.zeros(loadings.shape[1])])
    sums, squares = np.sum(blocks.gather(_power_sums, scores, coefficients, team), axis=0)
    variance = (squares - sums**2 / blocks.n_sites).sum() / (blocks.n_sites - 1)
    return float(np.linalg.norm(loadings) / np.sqrt(variance)) if variance > 0 else 1.0
