"""Values that stand for "missing": whatever netCDF4-python masks, found in the stored numbers."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import netCDF4
import numpy as np
import xarray as xr

from ..._base.types import Array
from .netcdf_lock import netcdf_lock

ENCODING_KEY = "sfgdpc_validity"
_SCALING, _FILLS = ("scale_factor", "add_offset", "_Unsigned"), ("_FillValue", "missing_value")
PACKING = (*_SCALING, *_FILLS)
# Flags are a few codes. A range that rejects most values, and of more kinds, is itself wrong.
_MOST_FLAGS = 16
_UNWRITTEN = float(np.float32(netCDF4.default_fillvals["f4"]))


class Removed(NamedTuple):
    """How many values a valid range, or the default fill of a byte, took out."""

    out_of_range: int = 0
    byte_fills: int = 0
    range_ignored: bool = False


class Rejected(NamedTuple):
    """How many values lie outside a range, of how many, and enough of them to tell flags by."""

    n_outside: int
    n_values: int
    kinds: frozenset[float]


def _outside(values: Array, ends: tuple[float, float], extent: tuple[Any, Any]) -> Any:
    first, last = np.array(ends)
    inside = first <= extent[0] and extent[1] <= last
    return np.False_ if inside else (values < first) | (values > last)


def _some_kinds(values: Array) -> frozenset[float]:
    return frozenset(np.unique(values)[: _MOST_FLAGS + 1].tolist())


def numbers_in(value: Any) -> list[float]:
    words = re.findall(r"[^\s,{}]+", value) if isinstance(value, str) else np.ravel(value)
    try:
        return [
            float(re.sub("(?<=[0-9.])[fF]$", "", w) if isinstance(w, str) else w) for w in words
        ]
    except (TypeError, ValueError):
        return []


def _one(attribute: Any) -> Any:
    """Its one value, in its own type, which decides that of the unpacked values."""
    if isinstance(attribute, str):
        return next(iter(numbers_in(attribute)), attribute.lower())
    return attribute if np.ndim(attribute) == 0 else np.ravel(attribute)[0]


def _is_prefilled(data: xr.DataArray) -> bool:
    """A byte's default fill is a mark only in a variable that netCDF fills."""
    try:
        with netcdf_lock(), netCDF4.Dataset(data.encoding["source"]) as file:
            return file[data.encoding.get("path", str(data.name))].get_fill_value() is not None
    except (OSError, LookupError, AttributeError):
        return True


class _Packing(NamedTuple):
    """How values are stored. They are `pending` if they have yet to be unpacked."""

    stored: np.dtype[Any]
    scale: float
    offset: float
    unsigned: bool
    pending: bool

    @classmethod
    def of(cls, data: xr.DataArray, pending: bool) -> Self:
        given = {**data.attrs, **data.encoding}
        scale, offset = (numbers_in(given.get(name, [])) for name in _SCALING[:2])
        unsigned = str(given.get("_Unsigned", "")).lower() == "true"
        stored = np.dtype(data.encoding.get("dtype", data.dtype))
        return cls(stored, (scale or [1.0])[0], (offset or [0.0])[0], unsigned, pending)

    def _seen(self, number: float) -> float:
        if self.unsigned and -np.inf < number < 0:
            number += 2 ** (8 * self.stored.itemsize)
        return number if self.pending else number * self.scale + self.offset

    def mark(self, number: float) -> tuple[float, float]:
        """A stored number as it is seen. Unpacking may have rounded it."""
        with np.errstate(over="ignore"):
            value = self._seen(
                float(self.stored.type(number)) if self.stored.kind == "f" else number
            )
        if self.pending or (self.scale, self.offset) == (1, 0) or np.isinf(value):
            return value, value
        slack = 2e-7 * (abs(value) + abs(self.offset))
        slack = slack if self.stored.kind == "f" else min(slack, abs(self.scale) / 4)
        return value - slack, value + slack

    def packed_range(self, limits: list[float]) -> tuple[float, float]:
        ends = [*self.mark(limits[0]), *self.mark(limits[1])]
        return (ends[0], ends[3]) if self.pending or self.scale > 0 else (ends[2], ends[1])

    def plain_range(self, limits: list[float]) -> tuple[float, float]:
        slack = abs(self.scale) / 2 if self.stored.kind != "f" else 0
        ends = [limits[0] - slack, limits[1] + slack]
        if self.pending and self.scale:
            ends = [(end - self.offset) / self.scale for end in ends][
                :: 1 if self.scale > 0 else -1
            ]
        return ends[0], ends[1]


def _ranges(attrs: Mapping[Any, Any], packing: _Packing) -> list[tuple[float, float]]:
    """The valid range if it is of packed numbers, and if of unpacked ones; the likelier first."""
    given = [attrs[name] for name in ("valid_range", "valid_min", "valid_max") if name in attrs]
    limits = numbers_in(attrs.get("valid_range", []))
    if len(limits) != 2:
        low, high = numbers_in(attrs.get("valid_min", [])), numbers_in(attrs.get("valid_max", []))
        limits = [*(low or [-np.inf])[:1], *(high or [np.inf])[:1]]
    if not np.isfinite(limits).any():
        return []
    packed, plain = packing.packed_range(limits), packing.plain_range(limits)
    if (packing.scale, packing.offset) == (1, 0):
        return [packed]
    if packing.stored.kind == "f" or any(np.asarray(one).dtype.kind in "iu" for one in given):
        return [packed, plain]
    span = abs(packing.scale) * 2.0 ** (8 * packing.stored.itemsize)
    storable = all(abs(end - packing.offset) <= 1.5 * span for end in limits if np.isfinite(end))
    return [plain, packed] if storable else [packed, plain]


def _unmasked_fills(data: xr.DataArray, packing: _Packing) -> list[float]:
    """Those that xarray has not dealt with. It moves the others to `encoding`, having compared
    them as they are, so that it overlooks text and numbers of another type."""
    fills = [
        n
        for name in _FILLS
        if name not in data.encoding
        for n in numbers_in(data.attrs.get(name, []))
    ]
    for given in (data.encoding[name] for name in _FILLS if data.encoding.get(name) is not None):
        for number in numbers_in(given):
            with np.errstate(over="ignore"):
                rounded = (
                    packing.stored.kind == "f" and float(packing.stored.type(number)) != number
                )
            if rounded or isinstance(given, str) or (packing.unsigned and number < 0):
                fills.append(number)
    return [number for number in fills if not np.isnan(number)]


@dataclass(frozen=True)
class Validity:
    """From the numbers in a variable to its values.

    `marks` and `byte_fill` are intervals of missing numbers, and so is what lies outside the first
    of the `ranges` that makes sense. Once that is `trusted`, any part of a field gets what it would
    get within the whole. What is left is unpacked by the attributes `scaling`.
    """

    marks: tuple[tuple[float, float], ...] = ()
    byte_fill: tuple[float, float] | None = None
    ranges: tuple[tuple[float, float], ...] = ()
    scaling: tuple[tuple[str, Any], ...] = ()
    trusted: bool = False
    range_ignored: bool = False

    @classmethod
    def of(cls, data: xr.DataArray) -> Self:
        if ENCODING_KEY in data.encoding:
            return data.encoding[ENCODING_KEY]
        names = [name for name in _SCALING if name in data.attrs and name not in data.encoding]
        scaling = tuple((name, _one(data.attrs[name])) for name in names)
        packing, given = _Packing.of(data, bool(scaling)), {**data.attrs, **data.encoding}
        marks, byte_fill = list(map(packing.mark, _unmasked_fills(data, packing))), None
        if data.dtype.kind == "f":
            marks.append((_UNWRITTEN * (1 - 2e-7), _UNWRITTEN * (1 + 2e-7)))
        default = netCDF4.default_fillvals.get(packing.stored.str[1:])
        from_netcdf = "original_shape" in given and not {"rasterio_dtype", "filter_by_keys"} & set(
            given
        )
        if from_netcdf and default is not None and given.get("_FillValue") is None:
            if packing.stored.itemsize > 1:
                marks.append(packing.mark(default))
            elif not packing.unsigned and _is_prefilled(data):
                byte_fill = packing.mark(default)
        return cls(tuple(marks), byte_fill, tuple(_ranges(given, packing)), scaling)

    def _decoded(self, numbers: Array, names: Sequence[str]) -> Array:
        """By xarray, so that the values have the same bits as if it had opened the file."""
        if not (attrs := {name: term for name, term in self.scaling if name in names}):
            return numbers
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            alone = xr.Dataset({"own": (list(map(str, range(numbers.ndim))), numbers, attrs)})
            return xr.decode_cf(alone, decode_times=False, decode_timedelta=False)["own"].values

    def dtype_for(self, stored: Any) -> np.dtype[Any]:
        """One that holds the values of numbers of that type, and NaN."""
        return np.result_type(self._decoded(np.zeros(1, stored), _SCALING), np.float32)

    def _marked(self, values: Array) -> tuple[Any, int, tuple[Any, Any]]:
        """Where the marks stand, how many are a byte's fill alone, and the values' extent."""
        low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)

        def within(ends: tuple[float, float]) -> Any:
            first, last = np.array(ends)  # doubles, which NumPy does not round to the data's type
            return first <= high and last >= low and (values >= first) & (values <= last)

        missing, fills = np.False_, self.byte_fill is not None and within(self.byte_fill)
        for mark in self.marks:
            missing = missing | within(mark)
        return missing | fills, int(np.count_nonzero(fills & ~missing)), (low, high)

    def census(self, values: Array) -> list[Rejected]:
        """What each range would reject of these values."""
        marked, _, extent = self._marked(values := self._decoded(values, _SCALING[2:]))
        n_values = int(np.count_nonzero(~np.isnan(values) & ~marked))
        rejected = (values[_outside(values, ends, extent) & ~marked] for ends in self.ranges)
        return [Rejected(rule.size, n_values, _some_kinds(rule)) for rule in rejected]

    def judged(self, censuses: Sequence[list[Rejected]]) -> Self:
        """With only the range that makes sense, for the `census` of each part of a field."""
        for ends, parts in zip(self.ranges, zip(*censuses, strict=True), strict=True):
            counts, totals, kinds = zip(*parts, strict=True)
            wrong = 2 * sum(counts) > sum(totals) and len(frozenset().union(*kinds)) > _MOST_FLAGS
            if ends[0] <= ends[1] and not wrong:
                return replace(self, ranges=(ends,), trusted=True)
        return replace(self, ranges=(), trusted=True, range_ignored=bool(self.ranges))

    def apply(self, values: Array) -> tuple[Array, Removed]:
        """The values, with NaN for what is missing. They are copied only if they must change."""
        if values.size == 0 or values.dtype.kind not in "iuf":
            return values, Removed()
        if self.ranges and not self.trusted:
            return self.judged([self.census(values)]).apply(values)
        marked, fills, extent = self._marked(values := self._decoded(values, _SCALING[2:]))
        outside = _outside(values, self.ranges[0], extent) & ~marked if self.ranges else False
        removed = Removed(int(np.count_nonzero(outside)), fills, self.range_ignored)
        with np.errstate(over="ignore"):  # of the marks
            values = self._decoded(values, _SCALING[:2])
        if not np.any(missing := marked | outside):
            return values, removed
        return np.where(missing, np.result_type(values, np.float32).type(np.nan), values), removed


def removal_messages(counts: list[Removed]) -> list[str]:
    outside, fills, ignored = np.sum([Removed(), *counts], axis=0)
    messages = {
        f"{outside} value(s) outside the variable's valid_range (or valid_min and valid_max) were "
        "treated as missing": outside,
        f"{fills} value(s) were treated as missing because they equal netCDF's default fill value "
        "for bytes; if they are data, give the variable another _FillValue": fills,
        "the variable's valid_range (or valid_min and valid_max) was ignored, since it would "
        "reject most of the data": ignored,
    }
    return [message for message, count in messages.items() if count]
