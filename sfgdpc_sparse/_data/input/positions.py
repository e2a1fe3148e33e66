"""Find the positions of *points*: sites that lie along one dimension, as on a mesh or at stations.

`positions_of` is how the rest of the library tells points from a grid. `Positions` holds the
data's own two coordinates, and turns them into the `Points` that a fit takes. `as_coordinates` goes
the other way.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..._base.types import Array
from ..._engine.sites.points import Points
from .coordinates import (
    declared_axis,
    geographic_role,
    horizontal_axis,
    in_degrees,
    is_angle,
    is_time,
    named_axis,
)

# A fit lays points out as a grid of one column, under this name. No data has this dimension.
COLUMN = "site_column"
# Such as "lon" or "mesh_node_latitude"; ICON's "clon"; and MPAS's "latCell", in lower case.
_ANGLE_NAME = re.compile(
    r"(?:\w*_)?(?P<icon>[cev]?)(?P<angle>lon|lat)(?:g?itude)?(?P<mpas>cell|vertex|edge)?"
)
_POLE_IN_RADIANS = 1.5708  # π/2, rounded up


class Positions(NamedTuple):
    """The two coordinates that place points, with their own names, attributes and units.

    If `spherical`, `x` is the longitude and `y` the latitude. Otherwise they lie in a plane.
    """

    x: xr.DataArray
    y: xr.DataArray
    spherical: bool

    @property
    def dim(self) -> str:
        """The dimension along which the sites lie."""
        return str(self.x.dims[0])

    def points(self) -> Points:
        """Return the positions as plain arrays, with any angles in degrees."""
        if not self.spherical:
            return Points(self.x.values, self.y.values)
        return Points(self._degrees(self.x), self._degrees(self.y), spherical=True)

    def _degrees(self, angle: xr.DataArray) -> Array:
        # MPAS and ICON need not say that their angles are in radians.
        match = _ANGLE_NAME.fullmatch(str(angle.name).lower())
        may_be_radians = match and (match["icon"] or match["mpas"]) and "units" not in angle.attrs
        if may_be_radians and not (np.abs(self.y) > _POLE_IN_RADIANS).any():
            return np.rad2deg(angle.values, dtype=float)
        return in_degrees(angle).values


def positions_of(data: xr.DataArray) -> Positions | None:
    """Return the positions of the data's points; None for a grid, or if it does not give them."""
    coords = list(data.coords.values())
    for dim in map(str, data.dims):
        if data.sizes[dim] <= 1 or is_time(data[dim]):
            continue
        positions = positions_along(coords, dim)
        if positions and not _has_grid_beside(data, dim):
            return positions
    return None


def _has_grid_beside(data: xr.DataArray, dim: str) -> bool:
    """Return whether the dimensions other than `dim` include both rows and columns."""
    axes = {horizontal_axis(data[other]) for other in data.dims if other != dim}
    return "X" in axes and "Y" in axes


def positions_along(variables: list[xr.DataArray], dim: str) -> Positions | None:
    """Return the two variables that place sites along `dim`, if there are such among these.

    True longitudes and latitudes come before other angles, and angles before a plane's x and y.
    """
    numeric = [v for v in variables if v.dims == (dim,) and v.dtype.kind in "iuf"]
    # The best come last, and so replace the others that have their role.
    numeric.sort(key=lambda v: (bool(geographic_role(v)), bool(declared_axis(v))))
    by_role = {_role(variable): variable for variable in numeric}
    for spherical in (True, False):
        if ("X", spherical) in by_role and ("Y", spherical) in by_role:
            return Positions(by_role["X", spherical], by_role["Y", spherical], spherical)
    return None


def _role(variable: xr.DataArray) -> tuple[str | None, bool]:
    """Return a variable's axis, "X", "Y" or None, and whether it is an angle."""
    name = str(variable.name).lower()
    match = _ANGLE_NAME.fullmatch(name)
    if match:
        return ("X" if match["angle"] == "lon" else "Y"), True
    last_word = name.rpartition("_")[2]  # as in "mesh_node_x"
    return declared_axis(variable) or named_axis(last_word), is_angle(variable)


def as_coordinates(points: Points, dim: str, names: Sequence[str] = ()) -> dict[str, xr.Variable]:
    """Return the points' x and y, in that order, as CF coordinates along `dim`.

    Without `names`, they are called lon and lat, or x and y in a plane.
    """
    if points.spherical:
        x_name, y_name = names or ("lon", "lat")
        x_attrs = {"standard_name": "longitude", "units": "degrees_east"}
        y_attrs = {"standard_name": "latitude", "units": "degrees_north"}
    else:
        x_name, y_name = names or ("x", "y")
        x_attrs = {"standard_name": "projection_x_coordinate"}
        y_attrs = {"standard_name": "projection_y_coordinate"}
    return {
        x_name: xr.Variable(dim, points.x, x_attrs),
        y_name: xr.Variable(dim, points.y, y_attrs),
    }
