"""Pick a variable from a netCDF file or a Zarr store, with the coordinates that belong to it.

A file is given as `groups`, which maps each group's path to its dataset, as `opening.open_groups`
returns them. A variable's *full name* is its group's path and its own name, as in "ocean/sst".
"""

import warnings

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError
from ..._base.paths import PathLike
from .coordinates import geographic_role, holds_dates, is_time
from .mesh import mesh_variables
from .times import MIDDLE, bounds_name, decoded_time, interval_middles, with_dates

# The global attributes that may hold the date of a file of one map, the likelier first.
_DATE_ATTRIBUTES = ("time_coverage_start", "start_time", "start_date", "date")
# Positions that differ by no more than this are the same, but for rounding. In degrees it is 11 m.
_POSITION_TOLERANCE = 1e-4


def choose_variable(
    groups: dict[str, xr.Dataset], name: str | None, path: PathLike, option: str = "--var"
) -> xr.DataArray:
    """Return the named variable or, without a name, the only one that can be a grid of curves.

    It keeps its stored numbers, while its coordinates are unpacked and its dates decoded. Its
    encoding holds its "path" in the file. `path` and `option`, the flag that gives a name, are
    for messages.
    """
    group, key = _locate(groups, name, path, option)
    dataset = _with_parents(groups, group)
    # Files often store positions as plain variables, without naming them as coordinates.
    positions = [
        label for label in _data_names(dataset) if label != key and geographic_role(dataset[label])
    ]
    dataset = dataset.set_coords(positions)
    dataset = _unpacked_except(dataset, key)
    dataset = _with_decoded_times(dataset)
    data = dataset[key]
    data.encoding["path"] = f"{group.rstrip('/')}/{key}"
    data = _with_time_stamps(data, dataset)
    return with_dates(without_repeated_positions(data))


def other_variables(groups: dict[str, xr.Dataset], name: str) -> list[str]:
    """Return the full names of the file's maps, other than positions and the one of this name."""
    others = []
    for full_name, (group, key) in _locations(groups).items():
        variable = groups[group][key]
        if full_name != name and variable.ndim > 1 and not geographic_role(variable):
            others.append(full_name)
    return others


def without_repeated_positions(data: xr.DataArray) -> xr.DataArray:
    """Keep one copy of latitudes and longitudes that stand again at every time, as WRF's do."""
    for name, coordinate in list(data.coords.items()):
        time_dims = [dim for dim in coordinate.dims if is_time(data[dim])]
        if coordinate.ndim != 3 or len(time_dims) != 1 or not geographic_role(coordinate):
            continue
        time_dim = time_dims[0]
        first = coordinate.variable.isel({time_dim: 0}).compute()
        last = coordinate.variable.isel({time_dim: -1}).compute()
        if not np.allclose(first, last, atol=_POSITION_TOLERANCE, equal_nan=True):
            raise InputError(f"the grid moves: {name} changes along {time_dim}. Fit a fixed grid")
        data = data.assign_coords({name: first})
    return data


# Which variable is meant.


def _data_names(dataset: xr.Dataset) -> list[str]:
    """Return the names of the numeric variables that are neither bounds nor part of a mesh."""
    of_mesh = mesh_variables(dataset)
    return [
        str(key)
        for key, variable in dataset.data_vars.items()
        if variable.dtype.kind in "biuf"
        and key not in of_mesh
        and not str(key).endswith(("_bnds", "_bounds"))
    ]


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
        variables = {full_name: groups[group][key] for full_name, (group, key) in locations.items()}
        candidates = _likely_curves(variables)
        if not candidates:
            raise InputError(f"{path} holds no numeric variable")
    elif name.strip("/") in locations:
        candidates = [name.strip("/")]
    else:
        candidates = [full_name for full_name, (_, key) in locations.items() if key == name]
        if not candidates:
            known = ", ".join(locations) or "none"
            raise InputError(f"{path} has no variable {name!r}; it has {known}")
    if len(candidates) > 1:
        raise InputError(
            f"{path} holds several variables that could be fitted: {', '.join(candidates)}. "
            f"Choose one with {option}"
        )
    return locations[candidates[0]]


def _likely_curves(variables: dict[str, xr.DataArray]) -> list[str]:
    """Return the names of the variables with three dimensions or more, or else with the most.

    Files of one time step each hold fewer than three. Latitudes and longitudes do not count.
    """
    n_dims = {
        name: variable.ndim
        for name, variable in variables.items()
        if geographic_role(variable) is None
    }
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
    for name, variable in list(dataset.variables.items()):
        if variable.ndim > 1:
            continue
        dates = decoded_time(str(name), variable)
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
