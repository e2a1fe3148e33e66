"""Bring the points of several files to one list of sites, so that they can be joined by time.

Files with the same sites in another order are reordered, and stay unread. Stations may also come
and go from file to file, or be divided among files. Those are read into memory, and what a file
lacks becomes a gap. A mesh must be the same in all.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...._base.exceptions import InputError, note
from ...._base.types import Array
from ..coordinates import holds_dates, is_time
from ..file_matching import require_alike
from ..lookup import ABSENT
from ..missing import ENCODING_KEY, Validity, with_values_read
from ..subset import as_indexer
from ..times import MIDDLE, has_middles
from .layouts import tabulate
from .matching import SiteList, match_sites, require_same_surface
from .mesh import MESH_INDEX
from .positions import has_grid_beside, positions_of


def sharing_sites(array: xr.DataArray, previous: xr.DataArray) -> xr.DataArray:
    """Return a file's array with the previous one's coordinates of sites, if they are the same.

    A thousand files of one mesh then hold one copy of it.
    """
    positions = positions_of(array)
    if positions is None:
        return array
    ours = _site_coords(array, positions.dim)
    theirs = _site_coords(previous, positions.dim)
    if set(ours) == set(theirs) and all(ours[name].identical(theirs[name]) for name in ours):
        return array.assign_coords(theirs)
    return array


def on_common_sites(
    arrays: list[xr.DataArray], paths: Sequence[str]
) -> tuple[list[xr.DataArray], list[str]]:
    """Return the files' arrays with the same sites in the same order, and their names.

    The order is that of the earliest file, with any further sites after it. Files whose sites
    differ become one array. Grids are returned as they are.
    """
    dim = next(filter(None, map(_site_dim, arrays)), None)
    if len(arrays) == 1 or dim is None:
        return arrays, list(paths)
    files = sorted(zip(arrays, paths, strict=True), key=lambda file: _precedence(file[0]))
    first, first_path = files[0]
    paths = [path for _, path in files]
    arrays = [_with_time_dim_of(first, array) for array, _ in files]

    coords = _site_coords(first, dim)
    common = SiteList.of(first, dim)
    places = []  # for each file, the index of each of its sites among the common ones
    for array, path in zip(arrays, paths, strict=True):
        require_alike(first, array, first_path, path)
        complaint = f"{path} and {first_path} are on different grids"
        own = SiteList.of(array, dim)
        indices = _places_among(common, own, complaint)
        is_new = indices == ABSENT
        if MESH_INDEX in coords and (is_new.any() or own.size != common.size):
            raise InputError(
                f"{complaint}: their meshes have other sites. Merge any partitions first"
            )
        if is_new.any():
            indices[is_new] = common.size + np.arange(is_new.sum())
            coords = _extended(coords, _site_coords(array.isel({dim: is_new}), dim), complaint)
            common = SiteList.of(xr.Dataset(coords=coords), dim)
        places.append(indices)

    bare = [array.drop_vars(list(_site_coords(array, dim))) for array in arrays]
    if all(len(indices) == common.size for indices in places):
        orders = [as_indexer(np.argsort(indices)) for indices in places]
        arrays = [array.isel({dim: order}) for array, order in zip(bare, orders, strict=True)]
    else:
        arrays = [_merged(bare, paths, places, dim, common.size)]
    return [array.assign_coords(coords) for array in arrays], paths[: len(arrays)]


def _site_dim(array: xr.DataArray) -> str | None:
    """Return the dimension of a file's points, even if it holds only one station."""
    positions = positions_of(array)
    if positions is not None:
        return positions.dim
    lone = [str(dim) for dim in array.dims if array.sizes[dim] == 1 and not is_time(array[dim])]
    placed = [dim for dim in lone if SiteList.of(array, dim).positions is not None]
    return placed[0] if placed and not has_grid_beside(array, None) else None


def _site_coords(array: xr.DataArray, dim: str) -> dict[Any, xr.Variable]:
    return {name: coord.variable for name, coord in array.coords.items() if coord.dims == (dim,)}


def _time_dim(array: xr.DataArray) -> Any:
    return next((dim for dim in array.dims if is_time(array[dim])), None)


def _precedence(array: xr.DataArray) -> tuple[bool, str]:
    """Return a key that sorts files with positions first, and then by their earliest date."""
    time = _time_dim(array) or "time"
    is_dated = time in array.coords and holds_dates(array[time])
    return _site_dim(array) is None, str(array[time].values.min()) if is_dated else ""


def _with_time_dim_of(first: xr.DataArray, array: xr.DataArray) -> xr.DataArray:
    """Name the array's dimension of time as the first file does. Layouts differ in that."""
    ours = _time_dim(array)
    theirs = _time_dim(first)
    if ours is None or theirs is None or ours == theirs:
        return array
    return array.drop_vars(theirs, errors="ignore").rename({ours: theirs})


def _places_among(common: SiteList, own: SiteList, complaint: str) -> Array:
    """Return the index of each of a file's `own` sites among the common ones, or `ABSENT`."""
    indices = match_sites(own, common)
    if indices is not None:
        return indices
    require_same_surface(own, common, complaint)
    if own.size != common.size:
        raise InputError(f"{complaint}: one has {own.size} sites, and the other {common.size}")
    return np.arange(own.size)


def _extended(
    coords: dict[Any, xr.Variable], more: dict[Any, xr.Variable], complaint: str
) -> dict[Any, xr.Variable]:
    """Return the sites' coordinates with those of more sites after them."""
    extended = {
        name: xr.Variable(old.dims, np.concatenate([old.values, more[name].values]), old.attrs)
        for name, old in coords.items()
        if name in more and old.attrs.get("units") == more[name].attrs.get("units")
    }
    sites = xr.Dataset(coords=extended)
    if not sites.dims or SiteList.of(sites, str(next(iter(sites.dims)))).positions is None:
        raise InputError(f"{complaint}: they have other sites, and name their positions otherwise")
    return extended


def _merged(
    arrays: list[xr.DataArray], paths: Sequence[str], places: list[Array], dim: str, n_sites: int
) -> xr.DataArray:
    """Return one array of all the files' times and sites, with NaN for what none of them holds."""
    arrays = [_with_time_first(with_values_read(array), dim) for array in arrays]
    first = arrays[0]
    time_dim = first.dims[0]
    for array, path in zip(arrays, paths, strict=True):
        others = [other for other in first.dims[2:] if not array[other].equals(first[other])]
        if others:
            raise InputError(
                f"{path} and {paths[0]} have other sites, and differ in {others[0]} too"
            )
    times = [array[time_dim].values for array in arrays]
    _require_overlap(paths, places, times)

    # One sample for each time and site of each file.
    pairs = list(zip(times, places, strict=True))
    steps = np.concatenate([np.repeat(of_file, len(indices)) for of_file, indices in pairs])
    sites = np.concatenate([np.tile(indices, len(of_file)) for of_file, indices in pairs])
    files = np.repeat(
        np.arange(len(arrays)), [len(of_file) * len(indices) for of_file, indices in pairs]
    )
    values = np.concatenate(
        [a.transpose(*first.dims).values.reshape(-1, *first.shape[2:]) for a in arrays]
    )

    def clash(one: int, other: int) -> str:
        return (
            f"{paths[files[one]]} and {paths[files[other]]} give a site different values at "
            f"{time_dim} {steps[one]}; remove it from one"
        )

    axis, table = tabulate(sites, steps, values, n_sites, clash)
    n_partial = np.count_nonzero(np.bincount(sites, minlength=n_sites) < len(axis))
    if n_partial:
        note(f"{n_partial} site(s) are missing from some of the files, and have gaps there")
    coords = {name: c.variable for name, c in first.coords.items() if time_dim not in c.dims}
    coords[time_dim] = xr.Variable(time_dim, axis, first[time_dim].attrs)
    if all(has_middles(array, str(time_dim)) for array in arrays):
        _, firsts = np.unique(np.concatenate(times), return_index=True)
        middles = np.concatenate([array[MIDDLE].values for array in arrays])
        coords[MIDDLE] = xr.Variable(time_dim, middles[firsts])
    merged = xr.DataArray(table, coords, first.dims, first.name, first.attrs)
    merged.encoding = {ENCODING_KEY: Validity()}
    return merged


def _with_time_first(array: xr.DataArray, dim: str) -> xr.DataArray:
    """Return the array as (times, sites, …). If it has no times, its curve stands in for them."""
    if _time_dim(array) is None and "time" in array.coords:  # a file of one map
        array = array.expand_dims("time")
    leading = _time_dim(array) or next((other for other in array.dims if other != dim), None)
    if leading is None:
        raise InputError("the files have other sites, and no times by which to join them")
    return array.transpose(leading, dim, ...)


def _require_overlap(paths: Sequence[str], places: list[Array], times: list[Array]) -> None:
    """Raise unless each file shares half of its sites with the earlier ones, or some times."""
    seen_sites = set(places[0].tolist())
    seen_times = set(times[0].tolist())
    for path, indices, of_file in zip(paths[1:], places[1:], times[1:], strict=True):
        n_shared = len(seen_sites.intersection(indices.tolist()))
        has_most_sites = 2 * n_shared >= min(len(indices), len(seen_sites))
        if not has_most_sites and len(indices) > 1 and seen_times.isdisjoint(of_file.tolist()):
            raise InputError(
                f"{path} and {paths[0]} are on different grids: they have no time and only "
                f"{n_shared} site(s) in common"
            )
        seen_sites.update(indices.tolist())
        seen_times.update(of_file.tolist())
