"""Write flat, compressed netCDF a piece at a time, so that many fields take no more memory.

Write a result as a Zarr store. Dask arrays in it are written by the workers that hold them.

Write a result a field at a time, as netCDF or Zarr.
"""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from ..._base.atomic import require_room
from ..._base.types import Array
from ..input.netcdf_lock import netcdf_lock
from .output import Output
from .records import padded
from .schema import Record, attributes_of, is_listed, outward, planes_of, variables_of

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


_CHUNK_SIDE = 1024


def _open(store: Path, name: str) -> Any:
    import zarr  # it is optional

    return zarr.open_array(str(store / name), mode="r+")


def _put_if_there(store: Path, name: str, place: tuple[Any, ...], values: Array) -> bool:
    """The draft's name is random, so a worker that finds it has the user's own disk."""
    try:
        if there := (store / name).is_dir():
            _open(store, name)[place] = values
    except (OSError, ImportError):
        return False
    return there


class ZarrDraft:
    """Has every coordinate whole, and room for every variable.

    xarray makes each array with one entry, since it can leave one unwritten only through Dask.
    """

    def __init__(self, store: Path, frame: xr.Dataset) -> None:
        leading = ("field",) if "field" in frame.dims else ()
        empty, encoding = {}, {}
        for name, variable in variables_of(frame).items():
            dims, text = leading + variable.dims, np.dtype(variable.dtype).kind == "U"
            attrs = attributes_of(variable, frame) | planes_of(frame, dims)
            blank = np.zeros([1] * len(dims), variable.dtype)
            empty[name] = dims, blank.astype(object) if text else blank, attrs
            sides = [min(frame.sizes[dim], _CHUNK_SIDE) for dim in dims]
            sides = [1 if dim == "field" else side for dim, side in zip(dims, sides, strict=True)]
            encoding[name] = {"chunks": sides} if dims else {}
        xr.Dataset(empty).to_zarr(store, mode="w", encoding=encoding, consolidated=False)
        self._store, self._arrays = store, {name: _open(store, name) for name in empty}
        for name, (dims, *_) in empty.items():
            self._arrays[name].resize(tuple(frame.sizes[dim] for dim in dims))
        texts = {
            n: c.variable.astype(object) for n, c in frame.coords.items() if c.dtype.kind == "U"
        }
        frame.drop_encoding().assign_coords(texts).to_zarr(store, mode="a", consolidated=False)

    def put(self, name: str, place: tuple[Any, ...], values: Array) -> None:
        self._arrays[name][place] = values.astype(object) if values.dtype.kind == "U" else values

    def delayed_puts(self, name: str, leading: tuple[int, ...], grids: Any) -> list[Any]:
        """Each writes a whole chunk of the store, and is False if its worker cannot write there."""
        import dask
        from dask.array.core import slices_from_chunks

        aligned = grids.rechunk(self._arrays[name].chunks[len(leading) :], method="tasks")
        blocks = aligned.to_delayed(optimize_graph=False).ravel()
        return [
            dask.delayed(_put_if_there)(self._store, name, (*leading, *place), block)
            for place, block in zip(slices_from_chunks(aligned.chunks), blocks, strict=True)
        ]


@contextmanager
def writing_zarr(output: Output, frame: xr.Dataset) -> Iterator[ZarrDraft]:
    with output.draft() as store:
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            draft = ZarrDraft(store, frame)
        yield draft


_SMALL_VARIABLES = 50_000


def check_room(output: Output, frame: xr.Dataset, copies: int) -> None:
    """Refuse a job whose result would not fit, even if it has one component and compresses well."""
    n_cells = frame["row_rank"].size * frame["col_rank"].size
    size = _SMALL_VARIABLES + 8 * n_cells * frame.sizes.get("field", 1)
    require_room(output.path, copies * size, largest_file=0 if output.format == "zarr" else size)


def _put_lazy(
    draft: NetcdfDraft | ZarrDraft, field: tuple[int, ...], grids: dict[str, Any], client: Any
) -> None:
    """All at once, since they come from the same work."""
    import dask  # it is optional

    if isinstance(draft, ZarrDraft):
        puts = [put for name in grids for put in draft.delayed_puts(name, field, grids[name])]
        if all(dask.compute(*puts, scheduler=client)):
            return
    n_rows = grids["scores"].shape[-2]
    for top in range(0, n_rows, CHUNK_SIDE):
        strip = ..., slice(top, min(top + CHUNK_SIDE, n_rows)), slice(None)
        parts = dask.compute(*(grid[strip] for grid in grids.values()), scheduler=client)
        for name, values in zip(grids, parts, strict=True):
            draft.put(name, (*field, *strip), values)


def _put_records(
    draft: NetcdfDraft | ZarrDraft, frame: xr.Dataset, records: Iterable[Record], client: Any
) -> None:
    places = (
        [(number,) for number in range(frame.sizes["field"])] if "field" in frame.dims else [()]
    )
    for field, record in zip(places, records, strict=True):
        lazy = {}
        for name, values in padded(record, frame).items():
            if hasattr(values, "dask"):
                lazy[name] = values
            else:
                draft.put(name, (*field, ...), values)
        if lazy:
            _put_lazy(draft, field, lazy, client)


def write_result(
    output: Output, frame: xr.Dataset, records: Iterable[Record], client: Any = None
) -> None:
    """Dask arrays in the records are computed by `client`."""
    if is_listed(inner := frame) and inner.col_dim in inner.dims:
        frame = outward(inner)
        shapes = {n: [frame.sizes[dim] for dim in v.dims] for n, v in variables_of(frame).items()}
        records = (
            {n: v.reshape(shapes[n]) for n, v in padded(one, inner).items()} for one in records
        )
    if output.format == "zarr":
        with writing_zarr(output, frame) as store:
            _put_records(store, frame, records, client)
        return
    with writing_netcdf(output, frame) as file:
        for name, variable in variables_of(frame).items():
            dims = ("field",) * ("field" in frame.dims) + variable.dims
            attributes = attributes_of(variable, frame) | planes_of(frame, dims)
            sizes = {dim: frame.sizes[dim] for dim in dims}
            file.add(name, sizes, variable.dtype, attributes, sliced_along=("field", "component"))
        _put_records(file, frame, records, client)
