"""Write a result as a Zarr store. Dask arrays in it are written by the workers that hold them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._conventions.types import Array
from .output import Output
from .schema import attributes_of, planes_of, variables_of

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
