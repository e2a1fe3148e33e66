"""Bring a labelled array or a table that a program hands in to the form in which files are read.

`as_labelled` serves `decompose`, which goes by labels. It notes which values count as missing, and
goes back to the array's file for what a DataArray cannot carry: the bounds of its times, its map
projection and its sites. `plain_values` serves the estimator, which goes by position.
"""

import contextlib
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from ..._base.exceptions import InputError, note
from ..._base.types import Array
from .axes import planes
from .coordinates import holds_dates, horizontal_axis, is_time
from .labelling import labelled, open_grid
from .missing import ENCODING_KEY, Validity, removal_messages
from .netcdf_lock import opening_lock
from .opening import open_groups
from .points.layouts import ragged_dims
from .points.mesh import MESH_INDEX
from .points.placing import warn_unless_in_stored_order, with_sites_from_file
from .points.positions import has_grid_beside, positions_of
from .points.sources import SiteSource
from .request import Account
from .tables.columns import check_roles
from .tables.stations import rows_of, stations_in
from .times import MIDDLE, bounds_name, with_dates
from .variables import choose_variable
from .wrappers import unwrapped


class _OwnFile(NamedTuple):
    """The file that an array was read from, and the variable as it is `stored` there, if it is."""

    source: SiteSource
    stored: xr.DataArray | None


def is_labelled(data: Any) -> bool:
    """Return whether the data is for `as_labelled`, and no plain array."""
    kinds = xr.DataArray | xr.Dataset | pd.DataFrame | pd.Series | netCDF4.Variable
    return isinstance(unwrapped(data)[0], kinds)


def as_labelled(data: Any, grid: Any = None, columns: Any = None) -> xr.DataArray:
    """Return a program's data as a DataArray that is ready to describe.

    It is a DataArray, a netCDF4 variable, an array of xugrid or uxarray, or a long table of pandas.
    `grid` places its sites, and `columns` names a table's. The caller's object is not changed.
    """
    columns = check_roles(columns)
    data, attached_grid = unwrapped(data)
    data = _as_data_array(data, columns, has_grid=grid is not None)
    validity = Validity.of(data)
    stacked = [dim for dim in data.dims if dim in data.indexes and data.indexes[dim].nlevels > 1]
    if stacked:
        data = data.reset_index(stacked)
    data = data.copy(deep=False)
    data.encoding[ENCODING_KEY] = validity
    with opening_lock, contextlib.ExitStack() as files:
        source = open_grid(attached_grid if grid is None else grid, columns, files)
        if source is not None or _is_complete(data):
            data = labelled(data, None, source)
        else:
            data = _labelled_from_own_file(data)
    return _with_bounds_and_projection_from_file(data)


def _as_data_array(data: Any, columns: dict[str, str], *, has_grid: bool) -> xr.DataArray:
    if isinstance(data, pd.DataFrame | pd.Series):
        account = Account()
        stations = stations_in([rows_of(data)], columns, None, account, has_grid=has_grid)
        for guess in account.guesses:
            note(f"it was assumed that {guess}")
        return stations
    if columns and not has_grid:
        raise InputError("columns is for a pandas DataFrame, and the data is none")
    if isinstance(data, netCDF4.Variable):
        return _from_netcdf_variable(data)
    if isinstance(data, xr.Dataset):
        names = ", ".join(map(str, data.data_vars))
        raise TypeError(f"pass one variable of the Dataset, as dataset[name]; it has {names}")
    if not isinstance(data, xr.DataArray):
        raise TypeError(f"expected an xarray.DataArray, not {type(data).__name__}; see SFGDPC")
    return data


def _is_complete(data: xr.DataArray) -> bool:
    """Return whether the data is a grid or has its mesh, so that its file has no sites to add."""
    is_curvilinear = data.ndim > 2 and planes(data) is not None
    return MESH_INDEX in data.coords or has_grid_beside(data, None) or is_curvilinear


@contextlib.contextmanager
def _own_file(data: xr.DataArray) -> Iterator[_OwnFile | None]:
    """Yield the file that the array or its coordinates came from; None if it cannot be read."""
    arrays = [data, *data.coords.values()]
    paths = [Path(array.encoding["source"]) for array in arrays if array.encoding.get("source")]
    with opening_lock, contextlib.ExitStack() as files:
        file = None
        with contextlib.suppress(OSError, ValueError, ImportError, IndexError):
            groups = open_groups(paths[0])
            for group in groups.values():
                files.enter_context(group)
            file = _OwnFile(SiteSource(groups["/"], paths[0].name), stored=None)
            stored, dataset = choose_variable(groups, str(data.name), paths[0])
            file = _OwnFile(SiteSource(dataset, paths[0].name), stored)
        yield file


def _labelled_from_own_file(data: xr.DataArray) -> xr.DataArray:
    """Return `labelled` data, with the sites that its own file declares."""
    with _own_file(data) as file:
        if file is None:
            return labelled(data, None, None)
        source, stored = file
        ragged = [str(dim) for dim in data.dims if dim in ragged_dims(source.dataset)]
        if not ragged:
            return labelled(data, source, None, partial(with_sites_from_file, stored=stored))
        # Only a sample's place in the file says whose it is.
        dim = ragged[0]
        if data.sizes[dim] != source.dataset.sizes[dim]:
            raise InputError(f"{data.name} is part of a ragged array along {dim}; pass all of it")
        warn_unless_in_stored_order(data, stored, dim, source.name)
        return labelled(with_dates(data), source, None)


def plain_values(array: Any) -> Array:
    """Return the values of a DataArray or a netCDF4 variable, with NaN for those that are missing.

    Raise if its labels show that its axes are not in an estimator's order. Any other object comes
    back as it is.
    """
    data = _from_netcdf_variable(array) if isinstance(array, netCDF4.Variable) else array
    if not isinstance(data, xr.DataArray):
        return array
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
            data, dataset = choose_variable({"/": dataset}, variable.name, "the file")
            return labelled(data, SiteSource(dataset, "the file"), None).compute()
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
    with _own_file(data) as file:
        if file is None or file.stored is None:
            return data
        stored = with_dates(file.stored)
        if mapping in stored.coords:
            data = data.assign_coords({mapping: stored[mapping].variable.compute()})
        if bounded and MIDDLE in stored.coords:
            stamps = bounded[0]
            with contextlib.suppress(ValueError, KeyError, TypeError):  # they are other times now
                middles = _middles_from_file(stamps, stored)
                if middles is not None:
                    data = data.assign_coords({MIDDLE: (stamps.dims, middles)})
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
