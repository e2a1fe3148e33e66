"""Turn a variable's stored numbers into its values, with NaN for those that are missing.

Missing is whatever netCDF4-python masks: `_FillValue`, `missing_value`, netCDF's default fill, and
numbers outside the valid range. They are found in the stored numbers, before any scale. `Validity`
is that rule for one variable: `Validity.of` builds it from the attributes, and `Validity.apply`
uses it on any part of the data.

A variable may come as it is stored, or already unpacked (number·scale + offset) by xarray.
`_Packing` translates the attributes into whichever form the data has.
"""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import netCDF4
import numpy as np
import xarray as xr

from ..._base.exceptions import note
from ..._base.types import Array
from .netcdf_lock import netcdf_lock
from .points.conventions import undeclared_fills

# The lowest and the highest number, both included.
_Interval = tuple[float, float]

# A variable whose `Validity` is already known carries it under this key of its encoding.
ENCODING_KEY = "sfgdpc_validity"

_SCALE_AND_OFFSET = ("scale_factor", "add_offset")
_UNSIGNED = ("_Unsigned",)
_SCALING = _SCALE_AND_OFFSET + _UNSIGNED
_FILLS = ("_FillValue", "missing_value")
# The attributes that describe the stored numbers, and no longer hold for the values.
PACKING = _SCALING + _FILLS

# Flags are a few codes. A range that rejects most values, and of more kinds, is itself wrong.
_MOST_FLAGS = 16
# What a float holds where nothing was ever written.
_UNWRITTEN = float(np.float32(netCDF4.default_fillvals["f4"]))
# The relative error of a few operations in single precision, each of which adds up to 6e-8.
_SINGLE_ROUNDING = 2e-7
# Unpacked values lie within one span of the stored type from the offset. A limit may be looser.
_MOST_SPANS = 1.5


class Removed(NamedTuple):
    """What `Validity.apply` took out that the user should hear of.

    Attributes
    ----------
    out_of_range : int
        How many values lay outside the valid range.
    byte_fills : int
        How many equalled netCDF's default fill for bytes, which could also be data.
    range_ignored : bool
        Whether the valid range was taken to be wrong, and not applied.
    """

    out_of_range: int = 0
    byte_fills: int = 0
    range_ignored: bool = False


class Rejected(NamedTuple):
    """What one valid range would reject of some data.

    Attributes
    ----------
    n_outside : int
        How many values lie outside the range.
    n_values : int
        How many values there are that are not missing already.
    kinds : frozenset of float
        Distinct values outside the range: enough of them to tell a few flags from data.
    """

    n_outside: int
    n_values: int
    kinds: frozenset[float]


@dataclass(frozen=True)
class Validity:
    """The rule that turns the numbers in a variable into its values.

    Attributes
    ----------
    marks : tuple of intervals
        Numbers within these are missing. An interval allows for a fill value that was rounded.
    byte_fill : interval or None
        netCDF's default fill for bytes. It is missing too, but is counted for a warning.
    ranges : tuple of intervals
        The ways to read the valid range, the likelier first. Numbers are missing if they lie
        outside the first one that makes sense for the data.
    scaling : tuple of (name, value)
        The attributes by which the numbers have yet to be unpacked.
    trusted : bool
        Whether the range has been chosen, by `with_chosen_range`. From then on, any part of a field
        gets what it would get within the whole.
    range_ignored : bool
        Whether there was a valid range, but no way to read it made sense.
    """

    marks: tuple[_Interval, ...] = ()
    byte_fill: _Interval | None = None
    ranges: tuple[_Interval, ...] = ()
    scaling: tuple[tuple[str, Any], ...] = ()
    trusted: bool = False
    range_ignored: bool = False

    @classmethod
    def of(cls, data: xr.DataArray) -> Self:
        """Return the rule that a variable's attributes and encoding give. No values are read."""
        if ENCODING_KEY in data.encoding:
            return data.encoding[ENCODING_KEY]
        # xarray moves an attribute to the encoding once it has applied it.
        pending = [name for name in _SCALING if name in data.attrs and name not in data.encoding]
        scaling = tuple((name, _single_value(data.attrs[name])) for name in pending)
        packing = _Packing.of(data, still_packed=bool(scaling))
        metadata = {**data.attrs, **data.encoding}

        marks = [packing.interval_of(fill) for fill in _unmasked_fills(data, packing)]
        if data.dtype.kind == "f":
            for fill in (_UNWRITTEN, *undeclared_fills(data.dims)):
                margin = _SINGLE_ROUNDING * abs(fill)
                marks.append((fill - margin, fill + margin))
        byte_fill = None
        default_fill = _default_fill(metadata, packing.stored)
        if default_fill is not None:
            if packing.stored.itemsize > 1:
                marks.append(packing.interval_of(default_fill))
            elif not packing.unsigned and _is_prefilled(data):
                byte_fill = packing.interval_of(default_fill)
        ranges = _candidate_ranges(metadata, packing)
        return cls(marks=tuple(marks), byte_fill=byte_fill, ranges=tuple(ranges), scaling=scaling)

    def apply(self, values: Array) -> tuple[Array, Removed]:
        """Return the unpacked values, with NaN for what is missing, and what was removed.

        They are copied only if they must change. A range that is not yet trusted is judged on
        these values alone.
        """
        if values.size == 0 or values.dtype.kind not in "iuf":
            return values, Removed()
        if self.ranges and not self.trusted:
            return self.with_chosen_range([self.count_rejected(values)]).apply(values)
        values = self._decode(values, _UNSIGNED)
        extent = _extent(values)
        marked, n_byte_fills = self._find_marks(values, extent)
        outside = _outside(values, self.ranges[0], extent) & ~marked if self.ranges else False
        removed = Removed(int(np.count_nonzero(outside)), n_byte_fills, self.range_ignored)
        with np.errstate(over="ignore"):  # a fill value may overflow when it is scaled
            values = self._decode(values, _SCALE_AND_OFFSET)
        missing = marked | outside
        if not np.any(missing):
            return values, removed
        nan = np.result_type(values, np.float32).type(np.nan)
        return np.where(missing, nan, values), removed

    def count_rejected(self, values: Array) -> list[Rejected]:
        """Return what each of the `ranges` would reject of these stored numbers."""
        values = self._decode(values, _UNSIGNED)
        extent = _extent(values)
        marked, _ = self._find_marks(values, extent)
        n_values = int(np.count_nonzero(~np.isnan(values) & ~marked))
        census = []
        for interval in self.ranges:
            rejected = values[_outside(values, interval, extent) & ~marked]
            kinds = frozenset(np.unique(rejected)[: _MOST_FLAGS + 1].tolist())
            census.append(Rejected(rejected.size, n_values, kinds))
        return census

    def with_chosen_range(self, censuses: Sequence[list[Rejected]]) -> Self:
        """Return this rule with only the first range that makes sense, or with none.

        `censuses` holds the `count_rejected` of each part of a field. A range makes no sense if it
        is empty, or if it rejects most values and those are too varied to be flags.
        """
        for number, interval in enumerate(self.ranges):
            parts = [census[number] for census in censuses]
            n_outside = sum(part.n_outside for part in parts)
            n_values = sum(part.n_values for part in parts)
            kinds = {kind for part in parts for kind in part.kinds}
            rejects_data = 2 * n_outside > n_values and len(kinds) > _MOST_FLAGS
            if interval[0] <= interval[1] and not rejects_data:
                return replace(self, ranges=(interval,), trusted=True)
        return replace(self, ranges=(), trusted=True, range_ignored=bool(self.ranges))

    def dtype_for(self, stored: Any) -> np.dtype[Any]:
        """Return a type that holds NaN, and the values of numbers of the `stored` type."""
        return np.result_type(self._decode(np.zeros(1, stored), _SCALING), np.float32)

    def _decode(self, numbers: Array, names: Sequence[str]) -> Array:
        """Apply those of the `scaling` attributes that have these names.

        xarray does it, so that the values have the same bits as if it had opened the file.
        """
        attrs = {name: value for name, value in self.scaling if name in names}
        if not attrs:
            return numbers
        dims = [str(axis) for axis in range(numbers.ndim)]
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            dataset = xr.Dataset({"numbers": (dims, numbers, attrs)})
            decoded = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)
            return decoded["numbers"].values

    def _find_marks(self, values: Array, extent: _Interval) -> tuple[Any, int]:
        """Return where the marks or the byte's fill stand, and how many are that fill alone."""
        is_byte_fill = np.False_
        if self.byte_fill is not None:
            is_byte_fill = _within(values, self.byte_fill, extent)
        is_mark = np.False_
        for mark in self.marks:
            is_mark = is_mark | _within(values, mark, extent)
        return is_mark | is_byte_fill, int(np.count_nonzero(is_byte_fill & ~is_mark))


def with_values_read(data: xr.DataArray) -> xr.DataArray:
    """Return the variable's values in memory, as floats with NaN for those that are missing."""
    validity = Validity.of(data)
    values, removed = validity.apply(data.values)
    for message in removal_messages([removed]):
        note(message)
    data = data.copy(deep=False, data=values.astype(validity.dtype_for(data.dtype), copy=False))
    data.attrs = attributes_of_values(data)
    data.encoding[ENCODING_KEY] = Validity()
    return data


def attributes_of_values(data: xr.DataArray) -> dict[Any, Any]:
    """Return a variable's attributes, less those on its stored numbers and on their range."""
    outdated = (*PACKING, "valid_range", "valid_min", "valid_max", "actual_range")
    return {name: value for name, value in data.attrs.items() if name not in outdated}


def removal_messages(counts: list[Removed]) -> list[str]:
    """Return a warning's text for each kind of removal, summed over the parts of the data."""
    n_outside, n_byte_fills, n_ignored = np.sum([Removed(), *counts], axis=0)
    messages = []
    if n_outside:
        messages.append(
            f"{n_outside} value(s) outside the variable's valid_range (or valid_min and valid_max) "
            "were treated as missing"
        )
    if n_byte_fills:
        messages.append(
            f"{n_byte_fills} value(s) were treated as missing because they equal netCDF's default "
            "fill value for bytes; if they are data, give the variable another _FillValue"
        )
    if n_ignored:
        messages.append(
            "the variable's valid_range (or valid_min and valid_max) was ignored, since it would "
            "reject most of the data"
        )
    return messages


# Masks. Where the values' extent shows that one would be all False, a scalar stands for it.


def _extent(values: Array) -> _Interval:
    """Return the least and the greatest value, ignoring NaN."""
    return np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)


def _within(values: Array, interval: _Interval, extent: _Interval) -> Any:
    low, high = np.array(interval)  # doubles, which NumPy does not round to the data's type
    if low <= extent[1] and high >= extent[0]:
        return (values >= low) & (values <= high)
    return np.False_


def _outside(values: Array, interval: _Interval, extent: _Interval) -> Any:
    low, high = np.array(interval)
    if low <= extent[0] and extent[1] <= high:
        return np.False_
    return (values < low) | (values > high)


# Reading the attributes.


def numbers_in(value: Any) -> list[float]:
    """Return the numbers in an attribute, or none if it holds anything else.

    It may be a number, an array, or text such as "-999.f" or "{0, 100}".
    """
    words = re.findall(r"[^\s,{}]+", value) if isinstance(value, str) else np.ravel(value)
    numbers = []
    for word in words:
        if isinstance(word, str):
            word = re.sub("(?<=[0-9.])[fF]$", "", word)  # C's suffix for a float
        try:
            numbers.append(float(word))
        except (TypeError, ValueError):
            return []
    return numbers


def _first_number(attrs: Mapping[Any, Any], name: str, default: float) -> float:
    numbers = numbers_in(attrs.get(name, []))
    return numbers[0] if numbers else default


def _single_value(attribute: Any) -> Any:
    """Return an attribute's one value. It keeps its type, which decides the unpacked values'."""
    if isinstance(attribute, str):
        numbers = numbers_in(attribute)
        return numbers[0] if numbers else attribute.lower()
    return attribute if np.ndim(attribute) == 0 else np.ravel(attribute)[0]


class _Packing(NamedTuple):
    """How a variable is stored: value = number·scale + offset.

    Its methods return intervals in the form that the data has: stored numbers if it is
    `still_packed`, and values otherwise.

    Attributes
    ----------
    stored : dtype
        The type of the numbers in the file.
    scale, offset : float
        1 and 0 if the variable states none.
    unsigned : bool
        Whether signed integers in the file stand for unsigned ones.
    still_packed : bool
        Whether the data has yet to be unpacked.
    """

    stored: np.dtype[Any]
    scale: float
    offset: float
    unsigned: bool
    still_packed: bool

    @classmethod
    def of(cls, data: xr.DataArray, *, still_packed: bool) -> Self:
        metadata = {**data.attrs, **data.encoding}
        return cls(
            stored=np.dtype(data.encoding.get("dtype", data.dtype)),
            scale=_first_number(metadata, "scale_factor", 1.0),
            offset=_first_number(metadata, "add_offset", 0.0),
            unsigned=str(metadata.get("_Unsigned", "")).lower() == "true",
            still_packed=still_packed,
        )

    @property
    def is_identity(self) -> bool:
        return self.scale == 1 and self.offset == 0

    def as_stored(self, number: float) -> float:
        """Round a number to the stored type, if that is a float."""
        if self.stored.kind != "f":
            return number
        with np.errstate(over="ignore"):
            return float(self.stored.type(number))

    def interval_of(self, number: float) -> _Interval:
        """Return the interval in which a stored number appears. Unpacking may have rounded it."""
        number = self.as_stored(number)
        if self.unsigned and -np.inf < number < 0:
            number += 2 ** (8 * self.stored.itemsize)
        if self.still_packed:
            return number, number
        value = number * self.scale + self.offset
        if self.is_identity or np.isinf(value):
            return value, value
        margin = _SINGLE_ROUNDING * (abs(value) + abs(self.offset))
        if self.stored.kind != "f":
            margin = min(margin, abs(self.scale) / 4)  # well short of the next integer's value
        return value - margin, value + margin

    def range_of_numbers(self, low: float, high: float) -> _Interval:
        """Return the valid interval, if its limits are stored numbers."""
        around_low = self.interval_of(low)
        around_high = self.interval_of(high)
        if self.still_packed or self.scale > 0:
            return around_low[0], around_high[1]
        return around_high[0], around_low[1]

    def range_of_values(self, low: float, high: float) -> _Interval:
        """Return the valid interval, if its limits are unpacked values."""
        # Packing into integers moves a value by up to half a step.
        margin = abs(self.scale) / 2 if self.stored.kind != "f" else 0
        low -= margin
        high += margin
        if not self.still_packed or self.scale == 0:
            return low, high
        low = (low - self.offset) / self.scale
        high = (high - self.offset) / self.scale
        return (low, high) if self.scale > 0 else (high, low)


def _candidate_ranges(attrs: Mapping[Any, Any], packing: _Packing) -> list[_Interval]:
    """Return the ways to read the valid range, the likelier first; none if there is no range.

    Files state it in stored numbers, as CF asks, or in unpacked values. Values are likelier if the
    numbers are integers and the limits are not, and lie about where the values can.
    """
    limits = numbers_in(attrs.get("valid_range", []))
    if len(limits) != 2:
        limits = [
            _first_number(attrs, "valid_min", -np.inf),
            _first_number(attrs, "valid_max", np.inf),
        ]
    finite_limits = [limit for limit in limits if np.isfinite(limit)]
    if not finite_limits:
        return []
    low, high = limits
    of_numbers = packing.range_of_numbers(low, high)
    if packing.is_identity:
        return [of_numbers]
    of_values = packing.range_of_values(low, high)
    stated = [attrs[name] for name in ("valid_range", "valid_min", "valid_max") if name in attrs]
    has_integer_limit = any(np.asarray(limit).dtype.kind in "iu" for limit in stated)
    if packing.stored.kind == "f" or has_integer_limit:
        return [of_numbers, of_values]
    span = abs(packing.scale) * 2.0 ** (8 * packing.stored.itemsize)
    if all(abs(limit - packing.offset) <= _MOST_SPANS * span for limit in finite_limits):
        return [of_values, of_numbers]
    return [of_numbers, of_values]


def _unmasked_fills(data: xr.DataArray, packing: _Packing) -> list[float]:
    """Return the stated fill values that xarray has not turned into NaN.

    It moves those that it has looked for to the encoding. But it compares them as they are, and
    so overlooks text, and numbers of another type than the data's.
    """
    fills = []
    for name in _FILLS:
        if name not in data.encoding:
            fills += numbers_in(data.attrs.get(name, []))
    for name in _FILLS:
        stated = data.encoding.get(name)
        if stated is None:
            continue
        for number in numbers_in(stated):
            rounded = packing.as_stored(number) != number
            wrapped = packing.unsigned and number < 0
            if rounded or wrapped or isinstance(stated, str):
                fills.append(number)
    return [number for number in fills if not np.isnan(number)]


def _default_fill(metadata: Mapping[Any, Any], stored: np.dtype[Any]) -> float | None:
    """Return netCDF's default fill, for a variable from a netCDF file that states no fill value."""
    # xarray's netCDF readers leave the first key. rioxarray and cfgrib each leave one of their own.
    from_other_reader = "rasterio_dtype" in metadata or "filter_by_keys" in metadata
    from_netcdf = "original_shape" in metadata and not from_other_reader
    if not from_netcdf or metadata.get("_FillValue") is not None:
        return None
    return netCDF4.default_fillvals.get(stored.str[1:])  # "<i2" without its byte order


def _is_prefilled(data: xr.DataArray) -> bool:
    """Return whether netCDF fills this variable: only then is a byte's default fill a mark.

    If the file cannot tell, it is taken to, as netCDF does by default.
    """
    try:
        with netcdf_lock(), netCDF4.Dataset(data.encoding["source"]) as file:
            return file[data.encoding.get("path", str(data.name))].get_fill_value() is not None
    except (OSError, LookupError, AttributeError):
        return True
