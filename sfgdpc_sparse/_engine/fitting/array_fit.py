"""Gaps and errors for a plain array of one field or a stack, whose samples are its coefficients."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.threads import blas_threads
from ..._base.types import Array
from ..gaps.handling import Gaps, handle_gaps
from ..model.components import Fit
from ..model.errors import with_errors
from ..model.sample_error import field_facts, pooled_rmse, sample_rmse
from ..sites.arrays import as_site_grid
from ..sites.weightless import has_data


def without_gaps(values: Array, gaps: Gaps) -> Array:
    if gaps.refuses(None):  # the fit itself refuses them
        return values
    if values.ndim == 4:
        return np.stack([without_gaps(field, gaps) for field in values])
    with blas_threads(1):
        return handle_gaps(values, gaps, np.linspace(0, 1, values.shape[2])).curves


def weight_grid(weights: Any, values: Array, gaps: Gaps) -> Array | None:
    """Return the user's weights as a grid like that of the `values`, or None if there are none.

    They may be given for the kept sites alone, which depend on what becomes of `gaps`.
    """
    if weights is None:
        return None
    kept: Any = ~np.isnan(values).any(axis=-1) if gaps.choice == "mask" else has_data(values)
    return as_site_grid("weights", weights, kept)


def with_sample_errors(fit: Fit, values: Array, complete: Array) -> Fit:
    """`complete` is what was fitted: the `values` without their gaps. Those are NaN at weight 0."""
    if values.ndim == 3:
        return replace(fit, sample_rmse=sample_rmse(fit, values, None))
    each = []
    for number, (samples, field) in enumerate(zip(values, complete, strict=True)):
        one = with_errors(fit.of_field(number), field)
        errors = {
            name: [getattr(part, name) for part in one.components] for name in ("mse", "nmse")
        }
        each.append(
            errors | field_facts(one, field, samples) | {"rmse": sample_rmse(one, samples, None)}
        )
    by_field = {name: np.transpose([errors[name] for errors in each]) for name in each[0]}
    return replace(fit, sample_rmse=pooled_rmse(by_field), by_field=by_field)
