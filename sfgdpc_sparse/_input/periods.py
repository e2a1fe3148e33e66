"""Cut the data into fields, and place each field's samples on [0, 1]."""

import warnings
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr

from .._conventions.exceptions import DataWarning
from .._conventions.types import Array
from .coordinates import holds_dates, is_time

PERIODS = ("year", "month", "day")


@dataclass(frozen=True)
class FieldSpan:
    """`samples` index the curve's dimension; `member` indexes the dimension that was split."""

    label: Any
    samples: Array
    positions: Array
    member: int | None = None


def _as_numbers(coordinate: xr.DataArray) -> Array:
    if getattr(coordinate.dtype, "tz", None):
        raise ValueError(
            f"the times in {coordinate.name} carry a time zone; remove it with tz_localize(None) "
            "for local days, or with tz_convert(None) for UTC"
        )
    values = coordinate.values
    if coordinate.isnull().any():
        raise ValueError(f"the coordinate {coordinate.name} has missing values")
    if values.dtype.kind in "Mm":
        return (values - values[0]) / np.timedelta64(1, "s")
    if holds_dates(coordinate):
        return np.array([(date - values[0]).total_seconds() for date in values])
    return values.astype(float) if values.dtype.kind in "iuf" else np.arange(float(len(values)))


def sorted_samples(coordinate: xr.DataArray) -> tuple[Array, Array]:
    """The order of the samples, and their values in that order as numbers."""
    numbers = _as_numbers(coordinate)
    order = np.argsort(numbers, kind="stable")
    repeated = order[1:][np.diff(numbers[order]) == 0]
    if len(repeated):
        raise ValueError(
            f"{coordinate.name} has {len(repeated)} repeated time(s) or value(s); the first is "
            f"{coordinate.values[repeated[0]]}. Do files overlap, or is one given twice?"
        )
    return order, numbers[order]


def whole_curve(coordinate: xr.DataArray, basis: str) -> FieldSpan:
    """All samples as one curve. A Fourier period ends one step after the last sample."""
    if basis == "none" and not is_time(coordinate):
        return FieldSpan(None, np.arange(coordinate.size), np.linspace(0, 1, coordinate.size))
    order, numbers = sorted_samples(coordinate)
    span = numbers[-1] - numbers[0]
    if basis == "fourier" and len(numbers) > 1:
        span += np.median(np.diff(numbers))
    return FieldSpan(None, order, (numbers - numbers[0]) / (span or 1))


def _bounds(date: Any, period: str) -> tuple[Any, Any, Any]:
    """The label, start and end of the period around a date, in the date's own calendar."""
    start = date.replace(hour=0, minute=0, second=0, microsecond=0)
    if period == "day":
        return f"{date.year:04}-{date.month:02}-{date.day:02}", start, start + timedelta(days=1)
    if period == "month":
        start = start.replace(day=1)
        return f"{date.year:04}-{date.month:02}", start, (start + timedelta(days=32)).replace(day=1)
    start = start.replace(month=1, day=1)
    return date.year, start, (start + timedelta(days=367)).replace(day=1)


def calendar_fields(coordinate: xr.DataArray, period: str) -> list[FieldSpan]:
    """One field for each calendar period. An incomplete first or last one is left out, aloud."""
    if not holds_dates(coordinate):
        raise ValueError(
            f"splitting by {period} needs dates along {coordinate.name!r}, and it holds "
            f"{coordinate.dtype} values (units: {coordinate.attrs.get('units', 'none')})"
        )
    order, seconds = sorted_samples(coordinate)
    values = coordinate.values
    dates = (values.astype("M8[us]") if values.dtype.kind == "M" else values).tolist()
    step = np.quantile(np.diff(seconds), 0.95, method="lower") if len(order) > 1 else 0
    fields, short = [], []
    for (label, start, end), group in groupby(order, lambda sample: _bounds(dates[sample], period)):
        samples, length = np.array(list(group)), (end - start).total_seconds()
        elapsed = np.array([(dates[sample] - start).total_seconds() for sample in samples])
        # A whole period lacks one step between its two ends, wherever its samples are stamped.
        before, after = elapsed[0], length - elapsed[-1]
        cut = (samples[0] == order[0] and before > 0.9 * step) or (
            samples[-1] == order[-1] and after > step
        )
        if cut and before + after > 1.5 * step:
            short.append(f"{label} (from {dates[samples[0]]} to {dates[samples[-1]]})")
        else:
            fields.append(FieldSpan(label, samples, elapsed / length))
    if not fields:
        raise ValueError(f"the data holds no complete {period}; incomplete: {', '.join(short)}")
    if short:
        warnings.warn(
            f"incomplete {period} left out: {', '.join(short)}", DataWarning, stacklevel=5
        )
    return fields


def cut_into_fields(
    data: xr.DataArray, curve_dim: str, split: str | None, basis: str
) -> list[FieldSpan]:
    coordinate = data[curve_dim]
    if split is None:
        return [whole_curve(coordinate, basis)]
    if split not in data.dims:
        return calendar_fields(coordinate, split)
    if is_time(data[split]):
        sorted_samples(data[split])
    curve = whole_curve(coordinate, basis)
    return [replace(curve, label=label, member=n) for n, label in enumerate(data[split].values)]
