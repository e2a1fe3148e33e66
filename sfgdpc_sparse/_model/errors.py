"""The errors that components leave. Every MSE and NMSE that is reported is measured here."""

from dataclasses import replace

import numpy as np

from .._conventions.types import Array
from .._grid.sheets import Sheets
from .._grid.sites import each_field_alone
from .._runtime.native_threads import blas_threads
from .._runtime.team import Team
from .blocks import Block, Blocks, LocalBlocks, PerBlock
from .components import Fit
from .design import Design
from .objective import subtract_fitted
from .scale import Scale, power_of_two
from .updates import by_group


class Residual:
    """A working matrix, less the components so far.

    NMSE is also measured as r · `other_metric` · r, if there is one.
    """

    def __init__(
        self, blocks: Blocks, scale: Scale, center: bool, other_metric: Array | None, team: Team
    ) -> None:
        self._blocks, self._scale, self._metric, self._team = blocks, scale, other_metric, team
        if other_metric is not None:
            with blas_threads(1):
                self._reference = scale.squares_in(other_metric, blocks, not center)

    def subtract(self, scores: PerBlock, working: Array) -> None:
        with blas_threads(1):
            self._blocks.change(subtract_fitted, scores, working, self._team)

    def errors(self) -> tuple[float, float, float | None]:
        """MSE, NMSE, and NMSE in the other metric."""
        with blas_threads(1):
            mse, nmse = self._scale.errors(self._blocks)
            if self._metric is None:
                return mse, nmse, None
            return (
                mse,
                nmse,
                nmse and self._scale.squares_in(self._metric, self._blocks) / self._reference,
            )


def measured(fit: Fit, values: Array, other_metric: Array | None = None) -> Fit:
    """The fit with the errors of the one field `values`, whose own means and weights they refer to.

    `other_metric` is for the coefficients after the fit's `gram_root`.
    """

    def whitened(rows: Array) -> Array:
        return rows if fit.gram_root is None else rows @ fit.gram_root

    sheets, center = Sheets(each_field_alone(fit.lattice)), fit.params.get("center", True)
    with blas_threads(1):
        data = sheets.pack(whitened(values[fit.lattice.kept].astype(np.float64)))
        scale = Scale.normalise(blocks := LocalBlocks(Block(sheets, data)), center, False)
    residual, components = Residual(blocks, scale, center, other_metric, Team()), []
    for number, part in enumerate(fit.components):
        coefficients = whitened(part.coefficients)
        coefficients[-1] -= 0 if number else scale.means
        residual.subtract(PerBlock([sheets.pack(part.scores)]), coefficients / scale.columns)
        mse, nmse, other = residual.errors()
        components.append(replace(part, mse=mse, nmse=nmse, other_nmse=other))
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
