"""Apply a saved model to new data, as it was applied to the data that it was fitted to.

The new data gets the model's sites, basis, mean curve and weights. The loadings stay as they are,
and only the scores of each new field are found, by least squares.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .._base.exceptions import InputError
from .._base.types import Array
from .._data.input.errors import MissingSampleError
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
from .._engine.sites.arrays import site_matrix
from .._engine.sites.weights import weighted_by_field
from .field_task import FieldTask, PreparedField, naming_field
from .job import Job, described_job
from .runner import FieldWork


def transform_job(
    source: ResultLike, data: xr.DataArray, field: Any, changes: dict[str, Any]
) -> tuple[Job, FieldWork]:
    """Return the job that applies the model in `source` to `data`, and the work on each field.

    `field` says whose loadings to use, if each field of the model has its own. `changes` override
    the model's settings.
    """
    with open_result(source) as opened:
        result = _one_set_of_loadings(opened, field)
    field_result = result.isel(field=0, missing_dims="ignore")
    model = _without_scores(to_fit(field_result))
    settings = _settings_for(model, changes)
    if model.lattice.table is not None:
        raise InputError("a model of a table of sites has no coordinates; use load(...).transform")

    description = description_of(result)
    if description.representation.basis == "fpca":
        raise InputError("a model with basis 'fpca' cannot transform: its basis is one field's own")
    gaps = Gaps(settings.gaps, settings.standardize)
    description = replace(
        description,
        weights=field_result["weights"].values if "weights" in field_result.coords else None,
        representation=replace(description.representation, gaps=gaps),
    )
    try:
        data, description, fields = description.applied_to(data)
    except MissingSampleError as error:
        raise InputError(
            f"{error}. transform keeps the model's loadings, which belong to its own dates. To "
            "keep its maps and fit other dates, use project"
        ) from error
    job = described_job(data, description, fields, settings, mode="transformed")
    return job, partial(_transform_field, model)


def _one_set_of_loadings(result: xr.Dataset, field: Any) -> xr.Dataset:
    """Load the chosen `field` of a result. Without a choice, all its fields must be alike."""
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
    index = 0 if field is None else field_index(result, field)
    return only_field(result, index).compute()


def _without_scores(fit: Fit) -> Fit:
    """Drop a fit's scores, having worked out from them any amplification that its file lacked."""
    components = [
        replace(component, amplification=amplification_of(fit, component), scores=np.empty(0))
        for component in fit.components
    ]
    return replace(fit, components=components)


def _settings_for(model: Fit, changes: dict[str, Any]) -> Settings:
    """Return the model's settings with the `changes`, and with its number of components fixed."""
    n_components = len(model.components)
    settings = Settings.check(model.params | changes)
    settings = replace(settings, n_components=n_components, share=None)
    if model.gains is not None:  # the result keeps "auto", and the gains by which that chose
        return replace(settings, counted=len(model.gains) - 1)
    return replace(settings, given=settings.given | {"n_components": n_components})


def _transform_field(
    model: Fit, task: FieldTask, field: FieldSpan, curves: Array, mean: Array | None
) -> Record:
    """Return the record of one new field: its scores and errors under the model's loadings."""
    prepared = task.prepare(field, curves, mean)
    weights = task.weights
    values = prepared.coefficients.values
    uncovered = _uncovered_sites(prepared, weights)
    if uncovered.any():
        values = np.where(uncovered[..., None], np.nan, values)
        prepared = replace(prepared, coefficients=replace(prepared.coefficients, values=values))

    settings = task.settings
    with naming_field(field):
        data, kept = site_matrix(values)
        lattice = weighted_by_field(replace(model.lattice, kept=kept), weights)
        all_scores = least_squares_scores(model, data, lattice, settings.solver, settings.cores)
    components = [
        replace(component, scores=scores)
        for component, scores in zip(model.components, all_scores, strict=True)
    ]
    fit = replace(model, lattice=lattice, components=components)
    fit = with_errors(fit, values, task.other_metric)
    record = task.record_of(fit, prepared)
    record["n_uncovered_sites"] = np.array(uncovered.sum())
    return record


def _uncovered_sites(prepared: PreparedField, weights: Array | None) -> Array:
    """Flag the sites with data for which the model has no weight, or no mean curve."""
    covered: Any = np.True_
    if weights is not None:
        covered = covered & np.isfinite(weights)
    if prepared.mean is not None:
        covered = covered & np.isfinite(prepared.mean[..., 0])
    has_data = ~np.isnan(prepared.samples).all(axis=2)
    return has_data & ~covered
