"""Tell what a coordinate means: a latitude, a map's x, a depth, a time, or a map projection.

Each function asks one question, and answers from CF attributes or else from the names that common
models use. `axes.py` puts the answers together to find the grid and the curve.
"""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import cftime
import numpy as np

from ..._base.exceptions import InputError

if TYPE_CHECKING:
    import xarray as xr

# Names and attributes are compared in lower case.
_GEOGRAPHIC_UNITS = {
    "latitude": ("degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen"),
    "longitude": ("degrees_east", "degree_east", "degrees_e", "degree_e", "degreese", "degreee"),
}
_GEOGRAPHIC_NAMES = {
    "latitude": ("lat", "lats", "latitude", "nav_lat", "xlat", "tlat"),
    "longitude": ("lon", "lons", "long", "longitude", "nav_lon", "xlong", "tlong"),
}
_AXIS_NAMES = {
    "Y": ("y", "yc", "j", "nj", "ny", "row", "rlat", "nlat", "south_north", "northing",
          "grid_latitude", "projection_y_coordinate", *_GEOGRAPHIC_NAMES["latitude"]),
    "X": ("x", "xc", "i", "ni", "nx", "col", "column", "rlon", "nlon", "west_east", "easting",
          "grid_longitude", "projection_x_coordinate", *_GEOGRAPHIC_NAMES["longitude"]),
}  # fmt: skip
_ROTATED_NAMES = ("rlat", "rlon", "grid_latitude", "grid_longitude")
_TIME_NAMES = ("time", "t", "valid_time", "time_counter", "date")

# An angle with these units, or with units that begin so, is in degrees.
_IMPLIED_DEGREES = ("", "1", "none", "unknown", "n", "e")
_DEGREE_PREFIXES = ("deg", "°", "decimal", "arc_deg")
_DEGREES_IN_UNIT = {"rad": 180 / math.pi, "radian": 180 / math.pi, "grad": 0.9}
METRES_IN_UNIT = {
    **dict.fromkeys(("m", "meter", "metre"), 1.0),
    **dict.fromkeys(("km", "kilometer", "kilometre"), 1e3),
    **dict.fromkeys(("ft", "feet", "foot"), 0.3048),
    **dict.fromkeys(("us_survey_foot", "us survey foot", "us_survey_feet"), 1200 / 3937),
}
_PRESSURE_UNITS = ("pa", "hpa", "mb", "mbar", "millibar", "dbar")

# The kinds of dimension that are no row or column, worded to follow "it is" in a message.
VERTICAL = "vertical"
OF_ENSEMBLE = "an ensemble's"
OF_MESH = "a mesh's"
_NOT_HORIZONTAL_NAMES = {
    VERTICAL: re.compile(
        r"(n_?|num_?)?(z|k|z[_tw]\w*|nz\w*|[ipm]?lev(el)?s?|vertlevels\w*|layers?|sig(ma|lay|lev))"
        r"_?\d?"
        r"|s_(rho|w)|olevel"
        r"|(\w+_)?(depth|height|altitude|pressure|level)\w*"
        r"|alt|pres|isobaric\w*|hybrid|bottom_top\w*"
        r"|(atmosphere|ocean)_\w+_coordinate\w*"
    ),
    OF_ENSEMBLE: re.compile(
        r"(n_?)?(ens|ensembles?|members?|number|realizations?|realisations?|runs?)(_\w+)?"
    ),
    OF_MESH: re.compile(
        r"(\w*mesh\w*_|n_?)?n?"
        r"(cells?|nodes?|nod2d?|faces?|edges?|ele|elems?|elements?|vertices"
        r"|stations?|sites?|points?|values)"
    ),
}

# A variable that has a dimension's name, but is not its coordinate, gets this ending.
RENAMED = "_values"
# A coordinate with any of these attributes holds the map projection.
_PROJECTION_ATTRIBUTES = {"grid_mapping_name", "crs_wkt", "spatial_ref", "GeoTransform"}


def _attribute(coordinate: "xr.DataArray", name: str) -> str:
    """Return an attribute as text in lower case, which is empty if there is none."""
    return str(coordinate.attrs.get(name, "")).strip().lower()


def geographic_role(coordinate: "xr.DataArray") -> str | None:
    """Return "latitude" or "longitude" if the coordinate is one. Attributes outrank its name."""
    units = _attribute(coordinate, "units")
    standard_name = _attribute(coordinate, "standard_name")
    for role, spellings in _GEOGRAPHIC_UNITS.items():
        if units in spellings or standard_name == role:
            return role
    name = str(coordinate.name).lower()
    return next((role for role, names in _GEOGRAPHIC_NAMES.items() if name in names), None)


def declared_axis(coordinate: "xr.DataArray") -> str | None:
    """Return the axis, "Y" or "X", that attributes or a geographic name put a coordinate on."""
    role = geographic_role(coordinate)
    if role:
        return "Y" if role == "latitude" else "X"
    axis = _attribute(coordinate, "axis").upper()
    if axis in _AXIS_NAMES:
        return axis
    return named_axis(_attribute(coordinate, "standard_name"))


def named_axis(name: str) -> str | None:
    """Return the axis, "Y" or "X", that a name such as "row" or "easting" suggests."""
    return next((axis for axis, names in _AXIS_NAMES.items() if name.lower() in names), None)


def horizontal_axis(coordinate: "xr.DataArray") -> str | None:
    """Return the axis, "Y" or "X", that a coordinate declares, or else that its name suggests."""
    return declared_axis(coordinate) or named_axis(str(coordinate.name))


def is_angle(coordinate: "xr.DataArray") -> bool:
    """Return whether a coordinate is an angle, on the globe or on a rotated one."""
    names = (str(coordinate.name).lower(), _attribute(coordinate, "standard_name"))
    rotated = any(name in _ROTATED_NAMES for name in names)
    degrees = _attribute(coordinate, "units").startswith("degree")
    return rotated or degrees or geographic_role(coordinate) is not None


def is_radians(coordinate: "xr.DataArray") -> bool:
    return _attribute(coordinate, "units").startswith("rad")


def in_degrees(coordinate: "xr.DataArray") -> "xr.Variable":
    """Return an angle's values in degrees. Without units they are taken to be so already."""
    units = _attribute(coordinate, "units")
    values = coordinate.variable.compute().astype(float)
    if units in _IMPLIED_DEGREES or units.startswith(_DEGREE_PREFIXES):
        return values
    unit = units.partition("_")[0].removesuffix("s")  # "radians_north" gives "radian"
    if unit not in _DEGREES_IN_UNIT:
        raise InputError(f"{coordinate.name} should be an angle, but its units are {units!r}")
    return values * _DEGREES_IN_UNIT[unit]


def metres_in_unit(coordinate: "xr.DataArray") -> float | None:
    """Return the length of a coordinate's unit in metres, or None if it states no known length."""
    return METRES_IN_UNIT.get(_attribute(coordinate, "units").removesuffix("s"))


def not_horizontal(coordinate: "xr.DataArray") -> str | None:
    """Return `VERTICAL`, `OF_ENSEMBLE` or `OF_MESH` for a dimension that is of such a kind.

    None means that it may be the rows or the columns of a map.
    """
    name = str(coordinate.name).lower()
    if _attribute(coordinate, "axis") == "z":
        return VERTICAL
    if geographic_role(coordinate) or named_axis(name):
        return None
    if _attribute(coordinate, "positive") in ("up", "down"):
        return VERTICAL
    if _attribute(coordinate, "units") in _PRESSURE_UNITS:
        return VERTICAL
    standard_name = _attribute(coordinate, "standard_name")
    for kind, pattern in _NOT_HORIZONTAL_NAMES.items():
        if pattern.fullmatch(name) or pattern.fullmatch(standard_name):
            return kind
    return None


def holds_dates(coordinate: "xr.DataArray") -> bool:
    """Return whether the values are decoded dates: `datetime64` or `cftime.datetime`."""
    if coordinate.dtype.kind == "O" and coordinate.size:
        return isinstance(coordinate.values.flat[0], cftime.datetime)
    return coordinate.dtype.kind == "M"


def is_time(coordinate: "xr.DataArray") -> bool:
    """Return whether a coordinate is a time, by its name, its attributes or its values."""
    named = str(coordinate.name).lower() in _TIME_NAMES
    declared = _attribute(coordinate, "axis") == "t" or " since " in _attribute(coordinate, "units")
    return named or declared or holds_dates(coordinate)


def grid_mapping_of(coords: Mapping[Any, Any]) -> str | None:
    """Return the name of the coordinate that holds the map projection, if there is one."""
    for name in coords:
        if _PROJECTION_ATTRIBUTES & set(coords[name].attrs):
            return str(name)
    return None


def projection_of(coords: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the attributes of the map projection, which are empty if there is none.

    GeoTransform is left out, since it only places this grid in the projection.
    """
    name = grid_mapping_of(coords)
    if name is None:
        return {}
    return {key: value for key, value in coords[name].attrs.items() if key != "GeoTransform"}


def projection_name(projection: Mapping[str, Any]) -> str:
    """Return a name for messages: the first that the projection's WKT quotes, or else CF's."""
    wkt = str(projection.get("crs_wkt") or projection.get("spatial_ref") or "")
    if '"' in wkt:
        return wkt.split('"')[1]
    return str(projection.get("grid_mapping_name", "none"))


def same_projection(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Return whether two sets of attributes describe the same projection, or are both empty.

    They do if all that both state agrees. Otherwise pyproj, if it is installed, knows when two
    spellings mean the same.
    """
    shared = (set(first) & set(second)) - {"long_name", "comment"}
    if shared and all(np.array_equal(first[key], second[key]) for key in shared):
        return True
    with suppress(ImportError, RuntimeError, KeyError):  # pyproj's errors are RuntimeErrors
        from pyproj import CRS

        first_crs = CRS.from_cf(dict(first))
        second_crs = CRS.from_cf(dict(second))
        return bool(first_crs.equals(second_crs, ignore_axis_order=True))
    return not first and not second
