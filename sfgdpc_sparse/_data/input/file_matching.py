"""Check that several files belong together, and find how one file's grid lies on another's.

`joining_dim` finds the one coordinate, usually time, in which the files differ. `grid_orders` finds
how to reorder a file that stores the same grid in another order or direction. `joining.py` does the
joining itself.
"""

import re
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError
from ..._base.types import Array
from .axes import geographic
from .coordinates import (
    holds_dates,
    horizontal_axis,
    is_time,
    projection_name,
    projection_of,
    same_projection,
)
from .errors import TimeAxisError
from .lookup import FLOAT32_ERROR, ROUNDING
from .times import MIDDLE

# Other ways to write a unit, in lower case and without separators.
_SPELLINGS = {
    "K": "k kelvin kelvins degk degreek degreesk degreekelvin degreeskelvin",
    "degC": "c °c celsius degc degreec degreesc degreecelsius degreescelsius",
    "m": "meter meters metre metres",
    "%": "percent",
    "Pa": "pascal pascals",
    "hPa": "mb mbar millibar millibars",
    "1": "none unitless dimensionless",
}
_DIVISOR = re.compile(r"/\s*(?P<unit>[A-Za-z]+)\^?(?P<power>\d?)")
_SEPARATORS = re.compile(r"[\s_*^.]")
# Coordinates that are no dates, but change from file to file along with the date.
_TIME_LIKE_NAMES = ("step", "leadtime", "lead_time", "expver")


def same_unit(first: Any, second: Any) -> bool:
    """Return whether two texts spell one unit, as "m/s" and "m s**-1" do. Nothing is converted."""
    return _standard_spelling(first) == _standard_spelling(second)


def _standard_spelling(units: Any) -> str:
    """Return units with powers in place of divisions, and without separators: "m/s^2" is "ms-2".

    Case is kept unless the name is a known one, since it tells mega from milli.
    """
    text = _DIVISOR.sub(lambda match: f"{match['unit']}-{match['power'] or 1}", str(units))
    text = _SEPARATORS.sub("", text)
    for unit, spellings in _SPELLINGS.items():
        if text.lower() in spellings.split():
            return unit
    return text


def joining_dim(arrays: list[xr.DataArray], paths: Sequence[str]) -> Any:
    """Return the name of the one dimension, or scalar coordinate, that tells the files apart.

    `arrays` holds the variable from each of `paths`. Raise if the files do not belong together.
    """
    first = arrays[0]
    differing = _differing_coordinates(arrays, paths)
    # Coordinates of time, such as a forecast's start and its step, move together and count as one.
    time_like = [name for name in differing if _is_time_like(first[name])]
    names = sorted((name for name in differing if name not in time_like), key=str)
    if time_like:
        names.insert(0, _main_time(first, time_like))
    if not names:
        time = next((coord for coord in first.coords.values() if is_time(coord)), None)
        if time is None:
            raise TimeAxisError(
                "the files have no time coordinate, nor a date in their attributes. "
                "Add one, or stack them with xarray and call decompose"
            )
        raise TimeAxisError(
            f"the files hold repeated times: all have {time.name} {time.values.flat[0]}, "
            "and nothing else tells them apart. Is one given twice?"
        )
    if len(names) > 1 or names[0] not in first.coords:
        raise TimeAxisError(
            "the files must differ in one coordinate, such as time, and differ in: "
            f"{', '.join(map(str, names))} (compare {paths[0]} and {differing[names[-1]]})"
        )
    return names[0]


def _differing_coordinates(arrays: list[xr.DataArray], paths: Sequence[str]) -> dict[Any, str]:
    """Return the dimensions and scalar coordinates in which some file differs from the first.

    Each comes with the first such file. The order of the values does not count, and nor do the
    positions of the sites, which `grid_orders` compares.
    """
    first = arrays[0]
    differing: dict[Any, str] = {}
    for other, path in zip(arrays[1:], paths[1:], strict=True):
        require_alike(first, other, paths[0], path)
        shared = set(first.dims) | (set(first.coords) & set(other.coords))
        for name in shared - {MIDDLE}:
            coordinate = first[name]
            first_values = np.sort(coordinate.values, axis=None)
            other_values = np.sort(other[name].values, axis=None)
            if _is_position(coordinate):
                if name in first.dims and len(first_values) != len(other_values):
                    raise InputError(
                        f"{path} and {paths[0]} are on different grids: {name} differs"
                    )
                continue
            can_join = name in first.dims or coordinate.ndim == 0
            if can_join and not _same_values(first_values, other_values, on_grid=False):
                differing.setdefault(name, path)
    return differing


def _main_time(data: xr.DataArray, names: list[Any]) -> Any:
    """Return the one of several coordinates of time along which to join.

    A dimension comes first, and then dates. The date of a forecast is the one that it is valid for.
    """

    def rank(name: Any) -> tuple[Any, ...]:  # False sorts first
        return (
            name not in data.dims,
            not holds_dates(data[name]),
            name != "valid_time",
            name != "time",
            str(name),
        )

    return min(names, key=rank)


def require_alike(
    first: xr.DataArray, other: xr.DataArray, first_path: str, other_path: str
) -> None:
    """Raise unless two files agree in their dimensions, units, projection and calendar."""
    if set(other.dims) != set(first.dims):
        has_time = any(is_time(array[dim]) for array in (first, other) for dim in array.dims)
        error = TimeAxisError if has_time else InputError
        raise error(
            f"{other_path} has the dimensions {other.dims}, but {first_path} has {first.dims}"
        )

    first_units = first.attrs.get("units")
    other_units = other.attrs.get("units")
    if not same_unit(first_units, other_units):
        raise InputError(
            f"the units differ: {first_units} in {first_path}, {other_units} in {other_path}"
        )

    first_projection = projection_of(first.coords)
    other_projection = projection_of(other.coords)
    # If both have latitudes, those place the sites, and one may leave its projection unstated.
    lacks_latitudes = any(geographic(array, "latitude") is None for array in (first, other))
    must_agree = (first_projection and other_projection) or lacks_latitudes
    if must_agree and not same_projection(first_projection, other_projection):
        raise InputError(
            f"{other_path} and {first_path} are on different grids: one is in the coordinate "
            f"system {projection_name(other_projection)}, and the other in "
            f"{projection_name(first_projection)}. Reproject them to one, with gdalwarp for example"
        )

    for dim in first.dims:
        if not is_time(first[dim]):
            continue
        first_calendar = _calendar_or_units(first[dim])
        other_calendar = _calendar_or_units(other[dim])
        if first_calendar != other_calendar:
            raise TimeAxisError(
                f"the calendar or units of {dim} differ: "
                f"{first_calendar} in {first_path}, {other_calendar} in {other_path}"
            )


def grid_orders(
    first: xr.DataArray, other: xr.DataArray, joined: Any, paths: tuple[str, str]
) -> dict[Any, Array]:
    """Return the indices that bring `other` into the order of `first`, or raise if none do.

    There is an entry for each dimension that needs reordering, other than the one that is `joined`.
    Dimensions are first matched by the ranks of their own coordinates. Those may only count the
    cells, so where other coordinates place the sites, each dimension is also tried reversed.
    """
    by_rank = {}
    for dim in first.dims:
        if dim != joined:
            ranks = np.argsort(np.argsort(first[dim].values, kind="stable"))
            by_rank[dim] = np.argsort(other[dim].values, kind="stable")[ranks]
    positions = [
        coord
        for coord in first.coords.values()
        if _is_position(coord) and joined not in coord.dims and coord.name in other.coords
    ]
    auxiliary = [coord for coord in positions if coord.name not in first.dims]
    reversible = sorted({dim for coord in auxiliary for dim in coord.dims}, key=str)

    mismatches = []
    for choices in product((False, True), repeat=len(reversible)):
        reversed_dims = [dim for dim, chosen in zip(reversible, choices, strict=True) if chosen]
        orders = by_rank | {dim: by_rank[dim][::-1] for dim in reversed_dims}
        # Where the positions show that a file is turned over, its own index says nothing.
        wrong = [
            coord.name
            for coord in positions
            if coord.name not in reversed_dims and not _same_once_reordered(coord, other, orders)
        ]
        if not wrong:
            return {dim: order for dim, order in orders.items() if (np.diff(order) != 1).any()}
        mismatches += wrong
    raise InputError(f"{paths[1]} and {paths[0]} are on different grids: {mismatches[0]} differs")


def _same_once_reordered(
    coordinate: xr.DataArray, other: xr.DataArray, orders: dict[Any, Array]
) -> bool:
    """Return whether `other`, indexed by `orders`, has the same values of this coordinate."""
    reordered = other[coordinate.name].variable.isel(orders, missing_dims="ignore")
    values = reordered.transpose(*coordinate.dims).values
    return _same_values(coordinate.values, values, on_grid=True)


def _same_values(first: Array, other: Array, *, on_grid: bool) -> bool:
    """Return whether two coordinates agree, but for rounding.

    Positions `on_grid` may differ by `ROUNDING` of a cell. Other numbers must be equal, as nearly
    as a float32 can be if either is one.
    """
    if first.shape != other.shape:
        return False
    if first.dtype.kind not in "iuf" or other.dtype.kind not in "iuf":
        return bool(np.array_equal(first, other))
    cell = _cell_size(first) if on_grid else 0
    if cell:
        return bool(np.allclose(first, other, rtol=0, atol=ROUNDING * cell, equal_nan=True))
    rtol = FLOAT32_ERROR if "float32" in (first.dtype.name, other.dtype.name) else 0.0
    return bool(np.allclose(first, other, rtol=rtol, atol=0, equal_nan=True))


def _cell_size(values: Array) -> float:
    """Return a coordinate's median step, along the axis where that is largest; 0 if it has none."""
    size = 0.0
    for axis in range(values.ndim):
        steps = np.abs(np.diff(values.astype(float), axis=axis))
        if np.isfinite(steps).any():
            size = max(size, np.nanmedian(steps))
    return size


def _calendar_or_units(time: xr.DataArray) -> str:
    """Return the calendar of decoded dates, or the units of times that are still numbers."""
    if time.dtype.kind == "M":
        return "standard"
    return getattr(time.values.flat[0], "calendar", None) or str(time.attrs.get("units"))


def _is_position(coordinate: xr.DataArray) -> bool:
    """Return whether a coordinate says where sites are."""
    return bool(coordinate.ndim and horizontal_axis(coordinate) and not is_time(coordinate))


def _is_time_like(coordinate: xr.DataArray) -> bool:
    """Return whether a coordinate is a time or a duration, or changes along with the time."""
    forecast = str(coordinate.attrs.get("standard_name", "")).startswith("forecast")
    named = coordinate.name in _TIME_LIKE_NAMES
    return is_time(coordinate) or coordinate.dtype.kind == "m" or forecast or named
