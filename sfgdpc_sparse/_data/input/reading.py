"""Make one lazy variable of the user's files, whatever their formats.

`read_variable` opens each file with the reader of its format, and labels its sites and dates. Only
then does it join the arrays and apply ``--isel``. Each step writes what it guessed or left out into
an `Account`.
"""

from collections.abc import Collection, Sequence
from contextlib import ExitStack
from pathlib import Path

import xarray as xr

from ..._base.exceptions import InputError
from .errors import TimeAxisError
from .formats import format_of
from .geotiff import open_geotiffs
from .grib import PICKED_KEY, open_gribs
from .joining import join_files
from .labelling import labelled, open_grid
from .opening import open_groups, open_npy
from .points.common_sites import on_common_sites, sharing_sites
from .points.sources import SiteSource
from .request import Account, ReadOptions, abridged_list
from .tables.columns import among
from .tables.stations import stations_in
from .tables.text import read_table
from .times import with_dates
from .variables import choose_variable, other_variables


def read_variable(
    paths: Sequence[Path], request: ReadOptions, files: ExitStack
) -> tuple[xr.DataArray, Account]:
    """Return the variable, with its values not yet read, and the account of how it was chosen.

    What is opened stays open until `files` is closed.
    """
    formats = [format_of(path) for path in paths]
    account = Account(list(paths))
    _check_options(request, formats)
    grid = open_grid(request.grid, request.columns, files)
    if formats == ["npy"]:
        data = open_npy(paths[0], request.grid_shape, has_positions=grid is not None)
        return _apply_isel(labelled(data, None, grid), request, account), account

    def paths_in(*kinds: str | None) -> list[Path]:
        return [path for path, kind in zip(paths, formats, strict=True) if kind in kinds]

    # The netCDF library may know a format that we do not, so it is tried on those too.
    netcdfs = paths_in("classic", "netcdf4", "zarr", None)
    tiffs = paths_in("geotiff")
    gribs = paths_in("grib")
    tables = paths_in("text")
    arrays = _open_netcdfs(netcdfs, request, grid, account, files)
    others = open_geotiffs(tiffs, request, account) if tiffs else []
    if gribs:
        others.append(open_gribs(gribs, request, account))
    if tables:
        others.append(_read_tables(tables, request, account))
    # These formats hold no mesh, and their readers have dated them.
    arrays += [array if grid is None else labelled(array, None, grid) for array in others]
    # All GRIB files make one array, which goes by the first one's name. So do all tables.
    names = [str(path) for path in netcdfs + tiffs + gribs[:1] + tables[:1]]

    already_picked = arrays[0].encoding.get(PICKED_KEY, ()) if len(arrays) == 1 else ()
    data = _join(arrays, names, account, dates_are_guessed=bool(tiffs))
    return _apply_isel(data, request, account, skipped=already_picked), account


def _check_options(request: ReadOptions, formats: list[str | None]) -> None:
    """Raise if an option does not suit the files' formats."""
    if "npy" in formats and (len(formats) > 1 or request.variable is not None):
        raise InputError("a .npy file is one unnamed array: give it alone, and without --var")
    if request.grid_shape and "npy" not in formats:
        raise InputError("--grid-shape is for a .npy array, and the input has none")
    if request.date_format and not {"geotiff", "text"} & set(formats):
        raise InputError("--date-format is for GeoTIFF files and tables, and the input has none")
    grid_is_table = request.grid is not None and format_of(request.grid) == "text"
    if request.columns and "text" not in formats and not grid_is_table:
        raise InputError("--column is for tables, and the input has none")
    if request.where and "grib" not in formats:
        raise InputError("--where is for GRIB files, and the input has none")
    if request.duplicates and "grib" not in formats:
        raise InputError("--duplicates is for GRIB files, and the input has none")


def _open_netcdfs(
    paths: Sequence[Path],
    request: ReadOptions,
    grid: SiteSource | None,
    account: Account,
    files: ExitStack,
) -> list[xr.DataArray]:
    """Return the labelled variable of each file. The first file settles which one is meant."""
    arrays: list[xr.DataArray] = []
    name = request.variable
    others = []
    for path in paths:
        groups = open_groups(path)
        for dataset in groups.values():
            files.callback(dataset.close)
        if name is None and any(request.usual_variable in group for group in groups.values()):
            name = request.usual_variable
        array, dataset = choose_variable(groups, name, path, request.option)
        if not arrays:
            name = array.encoding["path"].strip("/")
        if array.size == 0:
            raise InputError(f"{name} in {path} is empty: its shape is {array.shape}")
        array = labelled(array, SiteSource(dataset, path.name), grid)
        arrays.append(sharing_sites(array, arrays[-1]) if arrays else array)
        others += other_variables(groups, str(name))
    if others:
        why = (
            f"by {request.option}"
            if request.variable
            else "which are ancillary or have fewer dimensions"
        )
        if name == request.usual_variable:
            why = "which are not the model's"
        distinct = list(dict.fromkeys(others))
        account.left_out.append(f"other variables, {why}: {abridged_list(distinct)}")
    return arrays


def _read_tables(paths: Sequence[Path], request: ReadOptions, account: Account) -> xr.DataArray:
    """Return the stations in some CSV files, whose rows count as those of one long table."""
    columns = dict(request.columns)
    name = request.variable
    if name is not None and columns.setdefault("value", name) != name:
        raise InputError(f"{request.option} and --column value name two columns; give one")
    tables = [read_table(path, columns) for path in paths]
    if request.usual_variable is not None:
        columns = among(tables[0].columns, {"value": request.usual_variable}) | columns
    return stations_in(tables, columns, request.date_format, account, has_grid=bool(request.grid))


def _join(
    arrays: list[xr.DataArray], names: list[str], account: Account, *, dates_are_guessed: bool
) -> xr.DataArray:
    """Join the files' arrays. If guessed dates keep them from joining, say what was guessed."""
    first = arrays[0]
    if first.ndim == 0 or first.dtype.kind not in "biuf":
        return first  # it cannot be fitted, and a later check says why
    arrays, names = on_common_sites(arrays, names)
    try:
        return join_files(arrays, names)
    except TimeAxisError as error:
        if not dates_are_guessed:
            raise
        guess = "; ".join(account.guesses) or "no date was found in the names"
        raise InputError(f"{error} (Here {guess}; --date-format sets the pattern.)") from error


def _apply_isel(
    data: xr.DataArray, request: ReadOptions, account: Account, skipped: Collection[str] = ()
) -> xr.DataArray:
    """Take the index that ``--isel`` gives for each dimension, except for the `skipped` ones."""
    if not request.isel:
        return data
    for dim in request.isel:
        if dim in skipped:
            continue
        if dim not in data.dims:
            raise InputError(f"--isel {dim}=...: expected DIM=INDEX, with DIM among {data.dims}")
        size = data.sizes[dim]
        data = data.isel({dim: request.index_along(dim, size)})
        kept = data[dim].values if dim in data.coords else f"index {request.isel[dim]}"
        account.left_out.append(f"the other {size - 1} of {dim}, by --isel, which keeps {kept}")
    # Dates that lay along two dimensions may lie along one after the pick.
    return with_dates(data)
