"""Pick a variable from a netCDF file or a Zarr store, with the coordinates that belong to it.

A file is given as `groups`, which maps each group's path to its dataset, as `opening.open_groups`
returns them. A variable's *full name* is its group's path and its own name, as in "ocean/sst".
"""

import warnings

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError
from ..._base.paths import PathLike
from .coordinates import OF_MESH, geographic_role, holds_dates, is_time, not_horizontal
from .points.conventions import stated_calendar
from .points.layouts import ragged_dims
from .points.mesh import mesh_variables
from .points.positions import is_position
from .times import MIDDLE, bounds_name, decoded_time, interval_middles

# The global attributes that may hold the date of a file of one map, the likelier first.
_DATE_ATTRIBUTES = ("time_coverage_start", "start_time", "start_date", "date")


def choose_variable(
    groups: dict[str, xr.Dataset], name: str | None, path: PathLike, option: str = "--var"
) -> tuple[xr.DataArray, xr.Dataset]:
    """Return the variable that is meant, and the dataset around it, which may describe its sites.

    It is the named one or, without a name, the only one that can be a grid of curves.
    It keeps its stored numbers, while its coordinates are unpacked and its dates decoded. Its
    encoding holds its "path" in the file. `path` and `option`, the flag that gives a name, are
    for messages.
    """
    group, key = _locate(groups, name, path, option)
    dataset = _with_parents(groups, group)
    if key in dataset.coords:  # another variable's attributes name it
        dataset = dataset.reset_coords(key)
    # Files often store positions and times as plain variables, without naming them as coordinates.
    undeclared = [name for name in _data_names(dataset) if _is_coordinate(dataset[name])]
    dataset = dataset.set_coords([name for name in undeclared if name != key])
    dataset = _unpacked_except(dataset, key)
    dataset = _with_decoded_times(dataset)
    data = dataset[key]
    data.encoding["path"] = f"{group.rstrip('/')}/{key}"
    return _with_time_stamps(data, dataset), dataset


def other_variables(groups: dict[str, xr.Dataset], name: str) -> list[str]:
    """Return the full names of the file's maps, other than positions and the one of this name."""
    others = []
    for full_name, (group, key) in _locations(groups).items():
        variable = groups[group][key]
        if full_name != name and variable.ndim > 1 and not _is_coordinate(variable):
            others.append(full_name)
    return others


# Which variable is meant.


def _data_names(dataset: xr.Dataset) -> list[str]:
    """Return the names of the numeric variables other than bounds and those that arrange sites."""
    of_mesh = mesh_variables(dataset) | set(ragged_dims(dataset).values())
    return [
        str(key)
        for key, variable in dataset.data_vars.items()
        if variable.dtype.kind in "biuf"
        and key not in of_mesh
        and not str(key).endswith(("_bnds", "_bounds"))
    ]


def _may_be_coordinate(variable: xr.DataArray) -> bool:
    """Return whether a variable could give samples their position, their date or their level."""
    is_date = " since " in str(variable.attrs.get("units"))
    is_level = variable.ndim == 1 and bool({"axis", "positive"} & set(variable.attrs))
    return variable.ndim <= 2 and (is_date or is_level or is_position(variable))


def _is_coordinate(variable: xr.DataArray) -> bool:
    """Return whether a variable is a latitude or longitude, or gives stations a place or a time."""
    on_sites = any(not_horizontal(variable[dim]) == OF_MESH for dim in variable.dims)
    by_station = on_sites and variable.ndim == 2 and _may_be_coordinate(variable)
    return by_station or geographic_role(variable) is not None


def _locations(groups: dict[str, xr.Dataset]) -> dict[str, tuple[str, str]]:
    """Return the group and the name in it of each variable of data, by its full name."""
    return {
        f"{group}/{key}".strip("/"): (group, key)
        for group, dataset in groups.items()
        for key in _data_names(dataset)
    }


def _locate(
    groups: dict[str, xr.Dataset], name: str | None, path: PathLike, option: str
) -> tuple[str, str]:
    """Return the group of the variable that is meant, and its name there. Raise if in doubt."""
    locations = _locations(groups)
    if name is None:
        candidates = _likely_curves(groups, locations)
        if not candidates:
            raise InputError(f"{path} holds no numeric variable")
    elif name.strip("/") in locations:
        candidates = [name.strip("/")]
    else:
        candidates = [full_name for full_name, (_, key) in locations.items() if key == name]
        if not candidates:
            return _locate_other(groups, name, path, known=", ".join(locations) or "none")
    if len(candidates) > 1:
        raise InputError(
            f"{path} holds several variables that could be fitted: {', '.join(candidates)}. "
            f"Choose one with {option}"
        )
    return locations[candidates[0]]


def _locate_other(
    groups: dict[str, xr.Dataset], name: str, path: PathLike, known: str
) -> tuple[str, str]:
    """Return the group and the name of a variable that is not listed as data, or say why not."""
    for group, dataset in groups.items():
        for key, variable in dataset.variables.items():
            if name.strip("/") not in (key, f"{group}/{key}".strip("/")):
                continue
            if variable.dtype.kind not in "biuf":
                raise InputError(f"{name} in {path} holds no numbers; those that do are {known}")
            if key in dataset.dims:
                raise InputError(f"{name} in {path} is a dimension; its variables are {known}")
            return group, str(key)
    raise InputError(f"{path} has no variable {name!r}; it has {known}")


def _likely_curves(
    groups: dict[str, xr.Dataset], locations: dict[str, tuple[str, str]]
) -> list[str]:
    """Return the names of the variables with three dimensions or more, or else with the most.

    Files of one time step each hold fewer than three. Coordinates do not count, nor do the flags
    and errors that a variable names as ancillary. The samples of a ragged array stand for two.
    """
    variables = {full_name: groups[group][key] for full_name, (group, key) in locations.items()}
    names = [name for name in variables if geographic_role(variables[name]) is None]
    names = [name for name in names if not _may_be_coordinate(variables[name])] or names
    ancillary = " ".join(str(v.attrs.get("ancillary_variables", "")) for v in variables.values())
    names = [name for name in names if locations[name][1] not in ancillary.split()] or names
    n_dims = {}
    for name in names:
        group, _ = locations[name]
        dims = set(variables[name].dims)
        n_dims[name] = len(dims) + len(dims & set(ragged_dims(groups[group])))
    enough = min(3, max(n_dims.values(), default=0))
    return [name for name, count in n_dims.items() if count >= enough]


# Its coordinates.


def _with_parents(groups: dict[str, xr.Dataset], group: str) -> xr.Dataset:
    """Return a group with the attributes of the groups above it, and their variables that fit it.

    Those variables become coordinates. Where names clash, the nearest group wins.
    """
    dataset = groups[group]
    for parent in sorted(groups, key=len, reverse=True):
        if parent == group or not group.startswith(f"{parent.rstrip('/')}/"):
            continue
        inherited = {}
        for name, variable in groups[parent].variables.items():
            fits = all(dataset.sizes.get(dim, size) == size for dim, size in variable.sizes.items())
            if fits and name not in dataset.variables:
                inherited[name] = variable
        attrs = groups[parent].attrs | dataset.attrs
        dataset = dataset.assign_coords(inherited).assign_attrs(attrs)
    return dataset


def _unpacked_except(dataset: xr.Dataset, key: str) -> xr.Dataset:
    """Mask and scale all variables but `key`, and drop other grids of curves, which are unused."""
    set_aside = [
        name for name, variable in dataset.data_vars.items() if variable.ndim > 2 or name == key
    ]
    with warnings.catch_warnings(action="ignore"):
        unpacked = xr.decode_cf(
            dataset.drop_vars(set_aside),
            decode_times=False,
            decode_timedelta=False,
            decode_coords=False,
            concat_characters=False,
        )
        return unpacked.assign({key: dataset.variables[key]})


def _with_decoded_times(dataset: xr.Dataset) -> xr.Dataset:
    """Turn each variable of times, and its bounds, into a coordinate of dates.

    Each is decoded by itself, so that one with odd units spoils no other.
    """
    calendar = stated_calendar(dataset.attrs) or "standard"
    for name, variable in list(dataset.variables.items()):
        if variable.ndim > 1:
            continue
        dates = decoded_time(str(name), variable, text_calendar=calendar)
        if dates is variable:  # it holds no times
            continue
        bounds = bounds_name(dataset[name])
        if bounds in dataset.variables:
            # Bounds are in the units of their coordinate.
            edges = dataset.variables[bounds].copy(deep=False)
            edges.attrs = {
                key: variable.attrs[key] for key in ("units", "calendar") if key in variable.attrs
            }
            dataset = dataset.assign_coords({bounds: decoded_time(str(name), edges)})
        dataset = dataset.assign_coords({name: dates})
    return dataset


def _with_time_stamps(data: xr.DataArray, dataset: xr.Dataset) -> xr.DataArray:
    """Give undated data the file's own date, and dates with bounds their intervals' middles."""
    dated = [coord for coord in data.coords.values() if coord.ndim <= 1 and holds_dates(coord)]
    dated = [c for c in dated if not any(not_horizontal(data[dim]) == OF_MESH for dim in c.dims)]
    if not dated:
        date = _date_of_file(dataset)
        if date is None:
            return data
        data = data.assign_coords(time=date.values.reshape(()))
        dated = [date]
    # Dates along a dimension come last, so that their middles replace those of a single date.
    for stamps in sorted(dated, key=lambda coord: coord.ndim):
        data = _with_middles(data, dataset, stamps)
    return data


def _with_middles(data: xr.DataArray, dataset: xr.Dataset, stamps: xr.DataArray) -> xr.DataArray:
    """Add the coordinate `MIDDLE`, if these time stamps have bounds that can be used."""
    bounds = dataset.variables.get(bounds_name(stamps))
    if bounds is None:
        return data
    middles = interval_middles(stamps, bounds)
    if middles is None:
        return data
    dims = tuple(dim for dim in stamps.dims if dim in data.dims)
    return data.assign_coords({MIDDLE: (dims, middles if dims else middles.reshape(()))})


def _date_of_file(dataset: xr.Dataset) -> xr.DataArray | None:
    """Return the date of a file that holds one map: a variable of one value, or an attribute."""
    for name in dataset.variables:
        variable = dataset[name]
        if variable.size == 1 and is_time(variable) and holds_dates(variable):
            return variable
    for name in _DATE_ATTRIBUTES:
        text = _with_separators(str(dataset.attrs.get(name, "")))
        if len(text) < len("YYYY-MM"):
            continue
        try:
            return xr.DataArray(np.datetime64(text, "ns"))
        except ValueError:
            continue
    return None


def _with_separators(text: str) -> str:
    """Rewrite an ISO 8601 date for NumPy: 20010203T040506Z becomes 2001-02-03T04:05:06."""
    text = text.removesuffix("Z").removesuffix(" UTC")
    if not text[:8].isdigit():
        return text
    has_clock = len(text) >= len("YYYYMMDDThhmmss")
    clock = f"{text[9:11]}:{text[11:13]}:{text[13:15]}" if has_clock else "00"
    return f"{text[:4]}-{text[4:6]}-{text[6:8]}T{clock}"
