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
from ..missing import with_values_read
from ..subset import as_indexer
from .matching import SiteList, match_sites, require_same_surface
from .mesh import MESH_INDEX
from .positions import positions_of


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

    The order is that of the earliest file, with any further sites after it. Files that hold other
    sites at the same times become one array. Grids are returned as they are.
    """
    placed = [positions for positions in map(positions_of, arrays) if positions is not None]
    if len(arrays) == 1 or not placed:
        return arrays, list(paths)
    dim = placed[0].dim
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
            raise InputError(f"{complaint}: their meshes have other sites")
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
        arrays, paths = _with_gaps(bare, paths, places, dim, common.size)
    return [array.assign_coords(coords) for array in arrays], paths


def _site_coords(array: xr.DataArray, dim: str) -> dict[Any, xr.Variable]:
    return {name: coord.variable for name, coord in array.coords.items() if coord.dims == (dim,)}


def _time_dim(array: xr.DataArray) -> Any:
    return next((dim for dim in array.dims if is_time(array[dim])), None)


def _precedence(array: xr.DataArray) -> tuple[bool, str]:
    """Return a key that sorts files with positions first, and then by their earliest date."""
    time = _time_dim(array) or "time"
    is_dated = time in array.coords and holds_dates(array[time])
    return positions_of(array) is None, str(array[time].values.min()) if is_dated else ""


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


def _with_gaps(
    arrays: list[xr.DataArray], paths: Sequence[str], places: list[Array], dim: str, n_sites: int
) -> tuple[list[xr.DataArray], list[str]]:
    """Return an array on all sites for each set of times that the files have, and a name for it."""
    # Both go by the first file that has those times.
    merged: dict[str, xr.DataArray] = {}
    covered: dict[str, Array] = {}
    for stored, path, indices in zip(arrays, paths, places, strict=True):
        array = with_values_read(stored).transpose(..., dim)
        same_times = [other for other in merged if merged[other].coords.equals(array.coords)]
        first = same_times[0] if same_times else path
        if not same_times:
            merged[first] = array.isel({dim: np.zeros(n_sites, int)})
            merged[first][...] = np.nan
            covered[first] = np.zeros(n_sites, bool)
        if covered[first][indices].any() or array.shape[:-1] != merged[first].shape[:-1]:
            raise InputError(f"{path} and {first} hold some of the same sites at the same times")
        merged[first].values[..., indices] = array.transpose(*merged[first].dims).values
        covered[first][indices] = True

    _require_overlap(covered)
    n_partial = np.count_nonzero(~np.all(list(covered.values()), axis=0))
    if n_partial:
        note(f"{n_partial} site(s) are missing from some of the files, and have gaps there")
    return [array.transpose(*arrays[0].dims) for array in merged.values()], list(merged)


def _require_overlap(covered: dict[str, Array]) -> None:
    """Raise unless each file, in the order of time, has mostly sites that an earlier one has."""
    first, *later = covered
    seen = covered[first].copy()
    for name in later:
        n_shared = np.count_nonzero(covered[name] & seen)
        if 2 * n_shared < min(covered[name].sum(), seen.sum()):
            raise InputError(
                f"{name} and {first} are on different grids: they have only {n_shared} site(s) "
                "in common"
            )
        seen |= covered[name]
