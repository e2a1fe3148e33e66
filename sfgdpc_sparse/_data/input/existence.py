"""Lay the user's flags of where values exist on the data, as `fill` takes them in `exists`."""

from typing import Any

import numpy as np
import xarray as xr

from ..._base import checks
from ..._base.exceptions import InputError
from ..._base.types import Array
from . import lookup
from .coordinates import geographic_role
from .points.matching import SiteList, find_sites, require_same_surface
from .points.positions import positions_of
from .subset import as_indexer
from .wrappers import unwrapped

_COMPLAINT = "exists lacks the data's"


def existence_on(data: xr.DataArray, exists: Any, site_dims: tuple[str, ...]) -> xr.Variable:
    """Return the flags in the data's order, along those of its dimensions that they have.

    Labelled flags are matched by their coordinates. A plain array has the data's own dimensions, or
    else those of its sites. None of the labelled flags are read.
    """
    exists, _ = unwrapped(exists)
    if not isinstance(exists, xr.DataArray):
        exists = _with_dimensions(checks.real_array("exists", exists), data, site_dims)
    if exists.dtype.kind not in "biuf":
        raise InputError(f"exists must hold True and False, or 1 and 0, not {exists.dtype}")
    exists = exists.squeeze()
    foreign = [str(dim) for dim in exists.dims if dim not in data.dims]
    positions = positions_of(data)
    if positions and len(foreign) == 1 and positions.dim not in exists.dims:
        exists = exists.rename({foreign.pop(): positions.dim})  # a mesh's file has its own name
    if foreign:
        raise InputError(f"exists has the dimension {foreign[0]}, and the data has {data.dims}")
    indexers = {dim: as_indexer(_indices(data, exists, str(dim))) for dim in exists.dims}
    return exists.variable.isel(indexers)


def _with_dimensions(flags: Array, data: xr.DataArray, site_dims: tuple[str, ...]) -> xr.DataArray:
    of_sites = [dim for dim in data.dims if dim in site_dims]
    if flags.ndim not in (data.ndim, len(of_sites)):
        raise InputError(
            f"exists must have the data's dimensions {data.dims}, or those of its sites, "
            f"but its shape is {flags.shape}"
        )
    return xr.DataArray(flags, dims=data.dims if flags.ndim == data.ndim else of_sites)


def _indices(data: xr.DataArray, exists: xr.DataArray, dim: str) -> Array:
    """Return the index in `exists` of each of the data's places along a dimension."""
    indices = None
    positions = positions_of(data)
    if positions and dim == positions.dim:
        wanted = SiteList.of(data, dim)
        given = SiteList.of(exists, dim)
        indices = find_sites(wanted, given, f"{_COMPLAINT} sites")
        if indices is None:
            require_same_surface(wanted, given, f"{_COMPLAINT} sites")
    elif dim in data.coords and dim in exists.coords:
        indices = _indices_of_labels(data[dim], exists[dim])
    if indices is not None:
        return indices
    if exists.sizes[dim] != data.sizes[dim]:
        raise InputError(
            f"exists has {exists.sizes[dim]} values along {dim}, and the data {data.sizes[dim]}"
        )
    return np.arange(data.sizes[dim])


def _indices_of_labels(wanted: xr.DataArray, given: xr.DataArray) -> Array:
    if {wanted.dtype.kind, given.dtype.kind} <= set("iuf"):
        period = 360 if geographic_role(wanted) == "longitude" else None
        indices = lookup.nearest_within_rounding(
            wanted.values.astype(float), given.values.astype(float), period
        )
    else:
        indices = lookup.labels_in(wanted.values, given.values)
    absent = wanted.values[indices == lookup.ABSENT]
    if len(absent):
        raise InputError(f"{_COMPLAINT} {wanted.name} of {absent[0]}")
    return indices
