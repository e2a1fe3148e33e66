"""Write a result as a Zarr store. Dask arrays in it are written by the workers that hold them."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import xarray as xr

from .._runtime.atomic import PathLike, replacing_folder
from .._runtime.extras import import_extra
from .records import padded
from .schema import Record, assemble

_CHUNK_SIDE = 1024


def names_zarr(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".zarr"


def require_zarr() -> None:
    import_extra("zarr", "zarr", "writing Zarr")


def _storable(result: xr.Dataset) -> xr.Dataset:
    """Text gets a variable length, so that a later field's may be longer."""
    result = result.drop_encoding()
    texts = {name: v.astype(object) for name, v in result.variables.items() if v.dtype.kind == "U"}
    coords = {name: texts.pop(name) for name in list(texts) if name in result.coords}
    return result.assign(texts).assign_coords(coords)


def write_zarr(path: PathLike, frame: xr.Dataset, records: Iterable[Record], client: Any) -> None:
    require_zarr()
    with replacing_folder(path) as draft, warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        for number, record in enumerate(records):
            arrays, one = padded(record, frame), frame
            if "field" in frame.dims:
                arrays = {name: values[None] for name, values in arrays.items()}
                one = frame.isel(field=[number])
            result = _storable(assemble(one, arrays))
            if number:
                # Each append rewrites the list of coordinates, so the last brings them all.
                if number < frame.sizes["field"] - 1:
                    result = result.drop_vars([name for name in result.coords if name != "field"])
                result.to_zarr(draft, append_dim="field", consolidated=False)
                continue
            encoding = {
                name: {
                    "chunks": [
                        1 if d == "field" else min(n, _CHUNK_SIDE) for d, n in v.sizes.items()
                    ]
                }
                for name, v in result.data_vars.items()
                if v.chunks is None and v.ndim
            }
            options = {"chunkmanager_store_kwargs": {"scheduler": client}} if client else {}
            result.to_zarr(draft, mode="w", encoding=encoding, consolidated=False, **options)  # type: ignore[call-overload]
