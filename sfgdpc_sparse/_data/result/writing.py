"""Write a result as compressed netCDF or as a Zarr store, a field at a time.

`write_result` writes the frame, makes room for every variable, and then puts in each record as it
comes, so that many fields take no more memory than one. All goes into a *draft*, which replaces
the output only once it is complete. The two kinds of draft, `NetcdfDraft` and `ZarrDraft`, have
the same method `put`.

A record's maps may be Dask arrays. The workers that hold them write them into a Zarr store
themselves, if they can reach it. Otherwise they are fetched and written a strip of rows at a time.
"""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from ..._base.atomic import require_room
from ..._base.types import Array
from ..description.sites import Sites
from ..input.netcdf_lock import netcdf_lock
from .geotiff import GeotiffDraft, writing_geotiff
from .output import Output
from .records import padded
from .schema import (
    Record,
    Variable,
    attributes_of,
    coordinates_attribute,
    has_dummy_column,
    leading_dims,
    outward,
    variables_of,
)

# A chunk has at most this many entries along each dimension.
_NETCDF_CHUNK_SIDE = 512
_ZARR_CHUNK_SIDE = 1024
_NETCDF_COMPRESSION: dict[str, Any] = {"zlib": True, "complevel": 3, "shuffle": True}
# Every chunk is written once, so a larger cache would only take memory.
_NETCDF_CACHE_BYTES = 1 << 16
# About the least that a file takes for all that is not a map.
_SMALL_VARIABLES_BYTES = 50_000
_BYTES_PER_SCORE = 8


def _text_as_objects(values: Array) -> Array:
    """Return text as Python strings, which both formats store at any length; other values as is."""
    return values.astype(object) if values.dtype.kind == "U" else values


def _stored_attributes(variable: Variable, frame: xr.Dataset) -> dict[str, str]:
    """Return a variable's attributes in a file, where it must name its own coordinates."""
    dims = leading_dims(frame) + variable.dims
    return attributes_of(variable, frame) | coordinates_attribute(frame, dims)


# netCDF


class NetcdfDraft:
    """An open netCDF file without groups, to which variables are added and then filled in."""

    def __init__(self, file: netCDF4.Dataset) -> None:
        self._file = file

    @netcdf_lock()
    def add(
        self,
        name: str,
        sizes: dict[str, int],
        dtype: str,
        attributes: dict[str, Any],
        sliced_along: tuple[str, ...],
    ) -> None:
        """Define a variable with the dimensions `sizes`, and any of those that the file lacks.

        Its chunks have length 1 in the dimensions `sliced_along`, so that one slice can be written
        or read without the others.
        """
        file = self._file
        for dim, size in sizes.items():
            if dim not in file.dimensions:
                file.createDimension(dim, size)
        kind = np.dtype(dtype).kind
        if kind == "U":
            variable = file.createVariable(name, str, tuple(sizes))
        else:
            chunks = [
                1 if dim in sliced_along else min(size, _NETCDF_CHUNK_SIDE)
                for dim, size in sizes.items()
            ]
            variable = file.createVariable(
                name,
                "i1" if kind == "b" else dtype,
                tuple(sizes),
                fill_value=np.nan if kind == "f" else None,
                chunksizes=chunks or None,
                **_NETCDF_COMPRESSION,
            )
            variable.set_var_chunk_cache(size=_NETCDF_CACHE_BYTES)
        variable.setncatts(attributes)
        if kind == "b":
            variable.setncattr("dtype", "bool")  # xarray's mark for a boolean

    @netcdf_lock()
    def put(self, name: str, place: tuple[Any, ...], values: Array) -> None:
        """Write values into a variable, at the index `place`."""
        self._file.variables[name][place] = _text_as_objects(values)


def _netcdf_encoding(frame: xr.Dataset) -> dict[Any, dict[str, Any]]:
    """Return how xarray is to store each numeric variable of the frame."""
    encoding: dict[Any, dict[str, Any]] = {}
    for name, variable in frame.variables.items():
        if variable.dtype.kind not in "iuf":
            continue
        if variable.ndim <= 1 and name in frame.coords:  # CF allows these no fill value
            encoding[name] = {"_FillValue": None}
        else:
            encoding[name] = dict(_NETCDF_COMPRESSION)
    return encoding


@contextmanager
def _new_netcdf_file(path: Path) -> Iterator[netCDF4.Dataset]:
    """Yield a new file. The lock is held to open and to close it, but not in between."""
    with netcdf_lock():
        file = netCDF4.Dataset(path, "w")
    try:
        yield file
    finally:
        with netcdf_lock():
            file.close()


@contextmanager
def _explaining_full_disk(output: Output) -> Iterator[None]:
    """Turn the RuntimeError by which the netCDF library reports a full disk into an OSError."""
    try:
        yield
    except RuntimeError as error:
        if "NetCDF" not in str(error):
            raise
        raise OSError(f"cannot write {output}: {error}. Is the disk full?") from error


@contextmanager
def writing_netcdf(output: Output, frame: xr.Dataset) -> Iterator[NetcdfDraft]:
    """Write what the frame holds, and yield the open file for more variables."""
    encoding = _netcdf_encoding(frame)
    with output.draft() as path, _explaining_full_disk(output):
        loaded = frame.drop_encoding().compute()
        for array in loaded.data_vars.values():  # scalar coordinates are the whole file's
            array.encoding["coordinates"] = None
        with _new_netcdf_file(path) as file:
            # `to_netcdf` would define the variables without holding the lock.
            with (
                netcdf_lock(),
                warnings.catch_warnings(action="ignore", category=xr.SerializationWarning),
            ):
                store = xr.backends.NetCDF4DataStore(file, mode="w", lock=False)
                loaded.dump_to_store(store, encoding=encoding)
            yield NetcdfDraft(file)


def writing_maps(
    output: Output, frame: xr.Dataset, sites: Sites
) -> AbstractContextManager[NetcdfDraft | GeotiffDraft]:
    """Open an output from `Output.for_maps`, for a variable on these sites."""
    if output.format == "geotiff":
        return writing_geotiff(output, frame, sites)
    return writing_netcdf(output, frame)


def _add_record_variables(draft: NetcdfDraft, frame: xr.Dataset) -> None:
    for name, variable in variables_of(frame).items():
        dims = leading_dims(frame) + variable.dims
        draft.add(
            name,
            sizes={dim: frame.sizes[dim] for dim in dims},
            dtype=variable.dtype,
            attributes=_stored_attributes(variable, frame),
            sliced_along=("field", "component"),
        )


# Zarr


def _open_zarr_array(store: Path, name: str) -> Any:
    import zarr  # it is optional

    return zarr.open_array(str(store / name), mode="r+")


def _put_from_worker(store: Path, name: str, place: tuple[Any, ...], values: Array) -> bool:
    """Write values into an array of the store, and return whether this worker could.

    The draft's name is random, so a worker that finds it has the user's own disk.
    """
    try:
        if not (store / name).is_dir():
            return False
        _open_zarr_array(store, name)[place] = values
    except (OSError, ImportError):
        return False
    return True


def _create_zarr_arrays(store: Path, frame: xr.Dataset) -> dict[str, Any]:
    """Create a store with an array for each variable of the records, and return the open arrays.

    xarray can leave an array unwritten only through Dask. So it makes each with one entry, and
    they are then resized.
    """
    stubs = {}
    encoding = {}
    shapes = {}
    for name, variable in variables_of(frame).items():
        dims = leading_dims(frame) + variable.dims
        one_entry = _text_as_objects(np.zeros([1] * len(dims), variable.dtype))
        stubs[name] = (dims, one_entry, _stored_attributes(variable, frame))
        chunks = [1 if dim == "field" else min(frame.sizes[dim], _ZARR_CHUNK_SIDE) for dim in dims]
        encoding[name] = {"chunks": chunks} if dims else {}
        shapes[name] = tuple(frame.sizes[dim] for dim in dims)
    xr.Dataset(stubs).to_zarr(store, mode="w", encoding=encoding, consolidated=False)

    arrays = {name: _open_zarr_array(store, name) for name in stubs}
    for name, array in arrays.items():
        array.resize(shapes[name])
    return arrays


class ZarrDraft:
    """A new Zarr store that holds the whole frame, and has room for every record."""

    def __init__(self, store: Path, frame: xr.Dataset) -> None:
        self._store = store
        self._arrays = _create_zarr_arrays(store, frame)
        text_coordinates = {
            name: coordinate.variable.astype(object)
            for name, coordinate in frame.coords.items()
            if coordinate.dtype.kind == "U"
        }
        storable = frame.drop_encoding().assign_coords(text_coordinates)
        storable.to_zarr(store, mode="a", consolidated=False)

    def put(self, name: str, place: tuple[Any, ...], values: Array) -> None:
        """Write values into a variable, at the index `place`."""
        self._arrays[name][place] = _text_as_objects(values)

    def delayed_puts(self, name: str, field: tuple[int, ...], values: Any) -> list[Any]:
        """Return Dask tasks that write a Dask array into the variable, at the index `field`.

        Each task writes a whole chunk of the store, so no two touch the same file. It gives False
        if its worker cannot write there.
        """
        import dask
        from dask.array.core import slices_from_chunks

        chunks_in_field = self._arrays[name].chunks[len(field) :]
        aligned = values.rechunk(chunks_in_field, method="tasks")
        blocks = aligned.to_delayed(optimize_graph=False).ravel()
        return [
            dask.delayed(_put_from_worker)(self._store, name, (*field, *place), block)
            for place, block in zip(slices_from_chunks(aligned.chunks), blocks, strict=True)
        ]


@contextmanager
def writing_zarr(output: Output, frame: xr.Dataset) -> Iterator[ZarrDraft]:
    """Write what the frame holds, and yield the store for the records."""
    with output.draft() as store:
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            draft = ZarrDraft(store, frame)
        yield draft


# A result, in either format


def _put_lazy_maps(
    draft: NetcdfDraft | ZarrDraft, field: tuple[int, ...], maps: dict[str, Any], client: Any
) -> None:
    """Write one field's Dask arrays. They are computed together, since they share their work."""
    import dask  # it is optional

    if isinstance(draft, ZarrDraft):
        puts = []
        for name, values in maps.items():
            puts += draft.delayed_puts(name, field, values)
        if all(dask.compute(*puts, scheduler=client)):
            return

    # Fetch the maps in strips that fill whole chunks of a netCDF file.
    n_rows = maps["scores"].shape[-2]
    for top in range(0, n_rows, _NETCDF_CHUNK_SIDE):
        rows = slice(top, min(top + _NETCDF_CHUNK_SIDE, n_rows))
        lazy_strips = [values[..., rows, :] for values in maps.values()]
        strips = dask.compute(*lazy_strips, scheduler=client)
        for name, strip in zip(maps, strips, strict=True):
            draft.put(name, (*field, ..., rows, slice(None)), strip)


def _put_records(
    draft: NetcdfDraft | ZarrDraft, frame: xr.Dataset, records: Iterable[Record], client: Any
) -> None:
    # Each field's index along the leading dimensions, of which a result without a split has none.
    fields: list[tuple[int, ...]] = [()]
    if "field" in frame.dims:
        fields = [(number,) for number in range(frame.sizes["field"])]
    for field, record in zip(fields, records, strict=True):
        lazy_maps = {}
        for name, values in padded(record, frame).items():
            if hasattr(values, "dask"):
                lazy_maps[name] = values
            else:
                draft.put(name, (*field, ...), values)
        if lazy_maps:
            _put_lazy_maps(draft, field, lazy_maps, client)


def _without_dummy_column(records: Iterable[Record], frame: xr.Dataset) -> Iterator[Record]:
    """Yield the records of listed sites in the shapes that go with `outward(frame)`."""
    shapes = {
        name: [frame.sizes[dim] for dim in variable.dims]
        for name, variable in variables_of(outward(frame)).items()
    }
    for record in records:
        yield {name: values.reshape(shapes[name]) for name, values in padded(record, frame).items()}


def write_result(
    output: Output, frame: xr.Dataset, records: Iterable[Record], client: Any = None
) -> None:
    """Write a frame, and a record for each of its fields. `client` computes any Dask arrays."""
    if has_dummy_column(frame):
        records = _without_dummy_column(records, frame)
        frame = outward(frame)
    if output.format == "zarr":
        with writing_zarr(output, frame) as store:
            _put_records(store, frame, records, client)
    else:
        with writing_netcdf(output, frame) as file:
            _add_record_variables(file, frame)
            _put_records(file, frame, records, client)


def check_room(output: Output, frame: xr.Dataset, copies: int) -> None:
    """Raise if the disk has no room for so many `copies` of the result.

    The size is a low estimate: that of a result with one component, which compresses well.
    """
    n_cells = frame["row_rank"].size * frame["col_rank"].size
    size = _SMALL_VARIABLES_BYTES + _BYTES_PER_SCORE * n_cells * frame.sizes.get("field", 1)
    largest_file = 0 if output.format == "zarr" else size  # a store is many small files
    require_room(output.path, copies * size, largest_file=largest_file)
