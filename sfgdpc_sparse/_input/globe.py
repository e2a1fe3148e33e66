"""What a fit on the sphere needs of the coordinates: site weights, and a closed circle."""

from typing import Any

import numpy as np
import xarray as xr

from .._conventions import checks
from .axes import Axes, axis_coordinate, geographic
from .coordinates import is_angle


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


def area_weights(data: xr.DataArray, axes: Axes) -> xr.Variable:
    """cos(latitude); the rotated latitude, on a rotated grid.

    A row at a pole would weigh nothing, yet stands for the cap half a step wide, so it gets that
    cap's area on the same scale.
    """
    latitude = axis_coordinate(data, axes.row)
    if latitude is None or not is_angle(latitude):
        latitude = geographic(data, "latitude")
    if latitude is None or not (abs(latitude) <= 90.0001).all():
        raise ValueError("area weights need a latitude coordinate in degrees, from −90 to 90")
    degrees = latitude.variable.compute().astype(float)
    from_pole = np.deg2rad(90 - np.abs(degrees.values))
    at_pole = from_pole < 1e-6
    step = from_pole[~at_pole].min(initial=np.pi / 2)
    weights = np.where(at_pole, np.tan(step / 4) / 2, np.cos(np.deg2rad(degrees.values)))
    sizes = {dim: data.sizes[dim] for dim in (axes.row, axes.col)}
    return xr.Variable(degrees.dims, weights).set_dims(sizes)


def require_full_circle(data: xr.DataArray, axes: Axes) -> None:
    longitude = axis_coordinate(data, axes.col)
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
