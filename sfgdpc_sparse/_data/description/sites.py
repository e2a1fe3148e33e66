"""The grid that was fitted, and where its sites stand in other data."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError
from ..._base.types import Array
from ..._engine.sites.lattice import Orientation
from ..._engine.sites.points import Points, on_sphere
from ..input import lookup
from ..input.axes import axis_coordinate, geographic, planes
from ..input.coordinates import (
    in_degrees,
    is_angle,
    projection_name,
    projection_of,
    same_projection,
)
from ..input.mesh import Mesh
from ..input.positions import Positions, positions_of
from ..input.subset import as_indexer


def _points(grid: xr.Dataset | xr.DataArray, dims: tuple[str, str]) -> Array | None:
    """Each site's place on the unit sphere, or on a rotated map, if the grid tells it."""
    north, east = planes(grid) or (geographic(grid, "latitude"), geographic(grid, "longitude"))
    if north is None or east is None or {*north.dims, *east.dims} != set(dims):
        return None
    sizes = {dim: grid.sizes[dim] for dim in dims}
    if not is_angle(north):
        return np.dstack([angle.variable.set_dims(sizes).values for angle in (north, east)])
    return on_sphere(*(in_degrees(angle).set_dims(sizes).values for angle in (north, east)))


@dataclass(frozen=True)
class Sites:
    """`grid` has the input's own coordinates on `dims`, in its order, and `orientation` leads from
    there to the lattice. They are what `region` and `coarsen` left of the input. Points form one
    column; they have `positions` among those coordinates, and perhaps a `mesh`."""

    dims: tuple[str, str]
    grid: xr.Dataset
    orientation: Orientation
    region: Any = None
    coarsen: int = 1
    positions: Positions | None = None
    mesh: Mesh | None = None

    @property
    def points(self) -> Points | None:
        return self.positions and self.positions.points()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.orientation.rows), len(self.orientation.cols)

    def _by_position(self, axis: int, size: int, dim: str) -> Array:
        """The data must be as large as the grid, or as the input that was thinned to it."""
        order, count = (self.orientation.rows, self.orientation.cols)[axis], self.shape[axis]
        if size == count:
            return np.arange(size)
        if self.region is None and self.coarsen > 1 and -(-size // self.coarsen) == count:
            first = 0 if order[0] <= order[-1] else (size - 1) % self.coarsen
            return np.arange(first, size, self.coarsen)
        raise InputError(
            f"the data lacks the model's grid: it has {size} points along {dim}, and the model "
            f"{count}. They are matched by position, since not both have coordinates there"
        )

    def _along(self, axis: int, data: xr.DataArray, dim: str) -> Array:
        ours, theirs = axis_coordinate(self.grid, self.dims[axis]), axis_coordinate(data, dim)
        if ours is None or theirs is None:
            return self._by_position(axis, data.sizes[dim], dim)
        wanted, given = ours.values.astype(float), theirs.values.astype(float)
        period = 360 if axis == 1 and (is_angle(ours) or is_angle(theirs)) else None
        places = lookup.nearest(wanted, given, lookup.rounding_of(wanted, given), period)
        if (absent := places == lookup.ABSENT).any():
            raise InputError(
                "the data lacks the model's grid: "
                f"it has no {ours.name} of {wanted[absent][0]:.10g}"
            )
        values, counts = np.unique(given, return_counts=True)
        if len(twice := np.intersect1d(values[counts > 1], given[places])):
            raise InputError(f"the coordinate {theirs.name} repeats the value {twice[0]:g}")
        return places

    def _places(self, data: xr.DataArray, dims: tuple[str, str]) -> dict[str, Array]:
        """For the data's dimension that holds our rows, and then for the one with our columns."""

        if (ours := self.points) is not None:
            if (theirs := positions_of(data)) is None:
                return {dims[0]: self._by_position(0, data.sizes[dims[0]], dims[0])}
            return {
                dims[0]: lookup.places_of(ours, theirs.points(), "the data lacks the model's sites")
            }

        def by_axes() -> dict[str, Array]:
            return {dim: self._along(axis, data, dim) for axis, dim in enumerate(dims)}

        if not (planes(self.grid) or planes(data)):
            return by_axes()
        wanted, given = _points(self.grid, self.dims), _points(data, dims)
        if wanted is None or given is None or wanted.shape[2] != given.shape[2]:
            return by_axes()
        with suppress(ValueError):  # the axes may only count, so the positions have the last word
            if not lookup.misplaced(wanted, given[np.ix_(*(places := by_axes()).values())]).any():
                return places
        failures = []
        for names, points in ((dims, given), (dims[::-1], given.swapaxes(0, 1))):
            lines = lookup.lines_in(wanted, points)
            failures.append(lookup.misplaced(wanted, points[np.ix_(*lines)]))
            if not failures[-1].any():
                return dict(zip(names, lines, strict=True))
        row, col = np.argwhere(min(failures, key=np.count_nonzero))[0]
        site = self.grid.isel(dict(zip(self.dims, (row, col), strict=True)))
        place = ", ".join(
            f"{n} {site[n].item():.8g}"
            for n, coord in self.grid.coords.items()
            if coord.ndim and coord.dtype.kind == "f"
        )
        raise InputError(f"the data lacks the model's grid: it has no site at {place}")

    def found_in(self, data: xr.DataArray, dims: tuple[str, str]) -> xr.DataArray:
        """The data at these sites, in their order and under their names. Nothing is read."""
        if (dims[1] in data.dims) == (self.positions is not None):
            kinds = ("points", "a grid") if self.positions else ("a grid", "points")
            raise InputError("the model is of {}, but the data is of {}".format(*kinds))
        ours, theirs = projection_of(self.grid.coords), projection_of(data.coords)
        on_a_map = ours and theirs and geographic(self.grid, "latitude") is None
        if on_a_map and not same_projection(ours, theirs):
            raise InputError(
                f"the data lacks the model's grid: it is in the projection "
                f"{projection_name(theirs)}, and the model in {projection_name(ours)}"
            )
        places = self._places(data, dims)
        data = data.isel({dim: as_indexer(place) for dim, place in places.items()})
        names = dict(zip(places, self.dims, strict=False))
        known = {name: coord for name, coord in self.grid.coords.items() if coord.ndim}
        placed = {dim for coord in known.values() for dim in coord.dims}
        stale = [
            name
            for name, coord in data.coords.items()
            if placed & {names.get(str(dim)) for dim in coord.dims}
            or (name in (*known, *self.dims) and name not in names)
        ]
        data = data.drop_vars(stale).rename({old: new for old, new in names.items() if old != new})
        if ours and not theirs:
            known |= {
                n: coord for n, coord in self.grid.coords.items() if projection_of({n: coord})
            }
        return data.assign_coords({name: coord.variable for name, coord in known.items()})
