"""Whether files belong together, and how one file's grid lies on another's."""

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
    declared_axis,
    holds_dates,
    is_time,
    named_axis,
    projection_name,
    projection_of,
    same_projection,
)
from .lookup import ROUNDING
from .times import MIDDLE

_SPELLINGS = {
    "K": "k kelvin kelvins degk degreek degreesk degreekelvin degreeskelvin",
    "degC": "c °c celsius degc degreec degreesc degreecelsius degreescelsius",
    "m": "meter meters metre metres",
    "%": "percent",
    "Pa": "pascal pascals",
    "hPa": "mb mbar millibar millibars",
    "1": "none unitless dimensionless",
}


def _unit(text: Any) -> str:
    """Case is kept unless the name is known, since it tells mega from milli."""
    plain = re.sub(
        r"[\s_*^.]",
        "",
        re.sub(r"/\s*([A-Za-z]+)\^?(\d?)", lambda m: f"{m[1]}-{m[2] or 1}", str(text)),
    )
    return next(
        (unit for unit, names in _SPELLINGS.items() if plain.lower() in names.split()), plain
    )


def same_unit(one: Any, other: Any) -> bool:
    return _unit(one) == _unit(other)


def _calendar(time: xr.DataArray) -> str:
    if time.dtype.kind == "M":
        return "standard"
    return getattr(time.values.flat[0], "calendar", None) or str(time.attrs.get("units"))


def _close(ours: Array, theirs: Array, on_grid: bool) -> bool:
    if ours.shape != theirs.shape:
        return False
    if ours.dtype.kind not in "iuf" or theirs.dtype.kind not in "iuf":
        return bool(np.array_equal(ours, theirs))
    steps = [np.abs(np.diff(ours.astype(float), axis=axis)).ravel() for axis in range(ours.ndim)]
    usual = max((np.nanmedian(along) for along in steps if np.isfinite(along).any()), default=0)
    if on_grid and usual:
        return bool(np.allclose(ours, theirs, rtol=0, atol=ROUNDING * usual, equal_nan=True))
    single = "float32" in (ours.dtype.name, theirs.dtype.name)
    return bool(np.allclose(ours, theirs, rtol=2e-7 * single, atol=0, equal_nan=True))


def _is_position(coordinate: xr.DataArray) -> bool:
    placed = declared_axis(coordinate) or named_axis(str(coordinate.name))
    return bool(coordinate.ndim and placed and not is_time(coordinate))


def _tells_time(coordinate: xr.DataArray) -> bool:
    forecast = str(coordinate.attrs.get("standard_name", "")).startswith("forecast")
    named = coordinate.name in ("step", "leadtime", "lead_time", "expver")
    return is_time(coordinate) or coordinate.dtype.kind == "m" or forecast or named


def _check_alike(first: xr.DataArray, other: xr.DataArray, paths: tuple[str, str]) -> None:
    if set(other.dims) != set(first.dims):
        raise InputError(
            f"{paths[1]} has the dimensions {other.dims}, but {paths[0]} has {first.dims}"
        )
    ours, theirs = (array.attrs.get("units") for array in (first, other))
    if not same_unit(ours, theirs):
        raise InputError(f"the units differ: {ours} in {paths[0]}, {theirs} in {paths[1]}")
    systems = [projection_of(array.coords) for array in (first, other)]
    told = all(systems) or any(geographic(array, "latitude") is None for array in (first, other))
    if told and not same_projection(*systems):
        ours, theirs = map(projection_name, systems)
        raise InputError(
            f"{paths[1]} and {paths[0]} are on different grids: one is in the coordinate system "
            f"{theirs}, and the other in {ours}. Reproject them to one, with gdalwarp for example"
        )
    for dim in (dim for dim in first.dims if is_time(first[dim])):
        ours, theirs = (_calendar(array[dim]) for array in (first, other))
        if ours != theirs:
            raise InputError(
                f"the calendar or units of {dim} differ: "
                f"{ours} in {paths[0]}, {theirs} in {paths[1]}"
            )


def joining_dim(arrays: list[xr.DataArray], paths: Sequence[str]) -> Any:
    """The one dimension, or scalar coordinate, that tells the files apart."""
    first, differing = arrays[0], dict[Any, str]()
    for other, path in zip(arrays[1:], paths[1:], strict=True):
        _check_alike(first, other, (paths[0], path))
        for name in {*first.dims, *(set(first.coords) & set(other.coords))} - {MIDDLE}:
            ours, theirs = (np.sort(array[name].values, axis=None) for array in (first, other))
            if _is_position(first[name]) and name in first.dims and len(ours) != len(theirs):
                raise InputError(f"{path} and {paths[0]} are on different grids: {name} differs")
            describes = name in first.dims or first[name].ndim == 0
            if describes and not _is_position(first[name]) and not _close(ours, theirs, False):
                differing.setdefault(name, path)
    timed = [name for name in differing if _tells_time(first[name])]
    # The date of a forecast is the one that it is valid for.
    timed.sort(
        key=lambda n: (
            n not in first.dims,
            not holds_dates(first[n]),
            n != "valid_time",
            n != "time",
            str(n),
        )
    )
    found = timed[:1] + sorted((name for name in differing if name not in timed), key=str)
    if not found and not any(is_time(coord) for coord in first.coords.values()):
        raise InputError(
            "the files have no time coordinate, nor a date in their attributes. "
            "Add one, or stack them with xarray and call decompose"
        )
    if not found:
        time = next(coord for coord in first.coords.values() if is_time(coord))
        raise InputError(
            f"the files hold repeated times: all have {time.name} {time.values.flat[0]}, "
            "and nothing else tells them apart. Is one given twice?"
        )
    if len(found) > 1 or found[0] not in first.coords:
        raise InputError(
            "the files must differ in one coordinate, such as time, and differ in: "
            f"{', '.join(map(str, found))} (compare {paths[0]} and {differing[found[-1]]})"
        )
    return found[0]


def grid_orders(
    first: xr.DataArray, other: xr.DataArray, joined: Any, paths: tuple[str, str]
) -> dict[Any, Array]:
    """Where the first file's points stand in the other, along each dimension that differs."""
    orders = {}
    for dim in (dim for dim in first.dims if dim != joined):
        ranks = np.argsort(np.argsort(first[dim].values, kind="stable"))
        orders[dim] = np.argsort(other[dim].values, kind="stable")[ranks]
    places = [
        coord for coord in first.coords.values() if _is_position(coord) and joined not in coord.dims
    ]
    places = [coord for coord in places if coord.name in other.coords]
    turnable = sorted(
        {dim for coord in places if coord.name not in first.dims for dim in coord.dims}, key=str
    )
    failed = []
    for turned in product((1, -1), repeat=len(turnable)):
        tried = orders | {
            dim: orders[dim][::way] for dim, way in zip(turnable, turned, strict=True)
        }
        # Where the positions show that a file is turned over, its own index says nothing.
        wrong = [
            coord.name
            for coord in places
            if dict(zip(turnable, turned, strict=True)).get(coord.name) != -1
            and not _close(
                coord.values,
                other[coord.name]
                .variable.isel(tried, missing_dims="ignore")
                .transpose(*coord.dims)
                .values,
                True,
            )
        ]
        if not wrong:
            return {dim: order for dim, order in tried.items() if (np.diff(order) != 1).any()}
        failed += wrong
    raise InputError(f"{paths[1]} and {paths[0]} are on different grids: {failed[0]} differs")
