"""Join one variable of many files lazily, in whatever order and layout they come."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from ..._base.exceptions import InputError, note
from ..._base.types import Array
from .coordinates import holds_dates
from .matching import grid_orders, joining_dim
from .missing import ENCODING_KEY, PACKING, Removed, Validity, removal_messages
from .subset import as_indexer
from .times import MIDDLE, as_datetime64

_STRIP_VALUES = 1 << 22


@dataclass(frozen=True)
class _Part:
    """One file's variable. `orders` say where the first file's grid points stand in it.

    Without a `validity`, it gives the numbers as they are stored.
    """

    path: str
    variable: xr.Variable
    orders: dict[Any, Array]
    validity: Validity | None

    def read(self, indexers: dict[Any, Any]) -> Array:
        local = {
            dim: self.orders[dim][key] if dim in self.orders else key
            for dim, key in indexers.items()
            if dim in self.variable.dims
        }
        local = {
            dim: key if isinstance(key, slice) else as_indexer(key) for dim, key in local.items()
        }
        try:
            values = self.variable.isel(local).compute().set_dims(list(indexers)).values
        except (RuntimeError, OSError) as error:
            raise InputError(f"{self.path} is truncated or damaged: {error}") from error
        return values if self.validity is None else self.validity.apply(values)[0]

    @property
    def dtype(self) -> np.dtype[Any]:
        stored = self.variable.dtype
        return stored if self.validity is None else self.validity.dtype_for(stored)


class _Joined(BackendArray):
    """Step i along `dim` is step ``places[i]`` of part ``owners[i]``."""

    def __init__(
        self, parts: list[_Part], sizes: dict[Any, int], dim: Any, owners: Array, places: Array
    ) -> None:
        self._parts, self._dims, self._dim = parts, list(sizes), dim
        self._owners, self._places = owners, places
        self.shape = tuple(sizes.values())
        self.dtype = np.result_type(*(part.dtype for part in parts))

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
        return values.squeeze(tuple(np.flatnonzero(single)))


def _in_one_calendar(arrays: list[xr.DataArray]) -> list[xr.DataArray]:
    """xarray decodes the real calendar to NumPy's dates up to 2262, and to cftime's after it."""
    for name in [name for name, coord in arrays[0].coords.items() if holds_dates(coord)]:
        dated = [array[name] for array in arrays if name in array.coords]
        if all(map(holds_dates, dated)) and len({coord.dtype.kind for coord in dated}) > 1:
            arrays = [
                array.assign_coords(
                    {name: array[name].copy(data=as_datetime64(array[name].values))}
                )
                for array in arrays
            ]
    return arrays


def _without_overlaps(
    parts: list[_Part], dim: Any, steps: Array, owners: Array, places: Array
) -> Array:
    """Which steps to keep: of two at one time with the same values, the first."""
    kept = np.append(True, steps[1:] != steps[:-1])
    dims = [name for name in parts[0].variable.dims if name != dim]
    for step in np.flatnonzero(~kept):
        one, other = (
            parts[owners[n]].read({dim: places[n : n + 1], **dict.fromkeys(dims, slice(None))})
            for n in (step - 1, step)
        )
        twice = owners[step - 1] == owners[step] or not kept[owners == owners[step]].any()
        if twice or not np.array_equal(one, other, equal_nan=True):
            why = (
                "Is one given twice?" if twice else "Their values differ there; remove it from one"
            )
            raise InputError(
                f"the files hold repeated times: {dim} {steps[step]} is in both "
                f"{parts[owners[step - 1]].path} and {parts[owners[step]].path}. {why}"
            )
    if not kept.all():
        message = f"{(~kept).sum()} step(s) of {dim} stand alike in two files, and count once"
        note(message)
    return kept


def _strips(array: xr.DataArray) -> Iterator[Array]:
    step = max(1, _STRIP_VALUES * len(array) // array.size)
    return (array.variable[top : top + step].values for top in range(0, len(array), step))


def _judged_by_file(arrays: list[xr.DataArray], rules: list[Validity]) -> list[Validity]:
    """Each file's range is judged on all of it, however it is read later."""
    judged, removed = [], list[Removed]()
    for array, rule in zip(arrays, rules, strict=True):
        if rule.ranges:
            rule = rule.judged([rule.census(strip) for strip in _strips(array)])
        if rule.ranges or rule.range_ignored or rule.byte_fill:
            removed += [rule.apply(strip)[1] for strip in _strips(array)]
        judged.append(rule)
    for message in removal_messages(removed):
        note(message)
    return judged


def joined(arrays: list[xr.DataArray], paths: Sequence[str]) -> xr.DataArray:
    arrays, rules = _in_one_calendar(arrays), [Validity.of(array) for array in arrays]
    # A rule that all files share is applied to whole fields, so that one warning can count.
    shared = (
        len({repr((rule, array.dtype)) for rule, array in zip(rules, arrays, strict=True)}) == 1
    )
    dim = arrays[0].dims[0] if len(arrays) == 1 else joining_dim(arrays, paths)
    steps = [np.atleast_1d(array[dim].values) for array in arrays]
    order = (
        np.arange(len(steps[0]))
        if len(arrays) == 1
        else np.argsort(np.concatenate(steps), kind="stable")
    )
    owners = np.repeat(np.arange(len(steps)), [len(part) for part in steps])[order]
    places = np.concatenate([np.arange(len(part)) for part in steps])[order]
    first, first_path = arrays[owners[0]], paths[owners[0]]
    if not shared:
        rules = _judged_by_file(arrays, rules)
    parts = [
        _Part(
            path,
            array.variable,
            {} if array is first else grid_orders(first, array, dim, (first_path, path)),
            None if shared else rule,
        )
        for array, path, rule in zip(arrays, paths, rules, strict=True)
    ]
    coords = {name: coord.variable for name, coord in first.coords.items()}
    if len(arrays) > 1:
        kept = _without_overlaps(parts, dim, np.concatenate(steps)[order], owners, places)
        order, owners, places = order[kept], owners[kept], places[kept]
        coords = {
            name: coord
            for name, coord in coords.items()
            if dim not in coord.dims and not holds_dates(first[name])
        }
        for name in (dim, MIDDLE):
            if (
                all(name in array.coords for array in arrays)
                and first[name].dims == first[dim].dims
            ):
                joined = np.concatenate([np.atleast_1d(array[name].values) for array in arrays])
                coords[name] = xr.Variable(dim, joined[order], first[name].attrs)
    sizes = {**({} if dim in first.dims else {dim: 0}), **first.sizes, dim: len(owners)}
    lazy = indexing.LazilyIndexedArray(_Joined(parts, sizes, dim, owners, places))
    attrs = {name: value for name, value in first.attrs.items() if name not in PACKING}
    data = xr.DataArray(xr.Variable(list(sizes), lazy, attrs), coords, name=first.name)
    data.encoding["preferred_chunks"] = first.encoding.get("preferred_chunks", {})
    data.encoding[ENCODING_KEY] = rules[0] if shared else Validity()
    return data
