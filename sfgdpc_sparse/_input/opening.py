"""Open one file lazily, or say what is wrong with it."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from .._grid.sites import as_grid
from .._runtime.atomic import PathLike, is_zarr_store
from .._runtime.extras import import_extra
from .classic_size import promised_size
from .coordinates import geographic_role, with_dates

_CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_HDF5, _NPY = b"\x89HDF", b"\x93NUM"


def _signature(path: Path) -> bytes:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if path.is_dir():
        return b""
    with path.open("rb") as file:
        return file.read(4)


def is_npy(path: PathLike) -> bool:
    return _signature(Path(path)) == _NPY


def is_labelled(path: PathLike) -> bool:
    return Path(path).is_dir() or _signature(Path(path)) in (*_CLASSIC, _HDF5)


class _MappedArray(BackendArray):
    """Reads a .npy file on demand, and pickles as its path."""

    def __init__(self, path: PathLike, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self._path, self.shape, self.dtype = Path(path).resolve(), shape, dtype

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Any:
        return np.asarray(np.load(self._path, mmap_mode="r").reshape(self.shape)[key])


def open_npy(path: PathLike, grid_shape: Any) -> xr.DataArray:
    try:
        values = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} is truncated or holds no plain array: {error}") from error
    if values.ndim != 3 and grid_shape is None:
        raise ValueError(
            f"{path} has shape {values.shape}; it must be (rows, columns, coefficients), "
            "or (sites, coefficients) with --grid-shape"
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
        raise ValueError(f"{path} is truncated or damaged: its header is unreadable") from error
    if (actual := path.stat().st_size) < promised:
        raise ValueError(f"{path} is truncated: it has {actual} of its {promised} bytes")


def open_dataset(source: PathLike) -> xr.Dataset:
    path = Path(source).expanduser()
    signature, engine = _signature(path), "netcdf4"
    if path.is_dir():
        if not is_zarr_store(path):
            raise ValueError(f"{path} is a folder, not a netCDF file or a Zarr store")
        engine = import_extra("zarr", "zarr", "reading Zarr").__name__
    if signature in _CLASSIC:
        _refuse_truncated_classic(path)
    options: dict[str, Any] = {"decode_coords": "all", "decode_timedelta": False, "cache": False}
    try:
        # xarray's remarks on unusual metadata are nothing that a user of the fit can act on.
        with warnings.catch_warnings(action="ignore"):
            try:
                return xr.open_dataset(path, engine=engine, **options)
            except (ValueError, OverflowError):  # "months since" and the like stay numbers
                return xr.open_dataset(path, engine=engine, decode_times=False, **options)
    except (OSError, ValueError, RuntimeError) as error:
        if signature in (*_CLASSIC, _HDF5) or path.is_dir():
            raise ValueError(f"{path} is truncated or damaged: {error}") from error
        hint = ": it is empty" if not signature else ""
        hint = {b"GRIB": ": it is GRIB"}.get(signature, hint)
        hint = {b"\x1f\x8b": ": unpack it with gunzip", b"PK": ": unzip it"}.get(
            signature[:2], hint
        )
        raise ValueError(f"{path} is not a netCDF file{hint}") from error


def choose_variable(
    dataset: xr.Dataset, name: str | None, path: PathLike, option: str = "--var"
) -> xr.DataArray:
    """The named variable, or the only one that can be a grid of curves."""
    numeric = [
        str(key)
        for key, variable in dataset.data_vars.items()
        if variable.dtype.kind in "biuf" and not str(key).endswith(("_bnds", "_bounds"))
    ]
    if name is None:
        # Files of one time step each hold fewer than three dimensions.
        values = [key for key in numeric if geographic_role(dataset[key]) is None]
        wanted = min(3, max((dataset[key].ndim for key in values), default=0))
        candidates = [key for key in values if dataset[key].ndim >= wanted]
        if not candidates:
            raise ValueError(f"{path} holds no numeric variable")
        if len(candidates) > 1:
            raise ValueError(
                f"{path} holds several variables that could be fitted: {', '.join(candidates)}. "
                f"Choose one with {option}"
            )
        name = candidates[0]
    if name not in dataset.data_vars:
        raise ValueError(f"{path} has no variable {name!r}; it has {', '.join(numeric) or 'none'}")
    # Files often store positions as plain variables, without naming them as coordinates.
    positions = [
        key
        for key in numeric
        if key != name and dataset[key].ndim <= 2 and geographic_role(dataset[key]) is not None
    ]
    return with_dates(dataset.set_coords(positions)[name])
