"""Write flat, compressed netCDF a field at a time, so that many fields take no more memory."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from .._conventions.types import Array
from .._runtime.atomic import PathLike, check_output, replacing, require_room
from .._runtime.netcdf_lock import netcdf_lock
from .records import padded
from .schema import Record, attributes_of, variables_of
from .zarr_store import names_zarr, require_zarr, write_zarr

_COMPRESSION: dict[str, Any] = {"zlib": True, "complevel": 3, "shuffle": True}
_CHUNK_SIDE = 512
_SMALL_VARIABLES = 50_000


@contextmanager
def writing_netcdf(path: PathLike, frame: xr.Dataset) -> Iterator[netCDF4.Dataset]:
    """Write the frame's coordinates and attributes, and yield the open file for its variables.

    The caller takes `netcdf_lock` around each use of it.
    """
    encoding: dict[Any, dict[str, Any]] = {}
    for name, variable in frame.variables.items():
        if variable.dtype.kind in "iuf":
            complete = variable.ndim <= 1 and name in frame.coords  # CF allows these no fill value
            encoding[name] = {"_FillValue": None} if complete else dict(_COMPRESSION)
    with replacing(path) as draft:
        try:
            loaded = frame.drop_encoding().compute()
            with netcdf_lock():
                file = netCDF4.Dataset(draft, "w")
            try:
                # `to_netcdf` would define the variables without holding the lock.
                with (
                    netcdf_lock(),
                    warnings.catch_warnings(action="ignore", category=xr.SerializationWarning),
                ):
                    store = xr.backends.NetCDF4DataStore(file, mode="w", lock=False)
                    loaded.dump_to_store(store, encoding=encoding)
                yield file
            finally:
                with netcdf_lock():
                    file.close()
        except RuntimeError as error:  # how the netCDF library reports a full disk
            if "NetCDF" not in str(error):
                raise
            raise OSError(f"cannot write {path}: {error}. Is the disk full?") from error


@netcdf_lock()
def add_variable(
    file: netCDF4.Dataset,
    name: str,
    dims: tuple[str, ...],
    dtype: str,
    attributes: dict[str, str],
    sliced_along: tuple[str, ...],
    sizes: dict[str, int] | None = None,
) -> Any:
    kind = np.dtype(dtype).kind
    for dim, size in (sizes or {}).items():
        if dim not in file.dimensions:
            file.createDimension(dim, size)
    if kind == "U":
        variable = file.createVariable(name, str, dims)
    else:
        chunks = [
            1 if dim in sliced_along else min(len(file.dimensions[dim]), _CHUNK_SIDE)
            for dim in dims
        ]
        variable = file.createVariable(
            name,
            "i1" if kind == "b" else dtype,
            dims,
            fill_value=np.nan if kind == "f" else None,
            chunksizes=chunks or None,
            **_COMPRESSION,
        )
        variable.set_var_chunk_cache(size=1 << 16)  # every chunk is written once
    variable.setncatts(attributes)
    if kind == "b":
        variable.setncattr("dtype", "bool")  # xarray's mark for a boolean
    return variable


def planes_of(frame: xr.Dataset, dims: tuple[str, ...]) -> dict[str, str]:
    """The attribute that tells CF readers of the 2-D positions of a variable on the grid."""
    flat = {
        str(name): c
        for name, c in frame.coords.items()
        if c.ndim == 2 and name not in ("weights", "gram")
    }
    planes = [name for name, coordinate in flat.items() if set(coordinate.dims) <= set(dims)]
    return {"coordinates": " ".join(planes)} if planes else {}


def put(variable: Any, place: Any, values: Array) -> None:
    with netcdf_lock():
        variable[place] = values.astype(object) if values.dtype.kind == "U" else values


def _write_in_strips(variable: Any, grids: Any, leading: tuple[int, ...], client: Any) -> None:
    for top in range(0, grids.shape[-2], _CHUNK_SIDE):
        strip = (..., slice(top, min(top + _CHUNK_SIDE, grids.shape[-2])), slice(None))
        put(variable, (*leading, *strip), grids[strip].compute(scheduler=client))


def check_result_path(path: PathLike, inputs: Iterable[PathLike]) -> None:
    if names_zarr(path):
        require_zarr()
    check_output(path, inputs, folder=names_zarr(path))


def check_room(path: PathLike, frame: xr.Dataset, copies: int) -> None:
    """Refuse a job whose result would not fit, even if it has one component and compresses well."""
    n_cells = frame["row_rank"].size * frame["col_rank"].size
    size = _SMALL_VARIABLES + 8 * n_cells * frame.sizes.get("field", 1)
    require_room(path, copies * size, largest_file=0 if names_zarr(path) else size)


def write_result(
    path: PathLike, frame: xr.Dataset, records: Iterable[Record], client: Any = None
) -> None:
    """As Zarr if the name ends in .zarr. Dask arrays in the records are computed by `client`."""
    if names_zarr(path):
        write_zarr(path, frame, records, client)
        return
    leading = ("field",) if "field" in frame.dims else ()
    with writing_netcdf(path, frame) as file:
        stored = {
            name: add_variable(
                file,
                name,
                leading + variable.dims,
                variable.dtype,
                attributes_of(variable, frame) | planes_of(frame, variable.dims),
                sliced_along=("field", "component"),
            )
            for name, variable in variables_of(frame).items()
        }
        for number, record in enumerate(records):
            for name, values in padded(record, frame).items():
                variable = stored[name]
                if hasattr(values, "dask"):
                    _write_in_strips(variable, values, (number,) if leading else (), client)
                    continue
                put(variable, number if leading else ..., values)
