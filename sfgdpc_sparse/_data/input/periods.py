"""Cut the data into fields, and give each field's samples their positions in the curve, on [0, 1].

`cut_into_fields` is the way in. Without a split, the whole record is one curve. A split along a
dimension makes a field of each index, or *member*. A split by year, month or day makes a field of
each period, and also chooses the `Calendar` that places dates. Only coordinates are read.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError, note
from ..._base.types import Array
from .calendar import DAY, USUAL_STEP_QUANTILE, Calendar, Period, as_dates
from .coordinates import holds_dates, is_time
from .times import MIDDLE, bounds_name, has_middles


@dataclass(frozen=True)
class FieldSpan:
    """Where one field lies in the data, and where its samples lie in the curve.

    Attributes
    ----------
    label
        The field's name: its period, or its coordinate along the dimension that was split. None
        without a split.
    samples
        Its samples' indices along the curve's dimension, in the order of the curve.
    positions
        Those samples' positions in the curve.
    member
        Its index along the dimension that was split, if one was.
    leap_day
        How far a leap day moves the positions, if the field is a year.
    """

    label: Any
    samples: Array
    positions: Array
    member: int | None = None
    leap_day: float = 0.0

    @property
    def key(self) -> tuple[int | None, int]:
        """What tells this field from the others of its data. Labels cannot, as they may repeat."""
        return self.member, int(self.samples[0])


def cut_into_fields(
    data: xr.DataArray, curve_dim: str, split: str | None, basis: str
) -> tuple[list[FieldSpan], Calendar | None]:
    """Return the data's fields, and the `Calendar` if `split` is a period and not a dimension."""
    if split is not None and split not in data.dims:
        return _split_by_period(times_of(data, curve_dim), split)
    record = _whole_record(times_of(data, curve_dim, by_period=False), basis)
    fields = [record] if split is None else members_of(data, split, record)
    return fields, None


def times_of(data: xr.DataArray, dim: str, *, by_period: bool = True) -> xr.DataArray:
    """Return what places the samples: the middles of their bounds, or else their coordinate.

    If the times will be split `by_period`, warn of stamps that may fall in the wrong one.
    """
    if has_middles(data, dim):
        require_distinct(data[dim])
        return xr.DataArray(data[MIDDLE].values, dims=dim, name=dim)
    if by_period:
        _warn_if_stamped_at_end(data[dim])
    return data[dim]


def members_of(data: xr.DataArray, dim: str, record: FieldSpan) -> list[FieldSpan]:
    """Return a field for each index along `dim`, each with the samples of `record`."""
    if is_time(data[dim]):
        require_distinct(data[dim])
    return [replace(record, label=label, member=n) for n, label in enumerate(data[dim].values)]


def periods_of(times: xr.DataArray, calendar: Calendar) -> list[Period]:
    """Group a coordinate's dates into the calendar's periods, or raise if it has no dates."""
    _refuse_time_zone(times)
    if not holds_dates(times):
        raise InputError(
            f"splitting by {calendar.period} needs dates along {times.name!r}, and it holds "
            f"{times.dtype} values (units: {times.attrs.get('units', 'none')})"
        )
    order, _ = _sorted_samples(times)
    return calendar.periods(as_dates(times.values), order)


def usual_step_in_periods(periods: list[Period]) -> float:
    """Return the usual seconds between samples within the periods.

    If no period has two samples, the steps from one period to the next are used.
    """
    steps = _steps_within(periods)
    if not len(steps):
        origin = periods[0].start
        seconds = [
            (period.start - origin).total_seconds() + period.elapsed[0] for period in periods
        ]
        steps = np.append(np.diff(seconds), 0)  # a single sample has the step 0
    return float(np.quantile(steps, USUAL_STEP_QUANTILE, method="lower"))


def require_distinct(coordinate: xr.DataArray) -> None:
    """Raise if a coordinate has missing values, repeats a number or a date, or has a time zone."""
    _sorted_samples(coordinate)


def _whole_record(coordinate: xr.DataArray, basis: str) -> FieldSpan:
    """Return all the samples as one curve.

    They are sorted, unless there is no basis and they are not times. The last has the position 1,
    except that the period of a Fourier basis ends one step after it.
    """
    if basis == "none" and not is_time(coordinate):
        return FieldSpan(None, np.arange(coordinate.size), np.linspace(0, 1, coordinate.size))
    order, numbers = _sorted_samples(coordinate)
    if coordinate.dtype.kind not in "iufmM" and not holds_dates(coordinate):
        note(
            f"{coordinate.name} holds labels such as {str(coordinate.values[0])!r}, and no "
            "ISO dates, so its samples are taken as evenly spaced, in their stored order"
        )
    span = numbers[-1] - numbers[0]
    if basis == "fourier" and len(numbers) > 1:
        span += np.median(np.diff(numbers))
    return FieldSpan(None, order, (numbers - numbers[0]) / (span or 1))


def _split_by_period(times: xr.DataArray, split: str) -> tuple[list[FieldSpan], Calendar]:
    """Return a field for each year, month or day, less an incomplete first or last one."""
    calendar, periods, step = _choose_calendar(times, split)
    fields = []
    incomplete = []
    for period in periods:
        if _is_cut_short(period, periods, calendar, step):
            first, last = as_dates(times.values[period.samples[[0, -1]]])
            incomplete.append(f"{period.label} (from {first} to {last})")
        else:
            positions = calendar.positions(period)
            leap_day = calendar.leap_day(period)
            fields.append(FieldSpan(period.label, period.samples, positions, leap_day=leap_day))
    if not fields:
        raise InputError(f"the data holds no complete {split}; incomplete: {', '.join(incomplete)}")
    if incomplete:
        note(f"incomplete {split} left out: {', '.join(incomplete)}")
    return fields, calendar


def _choose_calendar(times: xr.DataArray, split: str) -> tuple[Calendar, list[Period], float]:
    """Return the rule that suits these times, their periods under it, and their usual step.

    If no period is covered from end to end, the record is of one season, which then spans a curve.
    """
    calendar = Calendar(split)
    periods = periods_of(times, calendar)
    steps = np.append(_steps_within(periods), np.inf)  # never empty
    median_step = np.quantile(steps, 0.5, method="lower")
    calendar = calendar.with_lead(periods, median_step)
    if calendar.lead:
        periods = periods_of(times, calendar)
        note(f"the record is of one season, which runs into the next {split} and is named for that")
    step = usual_step_in_periods(periods)
    # A whole period lacks one step between its two ends, wherever its samples are stamped. The
    # season adds that step back, so the margins of whole periods sum to about 0.
    seasonal = calendar.with_season(periods, step)
    if len(periods) > 1 and sum(seasonal.margins) > 0.5 * step:
        calendar = seasonal
    return calendar, periods, step


def _is_cut_short(period: Period, periods: list[Period], calendar: Calendar, step: float) -> bool:
    """Return whether the record begins too late in this period, or ends too early in it."""
    bare_before = period.elapsed[0] - calendar.margins[0]
    bare_after = period.length - period.elapsed[-1] - calendar.margins[1]
    # A stamp may fall on a period's start, but not on its end. So a bare start of nearly one step
    # may hide a sample, whereas a bare end must be longer than one.
    begins_late = period is periods[0] and bare_before > 0.9 * step
    ends_early = period is periods[-1] and bare_after > step
    # A complete period is bare for one step in all, and one that lacks a sample for two.
    allowed = 1.5 * step
    if calendar.cover is not None:
        allowed += min(step, DAY)  # a leap day moves a season against its margins
    return (begins_late or ends_early) and bare_before + bare_after > allowed


def _steps_within(periods: list[Period]) -> Array:
    return np.concatenate([np.diff(period.elapsed) for period in periods])


def _sorted_samples(coordinate: xr.DataArray) -> tuple[Array, Array]:
    """Return the indices that sort a coordinate, and its sorted values as numbers.

    A repeated value is an error.
    """
    numbers = _as_numbers(coordinate)
    order = np.argsort(numbers, kind="stable")
    repeated = order[1:][np.diff(numbers[order]) == 0]
    if len(repeated):
        raise InputError(
            f"{coordinate.name} has {len(repeated)} repeated time(s) or value(s); the first is "
            f"{coordinate.values[repeated[0]]}. Do files overlap, or is one given twice?"
        )
    return order, numbers[order]


def _as_numbers(coordinate: xr.DataArray) -> Array:
    """Return a coordinate as floats: times in seconds from the first, and labels as 0, 1, 2, …"""
    _refuse_time_zone(coordinate)
    values = coordinate.values
    if coordinate.isnull().any():
        raise InputError(f"the coordinate {coordinate.name} has missing values")
    if values.dtype.kind in "Mm":
        return (values - values[0]) / np.timedelta64(1, "s")
    if holds_dates(coordinate):
        return np.array([(date - values[0]).total_seconds() for date in values])
    if values.dtype.kind in "iuf":
        return values.astype(float)
    return np.arange(float(len(values)))


def _refuse_time_zone(coordinate: xr.DataArray) -> None:
    # In older versions of xarray, only the index remembers the zone.
    holders = [coordinate, *coordinate.indexes.values()]
    if any(getattr(holder.dtype, "tz", None) for holder in holders):
        raise InputError(
            f"the times in {coordinate.name} carry a time zone; remove it with tz_localize(None) "
            "for local days, or with tz_convert(None) for UTC"
        )


def _warn_if_stamped_at_end(coordinate: xr.DataArray) -> None:
    """Warn of monthly means from 1 February on, whose bounds could not be read.

    The first of them is probably January's, stamped at the end of its month.
    """
    if not (holds_dates(coordinate) and bounds_name(coordinate) and coordinate.size > 1):
        return
    dates = coordinate.dt
    if (dates.day == 1).all() and (dates.hour == 0).all() and dates.month.values[0] == 2:
        note(
            f"{coordinate.name} names the bounds {bounds_name(coordinate)!r}, which could not "
            "be read, and its means may be stamped at their end. If so, move the times to the "
            "middle of their bounds"
        )
