"""Apply a saved model to new data, as it was applied to the data that it was fitted to."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .._base.exceptions import InputError
from .._base.types import Array
from .._data.input.periods import FieldSpan
from .._data.result.described import description_of
from .._data.result.picking import only_field
from .._data.result.reading import ResultLike, field_index, open_result
from .._data.result.records import to_fit
from .._data.result.schema import Record
from .._engine.fitting.settings import Settings
from .._engine.gaps.handling import Gaps
from .._engine.model.applying import amplification_of, least_squares_scores
from .._engine.model.components import Fit
from .._engine.model.errors import with_errors
from .._engine.sites.arrays import site_matrix, weighted_by_field
from .field_task import FieldTask, naming
from .job import Job, described_job
from .runner import FieldWork


def _transformed(
    model: Fit, task: FieldTask, field: FieldSpan, curves: Array, mean: Array | None
) -> Record:
    """The runner's work on one field, for a `model` without its scores."""
    prepared, settings = task.prepare(field, curves, mean), task.settings
    values, weights = prepared.found.values, task.weights
    # A site that the fit never saw may have no mean curve, and no weight.
    known = np.isfinite(0 if weights is None else weights) & np.isfinite(
        0 if prepared.mean is None else prepared.mean[..., 0]
    )
    uncovered = ~known & ~np.isnan(prepared.curves).all(axis=2)
    if uncovered.any():
        values = np.where(uncovered[..., None], np.nan, values)
        prepared = replace(prepared, found=replace(prepared.found, values=values))
    with naming(field):
        data, kept = site_matrix(values)
        lattice = weighted_by_field(replace(model.lattice, kept=kept), weights)
        scores = least_squares_scores(model, data, lattice, settings.solver, settings.cores)
    parts = [
        replace(part, scores=values) for part, values in zip(model.components, scores, strict=True)
    ]
    fit = with_errors(replace(model, lattice=lattice, components=parts), values, task.other_metric)
    return task.record_of(fit, prepared) | {"n_uncovered_sites": np.array(uncovered.sum())}


def _one_set_of_loadings(result: xr.Dataset, field: Any) -> xr.Dataset:
    if field is None and result.sizes.get("field", 1) > 1:
        if not (result.attrs.get("shared") or result.attrs.get("transformed")):
            raise InputError(
                "each field of the model has its own loadings. Choose one with field (--field), "
                "or fit one set for all with shared=True (--shared)"
            )
        if "weights" in result.coords and "field" in result["weights"].dims:
            raise InputError(
                "each field of the model has its own weights. Choose one with field (--field)"
            )
    return only_field(result, 0 if field is None else field_index(result, field)).compute()


def transform_job(
    source: ResultLike, data: xr.DataArray, field: Any, changes: dict[str, Any]
) -> tuple[Job, FieldWork]:
    """`changes` are to the model's settings."""
    with open_result(source) as opened:
        model = _one_set_of_loadings(opened, field)
    fit = to_fit(one := model.isel(field=0, missing_dims="ignore"))
    parts = [
        replace(part, amplification=amplification_of(fit, part), scores=np.empty(0))
        for part in fit.components
    ]
    settings = replace(Settings.check(fit.params | changes), n_components=len(parts), share=None)
    if fit.gains is not None:
        settings = replace(settings, counted=len(fit.gains) - 1)
    else:
        settings.given["n_components"] = len(parts)
    if fit.lattice.table is not None:
        raise InputError("a model of a table of sites has no coordinates; use load(...).transform")
    described = description_of(model)
    if described.representation.basis == "fpca":
        raise InputError("a model with basis 'fpca' cannot transform: its basis is one field's own")
    weights = one["weights"].values if "weights" in one.coords else None
    representation = replace(
        described.representation, gaps=Gaps(settings.gaps, settings.standardize)
    )
    matched = replace(described, weights=weights, representation=representation).applied_to(data)
    job = described_job(*matched, settings, "transformed")
    return job, partial(_transformed, replace(fit, components=parts))
