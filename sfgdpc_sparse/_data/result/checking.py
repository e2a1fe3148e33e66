"""Refuse a result that was cut, renamed or damaged, before it can give wrong curves.

`require_complete` and `require_whole_axes` look only at names and labels, so a lazy result stays
lazy. `require_sound` looks at the values of one field, once those have been read. It relies on what
the format stores twice: a lost part of a Zarr store reads as NaN or 0, and so contradicts the rest.
"""

import json

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError
from ..._base.types import Array
from ..input.coordinates import holds_dates
from .schema import (
    ROW,
    SHARED_COORDINATES,
    grid_dims_of,
    leading_dims,
    position_names,
    variables_of,
)

_GRID_CUT = (
    "part of its grid was cut, and a site needs its neighbours. Cut what is made from it instead"
)


def _incomplete(name: str, cause: str) -> InputError:
    return InputError(f"{name} is not a whole result: {cause}")


def damaged(cause: str) -> InputError:
    return InputError(f"the result is damaged: {cause}")


# Names


def require_complete(result: xr.Dataset, name: str) -> None:
    """Raise unless the result has all that its attributes call for. Errors call it `name`."""
    attrs = result.attrs
    needed_attrs = {"basis", "criterion"}
    if "sample_position" in result.variables:
        needed_attrs |= {"curve_dim", "variable_dims"}
    for key, implied in (("points", "spherical"), ("sites_mesh", "sites_location")):
        if key in attrs:
            needed_attrs.add(implied)
    if "field" in result.dims:
        needed_attrs.add("split")
    if "gram" in result.variables:
        needed_attrs.add("orthonormalize")
    if not needed_attrs <= set(attrs):
        raise _incomplete(name, f"it lacks the attribute {min(needed_attrs - set(attrs))}")
    for key, kind in (("settings", dict), ("variable_dims", list), ("calendar_rule", dict)):
        if key in attrs and not _is_json(attrs[key], kind):
            raise InputError(f"{name} is damaged: its attribute {key} cannot be read")

    missing = _needed_variables(result) - set(result.variables)
    if missing:
        raise _incomplete(
            name, f"it lacks {', '.join(sorted(missing))}. Was one renamed or dropped?"
        )
    for rank_name, dim in zip(("row_rank", "col_rank"), grid_dims_of(result), strict=True):
        dims = result[rank_name].dims
        if dims not in ((), (dim,)):
            raise _incomplete(name, f"its dimension {dim} was renamed to {dims[0]}. Name it back")
    for key, own_dim in SHARED_COORDINATES.items():
        if key in result.variables and own_dim not in (None, ROW, *result[key].dims):
            raise _incomplete(
                name, f"{key} lacks its dimension {own_dim}. Was that renamed or cut?"
            )


def _is_json(text: object, kind: type) -> bool:
    try:
        return isinstance(json.loads(str(text)), kind)
    except ValueError:
        return False


def _needed_variables(result: xr.Dataset) -> set[str]:
    attrs = result.attrs
    variables = variables_of(result)
    needed = {name for name in variables if not variables[name].optional}
    needed |= {"row_rank", "col_rank", "candidate", *position_names(result)}
    needed |= {"neighbours"} if "slot" in result.dims else {"row_offset", "col_offset"}
    if "curve_dim" in attrs:  # the input was labelled
        needed.add("sample_position")
    if "calendar_rule" in attrs:
        needed |= {"sample_field", "sample_coordinate"}
    if attrs.get("weighted"):
        needed.add("weights")
    if attrs.get("anomalies"):
        needed.add("mean_curve")
        if attrs["basis"] == "fpca" and "constant_mean" not in attrs:
            needed.add("mean_position")
    if attrs["basis"] != "none":
        needed |= {"basis_functions", "basis_offset", "curve_point"}
    if attrs["basis"] == "bspline":
        needed.add("gram")
    return needed


# Labels


def require_whole_axes(result: xr.Dataset, name: str) -> None:
    """Raise if part of a dimension is gone, in a result whose dimensions are sorted by label.

    Only fields and components may be picked.
    """
    for rank_name, size_name in (("row_rank", "n_rows"), ("col_rank", "n_cols")):
        ranks = np.sort(result[rank_name].values, axis=None)
        if not np.array_equal(ranks, np.arange(result.attrs.get(size_name, ranks.size))):
            raise _incomplete(name, _GRID_CUT)
    for key, variable in variables_of(result).items():
        dims = leading_dims(result) + variable.dims
        if key in result.variables and set(result[key].dims) != set(dims):
            raise _incomplete(
                name,
                f"{key} has the dimensions ({', '.join(map(str, result[key].dims))}), and should "
                f"have ({', '.join(dims)}). Was one renamed or cut?",
            )
    for dim, labels in _whole_labels(result).items():
        if not len(labels) or not np.array_equal(result[dim].values, labels):
            raise _incomplete(name, f"part of {dim} was cut or repeated, and all of it is needed")
    _require_distinct_labels(result, name)
    fitted_as_samples = "sample_position" in result.variables and "basis_functions" not in result
    if fitted_as_samples and (_sample_counts(result) != result.sizes["coefficient"]).any():
        raise _incomplete(name, "some of its samples were cut. Cut what is made from it instead")


def _require_distinct_labels(result: xr.Dataset, name: str) -> None:
    """Raise if dates, identifiers or the indices of fields repeat, as when zeros replace them."""
    dates = result.coords.get("sample_coordinate")
    if dates is not None and holds_dates(dates) and "sample_source" in result.coords:
        n_samples = len(np.unique(result["sample_source"]))  # a field may be picked twice
        if len(np.unique(dates)) < n_samples:
            raise InputError(f"{name} is damaged: sample_coordinate repeats a date")
    for key, labels in result.coords.items():
        if "cf_role" in labels.attrs and labels.size > 1 and (labels == labels[0]).all():
            raise InputError(f"{name} is damaged: {key} is the same at all sites")
    if "field_index" in result and "field" in result.coords and "sample_field" in result.coords:
        n_indices = len(np.unique(result["field_index"]))
        if n_indices < len(np.unique(result["field"])):
            raise InputError(f"{name} is damaged: field_index repeats an index")


def _whole_labels(result: xr.Dataset) -> dict[str, Array]:
    """Return the labels that each of the result's own dimensions has when nothing is cut."""
    sizes = result.sizes
    m = result.attrs.get("n_basis", sizes["coefficient"])
    largest_radius = int(result["candidate"].values.max(initial=0))
    offsets = np.arange(-largest_radius, largest_radius + 1)
    n_curve_points = sizes.get("curve_point", 0)
    n_mean_terms = n_curve_points if result.attrs["basis"] == "fpca" else m
    labels = {
        "component": np.unique(result["component"].values),
        "coefficient": np.arange(m),
        "other_coefficient": np.arange(m),
        "mean_term": np.arange(1 if "constant_mean" in result.attrs else n_mean_terms),
        "curve_point": np.arange(n_curve_points),
        "row_offset": offsets,
        "col_offset": offsets,
        "grid_axis": np.arange(2),
        "slot": np.arange(result.attrs.get("n_slots", sizes.get("slot", 0))),
    }
    if "field" in sizes:  # any fields will do, but not none
        labels["field"] = result["field"].values
    return {dim: labels[dim] for dim in labels if dim in sizes}


def _sample_counts(result: xr.Dataset) -> Array:
    """Return how many samples each of the result's fields has."""
    if "sample_field" not in result.variables:
        return np.array([result["sample_position"].size])
    owners = result["sample_field"].values.ravel()
    indices = result["field_index"].values if "field_index" in result else np.unique(owners)
    return np.array([np.count_nonzero(owners == index) for index in np.ravel(indices)])


# Values


def require_sound(field: xr.Dataset) -> None:
    """Raise if the values of one field contradict one another. It may be a strip of rows."""
    kept = field["site_mse"].notnull().values
    is_whole_field = len(kept) == field.attrs.get("n_rows")
    if is_whole_field and not kept.any():
        raise damaged("site_mse has no values")
    radii = field["radius"].values
    used = field.isel(component=np.flatnonzero(radii >= 0))
    if np.isfinite(field["nmse"].values[radii < 0]).any() or not used.sizes["component"]:
        raise damaged("a component has no radius")
    if not np.isin(radii[radii >= 0], field["candidate"].values).all():
        raise damaged("a component's radius is not among the candidates. Were those cut?")

    for scores in used["scores"].values:
        if not np.isfinite(scores[kept]).all():
            raise damaged("scores has no values at some sites that were fitted")
        if np.nan_to_num(scores[~kept]).any():
            raise damaged("site_mse has no values at some sites that were fitted")
    if "mean_curve" in field.variables and not np.isfinite(field["mean_curve"].values[kept]).all():
        raise damaged("mean_curve has no values at some sites that were fitted")
    for name in ("loadings", "intercept", "detail_loadings", "column_weight", "gram", "nmse"):
        if name in used.variables and not np.isfinite(used[name].values).all():
            raise damaged(f"{name} has missing values")
    for name in ("spacing", "pooling", "window_step"):
        if name in field.variables and not (field[name].values > 0).all():
            raise damaged(f"{name} is not positive")
    _require_sound_windows(used)
    _require_sound_samples(field)


def _require_sound_windows(used: xr.Dataset) -> None:
    if "slot" in used.dims:
        table = used["neighbours"].values
        is_own = table[:, 0] == used["row_rank"].values
        if not is_own.all() or table.min() < 0 or table.max() >= len(table):
            raise damaged("neighbours is no table of its sites")
        return
    distance = np.maximum(
        np.abs(used["row_offset"].values[:, None]), np.abs(used["col_offset"].values)
    )
    for radius, loadings in zip(used["radius"].values, used["loadings"].values, strict=True):
        if loadings[distance > radius].any():
            raise damaged("the loadings reach beyond the radius")


def _require_sound_samples(field: xr.Dataset) -> None:
    for name in ("sample_position", "mean_position", *grid_dims_of(field)):
        if name in field.variables and field[name].isnull().any():
            raise damaged(f"{name} has missing values")
    if "basis_functions" not in field:
        return
    (n_samples,) = _sample_counts(field)
    for name in ("basis_functions", "basis_offset"):
        # Beyond the field's own samples, the basis is padded with NaN.
        is_known = np.isfinite(field[name].values)
        if (
            is_known.shape[-1] < n_samples
            or (is_known != (field["curve_point"].values < n_samples)).any()
        ):
            raise damaged(f"{name} does not match the samples. Were some of either cut?")
