"""Pick a variable from a file, with the coordinates that belong to it."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError
from ..._base.paths import PathLike
from .coordinates import geographic_role, holds_dates, is_time
from .mesh import mesh_variables
from .times import MIDDLE, bounds_name, decoded_time, interval_middles, with_dates

_DATE_ATTRIBUTES = ("time_coverage_start", "start_time", "start_date", "date")


def _numeric(dataset: xr.Dataset) -> list[str]:
    of_mesh = mesh_variables(dataset)
    return [
        str(key)
        for key, variable in dataset.data_vars.items()
        if variable.dtype.kind in "biuf"
        and key not in of_mesh
        and not str(key).endswith(("_bnds", "_bounds"))
    ]


def _pick(groups: dict[str, xr.Dataset], name: str | None, path: PathLike, option: str) -> Any:
    known = {
        f"{group}/{key}".strip("/"): (group, key)
        for group, dataset in groups.items()
        for key in _numeric(dataset)
    }
    if name is not None:
        if name.strip("/") in known:
            return known[name.strip("/")]
        candidates = [full for full, (_, key) in known.items() if key == name]
        if not candidates:
            raise InputError(
                f"{path} has no variable {name!r}; it has {', '.join(known) or 'none'}"
            )
    else:
        values = {full: groups[group][key] for full, (group, key) in known.items()}
        ranks = {full: one.ndim for full, one in values.items() if geographic_role(one) is None}
        # Files of one time step each hold fewer than three dimensions.
        candidates = [full for full in ranks if ranks[full] >= min(3, max(ranks.values()))]
        if not candidates:
            raise InputError(f"{path} holds no numeric variable")
    if len(candidates) > 1:
        raise InputError(
            f"{path} holds several variables that could be fitted: {', '.join(candidates)}. "
            f"Choose one with {option}"
        )
    return known[candidates[0]]


def _lone_date(dataset: xr.Dataset) -> xr.DataArray | None:
    """The date of a file that holds one map: a variable of one value, or an attribute."""
    for name in dataset.variables:
        if dataset[name].size == 1 and is_time(dataset[name]) and holds_dates(dataset[name]):
            return dataset[name]
    for name in _DATE_ATTRIBUTES:
        text = str(dataset.attrs.get(name, "")).removesuffix("Z").removesuffix(" UTC")
        if text[:8].isdigit():  # ISO 8601 without its hyphens and colons
            clock = ":".join(text[9:15][n : n + 2] for n in (0, 2, 4)) if len(text) >= 15 else "00"
            text = f"{text[:4]}-{text[4:6]}-{text[6:8]}T{clock}"
        try:
            if len(text) >= 7:
                return xr.DataArray(np.datetime64(text, "ns"))
        except ValueError:
            continue
    return None


def _with_decoded_times(dataset: xr.Dataset) -> xr.Dataset:
    """Each variable by itself, so that one with odd units spoils no other."""
    for name, variable in list(dataset.variables.items()):
        if variable.ndim > 1 or (dates := decoded_time(str(name), variable)) is variable:
            continue
        if (bounds := bounds_name(dataset[name])) in dataset.variables:
            edges = dataset.variables[bounds].copy(deep=False)
            edges.attrs = {
                k: variable.attrs[k] for k in ("units", "calendar") if k in variable.attrs
            }
            dataset = dataset.assign_coords({bounds: decoded_time(str(name), edges)})
        dataset = dataset.assign_coords({name: dates})
    return dataset


def _unpacked_except(dataset: xr.Dataset, key: str) -> xr.Dataset:
    """The variable itself keeps its stored numbers. Other grids of curves are not needed."""
    unused = [
        name for name, variable in dataset.data_vars.items() if variable.ndim > 2 or name == key
    ]
    options: Any = dict.fromkeys(
        ("decode_times", "decode_timedelta", "decode_coords", "concat_characters"), False
    )
    with warnings.catch_warnings(action="ignore"):
        return xr.decode_cf(dataset.drop_vars(unused), **options).assign(
            {key: dataset.variables[key]}
        )


def other_variables(groups: dict[str, xr.Dataset], name: str) -> list[str]:
    """The maps that stand beside the one with this path."""
    return [
        full
        for group, dataset in groups.items()
        for key in _numeric(dataset)
        if (full := f"{group}/{key}".strip("/")) != name
        and dataset[key].ndim > 1
        and not geographic_role(dataset[key])
    ]


def _with_middles(data: xr.DataArray, dataset: xr.Dataset, stamps: xr.DataArray) -> xr.DataArray:
    bounds = dataset.variables.get(bounds_name(stamps))
    if bounds is None or (middles := interval_middles(stamps, bounds)) is None:
        return data
    dims = tuple(dim for dim in stamps.dims if dim in data.dims)
    return data.assign_coords({MIDDLE: (dims, middles if dims else middles.reshape(()))})


def choose_variable(
    groups: dict[str, xr.Dataset], name: str | None, path: PathLike, option: str = "--var"
) -> xr.DataArray:
    """The named variable, or the only one that can be a grid of curves."""
    group, key = _pick(groups, name, path, option)
    dataset = groups[group]
    for outer in sorted(groups, key=len, reverse=True):  # a group sees its parents' coordinates
        if group.startswith(f"{outer.rstrip('/')}/") and outer != group:
            shared = {
                label: variable
                for label, variable in groups[outer].variables.items()
                if label not in dataset.variables
                and all(
                    dataset.sizes.get(dim, size) == size for dim, size in variable.sizes.items()
                )
            }
            dataset = dataset.assign_coords(shared).assign_attrs(
                groups[outer].attrs | dataset.attrs
            )
    # Files often store positions as plain variables, without naming them as coordinates.
    positions = [
        label for label in _numeric(dataset) if label != key and geographic_role(dataset[label])
    ]
    dataset = _with_decoded_times(_unpacked_except(dataset.set_coords(positions), key))
    data = dataset[key]
    data.encoding["path"] = f"{group.rstrip('/')}/{key}"
    dated = [coord for coord in data.coords.values() if coord.ndim <= 1 and holds_dates(coord)]
    if not dated and (date := _lone_date(dataset)) is not None:
        data, dated = data.assign_coords(time=date.values.reshape(())), [date]
    for stamps in sorted(dated, key=lambda coord: coord.ndim):
        data = _with_middles(data, dataset, stamps)
    return with_dates(without_repeated_positions(data))


def without_repeated_positions(data: xr.DataArray) -> xr.DataArray:
    """Keep one copy of latitudes and longitudes that stand again at every time, as WRF's do."""
    for name, coordinate in list(data.coords.items()):
        along = [dim for dim in coordinate.dims if is_time(data[dim])]
        if coordinate.ndim == 3 and len(along) == 1 and geographic_role(coordinate):
            first, last = (coordinate.variable.isel({along[0]: n}).compute() for n in (0, -1))
            if not np.allclose(first, last, atol=1e-4, equal_nan=True):
                raise InputError(
                    f"the grid moves: {name} changes along {along[0]}. Fit a fixed grid"
                )
            data = data.assign_coords({name: first})
    return data
