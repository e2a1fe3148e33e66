"""Dates, however a file writes them, and the intervals that they stand for."""

import re
import warnings
from datetime import datetime, timedelta
from typing import Any

import cftime
import numpy as np
import xarray as xr

from ..._base.types import Array
from .coordinates import holds_dates, is_time

# A coordinate beside the time stamps: the middle of the interval that each value covers.
MIDDLE = "sfgdpc middle"
_DIGITS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# WRF writes an underscore for the T.
_ISO = re.compile(
    r"(\d{4})-?(\d\d)(?:-?(\d\d)(?:[T _]?(\d\d)(?::?(\d\d)(?::?(\d\d(?:\.\d+)?))?)?)?)?"
    r"(?: ?(?:Z|UTC|([-+])(\d\d):?(\d\d)?))?"
)
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


def as_datetime64(dates: Array) -> Array:
    """In microseconds, which reach past 2262. Dates of a model's own calendar stay as they are."""
    if dates.dtype.kind == "M":
        return dates.astype("M8[us]")
    real = all(
        getattr(date, "calendar", "standard") in _REAL_CALENDARS and date.year > 1582
        for date in dates.flat
    )
    if not real:
        return dates
    return np.array([date.isoformat() for date in dates.flat], "M8[us]").reshape(dates.shape)


def _months_since(counts: Array, origin: str, calendar: str) -> Array:
    """Whole calendar months, and then a share of the month that follows them."""
    year, month, day = (*map(int, re.findall(r"\d+", origin)[:3]), 1, 1)[:3]

    def start(count: int) -> Any:
        years, in_year = divmod(month - 1 + count, 12)
        return cftime.datetime(year + years, in_year + 1, 1, calendar=calendar, has_year_zero=None)

    def date(count: float) -> Any:
        whole = int(np.floor(count + 1e-3))
        first, length = start(whole), start(whole + 1) - start(whole)
        shift = timedelta(
            days=min(day, length.days) - 1, hours=round((count - whole) * length.days * 24)
        )
        return first + max(shift, timedelta(0))

    return as_datetime64(np.vectorize(date, [object])(counts))


def _from_digits(numbers: Array) -> Array | None:
    """Numbers such as 20010201 or 20010201.5, if all of them are dates."""
    whole = np.floor(numbers)
    lengths = {len(str(int(number))) for number in whole.flat}
    if len(lengths) != 1 or (pattern := _DIGITS.get(lengths.pop())) is None:
        return None
    try:
        dates = [datetime.strptime(str(int(number)), pattern) for number in whole.flat]
    except ValueError:
        return None
    if not all(1500 < date.year < 2600 for date in dates):
        return None
    unit = 86400 * 30 if pattern == _DIGITS[6] else 86400 * (pattern == _DIGITS[8])
    seconds = np.round((numbers - whole) * unit).astype("m8[s]")
    return np.array(dates, "M8[us]").reshape(numbers.shape) + seconds


def _from_text(texts: Array, calendar: str, named: bool) -> Array | None:
    """ISO 8601, in UTC. Digits without hyphens count only in a coordinate `named` as a time."""
    dates = []
    for text in texts.flat:
        text = text.to_timestamp() if hasattr(text, "to_timestamp") else text
        text = text.decode(errors="replace") if isinstance(text, bytes) else str(text)
        if not (match := _ISO.fullmatch(text.strip())) or not (named or "-" in text[:5]):
            return None
        year, month, day, hour, minute, second, sign, hours, minutes = match.groups()
        start = cftime.datetime(int(year), int(month), int(day or 1), calendar=calendar)
        zone = timedelta(hours=int(hours or 0), minutes=int(minutes or 0)) * (
            -1 if sign == "-" else 1
        )
        dates.append(
            start
            + timedelta(hours=int(hour or 0), minutes=int(minute or 0), seconds=float(second or 0))
            - zone
        )
    return as_datetime64(np.array(dates, object).reshape(texts.shape))


def _dates_of(name: str, variable: xr.Variable) -> Array | None:
    units = str(variable.attrs.get("units", ""))
    calendar = variable.attrs.get("calendar", "standard")
    if variable.size == 0:
        return None
    if variable.dtype.kind in "SUOT":
        named = bool(
            re.fullmatch(
                r"t|(valid_?|x)?(times?|dates?|datetime|timestamp|day|month)(_?str\w*)?",
                name.lower(),
            )
        )
        return (
            _from_text(variable.values, str(calendar), named)
            if named or variable.dims == (name,)
            else None
        )
    if variable.dtype.kind not in "iuf":
        return None
    unit, since, origin = units.lower().partition(" since ")
    if since:
        try:
            with warnings.catch_warnings(action="ignore"):
                alone = xr.Dataset({"dates": (variable.dims, variable.values, variable.attrs)})
                return xr.decode_cf(alone, decode_coords=False)["dates"].values
        except (ValueError, OverflowError):
            per_unit = {"month": 1, "year": 12}.get(unit.strip().removesuffix("s"))
            calendar = "360_day" if str(calendar) == "360" else str(calendar).lower()
            return per_unit and _months_since(per_unit * variable.values, origin, calendar)  # type: ignore[return-value]
    dated = re.search("date|time|month|day", name.lower()) and not units
    return _from_digits(variable.values) if dated or re.search("%y|yyyy", units.lower()) else None


def decoded_time(name: str, variable: xr.Variable) -> xr.Variable:
    """The variable as dates, if that is what it holds."""
    try:
        dates = _dates_of(name, variable)
    except (ValueError, OverflowError):  # an unknown calendar, say; a split then names the units
        dates = None
    if dates is None:
        return variable
    attrs = {key: variable.attrs[key] for key in variable.attrs if key not in ("units", "calendar")}
    return xr.Variable(
        variable.dims,
        dates,
        attrs,
        {"bounds": variable.encoding.get("bounds")} if "bounds" in variable.encoding else {},
    )


def bounds_name(coordinate: xr.DataArray) -> str | None:
    return coordinate.attrs.get("bounds") or coordinate.encoding.get("bounds")


def interval_middles(stamps: xr.DataArray, bounds: xr.Variable) -> Array | None:
    """None unless every stamp lies within its own decoded bounds."""
    if bounds.shape != (*stamps.shape, 2) or bounds.dtype.kind != stamps.dtype.kind:
        return None
    edges, dates = np.sort(bounds.values, axis=-1), stamps.values
    if not np.all((edges[..., 0] <= dates) & (dates <= edges[..., 1])):
        return None
    return np.asarray(edges[..., 0] + (edges[..., 1] - edges[..., 0]) / 2)


def with_dates(data: xr.DataArray) -> xr.DataArray:
    """Decode the dates along each dimension. Where a dimension only counts steps and its dates are
    a second coordinate, use those. A forecast is dated by the time that it is valid for."""
    for name, coordinate in list(data.coords.items()):
        if coordinate.ndim <= 1 and not holds_dates(coordinate):
            variable = coordinate.variable
            if (dates := decoded_time(str(name), variable)) is not variable:
                data = data.assign_coords({name: dates})
    for dim in data.dims:
        counts_steps = (
            is_time(data[dim]) or data[dim].attrs.get("standard_name") == "forecast_period"
        )
        dated = [c for c in data.coords.values() if c.dims == (dim,) and holds_dates(c)]
        dated = [c for c in dated if c.name not in (MIDDLE, dim)]
        valid = [
            c for c in dated if c.name == "valid_time" or c.attrs.get("standard_name") == "time"
        ]
        if data[dim].attrs.get("standard_name") == "forecast_reference_time":
            data = data.assign_coords({dim: valid[0].values}) if valid else data
        elif dated and (dim not in data.coords or (counts_steps and not holds_dates(data[dim]))):
            data = data.assign_coords({dim: (valid or dated)[0].values})
    return data
