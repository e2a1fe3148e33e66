"""Join one variable of many files lazily, in whatever order and layout they come.

The files differ in one coordinate, usually time, whose entries are called *steps* here.
`join_files` sorts the steps of all files, drops those that two files repeat, and returns an array
that reads each step from its file on demand. `file_matching` decides which coordinate that is, and
how each file's grid lies on the first one's.
"""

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
from .errors import TimeAxisError
from .file_matching import grid_orders, joining_dim
from .missing import ENCODING_KEY, PACKING, Removed, Validity, removal_messages
from .subset import as_indexer
from .times import MIDDLE, as_datetime64

# A file that must be read through is read in strips of about so many values, to bound the memory.
_STRIP_VALUES = 1 << 22


@dataclass(frozen=True)
class _Part:
    """One file's share of the joined variable.

    Attributes
    ----------
    path : str
        The file's name, for messages.
    variable : xarray.Variable
        Its numbers, not yet read.
    orders : dict
        For each dimension that runs otherwise than in the first file, where the first file's
        indices stand in this one.
    validity : Validity or None
        The rule that turns its numbers into values. With None, they are read as they are stored.
    """

    path: str
    variable: xr.Variable
    orders: dict[Any, Array]
    validity: Validity | None

    def read(self, indexers: dict[Any, Any]) -> Array:
        """Return the values at the first file's indices, with the dimensions of `indexers`."""
        in_file = {}
        for dim, key in indexers.items():
            if dim not in self.variable.dims:  # as time is not, in a file of one map
                continue
            if dim in self.orders:
                key = self.orders[dim][key]
            in_file[dim] = key if isinstance(key, slice) else as_indexer(key)
        try:
            values = self.variable.isel(in_file).compute().set_dims(list(indexers)).values
        except (RuntimeError, OSError) as error:
            raise InputError(f"{self.path} is truncated or damaged: {error}") from error
        return values if self.validity is None else self.validity.apply(values)[0]

    @property
    def dtype(self) -> np.dtype[Any]:
        stored = self.variable.dtype
        return stored if self.validity is None else self.validity.dtype_for(stored)


@dataclass(frozen=True)
class _Steps:
    """Where each step of the joined variable comes from.

    Attributes
    ----------
    files : ndarray of int
        The number of the file that holds it.
    in_file : ndarray of int
        Its index in that file.
    in_concatenation : ndarray of int
        Its index among the steps of all files, laid end to end as they were given.
    """

    files: Array
    in_file: Array
    in_concatenation: Array

    def select(self, key: Any) -> "_Steps":
        return _Steps(self.files[key], self.in_file[key], self.in_concatenation[key])


class _Joined(BackendArray):
    """An array that reads each of its `steps` along `dim` from one of the `parts`."""

    def __init__(self, parts: list[_Part], sizes: dict[Any, int], dim: Any, steps: _Steps) -> None:
        self._parts = parts
        self._dims = list(sizes)
        self._dim = dim
        self._steps = steps
        self.shape = tuple(sizes.values())
        self.dtype = np.result_type(*(part.dtype for part in parts))

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        """Return the values for an integer, a slice or an array of indices along each axis."""
        indexers = {}
        shape = []
        integer_axes = []  # these are kept until the end, with a length of 1
        for axis, entry in enumerate(key):
            if not isinstance(entry, slice) and np.ndim(entry) == 0:
                integer_axes.append(axis)
                entry = [entry]
            indexers[self._dims[axis]] = entry
            shape.append(len(np.arange(self.shape[axis])[entry]))

        values = np.empty(shape, self.dtype)
        steps = self._steps.select(indexers[self._dim])
        target: list[Any] = [slice(None)] * len(shape)
        for file in np.unique(steps.files):
            from_file = steps.files == file
            target[self._dims.index(self._dim)] = from_file
            indexers[self._dim] = steps.in_file[from_file]
            values[tuple(target)] = self._parts[file].read(indexers)
        return values.squeeze(tuple(integer_axes))


def join_files(arrays: list[xr.DataArray], paths: Sequence[str]) -> xr.DataArray:
    """Return one lazy array for the `arrays` of these files, of which there may be just one.

    Its grid and attributes are those of the file with the earliest step. Its encoding holds the
    `Validity` that has yet to be applied to what is read from it.
    """
    rules = [Validity.of(array) for array in arrays]
    arrays = _in_one_calendar(arrays)
    # A rule that all files share is applied later to whole fields, so that one warning can count.
    # Rules that differ are applied as each file is read.
    storages = {repr((rule, array.dtype)) for rule, array in zip(rules, arrays, strict=True)}
    one_rule = len(storages) == 1
    dim = arrays[0].dims[0] if len(arrays) == 1 else joining_dim(arrays, paths)
    steps = _sorted_steps(arrays, dim)
    first = arrays[steps.files[0]]
    first_path = paths[steps.files[0]]
    if not one_rule:
        rules = _judge_each_file(arrays, rules)

    parts = []
    for array, path, rule in zip(arrays, paths, rules, strict=True):
        orders = {} if array is first else grid_orders(first, array, dim, (first_path, path))
        parts.append(_Part(path, array.variable, orders, validity=None if one_rule else rule))
    if len(arrays) == 1:
        coords = {name: coord.variable for name, coord in first.coords.items()}
    else:
        steps = _without_repeats(steps, _joined_coordinate(arrays, dim, steps), parts, dim)
        coords = _joined_coords(arrays, first, dim, steps)

    # If each file is a single step, the joined dimension is a new one, and comes first.
    sizes = dict(first.sizes) if dim in first.dims else {dim: 1, **first.sizes}
    sizes[dim] = len(steps.files)
    lazy = indexing.LazilyIndexedArray(_Joined(parts, sizes, dim, steps))
    attrs = {name: value for name, value in first.attrs.items() if name not in PACKING}
    data = xr.DataArray(xr.Variable(list(sizes), lazy, attrs), coords, name=first.name)
    data.encoding["preferred_chunks"] = first.encoding.get("preferred_chunks", {})
    data.encoding[ENCODING_KEY] = rules[0] if one_rule else Validity()
    return data


def _in_one_calendar(arrays: list[xr.DataArray]) -> list[xr.DataArray]:
    """Return the arrays with dates of one type, where the files' types differ.

    xarray decodes the real calendar to NumPy's dates up to 2262, and to cftime's after it.
    """
    date_names = [name for name, coord in arrays[0].coords.items() if holds_dates(coord)]
    for name in date_names:
        coords = [array[name] for array in arrays if name in array.coords]
        types_differ = len({coord.dtype.kind for coord in coords}) > 1
        if types_differ and all(holds_dates(coord) for coord in coords):
            arrays = [_with_numpy_dates(array, name) for array in arrays]
    return arrays


def _with_numpy_dates(array: xr.DataArray, name: Any) -> xr.DataArray:
    dates = array[name].copy(data=as_datetime64(array[name].values))
    return array.assign_coords({name: dates})


def _sorted_steps(arrays: list[xr.DataArray], dim: Any) -> _Steps:
    """Return the steps of all files in ascending order. A lone file keeps its own order."""
    labels = [np.atleast_1d(array[dim].values) for array in arrays]
    lengths = [len(of_file) for of_file in labels]
    steps = _Steps(
        files=np.repeat(np.arange(len(arrays)), lengths),
        in_file=np.concatenate([np.arange(length) for length in lengths]),
        in_concatenation=np.arange(sum(lengths)),
    )
    if len(arrays) == 1:
        return steps
    return steps.select(np.argsort(np.concatenate(labels), kind="stable"))


def _joined_coordinate(arrays: list[xr.DataArray], name: Any, steps: _Steps) -> Array:
    """Return the value that a coordinate of the files has at each of the `steps`."""
    values = np.concatenate([np.atleast_1d(array[name].values) for array in arrays])
    return values[steps.in_concatenation]


def _joined_coords(
    arrays: list[xr.DataArray], first: xr.DataArray, dim: Any, steps: _Steps
) -> dict[Any, xr.Variable]:
    """Return the joined steps and their intervals' middles, and the coordinates of `first`.

    Its other dates, and whatever else lies along `dim`, hold for that file alone and are dropped.
    """
    coords = {
        name: coord.variable
        for name, coord in first.coords.items()
        if dim not in coord.dims and not holds_dates(coord)
    }
    for name in (dim, MIDDLE):
        in_every_file = all(name in array.coords for array in arrays)
        if in_every_file and first[name].dims == first[dim].dims:
            values = _joined_coordinate(arrays, name, steps)
            coords[name] = xr.Variable(dim, values, first[name].attrs)
    return coords


def _without_repeats(steps: _Steps, labels: Array, parts: list[_Part], dim: Any) -> _Steps:
    """Drop each step whose label and values repeat those of the step before it, in another file.

    Raise if the values differ, if one file repeats a label, or if a file holds only repeats.
    """
    kept = np.append(True, labels[1:] != labels[:-1])
    whole_map = {name: slice(None) for name in parts[0].variable.dims if name != dim}

    def read(step: Any) -> Array:
        return parts[steps.files[step]].read({dim: steps.in_file[step : step + 1], **whole_map})

    for step in np.flatnonzero(~kept):
        earlier_file = steps.files[step - 1]
        file = steps.files[step]
        same_values = np.array_equal(read(step - 1), read(step), equal_nan=True)
        if file == earlier_file or not kept[steps.files == file].any():
            advice = "Is one given twice?"
        elif not same_values:
            advice = "Their values differ there; remove it from one"
        else:
            continue
        raise TimeAxisError(
            f"the files hold repeated times: {dim} {labels[step]} is in both "
            f"{parts[earlier_file].path} and {parts[file].path}. {advice}"
        )
    if not kept.all():
        note(f"{(~kept).sum()} step(s) of {dim} stand alike in two files, and count once")
    return steps.select(kept)


def _judge_each_file(arrays: list[xr.DataArray], rules: list[Validity]) -> list[Validity]:
    """Return the rules with their valid ranges settled, and warn of the values that they remove.

    Each file's range is judged on all of that file, however it is read later.
    """
    judged = []
    removed: list[Removed] = []
    for array, rule in zip(arrays, rules, strict=True):
        if rule.ranges:
            rule = rule.with_chosen_range([rule.count_rejected(strip) for strip in _strips(array)])
        if rule.ranges or rule.range_ignored or rule.byte_fill:
            removed += [rule.apply(strip)[1] for strip in _strips(array)]
        judged.append(rule)
    for message in removal_messages(removed):
        note(message)
    return judged


def _strips(array: xr.DataArray) -> Iterator[Array]:
    """Yield all of the stored numbers, in strips along the first axis."""
    height = max(1, _STRIP_VALUES * len(array) // array.size)
    for top in range(0, len(array), height):
        yield array.variable[top : top + height].values
