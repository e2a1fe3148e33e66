"""Open one file lazily, or say what is wrong with it."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from ..._base.exceptions import InputError
from ..._base.installed import import_extra
from ..._engine.sites.arrays import as_grid
from .classic_size import promised_size
from .formats import format_of, why_unreadable
from .netcdf_lock import opening_lock


class _MappedArray(BackendArray):
    """Reads a .npy file on demand, and pickles as its path."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self._path, self.shape, self.dtype = path, shape, dtype

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Any:
        return np.asarray(np.load(self._path, mmap_mode="r").reshape(self.shape)[key])


def open_npy(path: Path, grid_shape: Any, listed: bool) -> xr.DataArray:
    try:
        values = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is truncated or holds no plain array: {error}") from error
    if listed and values.ndim == 2:
        return xr.DataArray(values, dims=("site", "coefficient"))
    if values.ndim != 3 and grid_shape is None:
        raise InputError(
            f"{path} has shape {values.shape}; it must be (rows, columns, coefficients), "
            "or (sites, coefficients) with --grid-shape or --grid"
        )
    mapped = _MappedArray(path, as_grid(values, grid_shape).shape, values.dtype)
    return xr.DataArray(
        xr.Variable(("row", "col", "coefficient"), indexing.LazilyIndexedArray(mapped))
    )


def _refuse_truncated_classic(path: Path) -> None:
    try:
        with path.open("rb") as file:
            promised = promised_size(file)
    except (EOFError, KeyError, IndexError, OSError, OverflowError, ValueError) as error:
        raise InputError(f"{path} is truncated or damaged: its header is unreadable") from error
    if (actual := path.stat().st_size) < promised:
        raise InputError(f"{path} is truncated: it has {actual} of its {promised} bytes")


def _open(path: Path, opener: Callable[..., Any], **options: Any) -> Any:
    engine = "netcdf4"
    if (kind := format_of(path)) == "zarr":
        engine = import_extra("zarr", "zarr", "reading Zarr").__name__
    elif kind == "classic":
        _refuse_truncated_classic(path)
    options = {"decode_coords": "all", "decode_timedelta": False, "cache": False} | options
    try:
        # xarray's remarks on unusual metadata are nothing that a user of the fit can act on.
        with opening_lock, warnings.catch_warnings(action="ignore"):
            return opener(path, engine=engine, **options)
    except (OSError, ValueError, RuntimeError) as error:
        if kind in ("classic", "netcdf4", "zarr"):
            raise InputError(f"{path} is truncated or damaged: {error}") from error
        cause = why_unreadable(path) if kind is None else f"it is {kind}"
        raise InputError(f"{path} is not a netCDF file: {cause}") from error


def open_dataset(path: Path) -> xr.Dataset:
    """A netCDF file or a Zarr store that this package wrote."""
    return _with_durations(_open(path, xr.open_dataset))


def _with_durations(dataset: xr.Dataset) -> xr.Dataset:
    """Coordinates that xarray wrote from durations, and marked so. Other hours stay numbers."""
    for name, coord in list(dataset.coords.items()):
        if str(coord.attrs.get("dtype")).startswith("timedelta64"):
            alone = xr.decode_cf(
                xr.Dataset({"own": coord.variable.to_base_variable()}), decode_timedelta=True
            )
            dataset.coords[name] = alone["own"].variable
    return dataset


def open_groups(path: Path) -> dict[str, xr.Dataset]:
    """Each group of an input file by its path, with its numbers as they are stored."""
    kind = format_of(path)
    if kind is None and why_unreadable(path).startswith("it is a MATLAB"):  # 7.3 opens as HDF5
        raise InputError(f"{path} is not a netCDF file: {why_unreadable(path)}")
    groups = _open(path, xr.open_groups, decode_times=False, mask_and_scale=False)
    return {name: _with_durations(group) for name, group in groups.items()}
