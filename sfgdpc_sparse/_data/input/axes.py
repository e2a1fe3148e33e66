"""Find which dimensions are the grid and the curve, and which way the grid runs.

`find_axes` names the dimensions, or raises an error that says what to change. `orient` then gives
the order in which rows and columns are fitted, since the paper's rule for edges depends on it.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError
from ..._base.longitudes import widest_gap
from ..._base.types import Array
from ..._engine.sites.lattice import Orientation
from ..._engine.sites.points import fitted_order
from .coordinates import (
    declared_axis,
    geographic_role,
    horizontal_axis,
    is_angle,
    is_radians,
    is_time,
    named_axis,
    not_horizontal,
)
from .points.positions import COLUMN, positions_of

# A step this many times the usual one is a gap: it lies halfway between one step and two.
GAP_RATIO = 1.5

_NO_POSITIONS = (
    "A mesh or a table of stations needs the positions of its sites: as coordinates, or from a "
    "second file with grid= (--grid FILE)"
)


@dataclass(frozen=True)
class GridDims:
    """The names of the data's dimensions, by their part in the fit.

    Attributes
    ----------
    row, col
        The grid's. Points lie along `row`, and their `col` is `COLUMN`, which the data lacks.
    curve
        The one along which each site's samples lie.
    spare
        Those of length one, which mean nothing to the fit.
    """

    row: str
    col: str
    curve: str
    spare: tuple[str, ...]

    @property
    def is_points(self) -> bool:
        return self.col == COLUMN

    @property
    def grid(self) -> tuple[str, ...]:
        """The data's dimensions that hold sites: two for a grid, and one for points."""
        return (self.row,) if self.is_points else (self.row, self.col)


def geographic(data: xr.DataArray | xr.Dataset, role: str) -> xr.DataArray | None:
    """Return the coordinate with the role "latitude" or "longitude"; a 2-D one before a 1-D one."""
    candidates = [
        coord
        for coord in data.coords.values()
        if coord.ndim in (1, 2) and geographic_role(coord) == role
    ]
    return max(candidates, key=lambda coord: coord.ndim, default=None)


def planes(data: xr.DataArray | xr.Dataset) -> tuple[xr.DataArray, xr.DataArray] | None:
    """Return the 2-D coordinates (y, x) of a curvilinear grid, or None for any other grid.

    They are its latitudes and longitudes if it has those, and otherwise a map's y and x.
    """
    north = geographic(data, "latitude")
    east = geographic(data, "longitude")
    if north is not None and east is not None:
        return (north, east) if north.ndim == east.ndim == 2 else None
    by_axis = {horizontal_axis(coord): coord for coord in data.coords.values() if coord.ndim == 2}
    if "Y" in by_axis and "X" in by_axis:
        return by_axis["Y"], by_axis["X"]
    return None


def blank_positions(y: Array, x: Array) -> Array:
    """Flag the cells of a curvilinear grid whose 2-D coordinates are no position.

    They are missing, or the same as the next cell's: a model that skips blocks of land writes one
    pair, such as (−1, −1), all over them.
    """
    pairs = x + 1j * y  # so that both are compared at once
    down = pairs[1:][pairs[1:] == pairs[:-1]]
    across = pairs[:, 1:][pairs[:, 1:] == pairs[:, :-1]]
    # A fold or a pole repeats positions along one axis, but only a block does along both.
    return ~np.isfinite(pairs) | np.isin(pairs, np.intersect1d(down, across))


def axis_coordinate(data: xr.DataArray | xr.Dataset, dim: str) -> xr.DataArray | None:
    """Return the numbers that place the rows or columns along `dim`, if there are any.

    Of several such coordinates, an angle comes first, and then the dimension's own.
    """
    numeric = [c for c in data.coords.values() if c.dims == (dim,) and c.dtype.kind in "iuf"]
    usable = [c for c in numeric if c.name == dim or declared_axis(c)]
    return max(usable, key=lambda c: (is_angle(c), c.name == dim), default=None)


def find_axes(
    data: xr.DataArray, curve_dim: str | None, field_dim: str | None, *, advise_split: bool
) -> GridDims:
    """Return which dimensions are the rows, the columns and the curve.

    `curve_dim` is the user's choice of the curve, and `field_dim` a dimension that is split into
    fields. Any other dimension longer than one is an error, which suggests a split if
    `advise_split`.
    """
    dims = list(map(str, data.dims))
    if curve_dim is not None and curve_dim not in dims:
        raise InputError(
            f"curve_dim {curve_dim!r} is not among the dimensions {_with_sizes(data, dims)}"
        )
    if curve_dim is not None and curve_dim == field_dim:
        raise InputError(f"{curve_dim!r} cannot be both the curve's dimension and the split")
    if data.size == 0:
        raise InputError(f"the data is empty: its dimensions are {_with_sizes(data, dims)}")
    free = [dim for dim in dims if dim not in (curve_dim, field_dim)]
    row, col = _find_grid(data, free, curve_given=curve_dim is not None)
    rest = [dim for dim in free if dim not in (row, col)]
    if curve_dim is None:
        if not rest:
            raise InputError(
                "there is no dimension for the curve, such as time, "
                f"beside {_with_sizes(data, dims)}"
            )
        # Prefer one that is longer than one, then a time, then the last.
        curve_dim = max(reversed(rest), key=lambda dim: (data.sizes[dim] > 1, is_time(data[dim])))
        rest.remove(curve_dim)
    axes = GridDims(row, col, curve_dim, spare=tuple(rest))
    _refuse_extra_dims(data, axes, advise_split=advise_split)
    return axes


def _find_grid(data: xr.DataArray, free: list[str], *, curve_given: bool) -> tuple[str, str]:
    """Return the dimensions of the rows and the columns, from among those that are `free`.

    The evidence, from the strongest: the positions of points; the attributes of 1-D coordinates;
    the dimensions' names; 2-D latitudes; and that just two dimensions are left.
    """
    positions = positions_of(data)
    if positions:
        if positions.dim not in free:
            raise InputError(
                f"{positions.dim!r} holds the sites, so it cannot be the curve or the split"
            )
        return positions.dim, COLUMN

    barred = _barred_dims(data, free)
    candidates = [dim for dim in free if dim not in barred]
    for use_names in (False, True):
        by_axis = _dims_by_axis(data, candidates, use_names=use_names)
        if "Y" in by_axis and "X" in by_axis:
            return by_axis["Y"], by_axis["X"]

    latitude = geographic(data, "latitude")
    if latitude is not None and latitude.ndim == 2 and set(latitude.dims) <= set(candidates):
        return _grid_of_latitudes(latitude)

    left = [dim for dim in candidates if curve_given or not is_time(data[dim])]
    if len(left) != 2:
        left = [dim for dim in left if data.sizes[dim] > 1]
    unlabelled_with_curve = len(free) > 2 and not by_axis
    if len(left) == 2 and (curve_given or unlabelled_with_curve):
        return left[0], left[1]

    all_dims = _with_sizes(data, list(map(str, data.dims)))
    if data.ndim < 3:
        advice = "" if by_axis else f" {_NO_POSITIONS}"
        raise InputError(
            f"{data.name or 'the data'} has only the dimensions {all_dims}; "
            f"it needs two for the grid and one for the curve.{advice}"
        )
    if barred and len(left) < 2:
        kinds = " and ".join(f"{dim} is {kind}" for dim, kind in barred.items())
        raise InputError(f"the dimensions {all_dims} hold no map: {kinds}. {_NO_POSITIONS}")
    advice = "Name them lat and lon"
    curve = None if curve_given else _curve_that_leaves_a_grid(data, candidates)
    if curve:
        advice += f", or name the curve's dimension, such as {curve} (--curve-dim {curve})"
    raise InputError(
        f"cannot tell which of the dimensions {all_dims} are latitude and longitude. {advice}"
    )


def _barred_dims(data: xr.DataArray, dims: list[str]) -> dict[str, str]:
    """Return those of `dims` that cannot be rows or columns, each with what it is instead."""
    barred = {}
    for dim in dims:
        kind = not_horizontal(data[dim])
        of_a_picture = dim == "height" and "width" in dims and not data[dim].attrs
        if kind and not of_a_picture:
            barred[dim] = kind
    return barred


def _dims_by_axis(data: xr.DataArray, dims: list[str], *, use_names: bool) -> dict[str, str]:
    """Return the dimension for each of "Y" and "X" that has one. Of several, it is the longest."""
    by_axis = {}
    for dim in sorted(dims, key=lambda dim: data.sizes[dim]):
        coordinate = axis_coordinate(data, dim)
        axis = None if coordinate is None else declared_axis(coordinate)
        if axis is None and use_names:
            axis = named_axis(dim)
        if axis is not None:
            by_axis[axis] = dim
    return by_axis


def _grid_of_latitudes(latitude: xr.DataArray) -> tuple[str, str]:
    """Return the two dimensions of 2-D latitudes, with the one along which they change most first.

    Latitudes in chunks are not computed for this, and keep their stored order.
    """
    first, second = map(str, latitude.dims)
    if latitude.chunks is None and min(latitude.shape) > 1:
        change = {dim: float(abs(latitude.diff(dim)).mean()) for dim in (first, second)}
        if change[second] > change[first]:
            return second, first
    return first, second


def _curve_that_leaves_a_grid(data: xr.DataArray, dims: list[str]) -> str | None:
    """Return the likeliest curve among exactly three long dimensions, to suggest in an error."""
    long_dims = [dim for dim in dims if data.sizes[dim] > 1]
    if len(long_dims) != 3:
        return None
    return max(
        reversed(long_dims), key=lambda dim: (is_time(data[dim]), not horizontal_axis(data[dim]))
    )


def _refuse_extra_dims(data: xr.DataArray, axes: GridDims, *, advise_split: bool) -> None:
    """Raise if a dimension that has no part in the fit is longer than one."""
    extra = [dim for dim in axes.spare if data.sizes[dim] > 1]
    if not extra:
        return
    picks = [f"--isel {dim}=0" for dim in extra]
    advice = f"Pick one index ({' '.join(picks)})"
    if advise_split:
        options = " ".join([f"--split {extra[0]}", *picks[1:]])
        advice += f", or fit each ({options})"
    raise InputError(
        f"there is an extra dimension, {_with_sizes(data, extra)}, beside the grid "
        f"({', '.join(axes.grid)}) and the curve ({axes.curve}). {advice}"
    )


def _with_sizes(data: xr.DataArray, dims: list[str]) -> str:
    return ", ".join(f"{dim} ({data.sizes[dim]})" for dim in dims)


def orient(data: xr.DataArray, axes: GridDims) -> Orientation:
    """Return the order in which the sites are fitted: with both coordinates ascending.

    A dimension without numbers stays as it is stored. Points are sorted by their positions.
    """
    positions = positions_of(data) if axes.is_points else None
    if positions:
        return Orientation.of_list(fitted_order(positions.points()))

    def order_along(dim: str, *, wraps: bool) -> Array:
        coordinate = axis_coordinate(data, dim)
        if coordinate is None:
            return np.arange(data.sizes[dim])
        return ascending_order(coordinate, wraps=wraps)

    return Orientation(order_along(axes.row, wraps=False), order_along(axes.col, wraps=True))


def ascending_order(coordinate: xr.DataArray, *, wraps: bool) -> Array:
    """Return the indices that sort a coordinate. Missing or repeated values are errors.

    With `wraps`, it may be a longitude. Longitudes start after their widest gap, so that a region
    across 0° or 180° stays in one piece.
    """
    values = np.asarray(coordinate.values, float)
    if is_angle(coordinate) and is_radians(coordinate):
        values = np.rad2deg(values)
    if not np.isfinite(values).all():
        raise InputError(f"the coordinate {coordinate.name} has missing values")
    order = np.argsort(values, kind="stable")
    steps = np.diff(values[order])
    if (steps == 0).any():
        repeated = values[order][:-1][steps == 0][0]
        raise InputError(f"the coordinate {coordinate.name} repeats the value {repeated:g}")
    if not wraps or len(steps) == 0:
        return order
    closing_step = 360 - np.ptp(values)  # from the last value round to the first
    median_step = np.quantile(steps, 0.5, method="lower")
    # A bare x is taken for a longitude only if its two ends are neighbours on the circle.
    ends_meet = 0 < closing_step < GAP_RATIO * median_step
    circular = is_angle(coordinate) or ("units" not in coordinate.attrs and ends_meet)
    if circular and closing_step >= 0 and steps.max() > GAP_RATIO * (closing_step or median_step):
        return np.roll(order, -widest_gap(values[order]).after)
    return order
