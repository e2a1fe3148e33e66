"""Decode dates, however a file writes them, and find the intervals that they stand for.

`decoded_time` reads one variable: CF's "days since …", "months since …", ISO text, or numbers such
as 20010201. `with_dates` does so for all of an array's coordinates. The dates come out as
`datetime64`, or as `cftime.datetime` if that cannot hold them, as in a model's own calendar.

A *stamp* is the date that a file gives a value. A mean over an interval may be stamped anywhere in
it, so where a file has bounds, their middles travel with the data as the coordinate `MIDDLE`.
"""

import re
import warnings
from datetime import datetime, timedelta
from typing import Any

import cftime
import numpy as np
import xarray as xr

from ..._base.types import Array
from .coordinates import OF_MESH, holds_dates, is_time, not_horizontal
from .points.conventions import START_DATE_PREFIXES
from .points.positions import positions_of

# The name of a coordinate beside the stamps: the middle of the interval that each value covers.
MIDDLE = "sfgdpc middle"

# How to read a number as a date, by its count of digits.
_DIGIT_FORMATS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# The fraction of such a number is a share of a month, or of a day. In longer ones it is ignored.
_SECONDS_IN_LAST_DIGIT = {6: 86400 * 30, 8: 86400}
# Numbers that would be dates outside these years are taken to be something else.
_PLAUSIBLE_YEARS = range(1501, 2600)
# WRF writes an underscore for the T.
_ISO_DATE = re.compile(
    r"(?P<year>\d{4})-?(?P<month>\d\d)"
    r"(?:-?(?P<day>\d\d)"
    r"(?:[T _]?(?P<hour>\d\d)(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:\.\d+)?))?)?)?)?"
    r"(?: ?(?:Z|UTC|(?P<zone_sign>[-+])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?))?"
)
_NAME_OF_TIME_TEXT = re.compile(
    r"t|(valid_?|x)?(times?|dates?|datetime|timestamp|day|month)(_?str\w*)?"
)
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
# Up to this year the standard calendar is Julian, whereas `datetime64` is always Gregorian.
_GREGORIAN_REFORM = 1582
_MONTHS_IN_UNIT = {"month": 1, "year": 12}
# A count of months that rounding left this little below a whole number is that number.
_MONTH_ROUNDING = 1e-3


def with_dates(data: xr.DataArray) -> xr.DataArray:
    """Return the data with its dates decoded, and as the coordinates of their dimensions."""
    for name, coordinate in list(data.coords.items()):
        if coordinate.ndim <= 1 and not holds_dates(coordinate):
            variable = coordinate.variable
            decoded = decoded_time(str(name), variable)
            if decoded is not variable:
                data = data.assign_coords({name: decoded})
    positions = positions_of(data)
    for dim in data.dims:
        # A date for each site, such as the day that a station opened, makes no axis of time.
        if (positions and dim == positions.dim) or not_horizontal(data[dim]) == OF_MESH:
            continue
        dates = _better_dates(data, dim)
        if dates is not None:
            data = data.assign_coords({dim: dates.values})
    return data


def _better_dates(data: xr.DataArray, dim: Any) -> xr.DataArray | None:
    """Return a second coordinate along `dim` whose dates should replace the dimension's own.

    That is so if the dimension only counts steps. It is also so for the starts of forecasts, since
    a forecast is dated by the time that it is valid for.
    """
    dated = [
        coord
        for coord in data.coords.values()
        if coord.dims == (dim,) and holds_dates(coord) and coord.name not in (MIDDLE, dim)
    ]
    dated.sort(key=lambda coord: str(coord.name).startswith(START_DATE_PREFIXES))
    valid_times = [
        coord
        for coord in dated
        if coord.name == "valid_time" or coord.attrs.get("standard_name") == "time"
    ]
    current = data[dim]
    standard_name = current.attrs.get("standard_name")
    if standard_name == "forecast_reference_time":
        return valid_times[0] if valid_times else None
    about_time = is_time(current) or standard_name == "forecast_period"
    counts_steps = dim not in data.coords or (about_time and not holds_dates(current))
    if dated and counts_steps:
        return (valid_times or dated)[0]
    return None


def decoded_time(name: str, variable: xr.Variable, text_calendar: str = "standard") -> xr.Variable:
    """Return the variable as dates, if that is what it holds; otherwise the very same object.

    Dates that are text, and state no calendar, are in the `text_calendar`.
    """
    try:
        dates = _dates_of(name, variable, text_calendar)
    except (ValueError, OverflowError):  # an unknown calendar, say; a split then names the units
        dates = None
    if dates is None:
        return variable
    attrs = {key: variable.attrs[key] for key in variable.attrs if key not in ("units", "calendar")}
    encoding = {"bounds": variable.encoding["bounds"]} if "bounds" in variable.encoding else {}
    return xr.Variable(variable.dims, dates, attrs, encoding)


def _dates_of(name: str, variable: xr.Variable, text_calendar: str) -> Array | None:
    """Return the dates in a variable, or None. Its type, units and name say how to read them."""
    if variable.size == 0:
        return None
    units = str(variable.attrs.get("units", "")).lower()
    calendar = str(variable.attrs.get("calendar", "standard"))
    if variable.dtype.kind in "SUOT":
        named_as_time = bool(_NAME_OF_TIME_TEXT.fullmatch(name.lower()))
        named_as_time |= name.startswith(START_DATE_PREFIXES)
        if named_as_time or variable.dims == (name,):
            calendar = str(variable.attrs.get("calendar", text_calendar))
            return _from_text(variable.values, calendar, require_hyphen=not named_as_time)
        return None
    if variable.dtype.kind not in "iuf":
        return None
    if " since " in units:
        return _from_offsets(variable, units, calendar)
    named_as_date = re.search("date|time|month|day", name.lower()) and units in ("", "1")
    if named_as_date or re.search("%y|yyyy", units):
        return dates_from_digits(variable.values)
    return None


def _from_offsets(variable: xr.Variable, units: str, calendar: str) -> Array | None:
    """Decode "UNIT since DATE": by xarray, or here for the months and years that it refuses."""
    try:
        with warnings.catch_warnings(action="ignore"):
            alone = xr.Dataset({"dates": (variable.dims, variable.values, variable.attrs)})
            return xr.decode_cf(alone, decode_coords=False)["dates"].values
    except (ValueError, OverflowError):
        unit, _, origin = units.partition(" since ")
        months_in_unit = _MONTHS_IN_UNIT.get(unit.strip().removesuffix("s"))
        if months_in_unit is None:
            return None
        calendar = "360_day" if calendar == "360" else calendar.lower()
        return _from_months(months_in_unit * variable.values, origin, calendar)


def _from_months(counts: Array, origin: str, calendar: str) -> Array:
    """Return the dates that lie `counts` months after the date in the text `origin`.

    A count stands for whole calendar months, and then a share of the month that follows them.
    """
    stated = [int(digits) for digits in re.findall(r"\d+", origin)]
    year, month, day = [*stated, 1, 1][:3]  # the month and the day may be left out

    def month_start(count: int) -> Any:
        years, in_year = divmod(month - 1 + count, 12)
        return cftime.datetime(year + years, in_year + 1, 1, calendar=calendar, has_year_zero=None)

    def date_after(count: float) -> Any:
        whole_months = int(np.floor(count + _MONTH_ROUNDING))
        start = month_start(whole_months)
        n_days = (month_start(whole_months + 1) - start).days
        hours = round((count - whole_months) * n_days * 24)
        shift = timedelta(days=min(day, n_days) - 1, hours=hours)
        return start + max(shift, timedelta(0))

    return as_datetime64(np.vectorize(date_after, otypes=[object])(counts))


def dates_from_digits(numbers: Array) -> Array | None:
    """Decode numbers such as 20010201 or 20010201.5. Return None unless all of them are dates."""
    integers = np.floor(numbers)
    texts = [str(int(number)) for number in integers.flat]
    n_digits = len(texts[0])
    if n_digits not in _DIGIT_FORMATS or any(len(text) != n_digits for text in texts):
        return None
    try:
        dates = [datetime.strptime(text, _DIGIT_FORMATS[n_digits]) for text in texts]
    except ValueError:
        return None
    if not all(date.year in _PLAUSIBLE_YEARS for date in dates):
        return None
    unit = _SECONDS_IN_LAST_DIGIT.get(n_digits, 0)
    seconds = np.round((numbers - integers) * unit).astype("m8[s]")
    return np.array(dates, "M8[us]").reshape(numbers.shape) + seconds


def _from_text(texts: Array, calendar: str, *, require_hyphen: bool) -> Array | None:
    """Decode ISO 8601 text, into UTC. Return None unless all of it is dates.

    With `require_hyphen`, bare digits such as "200102" do not count, since they may be labels.
    """
    matches = []
    for entry in texts.flat:
        if hasattr(entry, "to_timestamp"):  # a pandas Period
            entry = entry.to_timestamp()
        text = entry.decode(errors="replace") if isinstance(entry, bytes) else str(entry)
        match = _ISO_DATE.fullmatch(text.strip())
        if not match or (require_hyphen and "-" not in text[:5]):
            return None
        matches.append(match)
    if calendar in _REAL_CALENDARS and any(int(match["year"]) == 0 for match in matches):
        calendar = "proleptic_gregorian"  # the only one of them that has a year 0
    dates = [_matched_date(match, calendar) for match in matches]
    return as_datetime64(np.array(dates, object).reshape(texts.shape))


def _matched_date(match: re.Match[str], calendar: str) -> Any:
    """Return the date, in UTC, that `_ISO_DATE` matched."""
    midnight = cftime.datetime(
        int(match["year"]), int(match["month"]), int(match["day"] or 1), calendar=calendar
    )
    clock = timedelta(
        hours=int(match["hour"] or 0),
        minutes=int(match["minute"] or 0),
        seconds=float(match["second"] or 0),
    )
    zone = timedelta(hours=int(match["zone_hours"] or 0), minutes=int(match["zone_minutes"] or 0))
    if match["zone_sign"] == "-":
        zone = -zone
    return midnight + clock - zone


def as_datetime64(dates: Array) -> Array:
    """Return dates as `datetime64` in microseconds, which unlike nanoseconds reach past 2262.

    Dates of a model's own calendar, or from before the Gregorian one, stay as they are.
    """
    if dates.dtype.kind == "M":
        return dates.astype("M8[us]")
    gregorian = all(
        getattr(date, "calendar", "standard") in _REAL_CALENDARS and date.year > _GREGORIAN_REFORM
        for date in dates.flat
    )
    if not gregorian:
        return dates
    return np.array([date.isoformat() for date in dates.flat], "M8[us]").reshape(dates.shape)


def bounds_name(coordinate: xr.DataArray) -> str | None:
    """Return the name of the variable that holds a coordinate's CF bounds, if it names one."""
    return coordinate.attrs.get("bounds") or coordinate.encoding.get("bounds")


def interval_middles(stamps: xr.DataArray, bounds: xr.Variable) -> Array | None:
    """Return the middles of decoded bounds, or None unless every stamp lies within its own."""
    if bounds.shape != (*stamps.shape, 2) or bounds.dtype.kind != stamps.dtype.kind:
        return None
    edges = np.sort(bounds.values, axis=-1)
    starts = edges[..., 0]
    ends = edges[..., 1]
    dates = stamps.values
    if not np.all((starts <= dates) & (dates <= ends)):
        return None
    return np.asarray(starts + (ends - starts) / 2)


def has_middles(data: xr.DataArray, dim: str) -> bool:
    """Return whether the data carries the middles of its samples' bounds along `dim`."""
    return MIDDLE in data.coords and data[MIDDLE].dims == (dim,)
