"""Tell which column of a table is which, by its name or as the user says.

Each column that matters has a *role*, such as "lon" or "date". Names are compared without their
case, their punctuation, and any units in brackets.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from ...._base.exceptions import InputError

# The names that are recognised for each role, the likelier first. A value column has no usual name.
_NAMES = {
    "id": "stationid stationcode stationno stationnumber stationsid stnid staid siteid sitecode "
    "siteno station stn site wmo wmoid gaugeid gauge buoyid buoy sensorid sensor locationid "
    "identifier id sid stationname sitename location code name",
    "lon": "longitude lon long lng decimallongitude stationlongitude stationlon londd",
    "lat": "latitude lat decimallatitude stationlatitude stationlat latdd",
    "x": "x easting xcoordinate xcoord utmx",
    "y": "y northing ycoordinate ycoord utmy",
    "date": "datetime date timestamp validtime valid obsdate observationdate obstime eventdate "
    "datum dates time",
    "time": "time timeofday",
    "year": "year yr yyyy",
    "month": "month mon mo",
    "day": "day dy doy dayofyear",
    "hour": "hour hr",
    "minute": "minute",
    "units": "units unit",
    "value": "",
}
ROLES = tuple(_NAMES)
_UNITS = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]\s*$")
# Words after a name that only give its units or its zone, as in "lat_deg" or "date_utc".
_QUALIFIER = re.compile(r"(?<=[a-z]{3})(utc|gmt|deg|degrees|wgs84)$")


def name_and_units(header: Any) -> tuple[str, str | None]:
    """Split a column's header, such as "rain (mm/day)", into its name and any units."""
    text = str(header).strip()
    match = _UNITS.search(text)
    if match is None or match.start() == 0:
        return text, None
    return text[: match.start()], match[1].strip()


def _plain(header: Any) -> str:
    name, _ = name_and_units(header)
    return _QUALIFIER.sub("", re.sub(r"[\W_]+", "", name.casefold()))


def count_known(headers: Iterable[Any], given: Mapping[str, str]) -> int:
    """Return how many of these headers are customary names, or are among those `given`."""
    known = {name for names in _NAMES.values() for name in names.split()}
    known |= {_plain(name) for name in given.values()}
    return len(known & set(map(_plain, headers)))


def check_roles(given: Any) -> dict[str, str]:
    """Return the user's columns by their roles, or raise if a role is unknown."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(
            f"columns must map roles to names, as {{'id': 'code'}} does, not {given!r}"
        )
    for role in given:
        if role not in ROLES:
            raise InputError(f"a column's role must be one of {', '.join(ROLES)}, not {role!r}")
    return dict(given)


def find_column(headers: list[Any], name: Any, source: str) -> int:
    """Return the place of the column that the user names: exactly, or else but for its spelling."""
    places = [place for place, header in enumerate(headers) if header == name]
    places = places or [p for p, header in enumerate(headers) if _plain(header) == _plain(name)]
    if not places:
        raise InputError(f"{source} has no column {name!r}; it has {', '.join(map(str, headers))}")
    if len(places) > 1:
        raise InputError(f"{source} has {len(places)} columns named {name!r}; rename one")
    return places[0]


def among(headers: Iterable[Any], given: Mapping[str, str]) -> dict[str, str]:
    """Return those of the user's columns that a table with these headers has."""
    present = set(map(_plain, headers))
    return {role: name for role, name in given.items() if _plain(name) in present}


def assign_roles(headers: list[Any], given: Mapping[str, str], source: str) -> dict[str, int]:
    """Return the place of the column for each role that has one. No column has two roles."""
    places = {role: find_column(headers, name, source) for role, name in given.items()}
    plain = list(map(_plain, headers))
    # A pair that the user names replaces the other pair.
    replaced = {"lon", "lat"} if {"x", "y"} & set(given) else set()
    has_parts = "year" in given or {"year", "month", "day"} <= set(plain)
    for role, names in _NAMES.items():
        if role in places or role in replaced:
            continue
        free = [name for place, name in enumerate(plain) if place not in places.values()]
        if role == "date" and has_parts:  # a time beside them is only the time of day
            free = [name for name in free if name != "time" and "year" not in given]
        name = next((name for name in names.split() if name in free), None)
        if name is None:
            continue
        if free.count(name) > 1:
            raise InputError(f"{source} has {free.count(name)} columns named {name!r}; rename one")
        places[role] = next(
            p for p, n in enumerate(plain) if n == name and p not in places.values()
        )
    return places
