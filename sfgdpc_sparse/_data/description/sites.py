"""The sites that were fitted, and how to find them in other data.

`Sites.found_in` cuts and reorders other data to the model's sites. Points are found by their
identifiers or positions, a curvilinear grid by its 2-D coordinates, and any other grid one axis at
a time. Where either side has no coordinates, the n-th is matched with the n-th.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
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
from ..input.points.matching import SiteList, find_sites, require_same_surface
from ..input.points.mesh import Mesh
from ..input.points.positions import Positions
from ..input.subset import as_indexer

_ROWS = 0
_COLUMNS = 1


@dataclass(frozen=True)
class Sites:
    """The grid or the points that were fitted: what `region` and `coarsen` left of the input.

    Attributes
    ----------
    dims
        The names of the rows and the columns. Points form a single column.
    grid
        The input's own coordinates on `dims`, in its stored order, and its scalar coordinates.
    orientation
        The way from that order to the ascending one in which the sites are fitted.
    region, coarsen
        The arguments of those names, which chose the sites.
    positions
        For points: the two coordinates in `grid` that place them.
    mesh
        For points: their mesh, if they have one.
    """

    dims: tuple[str, str]
    grid: xr.Dataset
    orientation: Orientation
    region: Any = None
    coarsen: int = 1
    positions: Positions | None = None
    mesh: Mesh | None = None

    @property
    def points(self) -> Points | None:
        return None if self.positions is None else self.positions.points()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.orientation.rows), len(self.orientation.cols)

    def found_in(self, data: xr.DataArray, dims: tuple[str, str]) -> xr.DataArray:
        """Return the data at these sites, in their order and under their names, or raise.

        `dims` are the data's rows and columns. None of its values are read.
        """
        self._require_same_kind(data, dims)
        indices = self._indices_in(data, dims)
        has_projection = bool(projection_of(data.coords))
        data = data.isel({dim: as_indexer(along) for dim, along in indices.items()})
        new_names = dict(zip(indices, self.dims, strict=False))  # points have only one
        return self._relabel(data, new_names, add_projection=not has_projection)

    def _require_same_kind(self, data: xr.DataArray, dims: tuple[str, str]) -> None:
        """Raise if one side is a grid and the other points, or if their projections differ."""
        data_is_grid = dims[_COLUMNS] in data.dims
        if self.positions is not None and data_is_grid:
            raise InputError("the model is of points, but the data is of a grid")
        if self.positions is None and not data_is_grid:
            raise InputError("the model is of a grid, but the data is of points")
        model_projection = projection_of(self.grid.coords)
        data_projection = projection_of(data.coords)
        # Latitudes place the sites whatever the projection is.
        on_a_map = (
            model_projection and data_projection and geographic(self.grid, "latitude") is None
        )
        if on_a_map and not same_projection(model_projection, data_projection):
            raise InputError(
                "the data lacks the model's grid: it is in the projection "
                f"{projection_name(data_projection)}, and the model in "
                f"{projection_name(model_projection)}"
            )

    def _indices_in(self, data: xr.DataArray, dims: tuple[str, str]) -> dict[str, Array]:
        """Return the indices of the model's sites along the data's dimensions.

        The first entry is for the dimension that holds the model's rows. The second, which points
        lack, is for its columns.
        """
        if self.positions is not None:
            return {dims[_ROWS]: self._indices_of_points(data, dims[_ROWS])}
        if planes(self.grid) or planes(data):
            wanted = _grid_in_space(self.grid, self.dims)
            given = _grid_in_space(data, dims)
            if wanted is not None and given is not None and wanted.shape[2] == given.shape[2]:
                return self._indices_of_curvilinear(data, dims, wanted, given)
        return self._indices_by_axes(data, dims)

    def _indices_of_points(self, data: xr.DataArray, dim: str) -> Array:
        complaint = "the data lacks the model's sites"
        wanted = replace(SiteList.of(self.grid, self.dims[_ROWS]), positions=self.positions)
        given = SiteList.of(data, dim)
        indices = find_sites(wanted, given, complaint)
        if indices is not None:
            return indices
        require_same_surface(wanted, given, complaint)
        return self._indices_by_position(_ROWS, data.sizes[dim], dim)

    def _indices_of_curvilinear(
        self, data: xr.DataArray, dims: tuple[str, str], wanted: Array, given: Array
    ) -> dict[str, Array]:
        """Match by the sites' positions in space: `wanted` are the model's, `given` the data's."""
        # The axes are quick to match, but may only count cells, so positions have the last word.
        with suppress(ValueError):
            indices = self._indices_by_axes(data, dims)
            rows, cols = indices.values()
            if not lookup.misplaced_on_grid(wanted, given[np.ix_(rows, cols)]).any():
                return indices
        failures = []
        # The data's rows may be the model's columns.
        for (row_dim, col_dim), grid in ((dims, given), (dims[::-1], given.swapaxes(0, 1))):
            rows, cols = lookup.closest_lines(wanted, grid)
            misplaced = lookup.misplaced_on_grid(wanted, grid[np.ix_(rows, cols)])
            if not misplaced.any():
                return {row_dim: rows, col_dim: cols}
            failures.append(misplaced)
        nearest_miss = min(failures, key=np.count_nonzero)
        row, col = np.argwhere(nearest_miss)[0]
        raise InputError(
            f"the data lacks the model's grid: it has no site at {self._site_as_text(row, col)}"
        )

    def _site_as_text(self, row: int, col: int) -> str:
        site = self.grid.isel({self.dims[_ROWS]: row, self.dims[_COLUMNS]: col})
        return ", ".join(
            f"{name} {site[name].item():.8g}"
            for name, coord in self.grid.coords.items()
            if coord.ndim and coord.dtype.kind == "f"
        )

    def _indices_by_axes(self, data: xr.DataArray, dims: tuple[str, str]) -> dict[str, Array]:
        return {dim: self._indices_along(axis, data, dim) for axis, dim in enumerate(dims)}

    def _indices_along(self, axis: int, data: xr.DataArray, dim: str) -> Array:
        """Return the indices of the model's rows, or of its columns, along the data's `dim`."""
        model_coord = axis_coordinate(self.grid, self.dims[axis])
        data_coord = axis_coordinate(data, dim)
        if model_coord is None or data_coord is None:
            return self._indices_by_position(axis, data.sizes[dim], dim)
        wanted = model_coord.values.astype(float)
        given = data_coord.values.astype(float)
        is_longitude = axis == _COLUMNS and (is_angle(model_coord) or is_angle(data_coord))
        indices = lookup.nearest_within_rounding(
            wanted, given, period=360 if is_longitude else None
        )
        absent = indices == lookup.ABSENT
        if absent.any():
            raise InputError(
                "the data lacks the model's grid: "
                f"it has no {model_coord.name} of {wanted[absent][0]:.10g}"
            )
        values, counts = np.unique(given, return_counts=True)
        ambiguous = np.intersect1d(values[counts > 1], given[indices])
        if len(ambiguous):
            raise InputError(f"the coordinate {data_coord.name} repeats the value {ambiguous[0]:g}")
        return indices

    def _indices_by_position(self, axis: int, size: int, dim: str) -> Array:
        """Return the indices of the model's rows or columns among `size`, without coordinates.

        The data must be as large as the fitted grid, or as the input that was coarsened to it.
        """
        n_fitted = self.shape[axis]
        if size == n_fitted:
            return np.arange(size)
        if self.region is None and self.coarsen > 1 and math.ceil(size / self.coarsen) == n_fitted:
            # Coarsening began at the lowest coordinate, which a descending axis stores last.
            order = self.orientation.rows if axis == _ROWS else self.orientation.cols
            first = 0 if order[0] <= order[-1] else (size - 1) % self.coarsen
            return np.arange(first, size, self.coarsen)
        raise InputError(
            f"the data lacks the model's grid: it has {size} points along {dim}, and the model "
            f"{n_fitted}. They are matched by position, since not both have coordinates there"
        )

    def _relabel(
        self, data: xr.DataArray, new_names: dict[str, str], *, add_projection: bool
    ) -> xr.DataArray:
        """Give data that is already at these sites the model's dimensions and coordinates.

        `new_names` maps the data's dimensions to the model's. The data keeps its own coordinates
        only along dimensions on which the model has none.
        """
        model_coords = {name: coord for name, coord in self.grid.coords.items() if coord.ndim}
        labelled_dims = {dim for coord in model_coords.values() for dim in coord.dims}
        dropped = []
        for name, coord in data.coords.items():
            superseded = any(new_names.get(str(dim)) in labelled_dims for dim in coord.dims)
            name_is_taken = (name in model_coords or name in self.dims) and name not in new_names
            if superseded or name_is_taken:
                dropped.append(name)
        renames = {old: new for old, new in new_names.items() if old != new}
        data = data.drop_vars(dropped).rename(renames)
        if add_projection and projection_of(self.grid.coords):
            for name, coord in self.grid.coords.items():
                if projection_of({name: coord}):
                    model_coords[name] = coord
        return data.assign_coords({name: coord.variable for name, coord in model_coords.items()})


def _grid_in_space(grid: xr.Dataset | xr.DataArray, dims: tuple[str, str]) -> Array | None:
    """Return each site's position as (rows, columns, axes), or None if the grid does not give it.

    There are three axes for the unit sphere, and two for a map.
    """
    north, east = planes(grid) or (geographic(grid, "latitude"), geographic(grid, "longitude"))
    if north is None or east is None or {*north.dims, *east.dims} != set(dims):
        return None
    sizes = {dim: grid.sizes[dim] for dim in dims}
    if not is_angle(north):
        return np.dstack([coord.variable.set_dims(sizes).values for coord in (north, east)])
    latitudes = in_degrees(north).set_dims(sizes).values
    longitudes = in_degrees(east).set_dims(sizes).values
    return on_sphere(latitudes, longitudes)
