"""The root mean squared error (RMSE) of a fit against the input's own samples.

MSE and NMSE are of what was fitted, which may be a basis's coefficients or curves with their gaps
filled. The RMSE is of the valid samples themselves, so a poor basis cannot hide in it.
"""

from collections.abc import Callable

import numpy as np

from ..._base.threads import blas_threads
from ..._base.types import Array
from ..sites.weights import normalise_weights_by_field
from .applying import fitted_rows
from .components import Fit

# Curves are rebuilt in strips of about so many samples, to save memory.
_STRIP_SAMPLES = 1 << 20

_ToCurves = Callable[[Array, slice], Array]


def sample_squares(curves: Array, fitted: Array) -> Array:
    """Return the sum of the squared errors where both arrays have a value, and their number."""
    with np.errstate(over="ignore"):
        errors = curves - fitted
        return np.array([np.nansum(errors * errors), np.isfinite(errors).sum()])


def sample_rmse(fit: Fit, curves: Array, to_curves: _ToCurves | None) -> Array:
    """Return the RMSE of one field's (n1, n2, samples) `curves` after each component.

    It is unweighted, and is over the valid samples of the kept sites. ``to_curves(fitted, rows)``
    turns the fitted values at some rows of the grid into samples. It is None if they are samples.
    """
    lattice = fit.lattice
    if to_curves is None and _fit_knows_rmse(fit, curves):
        if fit.sample_rmse is not None:
            return fit.sample_rmse
        return np.sqrt([component.mse for component in fit.components])

    fitted = np.zeros((*lattice.kept.shape, len(fit.column_weights)))
    fitted[~lattice.kept] = np.nan
    rmse = []
    for component in fit.components:
        fitted[lattice.kept] += fitted_rows(lattice, [component], [component.scores])
        rmse.append(_rmse_by_strips(curves, fitted, to_curves))
    return np.array(rmse)


def _fit_knows_rmse(fit: Fit, curves: Array) -> bool:
    """Return whether the fit has measured an unweighted error, and of exactly these samples."""
    lattice = fit.lattice
    if fit.gram_root is not None:
        return False
    if fit.sample_rmse is None and len(lattice.weights):
        return False
    n_fitted = curves.shape[-1] * lattice.n_sites
    n_valid = curves.size - np.count_nonzero(np.isnan(curves))
    return bool(n_valid == n_fitted)


def _rmse_by_strips(curves: Array, fitted: Array, to_curves: _ToCurves | None) -> float:
    n_rows = max(1, _STRIP_SAMPLES // curves[0].size)
    totals = np.zeros(2)
    with blas_threads(1):
        for top in range(0, len(curves), n_rows):
            rows = slice(top, top + n_rows)
            rebuilt = fitted[rows] if to_curves is None else to_curves(fitted[rows], rows)
            totals += sample_squares(curves[rows], rebuilt)
    squares, count = totals
    return np.sqrt(squares / count)


def field_mean_and_count(fit: Fit, values: Array, curves: Array) -> dict[str, Array]:
    """Return a field's weighted mean and its number of valid samples, under a record's keys.

    They are what it takes to combine its errors with those of other fields. `values` are what was
    fitted, and `curves` are the samples.
    """
    lattice = normalise_weights_by_field(fit.lattice)
    with blas_threads(1):
        mean = lattice.weighted_sum(values[lattice.kept].astype(float)) / lattice.n_sites
    samples_by_site = np.isfinite(curves).sum(axis=2)[lattice.kept]
    return {"field_mean": mean, "n_samples": fit.lattice.counted(samples_by_site).sum()}


def stack_rmse(by_field: dict[str, Array]) -> Array:
    """Return a stack's RMSE after each component, from its fields' "rmse" and "n_samples".

    A negative number of samples means that it is not known. The RMSE of several fields is then NaN.
    """
    rmse = by_field["rmse"]
    counts = by_field["n_samples"]
    if len(counts) > 1 and counts.min() < 0:
        return np.full(len(rmse), np.nan)
    if counts.max() > 0:  # a field whose weights are all 0 has no part in it
        rmse = rmse[:, counts > 0]
        counts = counts[counts > 0]
    unit = np.nanmax(rmse, initial=0) or 1  # so that the squares stay in range
    mean_squares = np.average(np.square(rmse / unit), axis=1, weights=np.maximum(counts, 1))
    return np.sqrt(mean_squares) * unit
