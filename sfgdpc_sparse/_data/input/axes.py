"""Which dimensions are the grid and the curve, and which way the grid runs."""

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
    is_angle,
    is_radians,
    is_time,
    named_axis,
    not_horizontal,
)
from .positions import COLUMN, positions_of

_NO_POSITIONS = (
    "A mesh or a table of stations needs the positions of its sites: as coordinates, or from a "
    "second file with grid= (--grid FILE)"
)


@dataclass(frozen=True)
class GridDims:
    """`spare` dimensions have length one and mean nothing to the fit. Points have no `col`."""

    row: str
    col: str
    curve: str
    spare: tuple[str, ...]

    @property
    def grid(self) -> tuple[str, ...]:
        return (self.row,) if self.col == COLUMN else (self.row, self.col)


def _describe(data: xr.DataArray, dims: list[str]) -> str:
    return ", ".join(f"{dim} ({data.sizes[dim]})" for dim in dims)


def geographic(data: xr.DataArray | xr.Dataset, role: str) -> xr.DataArray | None:
    """The latitude or longitude coordinate; a 2-D one before a 1-D one."""
    found = [c for c in data.coords.values() if c.ndim in (1, 2) and geographic_role(c) == role]
    return max(found, key=lambda coordinate: coordinate.ndim, default=None)


def planes(data: xr.DataArray | xr.Dataset) -> tuple[xr.DataArray, xr.DataArray] | None:
    """The y and x of each site, on the globe if possible, where the grid runs askew to them."""
    north, east = geographic(data, "latitude"), geographic(data, "longitude")
    if north is not None and east is not None:
        return (north, east) if north.ndim == east.ndim == 2 else None
    flat = {
        declared_axis(c) or named_axis(str(n)): c for n, c in data.coords.items() if c.ndim == 2
    }
    return (flat["Y"], flat["X"]) if {"Y", "X"} <= set(flat) else None


def axis_coordinate(data: xr.DataArray | xr.Dataset, dim: str) -> xr.DataArray | None:
    """The numbers that place a grid dimension's points, if there are any."""
    along = [c for c in data.coords.values() if c.dims == (dim,) and c.dtype.kind in "iuf"]
    usable = [c for c in along if c.name == dim or declared_axis(c)]
    return max(usable, key=lambda c: (is_angle(c), c.name == dim), default=None)


def _grid_dims(data: xr.DataArray, free: list[str], curve_given: bool) -> tuple[str, str]:
    latitude = geographic(data, "latitude")
    if positions := positions_of(data):
        if positions.dim not in free:
            raise InputError(
                f"{positions.dim!r} holds the sites, so it cannot be the curve or the split"
            )
        return positions.dim, COLUMN
    barred = {dim: kind for dim in free if (kind := not_horizontal(data[dim]))}
    if "width" in free and "height" in barred and not data["height"].attrs:  # as of a picture
        del barred["height"]
    free = [dim for dim in free if dim not in barred]
    for by_name in (False, True):
        found = {}
        for dim in sorted(free, key=lambda dim: data.sizes[dim]):  # the longest has the last word
            coordinate = axis_coordinate(data, dim)
            axis = None if coordinate is None else declared_axis(coordinate)
            found[axis or (named_axis(dim) if by_name else None)] = dim
        if "Y" in found and "X" in found:
            return found["Y"], found["X"]
    if latitude is not None and latitude.ndim == 2 and set(latitude.dims) <= set(free):
        first, second = map(str, latitude.dims)
        if latitude.chunks is None and min(latitude.shape) > 1:
            climb = [float(abs(latitude.diff(dim)).mean()) for dim in (first, second)]
            return (second, first) if climb[1] > climb[0] else (first, second)
        return first, second
    others = [dim for dim in free if curve_given or not is_time(data[dim])]
    others = others if len(others) == 2 else [dim for dim in others if data.sizes[dim] > 1]
    beside_a_curve = len(free) + len(barred) > 2 and set(found) == {None}
    if len(others) == 2 and (curve_given or beside_a_curve):
        return others[0], others[1]
    dims = list(map(str, data.dims))
    if data.ndim < 3:
        stations = "" if {"Y", "X"} & set(found) else f" {_NO_POSITIONS}"
        raise InputError(
            f"{data.name or 'the data'} has only the dimensions {_describe(data, dims)}; "
            f"it needs two for the grid and one for the curve.{stations}"
        )
    if barred and len(others) < 2:
        kinds = " and ".join(f"{dim} is {kind}" for dim, kind in barred.items())
        raise InputError(
            f"the dimensions {_describe(data, dims)} hold no map: {kinds}. {_NO_POSITIONS}"
        )
    curve = None if curve_given else _curve_that_leaves_a_grid(data, free)
    raise InputError(
        f"cannot tell which of the dimensions {_describe(data, dims)} are latitude and longitude. "
        "Name them lat and lon"
        + f", or name the curve's dimension, such as {curve} (--curve-dim {curve})"
        * bool(curve)
    )


def _curve_that_leaves_a_grid(data: xr.DataArray, free: list[str]) -> str | None:
    long = [dim for dim in free if data.sizes[dim] > 1]
    if len(long) != 3:
        return None
    return max(
        reversed(long),
        key=lambda dim: (is_time(data[dim]), not (named_axis(dim) or declared_axis(data[dim]))),
    )


def find_axes(
    data: xr.DataArray, curve_dim: str | None, field_dim: str | None = None, may_split: bool = True
) -> GridDims:
    """`may_split` says whether an error may advise a split."""
    dims = list(map(str, data.dims))
    if curve_dim is not None and curve_dim not in dims:
        raise InputError(
            f"curve_dim {curve_dim!r} is not among the dimensions {_describe(data, dims)}"
        )
    if curve_dim is not None and curve_dim == field_dim:
        raise InputError(f"{curve_dim!r} cannot be both the curve's dimension and the split")
    if data.size == 0:
        raise InputError(f"the data is empty: its dimensions are {_describe(data, dims)}")
    free = [dim for dim in dims if dim not in (curve_dim, field_dim)]
    row, col = _grid_dims(data, free, curve_dim is not None)
    rest = [dim for dim in free if dim not in (row, col)]
    if curve_dim is None:
        if not rest:
            raise InputError(
                f"there is no dimension for the curve, such as time, beside {_describe(data, dims)}"
            )
        curve_dim = max(reversed(rest), key=lambda dim: (data.sizes[dim] > 1, is_time(data[dim])))
        rest.remove(curve_dim)
    if extra := [dim for dim in rest if data.sizes[dim] > 1]:
        picks = [f"--isel {dim}=0" for dim in extra]
        each = " ".join([f"--split {extra[0]}", *picks[1:]])
        raise InputError(
            f"there is an extra dimension, {_describe(data, extra)}, beside the grid "
            f"({row if col == COLUMN else f'{row}, {col}'}) and the curve ({curve_dim}). "
            f"Pick one index ({' '.join(picks)})" + f", or fit each ({each})" * may_split
        )
    return GridDims(row, col, curve_dim, tuple(rest))


def ascending_order(coordinate: xr.DataArray, wraps: bool) -> Array:
    """The sorting order. Longitudes start after their widest gap, so a region stays whole."""
    values = np.asarray(coordinate.values, float)
    values = np.rad2deg(values) if is_angle(coordinate) and is_radians(coordinate) else values
    if not np.isfinite(values).all():
        raise InputError(f"the coordinate {coordinate.name} has missing values")
    order = np.argsort(values, kind="stable")
    gaps = np.diff(values[order])
    if (gaps == 0).any():
        repeated = values[order][:-1][gaps == 0][0]
        raise InputError(f"the coordinate {coordinate.name} repeats the value {repeated:g}")
    if not wraps or len(gaps) == 0:
        return order
    around, usual = 360 - np.ptp(values), np.quantile(gaps, 0.5, method="lower")
    # A bare x is taken for a longitude only if its two ends are neighbours on the circle.
    circular = is_angle(coordinate) or (
        "units" not in coordinate.attrs and 0 < around < 1.5 * usual
    )
    if circular and around >= 0 and gaps.max() > 1.5 * (around or usual):
        return np.roll(order, -widest_gap(values[order]).after)
    return order


def orient(data: xr.DataArray, axes: GridDims) -> Orientation:
    """Both coordinates ascending; a dimension without numbers stays as it is stored."""
    if axes.col == COLUMN and (positions := positions_of(data)):
        return Orientation.of_list(fitted_order(positions.points()))
    orders = []
    for dim in (axes.row, axes.col):
        coordinate = axis_coordinate(data, dim)
        if coordinate is None:
            orders.append(np.arange(data.sizes[dim]))
        else:
            orders.append(ascending_order(coordinate, wraps=dim == axes.col))
    return Orientation(*orders)
