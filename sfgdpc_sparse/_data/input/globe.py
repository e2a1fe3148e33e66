"""What a fit on the sphere needs of the coordinates: site weights, and a closed circle."""

from typing import Any

import numpy as np
import xarray as xr

from ..._base import checks
from ..._base.exceptions import InputError
from ..._base.installed import import_extra
from ..._base.types import Array
from ..._engine.sites.points import on_sphere
from .axes import GridDims, ascending_order, axis_coordinate, geographic, planes
from .coordinates import geographic_role, in_degrees, is_angle, projection_of
from .lookup import places_of
from .mesh import MESH_KEY
from .mesh_sources import unwrapped
from .missing import numbers_in
from .positions import positions_of

_METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1e3, "kilometer": 1e3, "kilometre": 1e3}
_METRES |= {"ft": 0.3048, "feet": 0.3048, "foot": 0.3048}
_METRES |= dict.fromkeys(("us_survey_foot", "us survey foot", "us_survey_feet"), 1200 / 3937)
_RADIANS = {"rad": 1.0, "radian": 1.0, "microradian": 1e-6, "urad": 1e-6}


def given_weights(data: xr.DataArray, axes: GridDims, weights: Any) -> xr.Variable:
    """Labelled weights are matched by their coordinates; others must be in the stored order."""
    sizes, weights = {dim: data.sizes[dim] for dim in axes.grid}, unwrapped(weights)[0]
    if (
        isinstance(weights, xr.DataArray)
        and (ours := positions_of(data))
        and (theirs := positions_of(weights))
    ):
        places = places_of(ours.points(), theirs.points(), "weights lacks the data's sites")
        weights = weights.isel({theirs.dim: places}).values
    if not isinstance(weights, xr.DataArray):
        values = checks.real_array("weights", weights)
        values = values.squeeze() if len(sizes) == 1 else values
        if values.shape not in (tuple(sizes.values()), (sizes[axes.row], 1)):
            raise InputError(f"weights must have the grid's shape {sizes}, not {values.shape}")
        return xr.Variable(list(sizes), np.broadcast_to(values, tuple(sizes.values())))
    if len(sizes) == 1 and weights.ndim == 1:  # a model's grid file has its own name for the sites
        weights = (
            weights.rename({weights.dims[0]: axes.row}) if axes.row not in weights.dims else weights
        )
    try:
        weights = weights.squeeze([dim for dim in weights.dims if dim not in sizes])
        labels = {dim: data[dim].values for dim in weights.indexes if dim in data.indexes}
        matched = weights.sel(labels).variable.compute().set_dims(sizes)
    except (KeyError, ValueError) as error:
        raise InputError(f"weights must lie on the data's grid {sizes}: {error}") from error
    if dict(matched.sizes) != sizes:
        raise InputError(f"weights must lie on the data's grid {sizes}, not {dict(matched.sizes)}")
    return matched


def _cell_areas(points: Array) -> Array:
    """From the sides of each cell in space, so poles and seams need no care."""
    if min(points.shape[:2]) < 2:
        raise InputError("area weights on this grid need at least two rows and two columns")
    sides = np.gradient(points, axis=(0, 1), edge_order=2 if min(points.shape[:2]) > 2 else 1)
    return np.linalg.norm(np.cross(*sides), axis=2)


def _metres_in_a_unit(coordinate: xr.DataArray, crs: Any) -> float:
    """Without units, a coordinate is in the projection's own."""
    units = str(coordinate.attrs.get("units", "")).strip().lower()
    height = crs.to_cf().get("perspective_point_height")  # a scan angle times this is a length
    if not units:
        return (
            height
            if height and np.abs(coordinate).max() < 1
            else crs.axis_info[0].unit_conversion_factor
        )
    count, _, name = units.rpartition(" ") if units[0].isdigit() else ("1", "", units)
    known = _METRES | {key: share * height for key, share in _RADIANS.items() if height}
    if (factor := known.get(name.removesuffix("s"))) is None or not numbers_in(count):
        raise InputError(
            f"area weights need {coordinate.name} as a length on the map, and its units are "
            f"{units!r}; give the cells' areas as weights instead (--weights FILE)"
        )
    return numbers_in(count)[0] * factor


def _projected_points(data: xr.DataArray, axes: GridDims) -> Array | None:
    """On the unit sphere; or in the plane, for a local system."""
    y, x = planes(data) or (axis_coordinate(data, axes.row), axis_coordinate(data, axes.col))
    if not (projection := projection_of(data.coords)) or y is None or x is None:
        return None
    pyproj = import_extra("pyproj", "geotiff", "area weights from a map projection")
    try:
        crs = pyproj.CRS.from_cf(projection)
    except (pyproj.exceptions.CRSError, KeyError):
        return None
    sizes = {dim: data.sizes[dim] for dim in (axes.row, axes.col)}
    factors = [
        1.0
        if crs.is_geographic
        else _metres_in_a_unit(axis, crs) / crs.axis_info[0].unit_conversion_factor
        for axis in (x, y)
    ]
    east, north = (
        (in_degrees(axis) if crs.is_geographic else axis.variable * factor)
        .set_dims(sizes)
        .values.astype(float)
        for axis, factor in zip((x, y), factors, strict=True)
    )
    if crs.geodetic_crs is None:
        return np.dstack([east, north, np.zeros_like(east)])
    east, north = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform(
        east, north
    )
    with np.errstate(invalid="ignore"):  # beyond the Earth's edge
        return on_sphere(north, east)


def _relative_steps(coordinate: xr.DataArray | None) -> xr.Variable | float:
    """The widths of uneven cells along one axis, in degrees; 1 if they are even."""
    if coordinate is None or coordinate.size < 3:
        return 1.0
    order = ascending_order(coordinate, wraps=geographic_role(coordinate) != "latitude")
    widths = np.empty(coordinate.size)
    widths[order] = np.gradient(np.unwrap(in_degrees(coordinate).values[order], period=360))
    return 1.0 if np.ptp(widths) < 0.02 * widths.mean() else xr.Variable(coordinate.dims, widths)


def area_weights(data: xr.DataArray, axes: GridDims) -> xr.Variable:
    """The cells' relative areas. On a grid of latitudes, rotated or not, that is their cosine.

    A row at a pole would weigh nothing, yet stands for the cap half a step wide, so it gets that
    cap's area on the same scale.
    """
    if len(axes.grid) == 1:
        if (areas := (mesh := data.encoding.get(MESH_KEY)) and mesh.areas()) is None:
            raise InputError(
                "area weights on points need a mesh's cells; "
                "give their areas as weights (--weights FILE)"
            )
        return xr.Variable(axes.row, areas)
    latitude = axis_coordinate(data, axes.row)
    if latitude is None or not is_angle(latitude):
        north, east = geographic(data, "latitude"), geographic(data, "longitude")
        if north is not None and east is not None and north.ndim == east.ndim == 2:
            angles = in_degrees(north), in_degrees(east).transpose(*north.dims)
            return xr.Variable(
                north.dims, _cell_areas(on_sphere(*(angle.values for angle in angles)))
            )
        if (points := _projected_points(data, axes)) is not None:
            return xr.Variable((axes.row, axes.col), _cell_areas(points))
        latitude = None
    if latitude is None or not (abs(degrees := in_degrees(latitude)) <= 90.0001).all():
        raise InputError(
            "area weights need latitudes in degrees from −90 to 90, or a map projection; "
            "otherwise give the cells' areas as weights (--weights FILE)"
        )
    from_pole = np.deg2rad(90 - np.abs(degrees.values))
    at_pole = from_pole < 1e-6
    step = from_pole[~at_pole].min(initial=np.pi / 2)
    weights = np.where(at_pole, np.tan(step / 4) / 2, np.cos(np.deg2rad(degrees.values)))
    sizes = {dim: data.sizes[dim] for dim in (axes.row, axes.col)}
    widths = _relative_steps(latitude) * _relative_steps(axis_coordinate(data, axes.col))
    return (xr.Variable(degrees.dims, weights) * widths).set_dims(sizes)


def require_full_circle(data: xr.DataArray, dim: str) -> None:
    longitude = axis_coordinate(data, dim)
    if longitude is None or not is_angle(longitude) or longitude.size < 2:
        return
    values = np.sort(in_degrees(longitude).values)
    gaps = np.diff(values, append=values[0] + 360)
    if gaps[-1] < 1e-4:
        raise InputError(
            f"periodic needs each meridian once, but {longitude.name} runs from {values[0]:g} to "
            f"{values[-1]:g}; drop the repeated column"
        )
    if gaps.max() > 1.5 * np.sort(gaps)[-2]:
        raise InputError(
            f"periodic needs the whole circle, but {longitude.name} has a gap of {gaps.max():g}°"
        )
