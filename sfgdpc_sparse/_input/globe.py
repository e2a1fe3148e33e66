"""What a fit on the sphere needs of the coordinates: site weights, and a closed circle."""

from typing import Any

import numpy as np
import xarray as xr

from .._conventions import checks
from .._runtime.extras import import_extra
from .axes import Axes, ascending_order, axis_coordinate, geographic
from .coordinates import geographic_role, is_angle


def given_weights(data: xr.DataArray, axes: Axes, weights: Any) -> xr.Variable:
    """Labelled weights are matched by their coordinates; others must be in the stored order."""
    sizes = {dim: data.sizes[dim] for dim in (axes.row, axes.col)}
    if not isinstance(weights, xr.DataArray):
        values = checks.real_array("weights", weights)
        if values.shape not in (tuple(sizes.values()), (sizes[axes.row], 1)):
            raise ValueError(f"weights must have the grid's shape {sizes}, not {values.shape}")
        return xr.Variable(list(sizes), np.broadcast_to(values, tuple(sizes.values())))
    try:
        weights = weights.squeeze([dim for dim in weights.dims if dim not in sizes])
        labels = {dim: data[dim].values for dim in weights.indexes if dim in data.indexes}
        matched = weights.sel(labels).variable.compute().set_dims(sizes)
    except (KeyError, ValueError) as error:
        raise ValueError(f"weights must lie on the data's grid {sizes}: {error}") from error
    if dict(matched.sizes) != sizes:
        raise ValueError(f"weights must lie on the data's grid {sizes}, not {dict(matched.sizes)}")
    return matched


def _cell_areas(latitude: xr.DataArray, longitude: xr.DataArray) -> xr.Variable:
    """From the sides of each cell on the unit sphere, so poles and seams need no care."""
    north = np.deg2rad(latitude.values.astype(float))
    east = np.deg2rad(longitude.transpose(*latitude.dims).values.astype(float))
    if min(north.shape) < 2:
        raise ValueError("area weights on this grid need at least two rows and two columns")
    points = np.stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], 2
    )
    sides = np.gradient(points, axis=(0, 1), edge_order=2 if min(north.shape) > 2 else 1)
    return xr.Variable(latitude.dims, np.linalg.norm(np.cross(*sides), axis=2))


def _projected_positions(
    data: xr.DataArray, axes: Axes
) -> tuple[xr.DataArray, xr.DataArray] | None:
    mappings = [c for c in data.coords.values() if {"crs_wkt", "grid_mapping_name"} & set(c.attrs)]
    y, x = axis_coordinate(data, axes.row), axis_coordinate(data, axes.col)
    if not mappings or y is None or x is None:
        return None
    pyproj = import_extra("pyproj", "geotiff", "area weights from a map projection")
    try:
        crs = pyproj.CRS.from_cf(mappings[0].attrs)
    except (pyproj.exceptions.CRSError, KeyError):
        return None
    metres = [own.values * (1000 if own.attrs.get("units") == "km" else 1) for own in (x, y)]
    east, north = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform(
        *np.meshgrid(*metres)
    )
    return xr.DataArray(north, dims=(axes.row, axes.col)), xr.DataArray(
        east, dims=(axes.row, axes.col)
    )


def _relative_steps(coordinate: xr.DataArray | None) -> xr.Variable | float:
    """The widths of uneven cells along one axis, in degrees; 1 if they are even."""
    if coordinate is None or coordinate.size < 3:
        return 1.0
    order = ascending_order(coordinate, wraps=geographic_role(coordinate) != "latitude")
    widths = np.empty(coordinate.size)
    widths[order] = np.gradient(np.unwrap(coordinate.values[order].astype(float), period=360))
    return 1.0 if np.ptp(widths) < 0.02 * widths.mean() else xr.Variable(coordinate.dims, widths)


def area_weights(data: xr.DataArray, axes: Axes) -> xr.Variable:
    """The cells' relative areas. On a grid of latitudes, rotated or not, that is their cosine.

    A row at a pole would weigh nothing, yet stands for the cap half a step wide, so it gets that
    cap's area on the same scale.
    """
    latitude = axis_coordinate(data, axes.row)
    if latitude is None or not is_angle(latitude):
        north, east = geographic(data, "latitude"), geographic(data, "longitude")
        if north is not None and east is not None and north.ndim == east.ndim == 2:
            return _cell_areas(north, east)
        if planes := _projected_positions(data, axes):
            return _cell_areas(*planes)
        latitude = None
    if latitude is None or not (abs(latitude) <= 90.0001).all():
        raise ValueError(
            "area weights need latitudes in degrees from −90 to 90, or a map projection; "
            "otherwise give the cells' areas as weights (--weights)"
        )
    degrees = latitude.variable.compute().astype(float)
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
    values = np.sort(longitude.values.astype(float))
    gaps = np.diff(values, append=values[0] + 360)
    if gaps[-1] < 1e-4:
        raise ValueError(
            f"periodic needs each meridian once, but {longitude.name} runs from {values[0]:g} to "
            f"{values[-1]:g}; drop the repeated column"
        )
    if gaps.max() > 1.5 * np.sort(gaps)[-2]:
        raise ValueError(
            f"periodic needs the whole circle, but {longitude.name} has a gap of {gaps.max():g}°"
        )
