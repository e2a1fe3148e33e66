"""Cut the data into fields, and place each field's samples on [0, 1]."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr

from .._conventions.exceptions import DataWarning
from .._conventions.types import Array
from .coordinates import holds_dates, is_time
from .times import MIDDLE, bounds_name

PERIODS = ("year", "month", "day")


@dataclass(frozen=True)
class FieldSpan:
    """`samples` index the curve's dimension; `member` indexes the dimension that was split.

    `leap_day` is how far one moves the `positions` of a year.
    """

    label: Any
    samples: Array
    positions: Array
    member: int | None = None
    leap_day: float = 0.0


def _refuse_time_zone(coordinate: xr.DataArray) -> None:
    # In older versions of xarray, only the index remembers the zone.
    if any(getattr(own.dtype, "tz", None) for own in (coordinate, *coordinate.indexes.values())):
        raise ValueError(
            f"the times in {coordinate.name} carry a time zone; remove it with tz_localize(None) "
            "for local days, or with tz_convert(None) for UTC"
        )


def _as_numbers(coordinate: xr.DataArray) -> Array:
    _refuse_time_zone(coordinate)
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
    """One field for each calendar period, less an incomplete first or last one.

    If no period is covered from end to end, the record is of one season, which then spans a curve.
    """
    _refuse_time_zone(coordinate)
    if not holds_dates(coordinate):
        raise ValueError(
            f"splitting by {period} needs dates along {coordinate.name!r}, and it holds "
            f"{coordinate.dtype} values (units: {coordinate.attrs.get('units', 'none')})"
        )
    order, seconds = sorted_samples(coordinate)
    values = coordinate.values
    dates = (values.astype("M8[us]") if values.dtype.kind == "M" else values).tolist()
    groups = []
    for (label, start, end), group in groupby(order, lambda sample: _bounds(dates[sample], period)):
        samples = np.array(list(group))
        elapsed = np.array([(dates[sample] - start).total_seconds() for sample in samples])
        groups.append((label, samples, elapsed, (end - start).total_seconds()))
    steps = np.concatenate([np.diff(elapsed) for _, _, elapsed, _ in groups])
    steps = steps if len(steps) else np.append(np.diff(seconds), 0)
    step = np.quantile(steps, 0.95, method="lower")
    # A whole period lacks one step between its two ends, wherever its samples are stamped.
    lacking = np.array([(elapsed[0], length - elapsed[-1]) for _, _, elapsed, length in groups])
    never = lacking.min(axis=0)
    seasonal = len(groups) > 1 and never.sum() > 1.5 * step
    margins = never - step / 2 if seasonal else np.zeros(2)
    fields, short = [], []
    for (label, samples, elapsed, length), (before, after) in zip(
        groups, lacking - margins, strict=True
    ):
        cut = (samples[0] == order[0] and before > 0.9 * step) or (
            samples[-1] == order[-1] and after > step
        )
        if cut and before + after > 1.5 * step + seasonal * min(step, 86400):  # for leap years
            short.append(f"{label} (from {dates[samples[0]]} to {dates[samples[-1]]})")
        else:
            span = length - margins.sum()
            leap_day = 86400 / span if period == "year" else 0.0
            fields.append(FieldSpan(label, samples, (elapsed - margins[0]) / span, None, leap_day))
    if not fields:
        raise ValueError(f"the data holds no complete {period}; incomplete: {', '.join(short)}")
    if short:
        warnings.warn(
            f"incomplete {period} left out: {', '.join(short)}", DataWarning, stacklevel=6
        )
    return fields


def require_same_times(fields: list[FieldSpan], purpose: str) -> None:
    """Without a basis, the n-th samples of all fields are taken to be one time of the period."""
    first = fields[0].positions
    for field in fields[1:] if len(first) > 1 else ():
        leeway = max(0.9 * np.diff(first).min(), 1.1 * field.leap_day)
        if (apart := np.abs(field.positions - first) >= leeway).any():
            raise ValueError(
                f"{purpose} need the same times in every field, but sample {apart.argmax() + 1} "
                f"falls at another time in {field.label} than in {fields[0].label}. Choose a basis "
                "(--basis), or fill the missing times with NaN and use --gaps"
            )


def without_bare_ends(fields: list[FieldSpan]) -> Iterator[list[FieldSpan]]:
    """Other places for the samples, in which a spline need not reach so far past them: centred in
    their period, and then stretched over all of it."""
    low, high = min(f.positions[0] for f in fields), max(f.positions[-1] for f in fields)
    yield [replace(f, positions=f.positions + (1 - low - high) / 2) for f in fields]
    yield [replace(f, positions=(f.positions - low) / (high - low or 1)) for f in fields]


def _doubt_stamps(coordinate: xr.DataArray) -> None:
    """Monthly means from 1 February on, with bounds that we cannot see, are probably January's."""
    if holds_dates(coordinate) and bounds_name(coordinate) and coordinate.size > 1:
        dates = coordinate.dt
        if (dates.day == 1).all() and (dates.hour == 0).all() and dates.month.values[0] == 2:
            warnings.warn(
                f"{coordinate.name} names the bounds {bounds_name(coordinate)!r}, which could not "
                "be read, and its means may be stamped at their end. If so, move the times to the "
                "middle of their bounds",
                DataWarning,
                stacklevel=6,
            )


def cut_into_fields(
    data: xr.DataArray, curve_dim: str, split: str | None, basis: str
) -> list[FieldSpan]:
    coordinate = data[curve_dim]
    if MIDDLE in data.coords and data[MIDDLE].dims == (curve_dim,):
        sorted_samples(coordinate)
        coordinate = xr.DataArray(data[MIDDLE].values, dims=curve_dim, name=curve_dim)
    elif split in PERIODS and split not in data.dims:
        _doubt_stamps(coordinate)
    if split is None:
        return [whole_curve(coordinate, basis)]
    if split not in data.dims:
        return calendar_fields(coordinate, split)
    if is_time(data[split]):
        sorted_samples(data[split])
    curve = whole_curve(coordinate, basis)
    return [replace(curve, label=label, member=n) for n, label in enumerate(data[split].values)]
