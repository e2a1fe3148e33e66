"""The one step that gives a variable all its labels, before anything is selected or joined.

`labelled` takes a variable of any file or program, in any layout. It returns one whose points, if
it has any, lie along one dimension with their positions as coordinates, and whose dates are
decoded. `open_grid` turns whatever the user gives as `grid` into a source of such positions.
"""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

import pandas as pd
import xarray as xr

from ..._base.paths import input_file
from ..._engine.sites.points import Points
from .coordinates import RENAMED
from .formats import format_of
from .opening import open_groups
from .points.layouts import (
    at_own_times,
    unragged,
    with_fixed_positions,
    with_gathered_sites,
    with_lone_station,
)
from .points.placing import with_grid, with_own_sites
from .points.positions import as_coordinates
from .points.sources import SiteSource
from .tables.stations import list_of_stations, rows_of
from .tables.text import read_table
from .times import with_dates
from .wrappers import as_ugrid

# What messages call a grid that is no file.
_UNNAMED = "the given one"


def labelled(
    data: xr.DataArray,
    own_file: SiteSource | None,
    grid: SiteSource | None,
    place: Callable[[xr.DataArray, SiteSource], xr.DataArray] = with_own_sites,
) -> xr.DataArray:
    """Return the variable with its sites and dates as coordinates.

    `place` gives it the sites that its `own_file` declares. By default it is taken to be in that
    file's order. The user's `grid` supplies what is lacking after that.
    """
    data = _without_false_dimension_coordinates(data)
    if own_file is not None:
        data = with_gathered_sites(data, own_file.dataset)
        data = unragged(data, own_file.dataset)
        data = with_lone_station(data, own_file.dataset)
    data = with_fixed_positions(data)
    if own_file is not None:
        data = place(data, own_file)
    if grid is not None:
        data = with_grid(data, grid)
    return with_dates(at_own_times(data))


def _without_false_dimension_coordinates(data: xr.DataArray) -> xr.DataArray:
    """Rename each coordinate that has a dimension's name but other dimensions too.

    FVCOM's siglay(siglay, node) is one. The rest of the library takes `data[dim]` to be 1-D.
    """
    for dim in data.dims:
        if dim in data.coords and data.coords.variables[dim].dims != (dim,):
            variable = data.coords.variables[dim]
            data = data.drop_vars([dim]).assign_coords({f"{dim}{RENAMED}": variable})
    return data


def open_grid(grid: Any, columns: Mapping[str, str], files: ExitStack) -> SiteSource | None:
    """Return the user's `grid` as a source of sites. Its file stays open until `files` is closed.

    It is a path, a Dataset, a table of stations, `Points`, a grid of xugrid or uxarray, or None.
    `columns` names the columns of a table.
    """
    if grid is None:
        return None
    if isinstance(grid, Points):
        dataset = xr.Dataset(coords=as_coordinates(grid, "site"))
        return SiteSource(dataset, _UNNAMED, in_order_of_data=True)
    if isinstance(grid, pd.DataFrame):
        return SiteSource(list_of_stations(rows_of(grid), columns), _UNNAMED)
    grid = as_ugrid(grid)
    if isinstance(grid, xr.Dataset):
        return SiteSource(grid, _UNNAMED)
    path = input_file(grid)
    if format_of(path) == "text":
        return SiteSource(list_of_stations(read_table(path, columns), columns), path.name)
    groups = [files.enter_context(group) for group in open_groups(path).values()]
    return SiteSource(groups[0], path.name)
