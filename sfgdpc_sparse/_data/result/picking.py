"""Make a whole result again of the fields that were picked from one."""

import numpy as np
import xarray as xr

from ..curves.projection import squared_norms
from ..input.calendar import Calendar, as_dates
from .migration import migrated
from .schema import is_listed, params_of, variables_of


def _with_own_samples(result: xr.Dataset) -> xr.Dataset:
    owners, indices = result["sample_field"].values, result["field_index"].values
    samples = [np.flatnonzero(owners == index) for index in indices]
    numbers = np.arange(len(indices))
    result = result.isel(sample=np.concatenate(samples))
    renumbered = result["sample_field"].variable.copy(
        data=np.repeat(numbers, list(map(len, samples)))
    )
    return result.assign_coords(sample_field=renumbered).assign(
        field_index=result["field_index"].variable.copy(data=numbers)
    )


def _with_labels(result: xr.Dataset) -> xr.Dataset:
    labels = result["field_index"].values
    if "calendar_rule" in result.attrs:
        dates = as_dates(result.variables.get("sample_middle", result["sample_coordinate"]).values)
        periods = Calendar.from_json(result.attrs["calendar_rule"]).periods(
            dates, np.arange(len(dates))
        )
        labels = np.array([period.label for period in periods])
    return result.assign_coords(field=("field", labels, {"long_name": result.attrs["split"]}))


def _with_own_overall(result: xr.Dataset) -> xr.Dataset:
    """The errors of these fields together, which vary within each and between their means."""
    mse, nmse = result["mse"].values, result["nmse"].values
    if len(mse) > 1:
        grid = [result.attrs["row_dim"], result.attrs["col_dim"]]
        weights = result["site_mse"].notnull() * result.coords.get("weights", 1)
        shares = weights.sum(grid).values.astype(float)
        shares = shares / shares.sum() if shares.any() else np.full(len(mse), 1 / len(mse))
        variances = np.divide(mse[:, 0], nmse[:, 0], out=np.zeros(len(mse)), where=nmse[:, 0] > 0)
        if params_of(result).get("center", True):
            apart = result["field_mean"].values - shares @ result["field_mean"].values
            whitened = "gram" in result.coords and result.attrs["orthonormalize"]
            gram = result["gram"].values if whitened else np.eye(apart.shape[1])
            variances += squared_norms(apart, gram) / apart.shape[1]
        mse = np.tile(shares @ mse, (len(mse), 1))
        nmse = mse / (shares @ variances or np.inf)
    overall = {"overall_mse": mse, "overall_nmse": nmse}
    return result.assign(
        {name: result[name].variable.copy(data=values) for name, values in overall.items()}
    )


def normalise_result(result: xr.Dataset) -> xr.Dataset:
    """With its dimensions, its own samples and its own errors, whatever `sel` or `isel` did."""
    attrs = result.attrs
    if is_listed(result) and (col := attrs["col_dim"]) not in result.dims:
        grids = [
            name
            for name in ("scores", "site_mse", "site_mse_l2", "weights", "mean_curve", "col_rank")
            if name in result.variables
        ]
        result = result.copy()
        for name in grids:
            result[name] = result[name].variable.set_dims((*result[name].dims, col))
    for dim in ("component", "field")[: 1 + (attrs.get("split", "none") != "none")]:
        if dim not in result.dims:
            names = [n for n, v in variables_of(result).items() if dim in (*v.dims, "field")]
            names = [
                name for name in (*names, *["field_index"] * (dim == "field")) if name in result
            ]
            grown = result[names].expand_dims(dim)
            result = result.drop_vars([*names, dim], errors="ignore").assign(grown.data_vars)
    leading = ("field",) * ("field" in result.dims)
    for name, variable in variables_of(result).items():
        if name in result and result[name].dims != leading + variable.dims:
            result = result.assign(
                {name: result[name].variable.transpose(*leading, *variable.dims)}
            )
    for name in {"weights", "mean_curve"} & set(result.coords):
        order = "field", attrs["row_dim"], attrs["col_dim"], "mean_term"
        if (coord := result[name].variable).dims != (
            dims := tuple(d for d in order if d in coord.dims)
        ):
            result = result.assign_coords({name: coord.transpose(*dims)})
    result = migrated(result)
    if not leading:
        return result
    if "sample_field" in result.coords:
        result = _with_own_samples(result)
    if "field" not in result.coords:
        result = _with_labels(result)
    count = result.sizes["field"]
    if attrs.get("shared") and (count == 1 or count != attrs.get("n_fields", count)):
        result = _with_own_overall(result)
    return result.assign_attrs(n_fields=count) if "n_fields" in attrs else result


def only_field(result: xr.Dataset, number: int) -> xr.Dataset:
    """A whole result, still with its `field` dimension, that holds just one of the fields."""
    return normalise_result(result.isel(field=[number])) if "field" in result.dims else result
