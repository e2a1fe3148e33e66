"""The errors that given components leave on one field."""

from dataclasses import replace

import numpy as np

from .._conventions.types import Array
from .._runtime.native_threads import blas_threads
from .applying import fitted_rows
from .components import Fit
from .scale import power_of_two


def measured(fit: Fit, values: Array, other_metric: Array | None = None) -> Fit:
    """The fit with the errors of the field `values`, whose own column means NMSE refers to.

    `other_metric` is for the coefficients after the fit's `gram_root`.
    """
    lattice, center = fit.lattice, fit.params.get("center", True)
    residual = values[lattice.kept].astype(np.float64)
    size, shares = power_of_two(np.abs(residual).max()), 1.0
    if len(lattice.weights):
        shares = lattice.weights.mean()

    def by_site(rows: Array, metric: Array | None = None) -> Array:
        own = (rows if fit.gram_root is None else rows @ fit.gram_root) / size
        return np.einsum("ij,ij->i", own, own if metric is None else own @ metric)

    def total(rows: Array, metric: Array | None = None) -> float:
        return float(lattice.weighted_sum(by_site(rows, metric))) / shares

    with blas_threads(1):
        start = residual - (
            lattice.weighted_sum(residual) / (shares * len(residual)) if center else 0
        )
        reference, other, components = total(start), total(start, other_metric), []
        for part in fit.components:
            residual -= fitted_rows(lattice, [part], [part.scores])
            left = total(residual)
            components.append(
                replace(
                    part,
                    mse=left / residual.size * size * size,
                    nmse=left / reference if reference else 0.0,
                    other_nmse=total(residual, other_metric) / other if other else 0.0,
                )
            )
        site_mse = by_site(residual) / residual.shape[1] * size * size
    return replace(fit, components=components, site_mse=site_mse)
