"""The rule that takes a date to a field, and to a position in that field's curve.

A split by year, month or day makes one field of each `Period`. A `Calendar` holds the rule. It is
saved with a fit, so that new dates are placed as the fitted ones were. `periods.py` chooses it.

A date within its period is measured in three ways:

- *elapsed*: the seconds since the period began.
- *phase*: the same, but as if every month had 31 days. So 1 March has one phase in every year and
  every calendar, and samples of different years can be compared.
- *position*: its place in the curve, from 0 to 1, at which the basis is evaluated.

Dates are `datetime` or `cftime.datetime` objects. All arithmetic stays in their own calendar.
"""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from datetime import timedelta
from itertools import groupby
from typing import Any, Self

import numpy as np

from ..._base.types import Array

PERIODS = ("year", "month", "day")
DAY = 86400.0  # in seconds
_LONGEST_MONTH = 31  # in days
# The periods whose ends a season can run across. Each has the unit of `Calendar.lead`, in seconds
# of phase, and the number of such units in the period.
_LEAD_UNITS = {"year": (_LONGEST_MONTH * DAY, 12), "day": (3600.0, 24)}
# This quantile of the steps is one of the longer ones, since months differ in length, but is not a
# rare gap.
USUAL_STEP_QUANTILE = 0.95


def as_dates(values: Array) -> list[Any]:
    """Return an array of dates as a list of `datetime` or `cftime.datetime` objects."""
    if values.dtype.kind == "M":
        values = values.astype("M8[us]")  # `tolist` would turn nanoseconds into integers
    return values.tolist()


def usual_step(positions: Array) -> float:
    """Return the usual step between ascending positions, or 0 if there is no step."""
    if len(positions) < 2:
        return 0.0
    return float(np.quantile(np.diff(positions), USUAL_STEP_QUANTILE, method="lower"))


def extent_of(positions: Array) -> float:
    """Return how much of the curve some ascending positions stand for: their span, plus one step.

    That does not depend on where in their steps the samples are stamped.
    """
    return float(positions[-1] - positions[0]) + usual_step(positions)


@dataclass(frozen=True)
class Period:
    """One year, month or day, with the samples that fall in it, in order of time.

    Attributes
    ----------
    label
        The name of its field: a year such as 2002, or text such as "2002-03" or "2002-03-01".
    start
        The date at which it begins.
    length
        Its length in seconds.
    samples
        Each sample's index along the data's time dimension.
    elapsed
        The seconds from `start` to each sample.
    phases
        The same, as if every month had 31 days. They differ from `elapsed` only in a year.
    """

    label: Any
    start: Any
    length: float
    samples: Array
    elapsed: Array
    phases: Array

    def select(self, chosen: Array) -> Self:
        """Return the period with only the samples that a mask, or an array of indices, chooses."""
        return replace(
            self,
            samples=self.samples[chosen],
            elapsed=self.elapsed[chosen],
            phases=self.phases[chosen],
        )


@dataclass(frozen=True)
class Calendar:
    """The rule that groups dates into periods, and gives each date its position in the curve.

    A date that is t seconds into a period of L seconds has the position

        ((t − a) / (L − a − b) − low) / width,    where (a, b) = margins.

    The names of the fields are file format: a result stores them as JSON, in `calendar_rule`.

    Attributes
    ----------
    period
        "year", "month" or "day".
    lead
        How many months before 1 January a year begins, or how many hours before midnight a day
        does. It keeps a winter, or a night, in one period, which is named for the year or day in
        which it ends. A month has no lead.
    margins
        The seconds that the curve leaves out at the start of the period, and at its end. They are
        0 unless the record covers only one season.
    low, width
        Where the basis begins, and how far it reaches, as shares of what the margins leave. They
        are 0 and 1 unless a spline was moved to cover just the samples.
    cover
        The phases at which the season begins and ends, or None if the curve is the whole period.
    extent
        The share of the curve that the shortest fitted field spans, by `extent_of`. A field of new
        data is incomplete if it spans clearly less.
    """

    period: str
    lead: int = 0
    margins: tuple[float, float] = (0.0, 0.0)
    low: float = 0.0
    width: float = 1.0
    cover: tuple[float, float] | None = None
    extent: float = 0.0

    def as_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> Self:
        fields: dict[str, Any] = json.loads(text)
        for name, value in fields.items():
            if isinstance(value, list):  # JSON has no tuples
                fields[name] = tuple(value)
        return cls(**fields)

    def _period_around(self, date: Any) -> tuple[Any, Any, Any]:
        """Return the label, the start and the end of the period that holds a date."""
        if self.period == "day":
            lead = timedelta(hours=self.lead)
            day = _midnight(date + lead)
            start = day - lead
            return f"{day.year:04}-{day.month:02}-{day.day:02}", start, start + timedelta(days=1)
        # In any calendar, 32 days overshoot a month by under a month, and so do 367 a year.
        if self.period == "month":
            start = _midnight(date).replace(day=1)
            end = (start + timedelta(days=32)).replace(day=1)
            return f"{date.year:04}-{date.month:02}", start, end
        year = date.year + 1 if date.month > 12 - self.lead else date.year
        first_year = year - 1 if self.lead else year
        first_month = -self.lead % 12 + 1
        start = _midnight(date).replace(year=first_year, month=first_month, day=1)
        end = (start + timedelta(days=367)).replace(day=1)
        return year, start, end

    def periods(self, dates: list[Any], order: Array) -> list[Period]:
        """Group the dates into periods, from first to last. The indices `order` sort the dates."""
        periods = []
        for (label, start, end), group in groupby(order, lambda n: self._period_around(dates[n])):
            samples = np.array(list(group))
            inside = [dates[n] for n in samples]
            elapsed = np.array([(date - start).total_seconds() for date in inside])
            if self.period == "year":
                days = [_phase_in_days(date, start) for date in inside]
                phases = DAY * np.array(days) + elapsed % DAY
            else:
                phases = elapsed
            length = (end - start).total_seconds()
            periods.append(Period(label, start, length, samples, elapsed, phases))
        return periods

    def date_at(self, period: Period, phase: float) -> str:
        """Return the date that has this phase in the period, as text for a message.

        The date need not exist: it may be 29 February of a common year.
        """
        start = period.start
        clock = timedelta(seconds=round(phase % DAY))
        if self.period == "day":
            return str(start + clock)
        months, day = divmod(int(phase // DAY), _LONGEST_MONTH)
        years, month = divmod(start.month - 1 + months, 12)
        return f"{start.year + years:04}-{month + 1:02}-{day + 1:02} {clock!s:0>8}"

    def positions(self, period: Period) -> Array:
        """Return the position in the curve of each of the period's samples."""
        shares = (period.elapsed - self.margins[0]) / (period.length - sum(self.margins))
        return (shares - self.low) / self.width

    def leap_day(self, period: Period) -> float:
        """Return how far a leap day moves the positions in a year; 0 for a month or a day."""
        if self.period != "year":
            return 0.0
        return DAY / (period.length - sum(self.margins))

    def covers(self, period: Period) -> Array:
        """Return a mask of the period's samples that lie in the season: all, if there is none."""
        first, last = self.cover or (-np.inf, np.inf)
        return (first <= period.phases) & (period.phases < last)

    def with_season(self, periods: list[Period], step: float) -> Self:
        """Return the rule whose curve is only the season that these periods have samples of.

        The season reaches half a `step`, in seconds, past the earliest sample and the latest.
        """
        before = min(period.elapsed[0] for period in periods)
        after = min(period.length - period.elapsed[-1] for period in periods)
        first = min(period.phases[0] for period in periods)
        last = max(period.phases[-1] for period in periods)
        return replace(
            self,
            margins=(float(before - step / 2), float(after - step / 2)),
            cover=(float(first - step / 2), float(last + step / 2)),
        )

    def rules_for_splines(self, positions: list[Array]) -> Iterator[Self]:
        """Yield two other rules, under which a spline need not reach so far past the samples.

        `positions` holds an array for each field. The first rule centres the samples in the curve,
        and the second stretches them over all of it.
        """
        low = float(min(of_field[0] for of_field in positions))
        high = float(max(of_field[-1] for of_field in positions))
        yield replace(self, low=-(1 - low - high) / 2)
        yield replace(self, low=low, width=(high - low) or 1)

    def with_lead(self, periods: list[Period], step: float) -> Self:
        """Return the rule with a `lead`, if the record is of a season that crosses periods' ends.

        Such a record, of winters say, has a stretch in the middle of the period that every period
        lacks. The lead makes the periods begin in the middle of that stretch. The stretch is a
        mere gap, and the rule is unchanged, unless it is long or the record itself begins and ends
        at it. `step` is the time between samples, in seconds.
        """
        if self.period not in _LEAD_UNITS or len(periods) < 2:
            return self
        unit, n_units = _LEAD_UNITS[self.period]
        phases = np.unique(np.concatenate([period.phases for period in periods]))
        if len(phases) < 2:
            return self
        widest = np.diff(phases).argmax()
        season_end, season_start = phases[widest : widest + 2]
        step_across_ends = phases[0] + n_units * unit - phases[-1]
        if periods[0].phases[0] >= season_start and periods[-1].phases[-1] <= season_end:
            # The record begins and ends at the stretch, so clearly more than one step will do.
            longest_gap = 1.5 * max(step, unit, step_across_ends)
        else:
            # The stretch must exceed a quarter of the period, and what one missing sample leaves.
            longest_gap = max(n_units * unit / 4, 2 * step, 2 * step_across_ends)
        if season_start - season_end > longest_gap:
            return replace(self, lead=n_units - round((season_start + season_end) / 2 / unit))
        return self


def _midnight(date: Any) -> Any:
    return date.replace(hour=0, minute=0, second=0, microsecond=0)


def _phase_in_days(date: Any, start: Any) -> int:
    """Return the whole days from the `start` of a year to a date, if every month had 31."""
    months = (date.month - start.month) % 12
    return months * _LONGEST_MONTH + date.day - 1
