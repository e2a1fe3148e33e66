"""One lazy variable from the user's files, whatever their formats."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import xarray as xr

from ..._base.exceptions import InputError, is_deliberate
from .formats import format_of
from .geotiff import open_geotiffs
from .grib import open_gribs
from .joining import joined
from .mesh_sources import with_grid, with_sites_of
from .opening import open_groups, open_npy
from .request import Account, ReadOptions, listed
from .times import with_dates
from .variables import choose_variable, other_variables


def _check_options(request: ReadOptions, formats: set[str | None], count: int) -> None:
    if "npy" in formats and (count > 1 or request.variable is not None):
        raise InputError("a .npy file is one unnamed array: give it alone, and without --var")
    for flag, given, kind, what in (
        ("--grid-shape", request.grid_shape, "npy", "a .npy array"),
        ("--date-format", request.date_format, "geotiff", "GeoTIFF files"),
        ("--where", request.where, "grib", "GRIB files"),
        ("--duplicates", request.duplicates, "grib", "GRIB files"),
    ):
        if given and kind not in formats:
            raise InputError(f"{flag} is for {what}, and the input has none")


def _open_netcdfs(
    paths: Sequence[Path], request: ReadOptions, account: Account, files: ExitStack
) -> tuple[list[xr.DataArray], xr.Dataset]:
    """Also the group that holds the variable in the first file."""
    arrays, name, others = [], request.variable, dict[str, None]()
    first = xr.Dataset()
    for path in paths:
        for dataset in (groups := open_groups(path)).values():
            files.callback(dataset.close)
        arrays.append(choose_variable(groups, name, path, request.option))
        name = arrays[0].encoding["path"].strip("/")
        first = groups[f"/{name.rpartition('/')[0]}"] if len(arrays) == 1 else first
        others |= dict.fromkeys(other_variables(groups, name))
        if arrays[-1].size == 0:
            raise InputError(f"{name} in {path} is empty: its shape is {arrays[-1].shape}")
    if others:
        why = f"by {request.option}" if request.variable else "which have fewer dimensions"
        account.left_out.append(f"other variables, {why}: {listed(list(others))}")
    return arrays, first


def _picked(
    data: xr.DataArray, request: ReadOptions, done: set[str], account: Account
) -> xr.DataArray:
    for dim in [dim for dim in request.isel if dim not in done]:
        if dim not in data.dims:
            raise InputError(f"--isel {dim}=...: expected DIM=INDEX, with DIM among {data.dims}")
        size, data = data.sizes[dim], data.isel({dim: request.index_along(dim, data.sizes[dim])})
        kept = data[dim].values if dim in data.coords else f"index {request.isel[dim]}"
        account.left_out.append(f"the other {size - 1} of {dim}, by --isel, which keeps {kept}")
    return with_dates(data) if request.isel else data


def read_variable(
    paths: Sequence[Path], request: ReadOptions, files: ExitStack
) -> tuple[xr.DataArray, Account]:
    """What is opened stays open until `files` is closed."""
    formats, account = [format_of(path) for path in paths], Account(list(paths))
    _check_options(request, set(formats), len(paths))
    if formats == ["npy"]:
        data = _picked(
            open_npy(paths[0], request.grid_shape, bool(request.grid)), request, set(), account
        )
        return with_grid(data, request.grid) if request.grid else data, account

    def having(*kinds: str | None) -> list[Path]:
        return [path for path, kind in zip(paths, formats, strict=True) if kind in kinds]

    netcdfs = having("classic", "netcdf4", "zarr", None)
    tiffs = having("geotiff")
    gribs = having("grib")
    arrays, group = _open_netcdfs(netcdfs, request, account, files)
    arrays += open_geotiffs(tiffs, request, account) if tiffs else []
    arrays += [open_gribs(gribs, request, account)] if gribs else []
    done = arrays[-1].encoding.get("picked", set()) if len(arrays) == 1 else set()
    data = arrays[0]
    if data.ndim and data.dtype.kind in "biuf":
        try:
            data = joined(arrays, list(map(str, [*netcdfs, *tiffs, *gribs[:1]])))
        except ValueError as error:
            if not (tiffs and "time" in str(error) and is_deliberate(error)):
                raise
            guess = "; ".join(account.guesses) or "no date was found in the names"
            raise InputError(f"{error} (Here {guess}; --date-format sets the pattern.)") from error
    data = _picked(data, request, done, account)
    return with_grid(data, request.grid) if request.grid else with_sites_of(data, group), account
