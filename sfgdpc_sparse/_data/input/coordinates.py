"""What a coordinate means, from its CF attributes or else its name; and a grid's map projection."""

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

_UNITS = {
    "latitude": ("degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen"),
    "longitude": ("degrees_east", "degree_east", "degrees_e", "degree_e", "degreese", "degreee"),
}
_NAMES = {
    "latitude": ("lat", "lats", "latitude", "nav_lat", "xlat", "tlat"),
    "longitude": ("lon", "lons", "long", "longitude", "nav_lon", "xlong", "tlong"),
}
_AXES = {
    "Y": ("y", "yc", "j", "nj", "ny", "row", "rlat", "nlat", "south_north", "northing",
          "grid_latitude", "projection_y_coordinate", *_NAMES["latitude"]),
    "X": ("x", "xc", "i", "ni", "nx", "col", "column", "rlon", "nlon", "west_east", "easting",
          "grid_longitude", "projection_x_coordinate", *_NAMES["longitude"]),
}  # fmt: skip


_DEGREES = {"rad": 180 / math.pi, "radian": 180 / math.pi, "grad": 0.9}
_OTHER_AXES = {
    "vertical": re.compile(
        r"(n_?|num_?)?(z|k|z[_tw]\w*|nz\w*|[ipm]?lev(el)?s?|vertlevels\w*|layers?|sig(ma|lay|lev))_?\d?|s_(rho|w)|olevel"
        r"|(\w+_)?(depth|height|altitude|pressure|level)\w*|alt|pres|isobaric\w*|hybrid|bottom_top\w*"
        r"|(atmosphere|ocean)_\w+_coordinate\w*"
    ),
    "an ensemble's": re.compile(
        r"(n_?)?(ens|ensembles?|members?|number|realizations?|realisations?|runs?)(_\w+)?"
    ),
    "a mesh's": re.compile(
        r"(\w*mesh\w*_|n_?)?n?(cells?|nodes?|nod2d?|faces?|edges?|elems?|elements?|vertices|stations?|sites?|points?|values)"
    ),
}


def _attribute(coordinate: "xr.DataArray", name: str) -> str:
    return str(coordinate.attrs.get(name, "")).strip().lower()


def geographic_role(coordinate: "xr.DataArray") -> str | None:
    """Whether it is "latitude", "longitude" or neither."""
    for role, units in _UNITS.items():
        if (
            _attribute(coordinate, "units") in units
            or _attribute(coordinate, "standard_name") == role
        ):
            return role
    name = str(coordinate.name).lower()
    return next((role for role, names in _NAMES.items() if name in names), None)


def declared_axis(coordinate: "xr.DataArray") -> str | None:
    """The axis, "Y" or "X", that attributes or a geographic name put it on."""
    if role := geographic_role(coordinate):
        return "Y" if role == "latitude" else "X"
    if (axis := _attribute(coordinate, "axis").upper()) in _AXES:
        return axis
    return named_axis(_attribute(coordinate, "standard_name"))


def named_axis(name: str) -> str | None:
    return next((axis for axis, names in _AXES.items() if name.lower() in names), None)


def is_angle(coordinate: "xr.DataArray") -> bool:
    """Whether it is in degrees, on the globe or on a rotated one."""
    names = (str(coordinate.name).lower(), _attribute(coordinate, "standard_name"))
    rotated = any(name in ("rlat", "rlon", "grid_latitude", "grid_longitude") for name in names)
    degrees = _attribute(coordinate, "units").startswith("degree")
    return rotated or degrees or geographic_role(coordinate) is not None


def in_degrees(coordinate: "xr.DataArray") -> "xr.Variable":
    """An angle's values. Without units they are taken to be degrees already."""
    units, values = _attribute(coordinate, "units"), coordinate.variable.compute().astype(float)
    if units in ("", "1", "none", "unknown", "n", "e") or units.startswith(
        ("deg", "°", "decimal", "arc_deg")
    ):
        return values
    if (
        factor := _DEGREES.get(units.removesuffix("s").partition("s_")[0].partition("_")[0])
    ) is None:
        raise InputError(f"{coordinate.name} should be an angle, but its units are {units!r}")
    return values * factor


def is_radians(coordinate: "xr.DataArray") -> bool:
    return _attribute(coordinate, "units").startswith("rad")


def not_horizontal(coordinate: "xr.DataArray") -> str | None:
    """What a dimension is, if it cannot be a row or a column of a map."""
    name = str(coordinate.name).lower()
    if _attribute(coordinate, "axis") == "z":
        return "vertical"
    if geographic_role(coordinate) or named_axis(name):
        return None
    if _attribute(coordinate, "positive") in ("up", "down"):
        return "vertical"
    if _attribute(coordinate, "units") in ("pa", "hpa", "mb", "mbar", "millibar", "dbar"):
        return "vertical"
    texts = name, _attribute(coordinate, "standard_name")
    return next(
        (kind for kind, words in _OTHER_AXES.items() for text in texts if words.fullmatch(text)),
        None,
    )


def holds_dates(coordinate: "xr.DataArray") -> bool:
    if coordinate.dtype.kind == "O" and coordinate.size:
        return isinstance(coordinate.values.flat[0], cftime.datetime)
    return coordinate.dtype.kind == "M"


def is_time(coordinate: "xr.DataArray") -> bool:
    named = str(coordinate.name).lower() in ("time", "t", "valid_time", "time_counter", "date")
    declared = _attribute(coordinate, "axis") == "t" or " since " in _attribute(coordinate, "units")
    return named or declared or holds_dates(coordinate)


_MARKS = {"grid_mapping_name", "crs_wkt", "spatial_ref", "GeoTransform"}


def grid_mapping_of(coords: Mapping[Any, Any]) -> str | None:
    """The coordinate that holds the map projection."""
    return next((str(name) for name in coords if _MARKS & set(coords[name].attrs)), None)


def projection_of(coords: Mapping[Any, Any]) -> dict[str, Any]:
    """Its attributes, less those that place the grid in it; none if there is no projection."""
    if (name := grid_mapping_of(coords)) is None:
        return {}
    return {key: value for key, value in coords[name].attrs.items() if key != "GeoTransform"}


def projection_name(projection: Mapping[str, Any]) -> str:
    text = str(projection.get("crs_wkt") or projection.get("spatial_ref") or "")
    return text.split('"')[1] if '"' in text else str(projection.get("grid_mapping_name", "none"))


def same_projection(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """pyproj knows when two spellings mean the same. Without it, what both state must agree."""
    shared = set(one) & set(other) - {"long_name", "comment"}
    if shared and all(np.array_equal(one[key], other[key]) for key in shared):
        return True
    with suppress(ImportError, RuntimeError, KeyError):  # pyproj's errors are RuntimeErrors
        from pyproj import CRS

        return bool(CRS.from_cf(dict(one)).equals(CRS.from_cf(dict(other)), ignore_axis_order=True))
    return not one and not other
