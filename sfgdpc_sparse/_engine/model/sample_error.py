"""The error of a fit against the input's own samples, in which a poor basis cannot hide."""

from collections.abc import Callable

import numpy as np

from ..._base.threads import blas_threads
from ..._base.types import Array
from ..sites.arrays import each_field_alone
from .applying import fitted_rows
from .components import Fit

_BLOCK_VALUES = 1 << 20


def sample_squares(curves: Array, fitted: Array) -> Array:
    """The sum of the squared errors where both have a value, and their number."""
    with np.errstate(over="ignore"):
        left = curves - fitted
        return np.array([np.nansum(left * left), np.isfinite(left).sum()])


def sample_rmse(
    fit: Fit, curves: Array, to_curves: Callable[[Array, slice], Array] | None
) -> Array:
    """After each component, the unweighted root mean square over the kept sites' valid samples.

    ``to_curves(coefficients, rows)`` evaluates some rows of the grid; None if samples are
    coefficients.
    """
    lattice = fit.lattice
    plain = to_curves is None and fit.gram_root is None
    plain = plain and (fit.sample_rmse is not None or not len(lattice.weights))
    if (
        plain
        and np.count_nonzero(np.isnan(curves)) == curves.size - curves.shape[-1] * lattice.n_sites
    ):
        return (
            np.sqrt([part.mse for part in fit.components])
            if fit.sample_rmse is None
            else fit.sample_rmse
        )
    fitted, errors = np.zeros((*lattice.kept.shape, len(fit.column_weights))), []
    fitted[~lattice.kept], step = np.nan, max(1, _BLOCK_VALUES // curves[0].size)
    for part in fit.components:
        fitted[lattice.kept] += fitted_rows(lattice, [part], [part.scores])
        sums = np.zeros(2)
        with blas_threads(1):
            for rows in (slice(top, top + step) for top in range(0, len(curves), step)):
                rebuilt = fitted[rows] if to_curves is None else to_curves(fitted[rows], rows)
                sums += sample_squares(curves[rows], rebuilt)
        errors.append(np.sqrt(sums[0] / sums[1]))
    return np.array(errors)


def field_facts(fit: Fit, values: Array, curves: Array) -> dict[str, Array]:
    """What it takes to pool a field's errors with others'. `values` are its coefficients."""
    lattice = each_field_alone(fit.lattice)
    with blas_threads(1):
        mean = lattice.weighted_sum(values[lattice.kept].astype(float)) / lattice.n_sites
    n_samples = fit.lattice.counted(np.isfinite(curves).sum(axis=2)[lattice.kept]).sum()
    return {"field_mean": mean, "n_samples": n_samples}


def pooled_rmse(by_field: dict[str, Array]) -> Array:
    """Of a stack. It is NaN if the numbers of valid samples are not known, and so negative."""
    rmse, counts = by_field["rmse"], by_field["n_samples"]
    if len(counts) > 1 and counts.min() < 0:
        return np.full(len(rmse), np.nan)
    if counts.max() > 0:  # a field whose weights are all 0 has no part in it
        rmse, counts = rmse[:, counts > 0], counts[counts > 0]
    unit = np.nanmax(rmse, initial=0) or 1
    return np.sqrt(np.average(np.square(rmse / unit), 1, np.maximum(counts, 1))) * unit
