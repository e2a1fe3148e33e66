"""Sites that lie along one dimension, and the coordinates that place them."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..._engine.sites.points import Points
from .coordinates import declared_axis, geographic_role, in_degrees, is_angle, is_time, named_axis

# The one column that such sites form in a fit. No data has this dimension.
COLUMN = "site_column"
_ANGLE = re.compile(r"(?:\w*_)?([cev]?)(lon|lat)(?:g?itude)?(cell|vertex|edge)?")


class Positions(NamedTuple):
    x: xr.DataArray
    y: xr.DataArray
    spherical: bool

    @property
    def dim(self) -> str:
        return str(self.x.dims[0])

    def points(self) -> Points:
        if not self.spherical:
            return Points(self.x.values, self.y.values)
        values: list[Any] = []
        for angle in (self.x, self.y):  # MPAS and ICON need not say that theirs are radians
            match = _ANGLE.fullmatch(str(angle.name).lower())
            implied = match and (match[1] or match[3]) and "units" not in angle.attrs
            radians = implied and not (np.abs(self.y) > 1.5708).any()
            values.append(
                np.rad2deg(angle.values, dtype=float) if radians else in_degrees(angle).values
            )
        return Points(values[0], values[1], True)


def _role(variable: xr.DataArray) -> tuple[str | None, bool]:
    """Its axis, "X" or "Y", and whether it is an angle."""
    name = str(variable.name).lower()
    if match := _ANGLE.fullmatch(name):
        return "X" if match[2] == "lon" else "Y", True
    axis = declared_axis(variable) or named_axis(name.rpartition("_")[2])
    return axis, is_angle(variable)


def positions_along(variables: list[xr.DataArray], dim: str) -> Positions | None:
    """True longitudes and latitudes come before any others."""
    along = [one for one in variables if one.dims == (dim,) and one.dtype.kind in "iuf"]
    along.sort(key=lambda one: (bool(geographic_role(one)), bool(declared_axis(one))))
    found = {_role(one): one for one in along}
    for spherical in (True, False):
        if ("X", spherical) in found and ("Y", spherical) in found:
            return Positions(found["X", spherical], found["Y", spherical], spherical)
    return None


def positions_of(data: xr.DataArray) -> Positions | None:
    """None for a grid, and for data that does not say where its sites are."""
    coords = list(data.coords.values())
    for dim in map(str, data.dims):
        if (
            data.sizes[dim] > 1
            and not is_time(data[dim])
            and (found := positions_along(coords, dim))
        ):
            others = [data[other] for other in data.dims if other != dim]
            if not {"X", "Y"} <= {
                declared_axis(one) or named_axis(str(one.name)) for one in others
            }:
                return found
    return None


def as_coordinates(points: Points, dim: str, names: Sequence[str] = ()) -> dict[str, xr.Variable]:
    attrs = [{"standard_name": f"projection_{axis}_coordinate"} for axis in "xy"]
    if points.spherical:
        roles = {"longitude": "degrees_east", "latitude": "degrees_north"}
        attrs = [{"standard_name": role, "units": units} for role, units in roles.items()]
    names = names or (("lon", "lat") if points.spherical else ("x", "y"))
    return {
        name: xr.Variable(dim, *parts)
        for name, *parts in zip(names, (points.x, points.y), attrs, strict=True)
    }
