"""A grid's map projection, as CF and GDAL write it."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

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
