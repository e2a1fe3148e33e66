"""Write flat, compressed netCDF a field at a time, so that many fields take no more memory."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from .._runtime.atomic import PathLike, check_output, replacing
from .records import padded
from .schema import Record, attributes_of, variables_of
from .zarr_store import names_zarr, require_zarr, write_zarr

_COMPRESSION: dict[str, Any] = {"zlib": True, "complevel": 3, "shuffle": True}
_CHUNK_SIDE = 512


@contextmanager
def writing_netcdf(path: PathLike, frame: xr.Dataset) -> Iterator[netCDF4.Dataset]:
    """Write the frame's coordinates and attributes, and yield the open file for its variables."""
    encoding = {
        name: _COMPRESSION
        for name, variable in frame.variables.items()
        if variable.ndim > 1 and variable.dtype.kind in "iuf"
    }
    with replacing(path) as draft:
        try:
            with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
                frame.drop_encoding().to_netcdf(draft, engine="netcdf4", encoding=encoding)
            with netCDF4.Dataset(draft, "a") as file:
                yield file
        except RuntimeError as error:  # how the netCDF library reports a full disk
            if "NetCDF" not in str(error):
                raise
            raise OSError(f"cannot write {path}: {error}. Is the disk full?") from error


def add_variable(
    file: netCDF4.Dataset,
    name: str,
    dims: tuple[str, ...],
    dtype: str,
    attributes: dict[str, str],
    sliced_along: tuple[str, ...],
) -> Any:
    kind = np.dtype(dtype).kind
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


def link_coordinates(variable: Any, frame: xr.Dataset) -> None:
    """Tell CF readers of the 2-D positions and the map projection."""
    dims = variable.dimensions
    flat = {str(name): c for name, c in frame.coords.items() if c.ndim == 2 and name != "weights"}
    planes = [name for name, coordinate in flat.items() if set(coordinate.dims) <= set(dims)]
    if planes:
        variable.setncattr("coordinates", " ".join(planes))
    for name, coordinate in frame.coords.items():
        if "grid_mapping_name" in coordinate.attrs:
            variable.setncattr("grid_mapping", str(name))


def _write_in_strips(variable: Any, grids: Any, leading: tuple[int, ...], client: Any) -> None:
    for top in range(0, grids.shape[-2], _CHUNK_SIDE):
        strip = (..., slice(top, min(top + _CHUNK_SIDE, grids.shape[-2])), slice(None))
        variable[(*leading, *strip)] = grids[strip].compute(scheduler=client)


def check_result_path(path: PathLike, inputs: Iterable[PathLike]) -> None:
    if names_zarr(path):
        require_zarr()
    check_output(path, inputs, folder=names_zarr(path))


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
                attributes_of(variable, frame),
                sliced_along=("field", "component"),
            )
            for name, variable in variables_of(frame).items()
        }
        link_coordinates(stored["scores"], frame)
        for number, record in enumerate(records):
            for name, values in padded(record, frame).items():
                variable = stored[name]
                if hasattr(values, "dask"):
                    _write_in_strips(variable, values, (number,) if leading else (), client)
                    continue
                values = values.astype(object) if values.dtype.kind == "U" else values
                variable[number if leading else ...] = values
