"""Labelled arrays that a program hands in, brought to the form in which files are read."""

import contextlib
import warnings
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from ..._base.exceptions import InputError, note
from ..._base.types import Array
from .coordinates import declared_axis, holds_dates, is_time, named_axis, not_horizontal
from .mesh import MESH_KEY
from .mesh_sources import unwrapped, with_grid, with_sites_of
from .missing import ENCODING_KEY, Validity, removal_messages
from .netcdf_lock import opening_lock
from .opening import open_groups
from .positions import positions_of
from .times import MIDDLE, bounds_name, with_dates
from .variables import choose_variable, without_repeated_positions


def _from_netcdf_variable(variable: Any) -> xr.DataArray:
    group = variable.group()
    settings = {
        variable: (variable.mask, variable.scale, variable.chartostring)
        for variable in group.variables.values()
    }
    try:
        with opening_lock, warnings.catch_warnings(action="ignore"):
            store = xr.backends.NetCDF4DataStore(group)
            dataset = xr.open_dataset(
                store, decode_times=False, decode_coords="all", mask_and_scale=False
            )
            return choose_variable({"/": dataset}, variable.name, "the file").compute()
    finally:  # xarray turns these off, and the caller still has the file open
        for stored, (mask, scale, text) in settings.items():
            stored.set_auto_mask(mask)
            stored.set_auto_scale(scale)
            stored.set_auto_chartostring(text)


def _middles_like(stamps: xr.DataArray, stored: xr.DataArray) -> Array | None:
    """From the file's own intervals; for times beyond it, only if it stamps them at their end."""
    dates, middles = stamps.values, stored[MIDDLE].values
    known = dict(zip(stored[stamps.name].values.ravel(), middles.ravel(), strict=True))
    if all(stamp in known for stamp in dates):
        return np.array([known[stamp] for stamp in dates])
    if len(dates) > 1 and (dates[1:] > dates[:-1]).all():
        first, step = next(iter(known)), dates[1] - dates[0]
        if 2.5 * (first - known[first]) > step:
            return dates - np.concatenate([[step], dates[1:] - dates[:-1]]) / 2
    return None


def _with_what_its_file_says(data: xr.DataArray) -> xr.DataArray:
    """A DataArray cannot carry its time bounds, and often lacks its map projection."""
    bounded = [data[dim] for dim in data.dims if holds_dates(data[dim]) and bounds_name(data[dim])]
    mapping = data.attrs.get("grid_mapping")
    if MIDDLE in data.coords or not (bounded or (mapping and mapping not in data.coords)):
        return data
    source = next(
        (array.encoding["source"] for array in (data, *bounded) if "source" in array.encoding), None
    )
    with opening_lock, contextlib.suppress(OSError, ValueError, KeyError, TypeError, ImportError):
        groups = open_groups(Path(source))  # type: ignore[arg-type]
        try:
            stored = choose_variable(groups, str(data.name), str(source))
            if mapping in stored.coords:
                data = data.assign_coords({mapping: stored[mapping].variable.compute()})
            if bounded and MIDDLE in stored.coords:
                middles = _middles_like(bounded[0], stored)
                data = (
                    data
                    if middles is None
                    else data.assign_coords({MIDDLE: (bounded[0].dims, middles)})
                )
        finally:
            for dataset in groups.values():
                dataset.close()
    return data


def _with_its_files_mesh(data: xr.DataArray) -> xr.DataArray:
    sources = (array.encoding.get("source") for array in (data, *data.coords.values()))
    listed = positions_of(data) or any(not_horizontal(data[dim]) == "a mesh's" for dim in data.dims)
    if MESH_KEY in data.encoding or not listed or not (source := next(filter(None, sources), None)):
        return data
    with opening_lock, contextlib.ExitStack() as files, contextlib.suppress(OSError, ValueError):
        groups = [files.enter_context(one) for one in open_groups(Path(source)).values()]
        return with_sites_of(data, groups[0])
    return data


def as_labelled(data: Any, grid: Any = None) -> xr.DataArray:
    data, own_grid = unwrapped(data)
    if isinstance(data, netCDF4.Variable):
        data = _from_netcdf_variable(data)
    elif isinstance(data, xr.Dataset):
        names = ", ".join(map(str, data.data_vars))
        raise TypeError(f"pass one variable of the Dataset, as dataset[name]; it has {names}")
    elif not isinstance(data, xr.DataArray):
        raise TypeError(f"expected an xarray.DataArray, not {type(data).__name__}; see SFGDPC")
    validity = Validity.of(data)
    if stacked := [
        dim for dim in data.dims if dim in data.indexes and data.indexes[dim].nlevels > 1
    ]:
        data = data.reset_index(stacked)
    data = _with_what_its_file_says(with_dates(without_repeated_positions(data))).copy(deep=False)
    data.encoding[ENCODING_KEY] = validity
    grid = own_grid if grid is None else grid
    return _with_its_files_mesh(data) if grid is None else with_grid(data, grid)


def require_curve_last(data: xr.DataArray) -> None:
    *_, row, col, curve = (data[dim] for dim in data.dims)
    if is_time(row) or is_time(col) or declared_axis(curve) or named_axis(str(curve.name)):
        raise InputError(
            f"X has the dimensions {data.dims}, but fit takes (rows, columns, curve) by "
            "position. Pass it to decompose, which reads the labels, or transpose it"
        )


def plain_values(labelled: Any) -> Array:
    """For an estimator, which goes by position: the values, if the axes are in its order."""
    data = _from_netcdf_variable(labelled) if isinstance(labelled, netCDF4.Variable) else labelled
    if not isinstance(data, xr.DataArray):
        return labelled
    if data.ndim >= 3 and not positions_of(data):
        require_curve_last(data)
    values, removed = Validity.of(data).apply(data.values)
    for message in removal_messages([removed]):
        note(message)
    return values
