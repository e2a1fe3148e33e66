"""Read a column of dates, in any spelling that leaves no doubt.

A cell such as 03/04/2020 can be read with the day first or with the month first. One order must
suit the whole column, so a single 13/04/2020 settles it. If two orders suit all cells and give
different dates, the user is asked. Times with a zone are brought to UTC.
"""

import re
from contextlib import suppress
from datetime import datetime, timedelta
from functools import lru_cache

import numpy as np
import pandas as pd

from ...._base.exceptions import InputError
from ...._base.types import Array
from ..times import dates_from_digits
from .rows import cell_name, distinct_texts

_MONTHS = "january february march april may june july august september october november december"
_ORDERS = ("ymd", "dmy", "mdy")
_CLOCK = re.compile(
    r"(?<![\d:])(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[ap])?(?(half)\.?m\.?)"
    r"\s*(?:z|utc|gmt)?\s*(?:(?P<sign>[-+])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?(?!\d))?"
)
# Days of the week, the endings of "1st" and "2nd", and the T before a clock say nothing new.
_FILLER = re.compile(
    r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th|t)\b|\bof\b|\bat\b"
)
# Two-digit years from this one on are of the 1900s, as for strptime.
_FIRST_YEAR_OF_1900S = 69
# Whole numbers in these ranges are not likely to be anything but these counts from an origin.
_COUNTS = (
    (10_000, 80_000, "D", "1899-12-30", "a spreadsheet's days since 1899-12-30"),
    (1e8, 5e9, "s", "1970", "seconds since 1970"),
    (1e11, 5e12, "ms", "1970", "milliseconds since 1970"),
)
_ADVICE = (
    "Give their pattern with --date-format, such as %d/%m/%Y, or convert them with "
    "pandas.to_datetime"
)


def read_dates(column: pd.Series, pattern: str | None, guesses: list[str]) -> Array:
    """Return each row's date, or NaT. Numbers that are no dates, such as years, stay numbers.

    `pattern` is the user's own, for strptime. What had to be assumed is added to `guesses`.
    """
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        return _in_utc(column)
    codes, texts = distinct_texts(column)
    filled = (texts != "").to_numpy()
    if pattern is not None:
        dates = _in_utc(pd.to_datetime(texts, format=pattern, errors="coerce", utc=True))
        wrong = filled & np.isnat(dates)
        if wrong.any():
            raise InputError(f"{cell_name(column, codes, wrong)}, which does not fit {pattern}")
        if "%y" in pattern:
            dates = _in_one_stretch(dates, str(column.name), guesses)
        return dates[codes]

    numbers = pd.to_numeric(texts.str.replace(",", "."), errors="coerce").to_numpy(float)
    if np.isfinite(numbers[filled]).all():
        known = _from_numbers(numbers[filled], str(column.name), guesses)
        dates = np.full(len(texts), None).astype(known.dtype)
        dates[filled] = known
        return dates[codes]
    if texts[filled].str.match(r"\d{4}-?\d\d").all():
        with suppress(ValueError):
            return _in_utc(pd.to_datetime(texts, format="ISO8601", utc=True))[codes]
    return _from_any_spelling(column, codes, texts, guesses)


def _in_utc(dates: pd.Series) -> Array:
    if dates.dt.tz is not None:
        dates = dates.dt.tz_convert(None)
    return dates.to_numpy().astype("M8[us]")


def _from_numbers(numbers: Array, name: str, guesses: list[str]) -> Array:
    """Return the dates for numbers such as 20200131, or for counts from a usual origin."""
    dates = dates_from_digits(numbers) if len(numbers) else None
    if dates is not None:
        return dates
    for lowest, highest, unit, origin, meaning in _COUNTS:
        if len(numbers) and lowest <= numbers.min() and numbers.max() <= highest:
            guesses.append(f"the numbers in {name} are {meaning}")
            counted = pd.to_datetime(pd.Series(numbers), unit=unit, origin=pd.Timestamp(origin))
            return _in_utc(counted.dt.round("s"))
    return numbers


def _from_any_spelling(
    column: pd.Series, codes: Array, texts: pd.Series, guesses: list[str]
) -> Array:
    """Return the dates under the one order of day, month and year that suits all the `texts`."""
    readings = [_readings(text.lower()) for text in texts]
    filled = (texts != "").to_numpy()
    # (orders, distinct cells)
    dates = np.array([[reading.get(order) for reading in readings] for order in _ORDERS], "M8[us]")
    fails = np.isnat(dates) & filled
    if fails.all(axis=0).any():
        raise InputError(
            f"{cell_name(column, codes, fails.all(axis=0))}, which is no date. {_ADVICE}"
        )
    suitable = dates[~fails.any(axis=1)]
    if not len(suitable):
        likeliest = fails[:, codes].sum(axis=1).argmin()
        raise InputError(
            f"{cell_name(column, codes, fails[likeliest])}, which has its day and month in "
            "another order than most rows. Write all dates in one way"
        )
    in_doubt = (suitable != suitable[0]).any(axis=0) & filled
    if in_doubt.any():
        first = codes[in_doubt[codes].argmax()]
        options = " or ".join(map(str, np.unique(suitable[:, first].astype("M8[D]"))))
        raise InputError(
            f"{cell_name(column, codes, in_doubt)}, which is ambiguous: it could be {options}, "
            f"and no other row settles it. {_ADVICE}"
        )
    if texts[filled].str.contains(r"\d{4}").all():
        return suitable[0][codes]
    return _in_one_stretch(suitable[0], str(column.name), guesses)[codes]


def _in_one_stretch(dates: Array, name: str, guesses: list[str]) -> Array:
    """Move dates with two-digit years back a century, where that makes the record shorter.

    So the years 63 to 74 are 1963 to 1974, and not 1969 to 1974 and then 2063 to 2068.
    """
    series = pd.Series(dates)
    years = np.unique(series.dt.year.dropna())
    gaps = np.diff(years, append=years[0] + 100)
    last_year = years[len(gaps) - 1 - gaps[::-1].argmax()]
    series = series.mask(series.dt.year > last_year, series - pd.DateOffset(years=100))
    guesses.append(f"the two-digit years in {name} are {series.min().year} to {series.max().year}")
    return _in_utc(series)


def _readings(text: str) -> dict[str, datetime]:
    """Return the date and time that a cell in lower case gives, under each order that suits it."""
    clock = _CLOCK.search(text)
    if clock is None:
        return _days(text)
    hour = int(clock["hour"])
    if hour > (12 if clock["half"] else 24) or int(clock["minute"]) > 59:
        return {}
    if clock["sign"] == "-" and not clock["second"] and re.search(r":\d\d\s*-\s*\d\d:", text):
        return {}  # 10:00-11:00 is likelier an interval than a zone
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    seconds = float((clock["second"] or "0").replace(",", "."))
    time = timedelta(hours=hour, minutes=int(clock["minute"]), seconds=seconds)
    zone = timedelta(hours=int(clock["zone_hours"] or 0), minutes=int(clock["zone_minutes"] or 0))
    time += zone if clock["sign"] == "-" else -zone
    days = _days(f"{text[: clock.start()]} {text[clock.end() :]}")
    return {order: day + time for order, day in days.items()}


@lru_cache(maxsize=1024)  # hourly rows repeat their day
def _days(text: str) -> dict[str, datetime]:
    """Return the day that a text without a clock gives, under each order that suits it."""
    words = re.findall(r"\d+|[a-z]+", _FILLER.sub(" ", text))
    if len(words) == 1 and len(words[0]) == len("yyyymmdd"):
        words = [words[0][:4], words[0][4:6], words[0][6:]]
    if len(words) == 2 and any(word.isdigit() and len(word) == len("yyyy") for word in words):
        year_first = words[0].isdigit() and len(words[0]) == len("yyyy")
        words = [*(words if year_first else words[::-1]), "1"]  # a month stands for its first day
    if len(words) != len("ymd"):
        return {}
    days = {order: _day(**dict(zip(order, words, strict=True))) for order in _ORDERS}
    has_month_name = not all(map(str.isdigit, words))
    year_first = len(words[0]) == len("yyyy") and words[0].isdigit()
    if not year_first and (has_month_name or "." in text):  # such spellings put the year last
        days["ymd"] = None
    valid = {order: day for order, day in days.items() if day is not None}
    if valid and (year_first or has_month_name):  # it has one reading, whatever other rows do
        return dict.fromkeys(_ORDERS, next(iter(valid.values())))
    return valid


def _day(y: str, m: str, d: str) -> datetime | None:
    """Return the day with this year, month and day as they are written, if there is one."""
    if not m.isdigit():
        numbers = [n for n, name in enumerate(_MONTHS.split(), 1) if name.startswith(m)]
        m = str(numbers[0]) if len(numbers) == 1 else ""
    if not (y.isdigit() and m.isdigit() and d.isdigit()) or len(y) not in (2, 4) or len(d) > 2:
        return None
    year = int(y)
    if len(y) == 2:
        year += 1900 if year >= _FIRST_YEAR_OF_1900S else 2000
    try:
        return datetime(year, int(m), int(d))
    except (ValueError, OverflowError):
        return None
