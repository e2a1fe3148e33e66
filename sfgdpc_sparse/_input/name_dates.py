"""Dates in the names of files or bands. One pattern, at one place, must fit them all."""

import re
from dataclasses import dataclass
from datetime import datetime
from itertools import count, product

import numpy as np

from .._conventions.types import Array

_FIELDS = {"Y": r"\d{4}", "j": r"\d{3}", "b": "[A-Za-z]{3}", "B": "[A-Za-z]{3,9}"}
_FIELDS |= dict.fromkeys("ymdHMS", r"\d\d")
_LIKELY_YEAR = r"(?:1[89]|2[01])\d\d"
# As in 2020_01_30m: a number with one of these is a size, and no part of a date.
_SIZE = r"(?!(?:[kcm]?m|deg|min|arc[a-z]*|px|days?|d)(?![a-z]))"
_MARKS = ("", "-", "_", ".")
_DAYS = [mark.join(order) for order in (("%Y", "%m", "%d"), ("%Y", "%j")) for mark in _MARKS]
_TURNED = [
    mark.join(order)
    for order in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"), ("%d", "%b", "%Y"))
    for mark in _MARKS
]
_MONTHS = [
    m.join(order)
    for order in (("%Y", "%m"), ("%m", "%Y"), ("%Y", "%b"), ("%b", "%Y"))
    for m in _MARKS
]
_CLOCKS = ["%H", *(mark.join(("%H", "%M", "%S")[:n]) for n in (2, 3) for mark in (*_MARKS, ":"))]


@dataclass(frozen=True)
class DateReading:
    """The `dates` that a strptime `pattern` finds at the `spans` of the names; NaT where none."""

    pattern: str
    dates: Array
    spans: list[tuple[int, int]]

    @property
    def n_distinct(self) -> int:
        return len(np.unique(self.dates[~np.isnat(self.dates)]))

    @property
    def fits(self) -> bool:
        return not np.isnat(self.dates).any()

    @property
    def rank(self) -> tuple[bool, bool, int, int]:
        """Dates that vary come first, then whole days, then the first in the name, the longest."""
        start, end = self.spans[int(np.isnat(self.dates).argmin())]
        return self.n_distinct == 1, not re.search("%[dj]", self.pattern), start, -end


def _expression(pattern: str, guessed: bool) -> re.Pattern[str]:
    parts = []
    for field, literal in re.findall(r"%(.?)|([^%]+)", pattern):
        if not literal and field not in _FIELDS:
            known = ", ".join(f"%{name}" for name in _FIELDS)
            raise ValueError(f"--date-format {pattern}: %{field} is not among {known}")
        year = guessed and field == "Y"
        parts.append(re.escape(literal) or (_LIKELY_YEAR if year else _FIELDS[field]))
    apart = guessed and re.search(r"[-_.]%[^Y]$", pattern)
    return re.compile(
        rf"(?<!\d)(?=({''.join(parts)})(?!\d){_SIZE if apart else ''})", re.IGNORECASE
    )


def _parsed(text: str, pattern: str) -> datetime | None:
    try:
        date = datetime.strptime(text, pattern)
    except (ValueError, re.error):
        return None
    return date if date.strftime(pattern).lower() == text.lower() else None


def _readings(names: list[str], pattern: str, expression: re.Pattern[str]) -> list[DateReading]:
    """One for the first match in each name, one for the second, and so on."""
    if not any(map(expression.search, names[:: max(1, len(names) // 8)])):
        return []
    matches, readings = [list(expression.finditer(name)) for name in names], []
    for number in count():
        nth = [found[number] if number < len(found) else None for found in matches]
        if not any(nth):
            break
        dates = np.array([match and _parsed(match[1], pattern) for match in nth], "M8[us]")
        if not np.isnat(dates).all():
            readings.append(DateReading(pattern, dates, [m.span(1) if m else (0, 0) for m in nth]))
    return readings


def _guesses(names: list[str]) -> list[DateReading]:
    def read(patterns: list[str]) -> list[DateReading]:
        return [
            one
            for pattern in patterns
            for one in _readings(names, pattern, _expression(pattern, True))
        ]

    readings = read([*_DAYS, *_TURNED, *_MONTHS, "%Y"])
    days = {reading.pattern for reading in readings if re.search("%[dj]", reading.pattern)}
    if re.search(r"\d{9}", names[0]):  # a clock that follows at once hides the day
        days |= {"%Y%m%d", "%Y%j"}
    starts = {
        reading.spans[0][0] for reading in readings if reading.fits and reading.pattern != "%Y"
    }
    for day, mark, clock in product(sorted(days), ("", "T", " ", *_MARKS[1:]), _CLOCKS):
        for timed in read([day + mark + clock]):
            if timed.spans[0][0] + len(datetime.max.strftime(day + mark)) in starts:
                continue  # it is the beginning of a second date
            # Two digits after a date may be a version, so they are an hour only if they vary.
            hours = timed.dates - timed.dates.astype("M8[D]")
            if clock != "%H" or mark in ("", "T") or len(np.unique(hours[~np.isnat(hours)])) > 1:
                readings.append(timed)
    return readings


def _unread(names: list[str], reading: DateReading) -> str:
    unread, read = (names[find(np.isnat(reading.dates))] for find in (np.argmax, np.argmin))
    return f"{reading.pattern} finds a date in {read}, but none in {unread}"


def dates_in(names: list[str], pattern: str | None = None) -> DateReading | None:
    """None if most hold no date. Raises if the names leave a doubt that a `pattern` must settle."""
    if pattern is not None:
        if not re.search("%[Yy]", pattern):
            raise ValueError(f"--date-format {pattern} must hold the year, as in %Y%m%d")
        readings = _readings(names, pattern, _expression(pattern, False))
        if not readings:  # it may stand within a longer number
            loose = (
                _expression(pattern, False).pattern.replace(r"(?<!\d)", "").replace(r"(?!\d)", "")
            )
            readings = _readings(names, pattern, re.compile(loose, re.IGNORECASE))
        if fitting := [reading for reading in readings if reading.fits]:
            return min(fitting, key=lambda reading: reading.rank)
        why = _unread(names, readings[0]) if readings else f"{pattern} finds no date in {names[0]}"
        raise ValueError(f"--date-format {why}")
    readings = [
        reading for reading in _guesses(names) if 2 * np.isnat(reading.dates).sum() <= len(names)
    ]
    if not readings:
        return None
    readings.sort(key=lambda reading: (reading.rank, not reading.fits))
    best = readings[0]
    if not best.fits:
        # A longer pattern may fit some names by chance, where a shorter one tells them all apart.
        start = best.rank[2]
        shorter = (reading for reading in readings if reading.fits and reading.rank[2] == start)
        if (whole := next(shorter, None)) is None or whole.n_distinct < len(names):
            raise ValueError(
                f"no one date pattern fits all the names: {_unread(names, best)}. "
                "Rename it, or leave it out"
            )
        best = whole
    rivals = [reading for reading in readings if reading.fits and reading.rank == best.rank]
    if other := next((reading for reading in rivals if (reading.dates != best.dates).any()), None):
        raise ValueError(
            f"the dates in names such as {names[0]} can be read in two ways. Choose the first "
            f"(--date-format {best.pattern}) or the second (--date-format {other.pattern})"
        )
    return best
