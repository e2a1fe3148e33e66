"""Open one netCDF file, Zarr store or .npy array lazily, or say what is wrong with it."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from ..._base.exceptions import InputError
from ..._base.installed import import_extra
from ..._engine.sites.arrays import as_grid
from .classic_size import promised_size
from .formats import format_of, is_matlab, why_unreadable
from .netcdf_lock import netcdf_lock, opening_lock
from .times import decoded_time


def open_groups(path: Path) -> dict[str, xr.Dataset]:
    """Return each group of an input file by its path, with its numbers as they are stored."""
    # A file of MATLAB 7.3 is HDF5 inside, so the netCDF library would open it.
    if format_of(path) is None and is_matlab(path):
        raise InputError(f"{path} is not a netCDF file: {why_unreadable(path)}")
    groups = _open(path, _open_undecoded)
    return {name: _with_durations(_with_coordinates(group)) for name, group in groups.items()}


def open_dataset(path: Path) -> xr.Dataset:
    """Open a netCDF file or a Zarr store that this package wrote, with its values decoded."""
    dataset = _open(path, partial(xr.open_dataset, decode_coords="all", decode_times=False))
    for name, variable in dataset.variables.items():
        if name not in dataset.indexes:  # those have been read
            variable.data = indexing.LazilyIndexedArray(
                _CheckedArray(variable.copy(deep=False), path)
            )
    for name, coord in list(dataset.coords.items()):
        # Each by itself, since the input may have had units that are no date, as "s since start".
        if " since " in str(coord.attrs.get("units")):
            dataset.coords[name] = decoded_time(str(name), coord.variable.to_base_variable().load())
    return _with_durations(dataset)


class _CheckedArray(BackendArray):
    """Reads a file's variable on demand, and reports a failure to do so as damage to the file."""

    def __init__(self, variable: xr.Variable, path: Path) -> None:
        self._variable = variable
        self._path = path
        self.shape = variable.shape
        self.dtype = variable.dtype

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Any:
        try:
            return self._variable[key].values
        except (OSError, ValueError, RuntimeError, OverflowError) as error:
            raise InputError(f"{self._path} is truncated or damaged: {error}") from error


def _open(path: Path, opener: Callable[..., Any]) -> Any:
    """Call one of xarray's openers, and turn its failure into an error that names the cause."""
    file_format = format_of(path)
    if file_format == "zarr":
        import_extra("zarr", "zarr", "reading Zarr")
    elif file_format == "classic":
        _refuse_truncated_classic(path)
    try:
        # xarray's remarks on unusual metadata are nothing that a user of the fit can act on.
        with opening_lock, warnings.catch_warnings(action="ignore"):
            return opener(
                path,
                engine="zarr" if file_format == "zarr" else "netcdf4",
                decode_timedelta=False,
                cache=False,
            )
    except PermissionError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        if isinstance(error, ValueError) and file_format in ("classic", "netcdf4"):
            # The netCDF library has read it, and it is xarray that objects.
            raise InputError(f"{path} is laid out in a way that cannot be read: {error}") from error
        if file_format in ("classic", "netcdf4", "zarr"):
            raise InputError(f"{path} is truncated or damaged: {error}") from error
        cause = why_unreadable(path) if file_format is None else f"it is {file_format}"
        raise InputError(f"{path} is not a netCDF file: {cause}") from error


def _open_undecoded(path: Path, **options: Any) -> dict[str, xr.Dataset]:
    """Open all groups, without the scalars that have a dimension's name, which xarray refuses."""
    options |= {"decode_times": False, "mask_and_scale": False, "decode_coords": False}
    try:
        return xr.open_groups(path, **options)
    except ValueError:
        if options["engine"] != "netcdf4":
            raise
    with netcdf_lock(), netCDF4.Dataset(path) as file:
        names = set(file.dimensions) & set(file.variables)
        scalars = [name for name in names if not file.variables[name].dimensions]
    return xr.open_groups(path, drop_variables=scalars, **options)


def _with_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Make coordinates of the variables that other variables' attributes name.

    xarray does that only for names with blanks between them, so lists of names are joined first.
    """
    for variable in dataset.variables.values():
        for key, value in variable.attrs.items():
            lists_names = key.endswith(("coordinates", "_connectivity"))
            if lists_names and isinstance(value, list | tuple):
                variable.attrs[key] = " ".join(map(str, value))
    with warnings.catch_warnings(action="ignore"):
        return xr.decode_cf(
            dataset,
            concat_characters=False,
            mask_and_scale=False,
            decode_times=False,
            decode_timedelta=False,
            decode_coords="all",
        )


def _refuse_truncated_classic(path: Path) -> None:
    """Raise if a netCDF3 file is shorter than its header says."""
    try:
        with path.open("rb") as file:
            promised = promised_size(file)
    except (EOFError, KeyError, IndexError, OSError, OverflowError, ValueError) as error:
        raise InputError(f"{path} is truncated or damaged: its header is unreadable") from error
    actual = path.stat().st_size
    if actual < promised:
        raise InputError(f"{path} is truncated: it has {actual} of its {promised} bytes")


def _with_durations(dataset: xr.Dataset) -> xr.Dataset:
    """Decode, in place, the coordinates that xarray wrote from durations and marked as such.

    Any other coordinate in units such as hours keeps its numbers.
    """
    for name, coord in list(dataset.coords.items()):
        if str(coord.attrs.get("dtype")).startswith("timedelta64"):
            alone = xr.Dataset({"durations": coord.variable.to_base_variable()})
            dataset.coords[name] = xr.decode_cf(alone, decode_timedelta=True)["durations"].variable
    return dataset


def open_npy(path: Path, grid_shape: Any, *, has_positions: bool) -> xr.DataArray:
    """Return a .npy array with the dimensions (row, col, coefficient), without reading it.

    An array of (sites, coefficients) is folded to `grid_shape`. If its sites have positions from
    another file, it keeps the dimensions (site, coefficient) instead.
    """
    try:
        values = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is truncated or holds no plain array: {error}") from error
    if has_positions and values.ndim == 2:
        return xr.DataArray(values, dims=("site", "coefficient"))
    if values.ndim != 3 and grid_shape is None:
        raise InputError(
            f"{path} has shape {values.shape}; it must be (rows, columns, coefficients), "
            "or (sites, coefficients) with --grid-shape or --grid"
        )
    shape = as_grid(values, grid_shape).shape
    lazy = indexing.LazilyIndexedArray(_MappedArray(path, shape, values.dtype))
    return xr.DataArray(xr.Variable(("row", "col", "coefficient"), lazy))


class _MappedArray(BackendArray):
    """Reads a .npy file on demand, and pickles as its path."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self._path = path
        self.shape = shape
        self.dtype = dtype

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Any:
        return np.asarray(np.load(self._path, mmap_mode="r").reshape(self.shape)[key])
