"""Apply a saved model to new data, as it was applied to the data that it was fitted to."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from .._conventions.types import Array
from .._fitting.settings import Settings
from .._grid.sites import make_lattice, site_matrix
from .._input.axes import find_axes
from .._input.coordinates import is_angle
from .._input.matching import grid_orders, same_unit
from .._input.periods import PERIODS, FieldSpan, require_same_times
from .._input.preparation import Preparation
from .._input.subset import as_indexer, select_region, thin
from .._model.applying import amplification_of, least_squares_scores
from .._model.components import Fit
from .._model.measuring import measured
from .._result.reading import ResultLike, field_index, only_field, open_result
from .._result.records import to_fit
from .._result.schema import Record, orientation_of
from .field_task import FieldTask, naming
from .job import Job, make_job


def _on_model_grid(data: xr.DataArray, model: xr.Dataset, split: str | None) -> xr.DataArray:
    """The model's own sites, in its order and under its names."""
    attrs = model.attrs
    axes = find_axes(
        data,
        attrs.get("curve_dim") if attrs.get("curve_dim") in data.dims else None,
        split if split in data.dims else None,
    )
    names = {axes.row: attrs["row_dim"], axes.col: attrs["col_dim"]}
    if all(old in data.indexes and new in model.indexes for old, new in names.items()):
        for old, new in names.items():
            ours, theirs = model[new].values.astype(float), data[old].values.astype(float)
            apart = np.abs(ours[:, None] - theirs)
            if old == axes.col and is_angle(data[old]):
                apart = np.abs((apart + 180) % 360 - 180)
            step = np.abs(np.diff(np.sort(theirs))).min(initial=np.inf)
            if (absent := apart.min(axis=1) > 0.02 * min(step, 1e300)).any():
                raise ValueError(
                    f"the data lacks the model's grid: it has no {new} of {ours[absent][0]:g}"
                )
            data = data.isel({old: as_indexer(apart.argmin(axis=1))}).assign_coords(
                {old: model[new].values}
            )
            data[old].attrs = model[new].attrs
        return data.rename({old: new for old, new in names.items() if old != new})
    if "region" in attrs:
        data = select_region(data, axes, attrs["region"])
    data = thin(data, axes, attrs.get("coarsen", 1))
    data = data.rename({old: new for old, new in names.items() if old != new})
    sites = model["site_mse"].isel(field=0, missing_dims="ignore", drop=True)
    if any(data.sizes[dim] != size for dim, size in sites.sizes.items()):
        raise ValueError(
            f"the data lacks the model's grid of {dict(sites.sizes)}: it has {dict(data.sizes)}"
        )
    return data.isel(grid_orders(sites, data, None, ("the model", "the data")))


@dataclass(frozen=True)
class Transformation:
    """The runner's work on one field, for a model's `fit` without its scores."""

    fit: Fit

    def __call__(
        self, task: FieldTask, field: FieldSpan, curves: Array, mean: Array | None
    ) -> Record:
        prepared, model, settings = task.prepare(field, curves, mean), self.fit, task.settings
        with naming(field):
            data, kept = site_matrix(prepared.found.values)
            edges = model.lattice.boundary, model.lattice.periodic
            lattice = make_lattice(kept, *edges, task.weights, model.lattice.spacing)
            scores = least_squares_scores(model, data, lattice, settings.solver, settings.cores)
        parts = [
            replace(part, scores=own) for part, own in zip(model.components, scores, strict=True)
        ]
        fit = replace(model, lattice=lattice, components=parts)
        return task.record_of(measured(fit, prepared.found.values, task.other_metric), prepared)


def transform_job(
    source: ResultLike, data: xr.DataArray, field: Any, changes: dict[str, Any]
) -> tuple[Job, Transformation, Array | None]:
    """The job, its work, and the model's mean curve. `changes` are to the model's settings."""
    with open_result(source) as opened:
        if field is None and opened.sizes.get("field", 1) > 1 and not opened.attrs.get("shared"):
            raise ValueError(
                "each field of the model has its own loadings. Choose one with field (--field), "
                "or fit one set for all with shared=True (--shared)"
            )
        model = only_field(opened, 0 if field is None else field_index(opened, field)).compute()
    attrs = model.attrs
    if attrs["basis"] == "fpca":
        raise ValueError("a model with basis 'fpca' cannot transform: its basis is one field's own")
    if (
        not same_unit(ours := attrs.get("variable_units"), theirs := data.attrs.get("units"))
        and ours
        and theirs
    ):
        raise ValueError(f"the units differ: {ours} in the model, {theirs} in the data")
    split = None if attrs.get("split", "none") == "none" else attrs["split"]
    fit = to_fit(model.isel(field=0) if "field" in model.dims else model)
    fit = replace(
        fit,
        components=[
            replace(part, amplification=amplification_of(fit, part), scores=np.empty(0))
            for part in fit.components
        ],
    )
    plain = attrs["basis"] == "none"
    preparation = Preparation(
        basis=attrs["basis"],
        n_basis=None if plain else model.sizes["coefficient"],
        split=split if split in (*data.dims, *PERIODS) else None,
        gram=model["gram"].values if plain and "gram" in model.coords else None,
        orthonormalize=bool(attrs.get("orthonormalize", 1)),
        weights=model["weights"].values if "weights" in model.coords else None,
    )
    settings = Settings.check(fit.params | changes | {"n_components": len(fit.components)})
    job = make_job(_on_model_grid(data, model, split), preparation, settings, transformed=True)
    if job.task.representation.m != model.sizes["coefficient"]:
        raise ValueError(
            f"the data's curves have {job.task.representation.m} samples, "
            f"and the model's {model.sizes['coefficient']}"
        )
    if plain and split in PERIODS and split not in data.dims:
        own = replace(job.fields[0], label="the model", positions=model["sample_position"].values)
        require_same_times([own, *job.fields], "shared loadings")
    if not np.array_equal(orientation_of(job.frame).cols, orientation_of(model).cols):
        raise ValueError("the data's columns run in another order than the model's")
    mean = model["mean_curve"].values if "mean_curve" in model.coords else None
    kept = {name: attrs[name] for name in ("anomalies", "coarsen", "region") if name in attrs}
    return replace(job, frame=job.frame.assign_attrs(kept)), Transformation(fit), mean
