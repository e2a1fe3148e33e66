"""Project new dates on a saved model: keep its scores, and find loadings for each new field.

The new data gets the model's sites, weights and means. It is cut into fields, and smoothed, as the
model's own data was.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .._base.exceptions import InputError
from .._base.threads import blas_threads
from .._base.types import Array
from .._data.description.learning import describe_new_dates
from .._data.input.missing import Validity
from .._data.input.periods import FieldSpan
from .._data.result.described import description_of
from .._data.result.picking import only_field
from .._data.result.reading import ResultLike, field_index, open_result
from .._data.result.records import to_fit
from .._data.result.schema import Record
from .._engine.fitting.settings import Settings
from .._engine.gaps.handling import Gaps
from .._engine.model.applying import in_original_basis
from .._engine.model.components import Fit
from .._engine.model.projection import fixed_count, projected
from .._engine.sites.weightless import has_data, replaced
from .field_task import FieldTask, naming_field
from .job import Job, described_job
from .runner import FieldWork


def project_job(
    source: ResultLike, data: xr.DataArray, field: Any, changes: dict[str, Any]
) -> tuple[Job, FieldWork]:
    """Return the job that projects `data` on the model in `source`, and the work on each field.

    `field` says whose scores to keep, if the model has several. `changes` override its settings.
    """
    with open_result(source) as opened:
        if field is None and opened.sizes.get("field", 1) > 1:
            raise InputError(
                "each field of the model has its own scores. Choose the one to project on with "
                "field (--field)"
            )
        result = only_field(opened, field_index(opened, field)).compute()
    field_result = result.isel(field=0, missing_dims="ignore")
    model = to_fit(field_result)
    if model.lattice.table is not None:
        raise InputError("a model of a table of sites has no coordinates; use load(...).project")
    model = replace(model, params=model.params | fixed_count(model) | changes, gains=None)
    settings = Settings.check(model.params)

    description = description_of(result)
    gaps = Gaps(settings.gaps, settings.standardize)
    description = replace(
        description,
        weights=field_result["weights"].values if "weights" in field_result.coords else None,
        representation=replace(description.representation, gaps=gaps),
    )
    data, description, fields = describe_new_dates(data, description)
    job = described_job(data, description, fields, settings, mode="projected")
    return job, partial(_project_field, model)


def _project_field(
    model: Fit, task: FieldTask, field: FieldSpan, curves: Array, mean: Array | None
) -> Record:
    """Return the record of one new field: the model's scores, with its own loadings and errors."""
    kept = model.stored(model.lattice.kept)
    samples, removed = task.validity.apply(curves)
    present = has_data(samples)
    # Sites without scores must have no say in a basis, or in predicting gaps.
    task = replace(task, validity=Validity())
    prepared = task.prepare(field, replaced(samples, ~kept, np.nan), mean)
    prepared = replace(prepared, removed=removed)
    with naming_field(field):
        with blas_threads(1):
            working = task.to_working(prepared.coefficients.values)
        fit = projected(model, working, task.other_metric)

    components = fit.components
    if task.gram_root is not None:
        components = in_original_basis(components, task.gram_root, keep_signs=True)
    record = task.record_of(replace(fit, components=components, gram_root=task.gram_root), prepared)
    if "site_mse_l2" in record:  # as in `site_mse`, a site without values has no error
        record["site_mse_l2"] = np.where(kept, np.nan_to_num(record["site_mse_l2"]), np.nan)
    record["n_unscored_sites"] = np.array((present & ~kept).sum())
    record["n_absent_sites"] = np.array((kept & ~present).sum())
    return record
