"""Cut the data into fields, and place each field's samples on [0, 1]."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError, note
from ..._base.types import Array
from .calendar import DAY, Calendar, Period, as_dates
from .coordinates import holds_dates, is_time
from .times import MIDDLE, bounds_name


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

    @property
    def key(self) -> tuple[int | None, int]:
        """Labels may repeat."""
        return self.member, int(self.samples[0])


def _refuse_time_zone(coordinate: xr.DataArray) -> None:
    # In older versions of xarray, only the index remembers the zone.
    if any(
        getattr(labels.dtype, "tz", None) for labels in (coordinate, *coordinate.indexes.values())
    ):
        raise InputError(
            f"the times in {coordinate.name} carry a time zone; remove it with tz_localize(None) "
            "for local days, or with tz_convert(None) for UTC"
        )


def _as_numbers(coordinate: xr.DataArray) -> Array:
    _refuse_time_zone(coordinate)
    values = coordinate.values
    if coordinate.isnull().any():
        raise InputError(f"the coordinate {coordinate.name} has missing values")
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
        raise InputError(
            f"{coordinate.name} has {len(repeated)} repeated time(s) or value(s); the first is "
            f"{coordinate.values[repeated[0]]}. Do files overlap, or is one given twice?"
        )
    return order, numbers[order]


def whole_curve(coordinate: xr.DataArray, basis: str) -> FieldSpan:
    """All samples as one curve. A Fourier period ends one step after the last sample."""
    if basis == "none" and not is_time(coordinate):
        return FieldSpan(None, np.arange(coordinate.size), np.linspace(0, 1, coordinate.size))
    order, numbers = sorted_samples(coordinate)
    if coordinate.dtype.kind not in "iufmM" and not holds_dates(coordinate):
        note(
            f"{coordinate.name} holds labels such as {str(coordinate.values[0])!r}, and no "
            "ISO dates, so its samples are taken as evenly spaced, in their stored order"
        )
    span = numbers[-1] - numbers[0]
    if basis == "fourier" and len(numbers) > 1:
        span += np.median(np.diff(numbers))
    return FieldSpan(None, order, (numbers - numbers[0]) / (span or 1))


def periods_of(times: xr.DataArray, calendar: Calendar) -> list[Period]:
    _refuse_time_zone(times)
    if not holds_dates(times):
        raise InputError(
            f"splitting by {calendar.period} needs dates along {times.name!r}, and it holds "
            f"{times.dtype} values (units: {times.attrs.get('units', 'none')})"
        )
    return calendar.periods(as_dates(times.values), sorted_samples(times)[0])


def pooled_step(periods: list[Period]) -> float:
    """The usual step within periods, or else between them."""
    steps = np.concatenate([np.diff(period.elapsed) for period in periods])
    if not len(steps):
        seconds = [
            (period.start - periods[0].start).total_seconds() + period.elapsed[0]
            for period in periods
        ]
        steps = np.append(np.diff(seconds), 0)
    return float(np.quantile(steps, 0.95, method="lower"))


def calendar_fields(times: xr.DataArray, period: str) -> tuple[list[FieldSpan], Calendar]:
    """One field for each calendar period, less an incomplete first or last one.

    If no period is covered from end to end, the record is of one season, which then spans a curve.
    """
    periods = periods_of(times, calendar := Calendar(period))
    steps = np.concatenate([np.diff(period.elapsed) for period in periods] + [[np.inf]])
    if (
        calendar := calendar.around_the_season(periods, np.quantile(steps, 0.5, method="lower"))
    ).lead:
        periods = periods_of(times, calendar)
        note(
            f"the record is of one season, which runs into the next {period} and is named for that"
        )
    step = pooled_step(periods)
    # A whole period lacks one step between its two ends, wherever its samples are stamped.
    season = calendar.with_season(periods, step)
    if seasonal := len(periods) > 1 and sum(season.margins) > 0.5 * step:
        calendar = season
    fields, short = [], []
    for given in periods:
        before = given.elapsed[0] - calendar.margins[0]
        after = given.length - given.elapsed[-1] - calendar.margins[1]
        cut = (given is periods[0] and before > 0.9 * step) or (
            given is periods[-1] and after > step
        )
        if cut and before + after > 1.5 * step + seasonal * min(step, DAY):  # for leap years
            first, last = as_dates(times.values[given.samples[[0, -1]]])
            short.append(f"{given.label} (from {first} to {last})")
        else:
            leap_day = calendar.leap_day(given)
            fields.append(
                FieldSpan(given.label, given.samples, calendar.positions(given), None, leap_day)
            )
    if not fields:
        raise InputError(f"the data holds no complete {period}; incomplete: {', '.join(short)}")
    if short:
        note(f"incomplete {period} left out: {', '.join(short)}")
    return fields, calendar


def _doubt_stamps(coordinate: xr.DataArray) -> None:
    """Monthly means from 1 February on, with bounds that we cannot see, are probably January's."""
    if holds_dates(coordinate) and bounds_name(coordinate) and coordinate.size > 1:
        dates = coordinate.dt
        if (dates.day == 1).all() and (dates.hour == 0).all() and dates.month.values[0] == 2:
            note(
                f"{coordinate.name} names the bounds {bounds_name(coordinate)!r}, which could not "
                "be read, and its means may be stamped at their end. If so, move the times to the "
                "middle of their bounds"
            )


def times_of(data: xr.DataArray, dim: str, by_period: bool = True) -> xr.DataArray:
    """What places the samples: the middles of their bounds, or else their coordinate."""
    if MIDDLE in data.coords and data[MIDDLE].dims == (dim,):
        sorted_samples(data[dim])
        return xr.DataArray(data[MIDDLE].values, dims=dim, name=dim)
    if by_period:
        _doubt_stamps(data[dim])
    return data[dim]


def members_of(data: xr.DataArray, dim: str, curve: FieldSpan) -> list[FieldSpan]:
    if is_time(data[dim]):
        sorted_samples(data[dim])
    return [replace(curve, label=label, member=n) for n, label in enumerate(data[dim].values)]


def cut_into_fields(
    data: xr.DataArray, curve_dim: str, split: str | None, basis: str
) -> tuple[list[FieldSpan], Calendar | None]:
    if split is not None and split not in data.dims:
        return calendar_fields(times_of(data, curve_dim), split)
    curve = whole_curve(times_of(data, curve_dim, by_period=False), basis)
    return [curve] if split is None else members_of(data, split, curve), None
