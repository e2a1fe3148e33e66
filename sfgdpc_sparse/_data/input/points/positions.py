"""Find the two coordinates that place points.

`positions_of` is how the rest of the library tells points from a grid. `Positions` holds the
data's own two coordinates, and turns them into the `Points` that a fit takes. `as_coordinates` goes
the other way.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...._base.types import Array
from ...._engine.sites.points import Points
from ..coordinates import (
    declared_axis,
    geographic_role,
    horizontal_axis,
    in_degrees,
    is_angle,
    is_time,
    named_axis,
)
from .conventions import POSITION_NAMES, RADIAN_NAMES

# A fit lays points out as a grid of one column, under this name. No data has this dimension.
COLUMN = "site_column"
# A kind of site, as it stands before "_x" or "_lon" in customary names such as "mesh2d_node_x".
_KIND_OF_SITE = re.compile(r"(\w*mesh\w*_)?(node|face|edge|cell|station|site|point)s?")
_POLE_IN_RADIANS = 1.5708  # π/2, rounded up


class Positions(NamedTuple):
    """The two coordinates that place points, with their own names, attributes and units.

    If `spherical`, `x` is the longitude and `y` the latitude. Otherwise they lie in a plane.
    """

    x: xr.DataArray
    y: xr.DataArray
    spherical: bool

    @classmethod
    def of_points(cls, points: Points, dim: str, names: Sequence[str] = ()) -> "Positions":
        """Return the points as CF coordinates along `dim`, named as by `as_coordinates`."""
        coords = as_coordinates(points, dim, names)
        x, y = (xr.DataArray(variable, name=name) for name, variable in coords.items())
        return cls(x, y, points.spherical)

    @property
    def dim(self) -> str:
        """The dimension along which the sites lie."""
        return str(self.x.dims[0])

    @property
    def names(self) -> tuple[str, str]:
        return str(self.x.name), str(self.y.name)

    @property
    def are_blank(self) -> bool:
        """Whether no two sites differ, as when a model in a plane writes 0 for every longitude."""
        for coordinate in (self.x, self.y):
            values = coordinate.values
            known = values[np.isfinite(values)]
            if (known != known[:1]).any():
                return False
        return True

    def points(self) -> Points:
        """Return the positions as plain arrays, with any angles in degrees."""
        if not self.spherical:
            return Points(self.x.values, self.y.values)
        return Points(self._degrees(self.x), self._degrees(self.y), spherical=True)

    def _degrees(self, angle: xr.DataArray) -> Array:
        may_be_radians = str(angle.name).lower() in RADIAN_NAMES and "units" not in angle.attrs
        if may_be_radians and not (np.abs(self.y) > _POLE_IN_RADIANS).any():
            return np.rad2deg(angle.values, dtype=float)
        return in_degrees(angle).values


def positions_of(data: xr.DataArray) -> Positions | None:
    """Return the positions of the data's points; None for a grid, or if it does not give them."""
    coords = list(data.coords.values())
    for dim in map(str, data.dims):
        if data.sizes[dim] <= 1 or is_time(data[dim]):
            continue
        positions = positions_along(coords, dim, listed=data.coords)
        if positions and not has_grid_beside(data, dim):
            return positions
    return None


def has_grid_beside(data: xr.DataArray, dim: str | None) -> bool:
    """Return whether the dimensions other than `dim` include both rows and columns."""
    axes = {horizontal_axis(data[other]) for other in data.dims if other != dim}
    return "X" in axes and "Y" in axes


def positions_along(
    variables: Iterable[xr.DataArray], dim: str, listed: Collection[object] = ()
) -> Positions | None:
    """Return the two variables that place sites along `dim`, if there are such among these.

    A variable counts if its attributes or its whole name say that it is a position. Those that
    are `listed` are known to be coordinates, so an ending such as "_x" can tell which is which.
    Angles come before a plane's x and y, unless they are blank.
    """

    def rank(variable: xr.DataArray) -> tuple[bool, ...]:
        return (
            bool(geographic_role(variable)),
            variable.name in listed,
            bool(declared_axis(variable)),
            str(variable.name).lower() in POSITION_NAMES,
        )

    numeric = [v for v in variables if v.dims == (dim,) and v.dtype.kind in "iuf"]
    # The best come last, and so replace the others that have their role.
    by_role = {_role(v, is_listed=v.name in listed): v for v in sorted(numeric, key=rank)}
    pairs = [
        Positions(by_role["X", spherical], by_role["Y", spherical], spherical)
        for spherical in (True, False)
        if ("X", spherical) in by_role and ("Y", spherical) in by_role
    ]
    if len(pairs) == 2 and pairs[0].are_blank:
        return pairs[1]
    return pairs[0] if pairs else None


def is_position(variable: xr.DataArray) -> bool:
    """Return whether a variable's attributes or its whole name say that it is a position."""
    axis, _ = _role(variable, is_listed=False)
    return axis is not None


def _role(variable: xr.DataArray, *, is_listed: bool) -> tuple[str | None, bool]:
    """Return a variable's axis, "X", "Y" or None, and whether it is an angle."""
    name = str(variable.name).lower()
    stem, _, ending = name.rpartition("_")
    names_a_site = _KIND_OF_SITE.fullmatch(stem) or stem in map(str, variable.dims)
    axis: str | None = None
    named_as_angle = False
    if name in POSITION_NAMES:
        axis, named_as_angle = POSITION_NAMES[name]
    elif not stem or is_listed or names_a_site:
        axis = named_axis(ending)
        named_as_angle = ending.startswith(("lon", "lat"))
    return declared_axis(variable) or axis, named_as_angle or is_angle(variable)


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


def with_units_of(positions: Positions, original: Positions) -> Positions:
    """Return positions in a plane with the units of those from which they were made."""
    if positions.spherical:
        return positions
    x, y = (
        new.assign_attrs(units=old.attrs["units"]) if "units" in old.attrs else new
        for new, old in ((positions.x, original.x), (positions.y, original.y))
    )
    return Positions(x, y, spherical=False)


def from_space(x: Array, y: Array, z: Array) -> Points:
    """Return the longitudes and latitudes of points in space, seen from the origin."""
    longitude = np.arctan2(y, x)
    latitude = np.arctan2(z, np.hypot(x, y))
    return Points(np.rad2deg(longitude), np.rad2deg(latitude), spherical=True)
