"""Gaps and errors for a plain array of one field or a stack, whose samples are its coefficients."""

from dataclasses import replace

import numpy as np

from .._conventions.types import Array
from .._model.components import Fit
from .._model.measuring import measured
from .._runtime.native_threads import blas_threads
from .gaps import settle
from .sample_error import sample_rmse


def without_gaps(values: Array, gaps: str | None) -> Array:
    if gaps in (None, "refuse"):  # the fit itself refuses them
        return values
    if values.ndim == 4:
        return np.stack([without_gaps(field, gaps) for field in values])
    with blas_threads(1):
        return settle(values, gaps, np.linspace(0, 1, values.shape[2])).curves


def with_sample_errors(fit: Fit, values: Array, complete: Array) -> Fit:
    """`complete` is what was fitted: the `values` without their gaps."""
    fit = replace(fit, sample_rmse=sample_rmse(fit, values, None))
    if values.ndim == 3:
        return fit
    fits = [measured(fit.of_field(number), field) for number, field in enumerate(complete)]
    by_field = {
        name: np.array([[getattr(part, name) for part in one.components] for one in fits]).T
        for name in ("mse", "nmse")
    }
    errors = [sample_rmse(one, field, None) for one, field in zip(fits, values, strict=True)]
    return replace(fit, by_field=by_field | {"rmse": np.transpose(errors)})
