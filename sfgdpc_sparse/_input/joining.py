"""One lazy variable from one or many files, in whatever order and layout they come."""

import glob
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from .._conventions.types import Array
from .coordinates import declared_axis, is_time, named_axis
from .opening import choose_variable, is_npy, open_dataset, open_npy
from .subset import as_indexer

# What netCDF leaves where nothing was written. xarray masks it only if an attribute names it.
_UNWRITTEN = np.float32(netCDF4.default_fillvals["f4"])


@dataclass(frozen=True)
class _Part:
    """One file's variable. `orders` say where the first file's grid points stand in it."""

    path: str
    variable: xr.Variable
    orders: dict[Any, Array]

    def read(self, indexers: dict[Any, Any]) -> Array:
        own = {
            dim: self.orders[dim][key] if dim in self.orders else key
            for dim, key in indexers.items()
            if dim in self.variable.dims
        }
        own = {dim: key if isinstance(key, slice) else as_indexer(key) for dim, key in own.items()}
        try:
            return self.variable.isel(own).compute().set_dims(list(indexers)).values
        except (RuntimeError, OSError) as error:
            raise ValueError(f"{self.path} is truncated or damaged: {error}") from error


class _Joined(BackendArray):
    """Step i along `dim` is step ``places[i]`` of part ``owners[i]``."""

    def __init__(
        self, parts: list[_Part], sizes: dict[Any, int], dim: Any, owners: Array, places: Array
    ) -> None:
        self._parts, self._dims, self._dim = parts, list(sizes), dim
        self._owners, self._places = owners, places
        self.shape = tuple(sizes.values())
        self.dtype = np.result_type(np.float32, *(part.variable.dtype for part in parts))

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        single = [not isinstance(entry, slice) and np.ndim(entry) == 0 for entry in key]
        entries = [[entry] if one else entry for entry, one in zip(key, single, strict=True)]
        indexers, axis = dict(zip(self._dims, entries, strict=True)), self._dims.index(self._dim)
        shape = [len(np.arange(n)[entry]) for n, entry in zip(self.shape, entries, strict=True)]
        values = np.empty(shape, self.dtype)
        owners, places = self._owners[entries[axis]], self._places[entries[axis]]
        for owner in np.unique(owners):
            target = (*[slice(None)] * axis, owners == owner)
            values[target] = self._parts[owner].read({**indexers, self._dim: places[target[-1]]})
        values[values == _UNWRITTEN] = np.nan
        return values.squeeze(tuple(np.flatnonzero(single)))


def _same_points(first: xr.DataArray, other: xr.DataArray) -> bool:
    if first.shape != other.shape:
        return False
    ours, theirs = np.sort(first.values, axis=None), np.sort(other.values, axis=None)
    if ours.dtype.kind == theirs.dtype.kind == "f" and not is_time(first):
        return bool(np.allclose(ours, theirs, rtol=2e-7, atol=0, equal_nan=True))  # float32 or 64
    return bool(np.array_equal(ours, theirs))


def _joining_dim(arrays: list[xr.DataArray], paths: Sequence[str]) -> Any:
    """The one dimension, or scalar coordinate, that tells the files apart."""
    first, differing = arrays[0], set()
    for other, path in zip(arrays[1:], paths[1:], strict=True):
        if set(other.dims) != set(first.dims):
            raise ValueError(
                f"{path} has the dimensions {other.dims}, but {paths[0]} has {first.dims}"
            )
        for name in (None, *(dim for dim in first.dims if is_time(first[dim]))):
            ours, theirs = (
                a.attrs.get("units") if name is None else _calendar(a[name]) for a in (first, other)
            )
            if ours != theirs:
                what = "units" if name is None else f"calendar or units of {name}"
                raise ValueError(f"the {what} differ: {ours} in {paths[0]}, {theirs} in {path}")
        shared = {*first.dims, *(set(first.coords) & set(other.coords))}
        for name in (name for name in shared if not _same_points(first[name], other[name])):
            if first[name].ndim and (declared_axis(first[name]) or named_axis(str(name))):
                raise ValueError(f"{path} and {paths[0]} are on different grids: {name} differs")
            if name in first.dims or first[name].ndim == 0:
                differing.add(name)
    found = [name for name in differing if name in first.dims] or sorted(differing, key=str)
    if len(found) > 1 and found[0] not in first.dims:
        found = [name for name in found if str(name).lower() == "time"] or found
    if not found:
        raise ValueError(
            "the files hold repeated times: nothing tells them apart. Is one given twice?"
        )
    if len(found) > 1 or found[0] not in first.coords:
        names = ", ".join(map(str, found))
        raise ValueError(
            f"the files must differ in one coordinate, such as time, and differ in: {names}"
        )
    return found[0]


def _calendar(time: xr.DataArray) -> str:
    if time.dtype.kind == "M":
        return "standard"
    return getattr(time.values.flat[0], "calendar", None) or str(time.attrs.get("units"))


def _join(arrays: list[xr.DataArray], paths: Sequence[str]) -> xr.DataArray:
    first = arrays[0]
    if len(arrays) == 1:
        dim = first.dims[0]
        owners, places, coords = (
            np.zeros(len(first), int),
            np.arange(len(first)),
            dict(first.coords),
        )
    else:
        dim = _joining_dim(arrays, paths)
        steps = [np.atleast_1d(array[dim].values) for array in arrays]
        order = np.argsort(np.concatenate(steps), kind="stable")
        owners = np.repeat(np.arange(len(steps)), [len(part) for part in steps])[order]
        places = np.concatenate([np.arange(len(part)) for part in steps])[order]
        joined, first = np.concatenate(steps)[order], arrays[owners[0]]
        if len(repeated := np.flatnonzero(joined[1:] == joined[:-1])):
            raise ValueError(
                f"the files hold repeated times: {dim} {joined[repeated[0]]} is in both "
                f"{paths[owners[repeated[0]]]} and {paths[owners[repeated[0] + 1]]}"
            )
        coords = {name: c.variable for name, c in first.coords.items() if dim not in c.dims}
        coords[dim] = xr.Variable(dim, joined, first[dim].attrs)
    parts = [
        _Part(path, array.variable, _grid_orders(first, array, dim))
        for array, path in zip(arrays, paths, strict=True)
    ]
    sizes = {**({} if dim in first.dims else {dim: 0}), **first.sizes, dim: len(owners)}
    lazy = indexing.LazilyIndexedArray(_Joined(parts, sizes, dim, owners, places))
    joined_data = xr.DataArray(xr.Variable(list(sizes), lazy, first.attrs), coords, name=first.name)
    joined_data.encoding["preferred_chunks"] = first.encoding.get("preferred_chunks", {})
    return joined_data


def _grid_orders(first: xr.DataArray, other: xr.DataArray, joined: Any) -> dict[Any, Array]:
    orders = {}
    for dim in (dim for dim in first.dims if dim != joined):
        ranks = np.argsort(np.argsort(first[dim].values, kind="stable"))
        order = np.argsort(other[dim].values, kind="stable")[ranks]
        if (np.diff(order) != 1).any():
            orders[dim] = order
    return orders


def expand_patterns(patterns: Sequence[str]) -> list[str]:
    """Expand the wildcards that the shell did not."""
    return [
        path
        for pattern in patterns
        for path in (not Path(pattern).exists() and sorted(glob.glob(pattern))) or [pattern]
    ]


def open_variable(paths: Sequence[str], name: str | None, grid_shape: Any = None) -> xr.DataArray:
    if any(is_npy(path) for path in paths):
        if len(paths) > 1 or name is not None:
            raise ValueError("a .npy file is one unnamed array: give it alone, and without --var")
        return open_npy(paths[0], grid_shape)
    if grid_shape is not None:
        raise ValueError("--grid-shape is for a .npy array; a netCDF variable has its own grid")
    arrays = []
    for path in paths:
        arrays.append(choose_variable(open_dataset(path), name, path))
        name = str(arrays[0].name)
        if arrays[-1].size == 0:
            raise ValueError(f"{name} in {path} is empty: its shape is {arrays[-1].shape}")
    joinable = arrays[0].ndim > 0 and arrays[0].dtype.kind in "biuf"
    return _join(arrays, paths) if joinable else arrays[0]
