"""Choose the sites to fit: a region, thinned, with its weights."""

from typing import Any

import numpy as np
import xarray as xr

from ..._base import checks
from ..._base.exceptions import InputError
from ..._base.types import Array
from .axes import GridDims, axis_coordinate, geographic, orient, planes
from .coordinates import in_degrees, is_angle, is_radians
from .globe import area_weights, given_weights
from .mesh import MESH_KEY
from .positions import as_coordinates, positions_of
from .request import Preparation

# Bounds typed as decimals should take in a float32 coordinate that prints the same.
_SLACK = 2e-5


def as_indexer(indices: Array) -> slice | Array:
    """A slice if one will do: files read those far faster than lists."""
    steps = np.unique(np.diff(indices))
    if len(indices) == 0 or len(steps) > 1 or (steps <= 0).any():
        return indices
    return slice(int(indices[0]), int(indices[-1]) + 1, int(steps[0]) if len(steps) else 1)


def _within(coordinate: xr.DataArray, low: float, high: float, circular: bool) -> xr.Variable:
    values = (
        in_degrees(coordinate)
        if is_angle(coordinate) and is_radians(coordinate)
        else coordinate.variable.astype(float).compute()
    )
    if circular and high - low < 360:
        return (values - low + _SLACK) % 360 <= (high - low) % 360 + 2 * _SLACK
    return (values >= min(low, high) - _SLACK) & (values <= max(low, high) + _SLACK)


def select_region(data: xr.DataArray, axes: GridDims, region: Any) -> xr.DataArray:
    """`region` is (south, north, west, east). A curvilinear grid gives the box around it."""
    south, north, west, east = checks.finite_array(
        "region", region, (4,), "south, north, west, east"
    )
    latitude, longitude = planes(data) or (
        geographic(data, "latitude"),
        geographic(data, "longitude"),
    )
    if positions := positions_of(data):
        longitude, latitude = (
            xr.DataArray(v, name=n) for n, v in as_coordinates(positions.points(), axes.row).items()
        )
    if latitude is None or longitude is None:
        latitude, longitude = axis_coordinate(data, axes.row), axis_coordinate(data, axes.col)
    if latitude is None or longitude is None:
        raise InputError("a region needs coordinates along both dimensions of the grid")
    inside = _within(latitude, south, north, False) & _within(
        longitude, west, east, is_angle(longitude)
    )
    if not inside.any():
        spans = (
            f"{c.name} {float(c.min()):g} to {float(c.max()):g}" for c in (latitude, longitude)
        )
        raise InputError(f"the region holds no site; the grid has {', '.join(spans)}")
    if positions:
        data, mesh = (
            data.isel({axes.row: (chosen := np.flatnonzero(inside.values))}),
            data.encoding.get(MESH_KEY),
        )
        data.encoding[MESH_KEY] = mesh and mesh.part(chosen)
        return data
    indexers = {}
    for dim, other in ((axes.row, axes.col), (axes.col, axes.row)):
        chosen = np.flatnonzero(inside.any(other).values)
        indexers[dim] = as_indexer(
            np.arange(chosen[0], chosen[-1] + 1) if latitude.ndim == 2 else chosen
        )
    return data.isel(indexers)


def thin(data: xr.DataArray, axes: GridDims, step: Any) -> xr.DataArray:
    """Every `step`-th row and column, from the first of the ascending grid, as in the paper."""
    if len(axes.grid) == 1:
        if step != 1:
            raise InputError("coarsen is for grids, and cannot be used with points")
        return data
    longest = max(data.sizes[axes.row], data.sizes[axes.col])
    step = checks.whole_number("coarsen", step, 1, max(1, longest - 1))
    orientation = orient(data, axes)
    orders = {axes.row: orientation.rows, axes.col: orientation.cols}
    return data.isel({dim: as_indexer(np.sort(order[::step])) for dim, order in orders.items()})


def choose_sites(
    data: xr.DataArray, axes: GridDims, preparation: Preparation
) -> tuple[xr.DataArray, xr.Variable | None]:
    """The data on the part of the grid that is fitted, and the weights there."""
    carrier = "sfgdpc weights"  # as a coordinate, they are cut along with the data
    if preparation.weights is not None:
        data = data.assign_coords({carrier: given_weights(data, axes, preparation.weights)})
    if preparation.region is not None:
        data = select_region(data, axes, preparation.region)
    data = thin(data, axes, preparation.coarsen)
    weights = data[carrier].variable.astype(float) if carrier in data.coords else None
    if checks.switch("area_weights", preparation.area_weights):
        weights = area_weights(data, axes) * (1 if weights is None else weights)
    return data.drop_vars(carrier, errors="ignore"), weights
