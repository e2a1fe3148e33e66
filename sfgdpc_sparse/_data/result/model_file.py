"""One fitted model as a result, and back."""

import json
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError
from ..._base.paths import PathLike
from ..._engine.fitting.settings import Settings
from ..._engine.model.components import Fit
from ..._engine.model.sample_error import pooled_rmse
from ..._engine.sites.arrays import weighted
from ..._engine.sites.lattice import Orientation
from ..._engine.sites.points import Points
from ..description.description import PLAIN_DIMS
from ..input.arrays import require_curve_last
from ..input.axes import axis_coordinate
from ..input.positions import COLUMN, Positions, as_coordinates, positions_of
from .described import description_of, mesh_in, with_fields, with_mesh, with_positions, with_weights
from .output import Output
from .picking import normalise_result, only_field
from .reading import field_index, open_result
from .records import assemble_records, to_fit, to_record
from .schema import VARIABLES, is_listed, new_frame, with_table
from .writing import write_result

_BY_FIELD = ("mse", "nmse", "rmse", "n_samples", "field_mean")


def to_dataset(fit: Fit) -> xr.Dataset:
    updates = max(tried.n_iter for part in fit.components for tried in part.candidates)
    lattice, m, mode = (
        fit.lattice,
        len(fit.column_weights),
        None if fit.by_field is None else "shared",
    )
    sites = lattice.table if lattice.places is None else lattice.places.points
    settings = Settings.check(fit.params).for_field(lattice.kept.shape, m, sites)
    dims = ("site", *PLAIN_DIMS[1:]) if lattice.listed else PLAIN_DIMS
    orientation = fit.orientation or Orientation.unchanged(lattice.shape)
    frame = new_frame(
        dims[:2], orientation, settings, len(fit.components), m, updates, mode, lattice.listed
    )
    if isinstance(sites, Points):
        frame = frame.assign_coords(coords := as_coordinates(sites, "site"))
        x, y = (frame[name] for name in coords)
        frame = with_positions(frame, Positions(x, y, sites.spherical))
    elif sites is not None:
        frame = with_table(frame, sites)
    common = fit.weights_for(fit.lattice.shape)
    weights = fit.site_weights if common is None else common
    frame = with_weights(frame, None if weights is None else fit.stored(weights, weights.ndim - 2))
    if fit.by_field is None:
        record = to_record(fit, frame)
        record["rmse"][:] = np.nan if fit.sample_rmse is None else fit.sample_rmse
        return assemble_records(frame, [record])
    records = [to_record(fit.of_field(number), frame) for number in range(len(fit.lattice.kept))]
    for number, record in enumerate(records):
        record["overall_mse"][:], record["overall_nmse"][:] = record["mse"], record["nmse"]
        for name, values in fit.by_field.items():
            record[name][...] = values[..., number]
        record["nmse_l2"][:] = record["nmse_coefficient"][:] = record["nmse"]
    numbers = np.arange(len(records))
    frame = with_fields(frame, xr.Variable("field", numbers, {"long_name": "field"}), numbers)
    frame.attrs |= {"split": "field", "variable_dims": json.dumps(["field", *dims])}
    return assemble_records(frame, records)


def save_dataset(path: PathLike, result: xr.Dataset) -> None:
    names = [name for name in VARIABLES if name in result]
    count = result.sizes.get("field", 1)
    fields = (result.isel(field=number, missing_dims="ignore") for number in range(count))
    records = ({name: one[name].values for name in names} for one in fields)
    frame = result.drop_vars(set(result.data_vars) - {"field_index"})
    write_result(Output.for_result(path), with_mesh(frame, mesh_in(result)), records)


def _stacked(result: xr.Dataset) -> Fit:
    fits = [to_fit(result.isel(field=number)) for number in range(result.sizes["field"])]
    first, kept = fits[0], np.stack([fit.lattice.kept for fit in fits])
    weights = None if first.site_weights is None else np.stack([fit.site_weights for fit in fits])  # type: ignore[misc]
    overall = result.isel(field=0)
    components = [
        replace(
            part,
            scores=np.concatenate([fit.components[number].scores for fit in fits]),
            mse=overall["overall_mse"].values[number].item(),
            nmse=overall["overall_nmse"].values[number].item(),
        )
        for number, part in enumerate(first.components)
    ]
    used = result.isel(component=slice(len(components)))
    by_field = {name: used[name].values.T for name in _BY_FIELD if name in used}
    weighed = weights is not None and weights[kept].any()
    return replace(
        first,
        lattice=weighted(replace(first.lattice, kept=kept), weights if weighed else None),
        components=components,
        site_mse=np.concatenate([fit.site_mse for fit in fits]),
        site_weights=weights,
        sample_rmse=pooled_rmse(by_field),
        by_field=by_field,
    )


def read_model(source: xr.Dataset | PathLike, field: object) -> tuple[Fit, xr.Dataset]:
    """A field's fit, or a shared one, and its result, so that saving it again loses nothing."""
    picked = isinstance(source, xr.Dataset) and "field" not in source.dims
    with open_result(source) as opened:
        stack = field is None and not picked and bool(opened.attrs.get("shared"))
        result = (opened if stack else only_field(opened, field_index(opened, field))).compute()
    return _stacked(result) if stack else to_fit(
        result.isel(field=0, missing_dims="ignore")
    ), result


def in_fitted_order(result: xr.Dataset, data: Any) -> Any:
    """Labelled coefficients for a loaded estimator, which itself goes by position.

    It takes any grid, but one that is not the model's must run the same way.
    """
    if "points" in result.attrs and (found := positions_of(data)):
        sites = description_of(normalise_result(result)).sites
        return sites.found_in(data, (found.dim, COLUMN)).transpose(
            ..., sites.dims[0], next(d for d in reversed(data.dims) if d != found.dim)
        )
    if data.ndim < 3 or is_listed(result):
        return data
    described, (row, col, dim) = description_of(normalise_result(result)), map(str, data.dims[-3:])
    require_curve_last(data)
    if described.representation.basis == "none" and described.curve.stamps is not None:
        first, *others = described.fields_in(data, dim) if dim in data.coords else [None]
        if others:
            raise InputError(
                f"X holds {1 + len(others)} fields; the function transform splits them"
            )
        data = data if first is None else data.isel({dim: first.samples})
    sites = described.sites
    if (col, row) == sites.dims:
        data, row, col = data.transpose(..., col, row, dim), col, row
    if data.shape[-3:-1] == sites.shape:
        with suppress(ValueError):
            return sites.found_in(data, (row, col))
    for ours, theirs in zip(sites.dims, (row, col), strict=True):
        both = axis_coordinate(sites.grid, ours), axis_coordinate(data, theirs)
        ways = {np.median(np.diff(axis)) > 0 for axis in both if axis is not None and axis.size > 1}
        if len(ways) > 1:
            raise InputError(f"X is on another grid, whose {theirs} runs the other way; reverse it")
    return data
