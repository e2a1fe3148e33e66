"""Weigh the sites, by the user's numbers or by their cells' areas; and check a periodic grid.

`given_weights` lays the user's weights on the data's sites. `area_weights` works areas out from
latitudes, a map projection or a mesh. `require_full_circle` checks that the columns go round the
globe, as `periodic=True` assumes.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from ..._base import checks
from ..._base.exceptions import InputError
from ..._base.installed import import_extra
from ..._base.types import Array
from ..._engine.sites.points import on_sphere
from .axes import (
    GAP_RATIO,
    GridDims,
    ascending_order,
    axis_coordinate,
    blank_positions,
    geographic,
    planes,
)
from .coordinates import METRES_IN_UNIT, geographic_role, in_degrees, is_angle, projection_of
from .lookup import ROUNDING
from .missing import numbers_in
from .points.matching import SiteList, find_sites, require_same_surface, warn_if_sorted
from .points.mesh import mesh_of
from .wrappers import unwrapped

_RADIANS_IN_UNIT = {"rad": 1.0, "radian": 1.0, "microradian": 1e-6, "urad": 1e-6}

# These three allow for coordinates that were rounded.
_HIGHEST_LATITUDE = 90.0001  # in degrees
_AT_POLE = 1e-6  # in radians from it
_SAME_MERIDIAN = 1e-4  # in degrees apart


def given_weights(data: xr.DataArray, axes: GridDims, weights: Any) -> xr.Variable:
    """Return the user's weights on the data's sites, in the data's order.

    Labelled weights are matched by their coordinates. Others must be in the stored order.
    """
    sizes = {dim: data.sizes[dim] for dim in axes.grid}
    weights, _ = unwrapped(weights)
    is_by_label = isinstance(weights, pd.Series) and not isinstance(weights.index, pd.RangeIndex)
    if axes.is_points and is_by_label and SiteList.of(data, axes.row).identifiers:
        weights = weights.rename_axis(axes.row).to_xarray()
    if not isinstance(weights, xr.DataArray):
        warn_if_sorted(SiteList.of(data, axes.row), "weights")
        return _weights_by_position(weights, axes, sizes)
    if axes.is_points:
        return _weights_of_points(weights.squeeze(), data, axes)
    return _weights_by_label(weights, data, sizes)


def _weights_of_points(weights: xr.DataArray, data: xr.DataArray, axes: GridDims) -> xr.Variable:
    """Select the weights at the data's points. A model's grid file has its own name for them."""
    if weights.ndim == 1:
        complaint = "weights lacks the data's sites"
        wanted = SiteList.of(data, axes.row)
        given = SiteList.of(weights, str(weights.dims[0]))
        indices = find_sites(wanted, given, complaint)
        if indices is None:
            require_same_surface(wanted, given, complaint)
        else:
            weights = weights[indices]
    values = weights.values if weights.ndim else np.full(data.sizes[axes.row], weights.values)
    return _weights_by_position(values, axes, {axes.row: data.sizes[axes.row]})


def _weights_by_position(weights: Any, axes: GridDims, sizes: dict[str, int]) -> xr.Variable:
    """Return weights from a plain array: one for each site, or a column of one for each row."""
    values = checks.real_array("weights", weights)
    if axes.is_points:
        values = values.squeeze()
    shape = tuple(sizes.values())
    if values.shape not in (shape, (sizes[axes.row], 1)):
        message = f"weights must have the grid's shape {sizes}, not {values.shape}"
        if values.shape == (sizes[axes.row], 2):
            message += ". If their file has decimal commas, write points in their place"
        raise InputError(message)
    return xr.Variable(list(sizes), np.broadcast_to(values, shape))


def _weights_by_label(
    weights: xr.DataArray, data: xr.DataArray, sizes: dict[str, int]
) -> xr.Variable:
    """Select the weights at the data's coordinates, and repeat them along any that they lack."""
    try:
        weights = weights.squeeze([dim for dim in weights.dims if dim not in sizes])
        labels = {dim: data[dim].values for dim in weights.indexes if dim in data.indexes}
        matched = weights.sel(labels).variable.compute().set_dims(sizes)
    except (KeyError, ValueError) as error:
        raise InputError(f"weights must lie on the data's grid {sizes}: {error}") from error
    if dict(matched.sizes) != sizes:
        raise InputError(f"weights must lie on the data's grid {sizes}, not {dict(matched.sizes)}")
    return matched


def area_weights(data: xr.DataArray, axes: GridDims) -> xr.Variable:
    """Return the area of each site's cell, up to a common factor.

    The areas come from the first of these that the data has: a mesh; rows of latitude, rotated or
    not; 2-D latitudes and longitudes; a map projection.
    """
    if axes.is_points:
        return _mesh_areas(data, axes)
    latitude = axis_coordinate(data, axes.row)
    if latitude is not None and is_angle(latitude):
        areas = _latitude_areas(data, axes, latitude)
    else:
        areas = _curvilinear_areas(data, axes)
    if areas is None:
        raise InputError(
            "area weights need latitudes in degrees from −90 to 90, or a map projection; "
            "otherwise give the cells' areas as weights (--weights FILE)"
        )
    return areas


def _mesh_areas(data: xr.DataArray, axes: GridDims) -> xr.Variable:
    mesh = mesh_of(data)
    areas = None if mesh is None else mesh.areas()
    if areas is None:
        raise InputError(
            "area weights on points need a mesh's cells; "
            "give their areas as weights (--weights FILE)"
        )
    return xr.Variable(axes.row, areas)


def _latitude_areas(
    data: xr.DataArray, axes: GridDims, latitude: xr.DataArray
) -> xr.Variable | None:
    """Return cos φ · Δφ · Δλ for rows at the latitudes φ, or None if one lies beyond a pole.

    A row at a pole would weigh nothing, yet stands for the cap half a step h wide. A band has the
    area 4π sin(h/2) cos φ and the cap 2π(1 − cos(h/2)), so tan(h/4) / 2 takes the place of cos φ.
    """
    degrees = in_degrees(latitude)
    if not (abs(degrees) <= _HIGHEST_LATITUDE).all():
        return None
    from_pole = np.deg2rad(90 - np.abs(degrees.values))
    at_pole = from_pole < _AT_POLE
    step = from_pole[~at_pole].min(initial=np.pi / 2)
    row_weights = np.where(at_pole, np.tan(step / 4) / 2, np.cos(np.deg2rad(degrees.values)))
    widths = _relative_widths(latitude) * _relative_widths(axis_coordinate(data, axes.col))
    sizes = {dim: data.sizes[dim] for dim in axes.grid}
    return (xr.Variable(degrees.dims, row_weights) * widths).set_dims(sizes)


def _relative_widths(coordinate: xr.DataArray | None) -> xr.Variable | float:
    """Return the widths of the cells along one axis, in degrees; or just 1 if they are even."""
    if coordinate is None or coordinate.size < 3:
        return 1.0
    order = ascending_order(coordinate, wraps=geographic_role(coordinate) != "latitude")
    ascending = np.unwrap(in_degrees(coordinate).values[order], period=360)
    widths = np.empty(coordinate.size)
    widths[order] = np.gradient(ascending)
    if np.ptp(widths) < ROUNDING * widths.mean():
        return 1.0
    return xr.Variable(coordinate.dims, widths)


def _curvilinear_areas(data: xr.DataArray, axes: GridDims) -> xr.Variable | None:
    """Return areas from 2-D latitudes and longitudes, or from a projection; None without either."""
    north = geographic(data, "latitude")
    east = geographic(data, "longitude")
    if north is not None and east is not None and north.ndim == east.ndim == 2:
        latitudes = in_degrees(north).values
        longitudes = in_degrees(east).transpose(*north.dims).values
        points = on_sphere(latitudes, longitudes)
        points[blank_positions(latitudes, longitudes)] = np.nan
        return xr.Variable(north.dims, _cell_areas(points))
    unprojected = _unprojected_points(data, axes)
    return None if unprojected is None else xr.Variable(axes.grid, _cell_areas(unprojected))


def _cell_areas(points: Array) -> Array:
    """Return ‖∂p/∂row × ∂p/∂column‖ for the positions p in space, which are (rows, columns, 3).

    Differences in space, unlike those of angles, need no care at the poles or the date line.
    """
    shorter_side = min(points.shape[:2])
    if shorter_side < 2:
        raise InputError("area weights on this grid need at least two rows and two columns")
    row_side, col_side = np.gradient(points, axis=(0, 1), edge_order=2 if shorter_side > 2 else 1)
    areas = np.linalg.norm(np.cross(row_side, col_side), axis=2)
    has_position = np.isfinite(points).all(axis=2)
    is_unknown = ~np.isfinite(areas) | ~has_position
    if is_unknown.any() and not is_unknown.all():
        # Beside a site without a position there is no difference to take, so borrow an area.
        nearest = ndimage.distance_transform_edt(
            is_unknown, return_distances=False, return_indices=True
        )
        areas = areas[tuple(np.asarray(nearest))]
    return np.where(has_position, areas, np.nan)


def _unprojected_points(data: xr.DataArray, axes: GridDims) -> Array | None:
    """Return the sites of a projected grid on the unit sphere, as (rows, columns, 3).

    Those of a local coordinate system stay in their plane. None means no usable projection.
    """
    y, x = planes(data) or (axis_coordinate(data, axes.row), axis_coordinate(data, axes.col))
    projection = projection_of(data.coords)
    if not projection or y is None or x is None:
        return None
    pyproj = import_extra("pyproj", "geotiff", "area weights from a map projection")
    try:
        crs = pyproj.CRS.from_cf(projection)
    except (pyproj.exceptions.CRSError, KeyError):
        return None
    sizes = {dim: data.sizes[dim] for dim in axes.grid}
    east = in_units_of(crs, x).set_dims(sizes).values.astype(float)
    north = in_units_of(crs, y).set_dims(sizes).values.astype(float)
    if crs.geodetic_crs is None:
        return np.dstack([east, north, np.zeros_like(east)])
    to_globe = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
    east, north = to_globe.transform(east, north)
    with np.errstate(invalid="ignore"):  # a satellite's view reaches beyond the Earth's edge
        return on_sphere(north, east)


def in_units_of(crs: Any, coordinate: xr.DataArray) -> xr.Variable:
    """Return a coordinate in the units that the pyproj coordinate system `crs` expects."""
    if crs.is_geographic:
        return in_degrees(coordinate)
    factor = _metres_in_a_unit(coordinate, crs) / crs.axis_info[0].unit_conversion_factor
    return coordinate.variable * factor


def _metres_in_a_unit(coordinate: xr.DataArray, crs: Any) -> float:
    """Return the metres on the map for which one unit of a coordinate stands.

    A geostationary satellite's scan angle, in radians, times its height is such a length. Without
    units, a coordinate is such an angle if it is small enough, and else in the projection's units.
    """
    units = str(coordinate.attrs.get("units", "")).strip().lower()
    height = crs.to_cf().get("perspective_point_height")
    if not units:
        if height and np.abs(coordinate).max() < 1:
            return height
        return crs.axis_info[0].unit_conversion_factor
    metres_in = dict(METRES_IN_UNIT)
    if height:
        metres_in |= {unit: radians * height for unit, radians in _RADIANS_IN_UNIT.items()}
    multiple = "1"
    unit = units
    if units[0].isdigit():  # as in "100 km"
        multiple, _, unit = units.rpartition(" ")
    metres = metres_in.get(unit.removesuffix("s"))
    if metres is None or not numbers_in(multiple):
        raise InputError(
            f"area weights need {coordinate.name} as a length on the map, and its units are "
            f"{units!r}; give the cells' areas as weights instead (--weights FILE)"
        )
    return numbers_in(multiple)[0] * metres


def require_full_circle(data: xr.DataArray, dim: str) -> None:
    """Raise if the longitudes along `dim` repeat a meridian or leave a gap in the circle.

    Columns that have no longitudes pass, since nothing can be told of them.
    """
    longitude = axis_coordinate(data, dim)
    if longitude is None or not is_angle(longitude) or longitude.size < 2:
        return
    values = np.sort(in_degrees(longitude).values)
    steps = np.diff(values, append=values[0] + 360)
    if steps[-1] < _SAME_MERIDIAN:
        raise InputError(
            f"periodic needs each meridian once, but {longitude.name} runs from {values[0]:g} to "
            f"{values[-1]:g}; drop the repeated column"
        )
    second_widest = np.sort(steps)[-2]
    if steps.max() > GAP_RATIO * second_widest:
        raise InputError(
            f"periodic needs the whole circle, but {longitude.name} has a gap of {steps.max():g}°"
        )
