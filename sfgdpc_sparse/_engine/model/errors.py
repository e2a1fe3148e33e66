"""The MSE and NMSE that components leave (section 2.6 of the paper).

`subtract_component` measures them while a fit runs, and `with_errors` for a finished fit on any
values.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.threads import ThreadPool, blas_threads
from ..._base.types import Array
from ..sites.subgrids import Subgrids
from ..sites.weights import normalise_weights_by_field
from .applying import fitted_rows
from .blocks import Block, Blocks, LocalBlocks, PerBlock
from .components import Fit
from .scale import Scale
from .updates import subtract_fitted


def subtract_component(
    blocks: Blocks, scale: Scale, scores: PerBlock, working: Array, threads: ThreadPool
) -> dict[str, Any]:
    """Subtract a component from the working matrix, and return the errors that are left.

    `working` holds its coefficients in working units. The keys are fields of `Component`.
    """
    with blas_threads(1):
        blocks.update(subtract_fitted, scores, working, threads)
    return _errors(blocks, scale)


def with_errors(fit: Fit, values: Array, other_metric: Array | None = None) -> Fit:
    """Return the fit with the errors that it leaves in (n1, n2, m) `values`, or in a whole stack.

    The fit's lattice and scores must be that field's. The errors refer to the field's own mean and
    weights, even if the loadings were fitted to a stack or to other data. `other_metric` applies to
    the values after they have been multiplied by the fit's `gram_root`.
    """
    is_stack = fit.lattice.kept.ndim == 3
    lattice = fit.lattice if is_stack else normalise_weights_by_field(fit.lattice)
    subgrids = Subgrids(lattice)
    with blas_threads(1):
        residual = subgrids.pack(fit.whitened(values[fit.lattice.kept].astype(np.float64)))
        blocks = LocalBlocks(Block(subgrids, residual))
        center = fit.params.get("center", True)
        scale = Scale.normalise(blocks, center=center, standardize=False, other_metric=other_metric)

    components = []
    for number, component in enumerate(fit.components):
        # A large mean would round the fitted curves, so the intercept is added without it.
        intercept = fit.whitened(component.intercept)
        if number == 0:
            intercept = intercept - scale.means
        without_intercept = replace(component, intercept=np.zeros_like(intercept))
        fitted = (
            fit.whitened(fitted_rows(fit.lattice, [without_intercept], [component.scores]))
            + intercept
        )
        residual -= subgrids.pack(fitted) / scale.columns
        components.append(replace(component, **_errors(blocks, scale)))

    site_mse = lattice.counted(subgrids.unpack(scale.site_mse(residual)))
    return replace(fit, components=components, site_mse=site_mse, sample_rmse=None)


def _errors(residual: Blocks, scale: Scale) -> dict[str, Any]:
    mse, nmse = scale.errors(residual)
    return {"mse": mse, "nmse": nmse, "other_nmse": scale.other_nmse(residual)}
