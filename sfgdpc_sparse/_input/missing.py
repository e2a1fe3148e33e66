"""Values that stand for "missing": whatever netCDF4-python masks, once xarray has decoded it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import netCDF4
import numpy as np
import xarray as xr

from .._conventions.types import Array
from .._runtime.netcdf_lock import netcdf_lock

ENCODING_KEY = "sfgdpc_validity"
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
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


def _numbers(value: Any) -> list[float]:
    words = value.replace(",", " ").split() if isinstance(value, str) else np.ravel(value)
    try:
        return [float(word.rstrip("fF") if isinstance(word, str) else word) for word in words]
    except (TypeError, ValueError):
        return []


def decoded(data: xr.DataArray) -> xr.DataArray:
    """Unpack a variable that was opened without decoding."""
    if not set(_PACKING) & set(data.attrs) - set(data.encoding):
        return data
    options = {"decode_times": False, "decode_coords": False, "decode_timedelta": False}
    variable = xr.decode_cf(xr.Dataset({"values": data.variable}), **options)["values"].variable  # type: ignore[arg-type]
    unpacked = xr.DataArray(variable, data.coords, name=data.name)
    unpacked.encoding = variable.encoding
    return unpacked


def _is_prefilled(data: xr.DataArray) -> bool:
    """A byte's default fill is a mark only in a variable that netCDF fills."""
    try:
        with netcdf_lock(), netCDF4.Dataset(data.encoding["source"]) as file:
            return file[data.encoding.get("path", str(data.name))].get_fill_value() is not None
    except (OSError, LookupError, AttributeError):
        return True


class _Packing(NamedTuple):
    stored: np.dtype[Any]
    scale: float
    offset: float
    unsigned: bool

    @classmethod
    def of(cls, data: xr.DataArray) -> Self:
        given = data.encoding
        scale, offset = (_numbers(given.get(name, [])) for name in _PACKING[:2])
        unsigned = str(given.get("_Unsigned", "")).lower() == "true"
        stored = np.dtype(given.get("dtype", data.dtype))
        return cls(stored, (scale or [1.0])[0], (offset or [0.0])[0], unsigned)

    def unpack(self, number: float) -> float:
        if self.unsigned and -np.inf < number < 0:
            number += 2 ** (8 * self.stored.itemsize)
        return number * self.scale + self.offset

    def around(self, number: float) -> tuple[float, float]:
        """The decoded values that a stored one may have become, by rounding."""
        value = self.unpack(number)
        slack = 2e-7 * abs(value) if self.stored.kind == "f" else abs(self.scale) / 4
        return (value, value) if np.isinf(value) else (value - slack, value + slack)


def _ranges(attrs: Mapping[Any, Any], packing: _Packing) -> list[tuple[float, float]]:
    """The valid range as packed numbers and as unpacked ones, the likelier first."""
    given = [attrs[name] for name in ("valid_range", "valid_min", "valid_max") if name in attrs]
    limits = _numbers(attrs.get("valid_range", []))
    if len(limits) != 2:
        low, high = _numbers(attrs.get("valid_min", [])), _numbers(attrs.get("valid_max", []))
        limits = [*(low or [-np.inf])[:1], *(high or [np.inf])[:1]]
    if not np.isfinite(limits).any():
        return []
    ends = packing.around(limits[0]), packing.around(limits[1])
    packed = (ends[0][0], ends[1][1]) if packing.scale > 0 else (ends[1][0], ends[0][1])
    if (packing.scale, packing.offset) == (1, 0):
        return [packed]
    slack = abs(packing.scale) / 2 if packing.stored.kind != "f" else 0
    plain = limits[0] - slack, limits[1] + slack
    if packing.stored.kind == "f" or any(np.asarray(one).dtype.kind in "iu" for one in given):
        return [packed, plain]
    span = abs(packing.scale) * 2.0 ** (8 * packing.stored.itemsize)
    storable = all(abs(end - packing.offset) <= 1.5 * span for end in limits if np.isfinite(end))
    return [plain, packed] if storable else [packed, plain]


@dataclass(frozen=True)
class Validity:
    """Intervals of decoded values: `marks` and `byte_fill` are missing, and so is what lies outside
    the first of the `ranges` that makes sense. Once that is `trusted`, any part of a field gets
    what it would get within the whole."""

    marks: tuple[tuple[float, float], ...] = ()
    byte_fill: tuple[float, float] | None = None
    ranges: tuple[tuple[float, float], ...] = ()
    trusted: bool = False
    range_ignored: bool = False

    @classmethod
    def of(cls, data: xr.DataArray) -> Self:
        if ENCODING_KEY in data.encoding:
            return data.encoding[ENCODING_KEY]
        packing, given = _Packing.of(data), {**data.attrs, **data.encoding}
        stated = [n for name in _PACKING[2:4] for n in _numbers(given.get(name, [])) if n == n]
        marks, byte_fill = [packing.around(number) for number in stated], None
        if data.dtype.kind == "f":
            marks.append((_UNWRITTEN * (1 - 2e-7), _UNWRITTEN * (1 + 2e-7)))
        default = netCDF4.default_fillvals.get(packing.stored.str[1:])
        from_netcdf = "original_shape" in given and "rasterio_dtype" not in given
        if from_netcdf and default is not None and given.get("_FillValue") is None:
            if packing.stored.itemsize > 1:
                marks.append(packing.around(default))
            elif not packing.unsigned and _is_prefilled(data):
                byte_fill = packing.around(default)
        return cls(tuple(marks), byte_fill, tuple(_ranges(given, packing)))

    def only_marks(self) -> Self:
        return type(self)(self.marks)

    def without_marks(self) -> Self:
        return replace(self, marks=())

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
        marked, _, extent = self._marked(values)
        n_values = int(np.count_nonzero(~np.isnan(values) & ~marked))
        rejected = (values[_outside(values, ends, extent) & ~marked] for ends in self.ranges)
        return [Rejected(own.size, n_values, _some_kinds(own)) for own in rejected]

    def judged(self, censuses: Sequence[list[Rejected]]) -> Self:
        """With only the range that makes sense, for the `census` of each part of a field."""
        for ends, parts in zip(self.ranges, zip(*censuses, strict=True), strict=True):
            counts, totals, kinds = zip(*parts, strict=True)
            wrong = 2 * sum(counts) > sum(totals) and len(frozenset().union(*kinds)) > _MOST_FLAGS
            if ends[0] <= ends[1] and not wrong:
                return replace(self, ranges=(ends,), trusted=True)
        return replace(self, ranges=(), trusted=True, range_ignored=bool(self.ranges))

    def apply(self, values: Array) -> tuple[Array, Removed]:
        """`values` with NaN for what is missing. They are copied only if something is."""
        if values.size == 0 or values.dtype.kind not in "iuf":
            return values, Removed()
        if self.ranges and not self.trusted:
            return self.judged([self.census(values)]).apply(values)
        marked, fills, extent = self._marked(values)
        outside = _outside(values, self.ranges[0], extent) & ~marked if self.ranges else False
        removed = Removed(int(np.count_nonzero(outside)), fills, self.range_ignored)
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
