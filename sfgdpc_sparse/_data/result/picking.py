"""Make a complete result again of the fields or components that were picked from one.

A user may apply `sel`, `sortby` or `transpose` to a result. That can drop or reorder dimensions,
and leaves behind the samples and the overall errors of fields that are gone. `normalise_result`
repairs all of that, so that the code that reads a result meets only one form.
"""

import numpy as np
import xarray as xr

from ..._base.types import Array
from ..curves.projection import squared_norms
from ..input.calendar import Calendar
from .migration import migrated, sample_dates
from .schema import (
    SHARED_COORDINATES,
    coordinates_with_blanks,
    grid_dims_of,
    is_listed,
    leading_dims,
    params_of,
    variables_of,
)

# All that has a column dimension on a grid.
_WITH_COLUMNS = (
    "scores", "site_mse", "site_mse_l2", "site_weight", "weights", "mean_curve", "col_rank",
)  # fmt: skip
# The format's own dimensions, whose entries are read in the order of their labels.
_LABELLED_DIMS = (
    "component", "row_offset", "col_offset", "slot", "coefficient", "other_coefficient",
    "curve_point", "mean_term", "candidate", "iteration", "count", "grid_axis", "box_term",
)  # fmt: skip


def normalise_result(result: xr.Dataset) -> xr.Dataset:
    """Return the result in its normal form, whatever `sel`, `isel` or `transpose` did to it.

    In that form, every variable has all its dimensions in the format's order, and listed sites
    form one column. The samples, labels and overall errors are those of just the fields that are
    there, and what an earlier release did not store is filled in.
    """
    result = in_label_order(result)
    result = _in_format_order(result)
    result = migrated(result)
    if "field" in result.dims:
        result = _for_remaining_fields(result)
    return result


def only_field(result: xr.Dataset, number: int) -> xr.Dataset:
    """Return a normalised result of the field at that place. It keeps its `field` dimension."""
    if "field" not in result.dims:
        return result
    return normalise_result(result.isel(field=[number]))


# Dimensions


def in_label_order(result: xr.Dataset) -> xr.Dataset:
    """Return the result with all its dimensions and coordinates, and its own dimensions sorted.

    The sites and the fields stay in the user's order, since `row_rank`, `col_rank` and
    `field_index` say which is which.
    """
    result = _with_all_dimensions(_with_all_coordinates(result))
    keys = {dim: [result[dim].values] for dim in _LABELLED_DIMS if dim in result.indexes}
    if "sample" in result.dims:
        names = [name for name in ("sample_position", "sample_field") if name in result.coords]
        keys["sample"] = [result[name].values for name in names]
    orders = {dim: np.lexsort(columns) for dim, columns in keys.items() if columns}
    return result.isel({dim: order for dim, order in orders.items() if (np.diff(order) < 0).any()})


def _with_all_coordinates(result: xr.Dataset) -> xr.Dataset:
    """Make coordinates again of those that have become plain variables.

    `reset_coords` does that. So does a file, to a name with a blank, which CF cannot list.
    """
    names = {*SHARED_COORDINATES, *coordinates_with_blanks(result)}
    return result.set_coords([name for name in result.data_vars if name in names])


def _with_all_dimensions(result: xr.Dataset) -> xr.Dataset:
    """Put back, with length 1, each dimension that was dropped."""
    if is_listed(result) and result.attrs["col_dim"] not in result.dims:
        result = _with_dummy_column(result)
    if "component" not in result.dims:
        variables = variables_of(result)
        names = [name for name in variables if "component" in variables[name].dims]
        result = _with_dimension(result, "component", names)
    was_split = result.attrs.get("split", "none") != "none"
    if was_split and "field" not in result.dims:
        result = _with_dimension(result, "field", [*variables_of(result), "field_index"])
    return result


def _with_dummy_column(result: xr.Dataset) -> xr.Dataset:
    """Make listed sites a grid of one column. This undoes `schema.outward`."""
    col_dim = result.attrs["col_dim"]
    result = result.copy()
    for name in _WITH_COLUMNS:
        if name in result.variables:
            variable = result[name].variable
            result[name] = variable.set_dims((*variable.dims, col_dim))
    return result


def _with_dimension(result: xr.Dataset, dim: str, names: list[str]) -> xr.Dataset:
    """Give a dimension of length 1 to those of the named variables that the result has."""
    present = [name for name in names if name in result]
    expanded = result[present].expand_dims(dim)
    return result.drop_vars([*present, dim], errors="ignore").assign(expanded.data_vars)


def _in_format_order(result: xr.Dataset) -> xr.Dataset:
    """Transpose each array whose dimensions are not in the format's order."""
    leading = leading_dims(result)
    for name, variable in variables_of(result).items():
        dims = leading + variable.dims
        if name in result and result[name].dims != dims:
            result = result.assign({name: result[name].variable.transpose(*dims)})

    coordinate_order = ("field", *grid_dims_of(result), "mean_term", "slot")
    for name in ("weights", "mean_curve", "neighbours"):
        if name not in result.coords:
            continue
        coordinate = result[name].variable
        dims = tuple(dim for dim in coordinate_order if dim in coordinate.dims)
        if coordinate.dims != dims:
            result = result.assign_coords({name: coordinate.transpose(*dims)})
    return result


# Fields


def _for_remaining_fields(result: xr.Dataset) -> xr.Dataset:
    """Make the samples, labels, overall errors and count agree with the fields that are there."""
    if "sample_field" in result.coords:
        result = _with_remaining_samples(result)
    if "field" not in result.coords:
        result = _with_field_labels(result)
    n_fields = result.sizes["field"]
    count_changed = n_fields != result.attrs.get("n_fields", n_fields)
    if result.attrs.get("shared") and (n_fields == 1 or count_changed):
        result = _with_overall_errors(result)
    if "n_fields" in result.attrs:
        result = result.assign_attrs(n_fields=n_fields)
    return result


def _with_remaining_samples(result: xr.Dataset) -> xr.Dataset:
    """Keep only the fields' own samples, in the fields' order, and number the fields from 0."""
    field_of_sample = result["sample_field"].values
    samples_by_field = [
        np.flatnonzero(field_of_sample == index) for index in result["field_index"].values
    ]
    result = result.isel(sample=np.concatenate(samples_by_field))

    numbers = np.arange(len(samples_by_field))
    lengths = [len(samples) for samples in samples_by_field]
    sample_field = result["sample_field"].variable.copy(data=np.repeat(numbers, lengths))
    field_index = result["field_index"].variable.copy(data=numbers)
    return result.assign_coords(sample_field=sample_field).assign(field_index=field_index)


def _with_field_labels(result: xr.Dataset) -> xr.Dataset:
    """Label fields that lost their labels: by their periods if they have any, else by index."""
    if "calendar_rule" in result.attrs:
        dates = sample_dates(result)
        calendar = Calendar.from_json(result.attrs["calendar_rule"])
        periods = calendar.periods(dates, np.arange(len(dates)))
        labels = np.array([period.label for period in periods])
    else:
        labels = result["field_index"].values
    return result.assign_coords(field=("field", labels, {"long_name": result.attrs["split"]}))


def _field_shares(result: xr.Dataset) -> Array:
    """Return each field's share of the weight of all kept sites; equal shares if that is 0."""
    site_weights = result["site_mse"].notnull() * result.coords.get("weights", 1)
    totals: Array = site_weights.sum(list(grid_dims_of(result))).values.astype(float)
    if not totals.any():
        return np.full(len(totals), 1 / len(totals))
    return totals / totals.sum()


def _variances_about_common_mean(result: xr.Dataset, shares: Array) -> Array:
    """Return each field's variance about the mean of all fields.

    That is its own variance, MSE / NMSE, plus the mean square of its mean's distance from the
    common one. A fit that was not centred has no such second term.
    """
    mse = result["mse"].values[:, 0]
    nmse = result["nmse"].values[:, 0]
    variances = np.divide(mse, nmse, out=np.zeros(len(mse)), where=nmse > 0)
    if params_of(result).get("center", True):
        means = result["field_mean"].values
        deviations = means - shares @ means
        m = deviations.shape[1]
        whitened = "gram" in result.coords and result.attrs["orthonormalize"]
        gram = result["gram"].values if whitened else np.eye(m)
        variances += squared_norms(deviations, gram) / m
    return variances


def _with_overall_errors(result: xr.Dataset) -> xr.Dataset:
    """Recompute `overall_mse` and `overall_nmse`, for just the fields that are there."""
    mse = result["mse"].values  # (fields, components)
    nmse = result["nmse"].values
    n_fields = len(mse)
    if n_fields > 1:
        shares = _field_shares(result)
        variance = shares @ _variances_about_common_mean(result, shares)
        mse = np.tile(shares @ mse, (n_fields, 1))
        nmse = mse / (variance or np.inf)  # constant fields have an NMSE of 0
    return result.assign(
        overall_mse=result["overall_mse"].variable.copy(data=mse),
        overall_nmse=result["overall_nmse"].variable.copy(data=nmse),
    )
