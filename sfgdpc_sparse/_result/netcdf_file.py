"""Write flat, compressed netCDF a piece at a time, so that many fields take no more memory."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from .._conventions.types import Array
from .._runtime.netcdf_lock import netcdf_lock
from .output import Output

_COMPRESSION: dict[str, Any] = {"zlib": True, "complevel": 3, "shuffle": True}
CHUNK_SIDE = 512


class NetcdfDraft:
    def __init__(self, file: netCDF4.Dataset) -> None:
        self._file = file

    @netcdf_lock()
    def add(
        self,
        name: str,
        sizes: dict[str, int],
        dtype: str,
        attributes: dict[str, str],
        sliced_along: tuple[str, ...],
    ) -> None:
        file, kind = self._file, np.dtype(dtype).kind
        for dim, size in sizes.items():
            if dim not in file.dimensions:
                file.createDimension(dim, size)
        if kind == "U":
            variable = file.createVariable(name, str, tuple(sizes))
        else:
            chunks = [1 if dim in sliced_along else min(sizes[dim], CHUNK_SIDE) for dim in sizes]
            variable = file.createVariable(
                name,
                "i1" if kind == "b" else dtype,
                tuple(sizes),
                fill_value=np.nan if kind == "f" else None,
                chunksizes=chunks or None,
                **_COMPRESSION,
            )
            variable.set_var_chunk_cache(size=1 << 16)  # every chunk is written once
        variable.setncatts(attributes)
        if kind == "b":
            variable.setncattr("dtype", "bool")  # xarray's mark for a boolean

    @netcdf_lock()
    def put(self, name: str, place: tuple[Any, ...], values: Array) -> None:
        stored = values.astype(object) if values.dtype.kind == "U" else values
        self._file.variables[name][place] = stored


@contextmanager
def writing_netcdf(output: Output, frame: xr.Dataset) -> Iterator[NetcdfDraft]:
    """Write what the frame holds, and yield the open file for more variables."""
    encoding: dict[Any, dict[str, Any]] = {}
    for name, variable in frame.variables.items():
        if variable.dtype.kind in "iuf":
            complete = variable.ndim <= 1 and name in frame.coords  # CF allows these no fill value
            encoding[name] = {"_FillValue": None} if complete else dict(_COMPRESSION)
    with output.draft() as draft:
        try:
            loaded = frame.drop_encoding().compute()
            for array in loaded.data_vars.values():  # scalar coordinates are the whole file's
                array.encoding["coordinates"] = None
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
                yield NetcdfDraft(file)
            finally:
                with netcdf_lock():
                    file.close()
        except RuntimeError as error:  # how the netCDF library reports a full disk
            if "NetCDF" not in str(error):
                raise
            raise OSError(f"cannot write {output}: {error}. Is the disk full?") from error
