"""Choose the sites to fit: cut out the `region`, apply `coarsen`, and weigh the sites that remain.

`choose_sites` does all three. It only indexes the data, so none of its values are read.
"""

from typing import Any

import numpy as np
import xarray as xr

from ..._base import checks
from ..._base.exceptions import InputError
from ..._base.types import Array
from .axes import GridDims, axis_coordinate, geographic, orient, planes
from .coordinates import in_degrees, is_angle, is_radians
from .globe import area_weights, given_weights
from .points.positions import Positions, positions_of
from .request import Preparation

# Bounds typed as decimals should take in a float32 coordinate that prints the same.
_BOUND_TOLERANCE = 2e-5
# The user's weights ride on the data as a coordinate of this name, so they are cut along with it.
_WEIGHTS = "sfgdpc weights"


def choose_sites(
    data: xr.DataArray, axes: GridDims, preparation: Preparation
) -> tuple[xr.DataArray, xr.Variable | None]:
    """Return the data at the sites that are fitted, and their weights if there are any."""
    if preparation.weights is not None:
        data = data.assign_coords({_WEIGHTS: given_weights(data, axes, preparation.weights)})
    if preparation.region is not None:
        data = _select_region(data, axes, preparation.region)
    data = _coarsen(data, axes, preparation.coarsen)
    weights = data[_WEIGHTS].variable.astype(float) if _WEIGHTS in data.coords else None
    if checks.switch("area_weights", preparation.area_weights):
        weights = area_weights(data, axes) * (1 if weights is None else weights)
    return data.drop_vars(_WEIGHTS, errors="ignore"), weights


def as_indexer(indices: Array) -> slice | Array:
    """Return the indices as a slice if one will do, since files read those far faster."""
    steps = np.unique(np.diff(indices))
    if len(indices) == 0 or len(steps) > 1 or (steps <= 0).any():
        return indices
    step = int(steps[0]) if len(steps) else 1
    return slice(int(indices[0]), int(indices[-1]) + 1, step)


def _select_region(data: xr.DataArray, axes: GridDims, region: Any) -> xr.DataArray:
    """Return the data within `region`, which is (south, north, west, east).

    A curvilinear grid gives the smallest box of rows and columns around the region.
    """
    south, north, west, east = checks.finite_array(
        "region", region, (4,), "south, north, west, east"
    )
    positions = positions_of(data)
    y, x = _region_coordinates(data, axes, positions)
    within_y = _within(y, south, north, circular=False)
    within_x = _within(x, west, east, circular=is_angle(x))
    inside = within_y & within_x
    if not inside.any():
        spans = [f"{c.name} {float(c.min()):g} to {float(c.max()):g}" for c in (y, x)]
        units = "" if is_angle(x) else ". It has no latitudes, so give the region in those units"
        raise InputError(f"the region holds no site; the grid has {', '.join(spans)}{units}")
    if positions:
        return data.isel({axes.row: np.flatnonzero(inside.values)})
    indexers = {}
    for dim, other in ((axes.row, axes.col), (axes.col, axes.row)):
        chosen = np.flatnonzero(inside.any(other).values)
        if y.ndim == 2:
            chosen = np.arange(chosen[0], chosen[-1] + 1)
        indexers[dim] = as_indexer(chosen)
    return data.isel(indexers)


def _region_coordinates(
    data: xr.DataArray, axes: GridDims, positions: Positions | None
) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the (y, x) that a region bounds: latitudes and longitudes, if the data has them."""
    if positions:
        east, north, _ = Positions.of_points(positions.points(), axes.row)
        return north, east
    y, x = planes(data) or (geographic(data, "latitude"), geographic(data, "longitude"))
    if y is None or x is None:
        y = axis_coordinate(data, axes.row)
        x = axis_coordinate(data, axes.col)
    if y is None or x is None:
        raise InputError("a region needs coordinates along both dimensions of the grid")
    return y, x


def _within(coordinate: xr.DataArray, low: float, high: float, *, circular: bool) -> xr.Variable:
    """Return a mask of the values between two bounds. On a circle, that is east from `low`."""
    if is_angle(coordinate) and is_radians(coordinate):
        values = in_degrees(coordinate)
    else:
        values = coordinate.variable.astype(float).compute()
    if circular and high - low < 360:
        east_of_low = (values - low + _BOUND_TOLERANCE) % 360
        return east_of_low <= (high - low) % 360 + 2 * _BOUND_TOLERANCE
    lowest = min(low, high) - _BOUND_TOLERANCE
    highest = max(low, high) + _BOUND_TOLERANCE
    return (values >= lowest) & (values <= highest)


def _coarsen(data: xr.DataArray, axes: GridDims, step: Any) -> xr.DataArray:
    """Keep every `step`-th row and column, from the first of the ascending grid, as in the paper.

    Those that are kept stay in their stored order.
    """
    if axes.is_points:
        if step != 1:
            raise InputError("coarsen is for grids, and cannot be used with points")
        return data
    longest = max(data.sizes[axes.row], data.sizes[axes.col])
    step = checks.whole_number("coarsen", step, 1, max(1, longest - 1))
    orientation = orient(data, axes)
    orders = {axes.row: orientation.rows, axes.col: orientation.cols}
    return data.isel({dim: as_indexer(np.sort(order[::step])) for dim, order in orders.items()})
