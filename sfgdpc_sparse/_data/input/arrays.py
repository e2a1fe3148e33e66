"""Bring a labelled array that a program hands in to the form in which files are read.

`as_labelled` serves `decompose`, which goes by labels. It decodes the dates, notes which values
count as missing, and goes back to the array's file for what a DataArray cannot carry: the bounds of
its times, its map projection and its mesh. `plain_values` serves the estimator, which goes by
position.
"""

import contextlib
import warnings
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from ..._base.exceptions import InputError, note
from ..._base.types import Array
from .coordinates import OF_MESH, holds_dates, horizontal_axis, is_time, not_horizontal
from .mesh import MESH_KEY
from .mesh_sources import unwrapped, with_grid, with_sites_of
from .missing import ENCODING_KEY, Validity, removal_messages
from .netcdf_lock import opening_lock
from .opening import open_groups
from .positions import positions_of
from .times import MIDDLE, bounds_name, with_dates
from .variables import choose_variable, without_repeated_positions


def as_labelled(data: Any, grid: Any = None) -> xr.DataArray:
    """Return a DataArray, a netCDF4 variable, or an array of xugrid or uxarray, ready to describe.

    `grid` places its sites, as `with_grid` says. The caller's object is not changed.
    """
    data, attached_grid = unwrapped(data)
    if isinstance(data, netCDF4.Variable):
        data = _from_netcdf_variable(data)
    elif isinstance(data, xr.Dataset):
        names = ", ".join(map(str, data.data_vars))
        raise TypeError(f"pass one variable of the Dataset, as dataset[name]; it has {names}")
    elif not isinstance(data, xr.DataArray):
        raise TypeError(f"expected an xarray.DataArray, not {type(data).__name__}; see SFGDPC")
    validity = Validity.of(data)
    stacked = [dim for dim in data.dims if dim in data.indexes and data.indexes[dim].nlevels > 1]
    if stacked:
        data = data.reset_index(stacked)
    data = without_repeated_positions(data)
    data = with_dates(data)
    data = _with_bounds_and_projection_from_file(data)
    data = data.copy(deep=False)
    data.encoding[ENCODING_KEY] = validity
    if grid is None:
        grid = attached_grid
    return _with_mesh_from_file(data) if grid is None else with_grid(data, grid)


def plain_values(labelled: Any) -> Array:
    """Return the values of a DataArray or a netCDF4 variable, with NaN for those that are missing.

    Raise if its labels show that its axes are not in an estimator's order. Any other object comes
    back as it is.
    """
    data = _from_netcdf_variable(labelled) if isinstance(labelled, netCDF4.Variable) else labelled
    if not isinstance(data, xr.DataArray):
        return labelled
    if data.ndim >= 3 and not positions_of(data):
        require_curve_last(data)
    values, removed = Validity.of(data).apply(data.values)
    for message in removal_messages([removed]):
        note(message)
    return values


def require_curve_last(data: xr.DataArray) -> None:
    """Raise if the labels show that the last three dimensions are not (rows, columns, curve)."""
    row, col, curve = (data[dim] for dim in data.dims[-3:])
    if is_time(row) or is_time(col) or horizontal_axis(curve):
        raise InputError(
            f"X has the dimensions {data.dims}, but fit takes (rows, columns, curve) by "
            "position. Pass it to decompose, which reads the labels, or transpose it"
        )


def _from_netcdf_variable(variable: Any) -> xr.DataArray:
    """Read a variable of an open netCDF4 file, as it is stored and with its coordinates."""
    group = variable.group()
    # xarray turns these settings off, and the caller still has the file open.
    settings = {
        stored: (stored.mask, stored.scale, stored.chartostring)
        for stored in group.variables.values()
    }
    try:
        with opening_lock, warnings.catch_warnings(action="ignore"):
            store = xr.backends.NetCDF4DataStore(group)
            dataset = xr.open_dataset(
                store, decode_times=False, decode_coords="all", mask_and_scale=False
            )
            return choose_variable({"/": dataset}, variable.name, "the file").compute()
    finally:
        for stored, (mask, scale, chartostring) in settings.items():
            stored.set_auto_mask(mask)
            stored.set_auto_scale(scale)
            stored.set_auto_chartostring(chartostring)


def _with_bounds_and_projection_from_file(data: xr.DataArray) -> xr.DataArray:
    """Add the middles of the times' bounds, and the map projection, if the data only names them.

    A DataArray cannot carry its time bounds, and often lacks its projection. If its file is unknown
    or cannot be read, it goes without.
    """
    bounded = [data[dim] for dim in data.dims if holds_dates(data[dim]) and bounds_name(data[dim])]
    mapping = data.attrs.get("grid_mapping")
    lacks_mapping = mapping and mapping not in data.coords
    if MIDDLE in data.coords or not (bounded or lacks_mapping):
        return data
    sources = [array.encoding["source"] for array in (data, *bounded) if "source" in array.encoding]
    if not sources:
        return data
    with opening_lock, contextlib.suppress(OSError, ValueError, KeyError, TypeError, ImportError):
        groups = open_groups(Path(sources[0]))
        try:
            stored = choose_variable(groups, str(data.name), str(sources[0]))
            if mapping in stored.coords:
                data = data.assign_coords({mapping: stored[mapping].variable.compute()})
            if bounded and MIDDLE in stored.coords:
                stamps = bounded[0]
                middles = _middles_from_file(stamps, stored)
                if middles is not None:
                    data = data.assign_coords({MIDDLE: (stamps.dims, middles)})
        finally:
            for dataset in groups.values():
                dataset.close()
    return data


def _middles_from_file(stamps: xr.DataArray, stored: xr.DataArray) -> Array | None:
    """Return the middle of each stamp's interval, from the variable as its file has it `stored`.

    The stamps may reach beyond that file, if several were joined. Their middles are then inferred
    if the file stamps its intervals at their end, and are otherwise None.
    """
    dates = stamps.values
    stored_stamps = stored[stamps.name].values.ravel()
    middle_of = dict(zip(stored_stamps, stored[MIDDLE].values.ravel(), strict=True))
    if all(date in middle_of for date in dates):
        return np.array([middle_of[date] for date in dates])
    if len(dates) > 1 and (dates[1:] > dates[:-1]).all():
        steps = dates[1:] - dates[:-1]
        lag = stored_stamps[0] - middle_of[stored_stamps[0]]
        # A stamp at the end lags its middle by half a step. Allow 0.4, as months differ in length.
        if 2.5 * lag > steps[0]:
            lengths = np.concatenate([[steps[0]], steps])
            return dates - lengths / 2
    return None


def _with_mesh_from_file(data: xr.DataArray) -> xr.DataArray:
    """Add the positions and the mesh from the data's own file, if its sites look like points."""
    is_points = positions_of(data) or any(not_horizontal(data[dim]) == OF_MESH for dim in data.dims)
    if MESH_KEY in data.encoding or not is_points:
        return data
    arrays = [data, *data.coords.values()]
    sources = [array.encoding["source"] for array in arrays if array.encoding.get("source")]
    if not sources:
        return data
    with opening_lock, contextlib.ExitStack() as files, contextlib.suppress(OSError, ValueError):
        groups = [files.enter_context(group) for group in open_groups(Path(sources[0])).values()]
        return with_sites_of(data, groups[0])
    return data
