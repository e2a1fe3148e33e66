"""The rule from a date to a field, and to a place in that field's curve."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from datetime import timedelta
from itertools import groupby
from typing import Any, Self

import numpy as np

from ..._base.types import Array

PERIODS = ("year", "month", "day")
DAY = 86400.0
# For each period that a season can run across: the part by which it may begin early, in seconds of
# phase, and how many of those it has.
_PARTS = {"year": (31 * DAY, 12), "day": (3600.0, 24)}


def as_dates(values: Array) -> list[Any]:
    return (values.astype("M8[us]") if values.dtype.kind == "M" else values).tolist()


def usual_step(places: Array) -> float:
    """Among the longer ones, since months differ in length; but not a rare gap."""
    return float(np.quantile(np.diff(places), 0.95, method="lower")) if len(places) > 1 else 0.0


@dataclass(frozen=True)
class Period:
    """The `samples` in one period, with the seconds that have `elapsed` of its `length`.

    `phases` are like those, but give every month 31 days, so a date has the same one in any year
    and calendar.
    """

    label: Any
    start: Any
    length: float
    samples: Array
    elapsed: Array
    phases: Array

    def only(self, chosen: Array) -> Self:
        picked = {name: getattr(self, name)[chosen] for name in ("samples", "elapsed", "phases")}
        return replace(self, **picked)


@dataclass(frozen=True)
class Calendar:
    """A period begins `lead` months (or hours, for a day) before the calendar's own.

    The curve leaves out `margins` at its two ends, in seconds, and the basis spans the part of the
    rest that begins at `low` and has the `width`. A season has the phases `cover`, and the
    shortest field that was fitted spans `extent` of the curve.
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
        parts: dict[str, Any] = json.loads(text)
        pairs: Any = {name: tuple(part) for name, part in parts.items() if isinstance(part, list)}
        return cls(**parts | pairs)

    def _bounds(self, date: Any) -> tuple[Any, Any, Any]:
        """The label, start and end of the period around a date, in the date's own calendar."""
        date += timedelta(hours=self.lead * (self.period == "day"))
        start = date.replace(hour=0, minute=0, second=0, microsecond=0)
        if self.period == "day":
            start -= timedelta(hours=self.lead)
            return f"{date.year:04}-{date.month:02}-{date.day:02}", start, start + timedelta(days=1)
        if self.period == "month":
            start = start.replace(day=1)
            return f"{date.year:04}-{date.month:02}", start, (start + timedelta(32)).replace(day=1)
        year = date.year + (date.month > 12 - self.lead)
        start = start.replace(year=year - bool(self.lead), month=-self.lead % 12 + 1, day=1)
        return year, start, (start + timedelta(days=367)).replace(day=1)

    def periods(self, dates: list[Any], order: Array) -> list[Period]:
        """`order` sorts the dates."""
        found = []
        for (label, start, end), group in groupby(order, lambda n: self._bounds(dates[n])):
            samples = np.array(list(group))
            members = [dates[n] for n in samples]
            elapsed = phases = np.array([(date - start).total_seconds() for date in members])
            if self.period == "year":
                days = [(date.month - start.month) % 12 * 31 + date.day - 1 for date in members]
                phases = DAY * np.array(days) + elapsed % DAY
            found.append(
                Period(label, start, (end - start).total_seconds(), samples, elapsed, phases)
            )
        return found

    def date_at(self, period: Period, phase: float) -> str:
        start, clock = period.start, timedelta(seconds=round(phase % DAY))
        if self.period == "day":
            return str(start + clock)
        months, day = divmod(int(phase // DAY), 31)
        years, month = divmod(start.month - 1 + months, 12)
        return f"{start.year + years:04}-{month + 1:02}-{day + 1:02} {clock!s:0>8}"

    def positions(self, period: Period) -> Array:
        shares = (period.elapsed - self.margins[0]) / (period.length - sum(self.margins))
        return (shares - self.low) / self.width

    def leap_day(self, period: Period) -> float:
        """How far one moves the positions."""
        return DAY / (period.length - sum(self.margins)) * (self.period == "year")

    def covers(self, period: Period) -> Array:
        first, last = self.cover or (-np.inf, np.inf)
        return (first <= period.phases) & (period.phases < last)

    def with_season(self, periods: list[Period], step: float) -> Self:
        """The curve reaches half a step past the earliest sample, and past the latest."""
        before = min(period.elapsed[0] for period in periods)
        after = min(period.length - period.elapsed[-1] for period in periods)
        first = min(period.phases[0] for period in periods)
        last = max(period.phases[-1] for period in periods)
        margins = float(before - step / 2), float(after - step / 2)
        return replace(
            self, margins=margins, cover=(float(first - step / 2), float(last + step / 2))
        )

    def without_bare_ends(self, positions: list[Array]) -> Iterator[Self]:
        """Other rules, by which a spline need not reach so far past the samples: with those centred
        in their period, and then stretched over all of it."""
        low = float(min(placed[0] for placed in positions))
        high = float(max(placed[-1] for placed in positions))
        yield replace(self, low=-(1 - low - high) / 2)
        yield replace(self, low=low, width=high - low or 1)

    def around_the_season(self, periods: list[Period], step: float) -> Self:
        """With a `lead`, if the record is of one season that runs across the periods' ends.

        A stretch that every period lacks is only a gap unless it is long, or the record itself
        begins and ends at it.
        """
        if self.period not in _PARTS or len(periods) < 2:
            return self
        (part, count) = _PARTS[self.period]
        phases = np.unique(np.concatenate([p.phases for p in periods]))
        if len(phases) < 2:
            return self
        widest = np.diff(phases).argmax()
        end, start = phases[widest : widest + 2]
        around = phases[0] + count * part - phases[-1]
        at_its_ends = periods[0].phases[0] >= start and periods[-1].phases[-1] <= end
        least = (
            1.5 * max(step, part, around)
            if at_its_ends
            else max(count * part / 4, 2 * step, 2 * around)
        )
        return (
            replace(self, lead=count - round((start + end) / 2 / part))
            if start - end > least
            else self
        )


def extent_of(positions: Array) -> float:
    """How much of the curve some samples stand for, wherever in their steps they are stamped."""
    return float(positions[-1] - positions[0]) + usual_step(positions)
