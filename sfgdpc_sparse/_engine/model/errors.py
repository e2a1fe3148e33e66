"""The errors that components leave. Every MSE and NMSE that is reported is measured here."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.threads import ThreadPool, blas_threads
from ..._base.types import Array
from ..sites.arrays import each_field_alone
from ..sites.subgrids import Subgrids
from .applying import fitted_rows
from .blocks import Block, Blocks, LocalBlocks, PerBlock
from .components import Fit
from .scale import Scale
from .updates import subtract_fitted


def take_out(
    blocks: Blocks, scale: Scale, scores: PerBlock, working: Array, threads: ThreadPool
) -> dict[str, Any]:
    """Subtract a component from the working matrix, and give the errors that are left."""
    with blas_threads(1):
        blocks.update(subtract_fitted, scores, working, threads)
    return _errors(blocks, scale)


def _errors(blocks: Blocks, scale: Scale) -> dict[str, Any]:
    mse, nmse = scale.errors(blocks)
    return {"mse": mse, "nmse": nmse, "other_nmse": scale.other_nmse(blocks)}


def with_errors(fit: Fit, values: Array, other_metric: Array | None = None) -> Fit:
    """The fit with the errors of the one field `values`, whose own means and weights they refer to.

    `other_metric` is for the coefficients after the fit's `gram_root`.
    """
    alone = each_field_alone(fit.lattice)
    subgrids, components = Subgrids(alone), []
    with blas_threads(1):
        data = subgrids.pack(fit.whitened(values[fit.lattice.kept].astype(np.float64)))
        blocks = LocalBlocks(Block(subgrids, data))
        scale = Scale.normalise(blocks, fit.params.get("center", True), False, other_metric)
    for number, part in enumerate(fit.components):
        offset = fit.whitened(part.intercept) - (0 if number else scale.means)
        centred = replace(part, intercept=np.zeros_like(offset))  # a large mean would round it
        rows = fit.whitened(fitted_rows(fit.lattice, [centred], [part.scores])) + offset
        data -= subgrids.pack(rows) / scale.columns
        components.append(replace(part, **_errors(blocks, scale)))
    site_mse = alone.counted(subgrids.unpack(scale.site_mse(data)))
    return replace(fit, components=components, site_mse=site_mse, sample_rmse=None)
