"""Save and load an estimator's fit as a result.

`to_dataset` and `save_dataset` lead from a `Fit` to a file, and `read_model` leads back. A loaded
estimator keeps its result, by which `in_fitted_order` lines labelled data up with the fit.
"""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError
from ..._base.paths import PathLike
from ..._base.types import Array
from ..._engine.fitting.settings import Settings
from ..._engine.model.components import Component, Fit
from ..._engine.model.sample_error import stack_rmse
from ..._engine.sites.lattice import Orientation
from ..._engine.sites.points import Points
from ..._engine.sites.weights import weighted
from ..description.description import PLAIN_DIMS, Description
from ..description.sites import Sites
from ..input.arrays import as_labelled, require_curve_last
from ..input.axes import axis_coordinate
from ..input.points.positions import COLUMN, Positions, as_coordinates, positions_of
from .described import description_of, mesh_in, with_fields, with_mesh, with_positions, with_weights
from .output import Output
from .picking import normalise_result, only_field
from .reading import field_index, open_result
from .records import assemble_records, to_fit, to_record
from .schema import VARIABLES, Record, grid_dims_of, is_listed, new_frame, with_table
from .writing import write_result

# The variables that `Fit.by_field` keeps for each field of a stack.
_BY_FIELD = ("mse", "nmse", "rmse", "n_samples", "field_mean")


# From a fit to a result


def _with_points(frame: xr.Dataset, points: Points) -> xr.Dataset:
    coordinates = as_coordinates(points, "site")
    frame = frame.assign_coords(coordinates)
    x_name, y_name = coordinates
    return with_positions(frame, Positions(frame[x_name], frame[y_name], points.spherical))


def _stored_weights(fit: Fit) -> Array | None:
    """Return the weights on the user's grid: once if all fields have the same, else for each."""
    weights = fit.weights_for(fit.lattice.shape)
    if weights is None:
        weights = fit.site_weights
    if weights is None:
        return None
    row_axis = weights.ndim - 2
    return fit.stored(weights, row_axis)


def _most_updates(fit: Fit) -> int:
    """Return the most updates that any candidate took."""
    return max(
        candidate.n_iter for component in fit.components for candidate in component.candidates
    )


def _frame_for(fit: Fit) -> xr.Dataset:
    """Return the frame for the fit of a plain array, with its sites and their weights."""
    lattice = fit.lattice
    m = len(fit.column_weights)
    listed_sites = lattice.table if lattice.places is None else lattice.places.points
    row_dim, col_dim, _ = PLAIN_DIMS
    frame = new_frame(
        grid_dims=("site" if lattice.listed else row_dim, col_dim),
        orientation=fit.orientation or Orientation.unchanged(lattice.shape),
        settings=Settings.check(fit.params).for_field(lattice.kept.shape, m, listed_sites),
        n_components=len(fit.components),
        m=m,
        n_updates=_most_updates(fit),
        mode=None if fit.by_field is None else "shared",
        listed=lattice.listed,
    )
    if isinstance(listed_sites, Points):
        frame = _with_points(frame, listed_sites)
    elif listed_sites is not None:
        frame = with_table(frame, listed_sites)
    return with_weights(frame, _stored_weights(fit))


def _record_in_stack(
    fit: Fit, by_field: dict[str, Array], number: int, frame: xr.Dataset
) -> Record:
    """Return the record of one field of a stack, with its own errors and those of all fields."""
    record = to_record(fit.of_field(number), frame)
    # The components carry the errors of the whole stack, and `by_field` the field's own.
    record["overall_mse"][:] = record["mse"]
    record["overall_nmse"][:] = record["nmse"]
    for name, values in by_field.items():
        record[name][...] = values[..., number]
    record["nmse_l2"][:] = record["nmse"]
    record["nmse_coefficient"][:] = record["nmse"]
    return record


def _with_numbered_fields(frame: xr.Dataset, n_fields: int) -> xr.Dataset:
    """Split the frame along the first axis of a plain stack, whose labels count from 0."""
    numbers = np.arange(n_fields)
    labels = xr.Variable("field", numbers, {"long_name": "field"})
    frame = with_fields(frame, labels, members=numbers)
    input_dims = ["field", *grid_dims_of(frame), PLAIN_DIMS[2]]
    return frame.assign_attrs(split="field", variable_dims=json.dumps(input_dims))


def to_dataset(fit: Fit) -> xr.Dataset:
    """Return an estimator's fit as a result. That of a stack has a `field` dimension."""
    frame = _frame_for(fit)
    if fit.by_field is None:
        record = to_record(fit, frame)
        record["rmse"][:] = np.nan if fit.sample_rmse is None else fit.sample_rmse
        return assemble_records(frame, [record])
    n_fields = len(fit.lattice.kept)
    records = [_record_in_stack(fit, fit.by_field, number, frame) for number in range(n_fields)]
    return assemble_records(_with_numbered_fields(frame, n_fields), records)


def _records_in(result: xr.Dataset) -> Iterator[Record]:
    names = [name for name in VARIABLES if name in result]
    for number in range(result.sizes.get("field", 1)):
        field = result.isel(field=number, missing_dims="ignore")
        yield {name: field[name].values for name in names}


def save_dataset(path: PathLike, result: xr.Dataset) -> None:
    """Write a result that is already a Dataset, by taking it apart into its frame and records."""
    output = Output.for_result(path)
    frame = result.drop_vars(set(result.data_vars) - {"field_index"})
    frame = with_mesh(frame, mesh_in(result))
    write_result(output, frame, _records_in(result))


# From a result to a fit


def _stacked_components(result: xr.Dataset, fits: list[Fit]) -> list[Component]:
    """Return the shared components, with the scores of all fields and the errors of all."""
    first_field = result.isel(field=0)
    return [
        replace(
            component,
            scores=np.concatenate([fit.components[number].scores for fit in fits]),
            mse=first_field["overall_mse"].values[number].item(),
            nmse=first_field["overall_nmse"].values[number].item(),
        )
        for number, component in enumerate(fits[0].components)
    ]


def stacked_fit(result: xr.Dataset) -> Fit:
    """Return the one fit of all fields of a result with shared loadings."""
    fits = [to_fit(result.isel(field=number)) for number in range(result.sizes["field"])]
    first = fits[0]
    kept = np.stack([fit.lattice.kept for fit in fits])
    weights = None
    if first.site_weights is not None:
        weights = np.stack([fit.site_weights for fit in fits])  # type: ignore[misc]
    # Fields that were picked may have no weight at all, and then count as unweighted.
    has_weight = weights is not None and weights[kept].any()
    lattice = weighted(replace(first.lattice, kept=kept), weights if has_weight else None)

    components = _stacked_components(result, fits)
    used = result.isel(component=slice(len(components)))
    by_field = {name: used[name].values.T for name in _BY_FIELD if name in used}
    return replace(
        first,
        lattice=lattice,
        components=components,
        site_mse=np.concatenate([fit.site_mse for fit in fits]),
        site_weights=weights,
        sample_rmse=stack_rmse(by_field),
        by_field=by_field,
    )


def basis_of(field: xr.Dataset) -> Array | None:
    """Return the (samples, m) basis of one field at its own samples, or None if it has none."""
    if "basis_functions" not in field:
        return None
    functions: Array = field["basis_functions"].values.T
    return functions[~np.isnan(functions[:, 0])]  # it is padded to the longest field


def read_model(source: xr.Dataset | PathLike, field: object) -> tuple[Fit, xr.Dataset]:
    """Return a fit, and the result that it came from, so that saving it again loses nothing.

    The fit is of one field. But if the loadings are shared, and no field was asked for or picked,
    it is of the whole stack.
    """
    already_picked = isinstance(source, xr.Dataset) and "field" not in source.dims
    with open_result(source) as result:
        is_stack = field is None and not already_picked and bool(result.attrs.get("shared"))
        if not is_stack:
            result = only_field(result, field_index(result, field))
        result = result.compute()
    if is_stack:
        return stacked_fit(result), result
    return to_fit(result.isel(field=0, missing_dims="ignore")), result


# Labelled data for a loaded estimator


def _at_fitted_points(sites: Sites, data: xr.DataArray, site_dim: str) -> xr.DataArray:
    """Return the data at the model's points, in their order, as (…, sites, coefficients)."""
    if data.ndim < 2:
        raise InputError(f"X has only the dimension {site_dim}; each point needs a curve")
    matched = sites.found_in(data, (site_dim, COLUMN))
    curve_dim = next(dim for dim in reversed(data.dims) if dim != site_dim)
    return matched.transpose(..., sites.dims[0], curve_dim)


def _at_fitted_samples(description: Description, data: xr.DataArray) -> xr.DataArray:
    """Return the data at the model's samples, if the model has no basis and both have labels."""
    curve_dim = str(data.dims[-1])
    has_labelled_samples = (
        description.representation.basis == "none" and description.curve.stamps is not None
    )
    if not has_labelled_samples or curve_dim not in data.coords:
        return data
    first, *others = description.fields_in(data, curve_dim)
    if others:
        raise InputError(f"X holds {1 + len(others)} fields; the function transform splits them")
    return data.isel({curve_dim: first.samples})


def _require_same_directions(sites: Sites, data: xr.DataArray, dims: tuple[str, str]) -> None:
    """Raise if an axis ascends in the model's grid and descends in the data's, or the reverse."""
    for model_dim, data_dim in zip(sites.dims, dims, strict=True):
        axes = (axis_coordinate(sites.grid, model_dim), axis_coordinate(data, data_dim))
        ascending = {
            np.median(np.diff(axis)) > 0 for axis in axes if axis is not None and axis.size > 1
        }
        if len(ascending) > 1:
            raise InputError(
                f"X is on another grid, whose {data_dim} runs the other way; reverse it"
            )


def _on_fitted_grid(sites: Sites, data: xr.DataArray) -> xr.DataArray:
    """Return the data in the order of the model's grid; or as it is, if it is on another grid."""
    row_dim, col_dim, curve_dim = map(str, data.dims[-3:])
    dims = (row_dim, col_dim)
    if sites.dims == (col_dim, row_dim):
        dims = sites.dims
        data = data.transpose(..., col_dim, row_dim, curve_dim)
    if data.shape[-3:-1] == sites.shape:
        with suppress(ValueError):  # it may be another grid of the same shape
            return sites.found_in(data, dims)
    _require_same_directions(sites, data, dims)
    return data


def at_fitted_sites(result: xr.Dataset, data: Any) -> xr.DataArray:
    """Return labelled curves at the result's sites, in their order, and with the curve last."""
    if "slot" in result.dims:  # a table's sites have no labels
        return data
    description = description_of(normalise_result(result))
    data, curve_dim, _, _ = description.on_sites(as_labelled(data))
    return data.transpose(
        ..., *(dim for dim in description.sites.dims if dim in data.dims), curve_dim
    )


def in_fitted_order(result: xr.Dataset, data: Any) -> Any:
    """Return labelled coefficients with their sites and samples in the order of the result's.

    A loaded estimator needs this, since it goes by position. It takes any grid, but one that is
    not the model's must run the same way. Data whose labels tell nothing is returned as it is.
    """
    positions = positions_of(data) if "points" in result.attrs else None
    if positions is not None:
        description = description_of(normalise_result(result))
        return _at_fitted_points(description.sites, data, positions.dim)
    if data.ndim < 3 or is_listed(result):
        return data
    description = description_of(normalise_result(result))
    require_curve_last(data)
    data = _at_fitted_samples(description, data)
    return _on_fitted_grid(description.sites, data)
