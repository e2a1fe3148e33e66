"""The rule of "auto" for spacing and pooling: as wide as the field's features, within limits."""

import math
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..._base import memory
from ..._base.exceptions import InputError, note
from ..._base.types import Array
from ..sites.points import PlacedSites
from ..sites.pooling import laid_flat

# A subgrid stays about as large as the paper's grids, and several windows wide.
_SHORTEST_SIDE, _FEWEST_CELLS, _FEWEST_WINDOWS = 30, 1600, 4
# Features narrower than this fit in the paper's window as it is.
_NARROW_FEATURES = 4
_LINES = 32
# What the coarse fit needs for each block: at least, and for each squared radius and each value.
_BLOCK_BYTES, _RADIUS_BYTES, _VALUE_BYTES = 2500, 1000, 80


def widest_spacing(shape: tuple[int, ...], radius: int) -> int:
    side = max(_SHORTEST_SIDE, _FEWEST_WINDOWS * (2 * radius + 1))
    return max(1, min(min(shape[:2]) // side, math.isqrt(shape[0] * shape[1] // _FEWEST_CELLS)))


def probe_lines(values: Any) -> tuple[Any, Any]:
    """Some evenly spread rows and columns of a NumPy or Dask field, as (lines, cells, m)."""
    down, across = (max(1, side // _LINES) for side in values.shape[:2])
    return values[down // 2 :: down], values[:, across // 2 :: across].transpose(1, 0, 2)


def feature_width(lines: tuple[Array, Array], limit: int, standardize: bool) -> int:
    """The distance, up to `limit`, within which centred curves keep a correlation of a half."""
    rows, cols = (np.where(np.isfinite(part), part, np.nan).astype(float) for part in lines)
    curves = np.concatenate([part[~np.isnan(part).any(axis=2)] for part in (rows, cols)])
    if len(curves) < 2:
        return 1
    size = np.abs(curves).max(axis=0 if standardize else None)
    size = np.where(size, size, 1)
    variances = (curves / size).var(axis=0)
    shares = 1 / np.where(variances, variances, 1) if standardize else np.ones(len(variances))
    rows, cols = rows / size, cols / size

    def alike(lag: int) -> bool:
        gaps = [np.square(part[:, lag:] - part[:, :-lag]) @ shares for part in (rows, cols)]
        known = np.concatenate([gap[~np.isnan(gap)] for gap in gaps])
        return len(known) > 0 and bool(known.mean() < variances @ shares)

    near, far = 1, limit + 1
    while far - near > 1:
        middle = (near + far) // 2
        near, far = (middle, far) if alike(middle) else (near, middle)
    return near


def auto_spacing(
    lines: tuple[Array, Array], radius: int, periodic: bool, standardize: bool
) -> tuple[int, int]:
    """For a field's `probe_lines`, and the largest radius that will be tried."""
    n_rows, n_cols = lines[1].shape[1], lines[0].shape[1]
    if (widest := widest_spacing((n_rows, n_cols), radius)) == 1:
        return 1, 1
    width = feature_width(lines, max(widest, _NARROW_FEATURES), standardize)
    step = 1 if width < _NARROW_FEATURES else min(width, widest)
    if periodic:
        return step, max(across for across in range(1, step + 1) if n_cols % across == 0)
    return step, step


def lines_among(values: Array, places: PlacedSites) -> tuple[Array, Array]:
    """`probe_lines` of a grid laid over points, whose cells have the nearest curve within reach."""
    north, east, size, _ = laid_flat(places)
    sites = np.flatnonzero(~np.isnan(values[:, 0, 0] + north))
    shape = np.minimum(size + 1, len(sites)).astype(int)
    cells = np.broadcast_arrays(*np.ogrid[: shape[0], : shape[1]])
    tree = KDTree(np.column_stack([north[sites], east[sites]]), balanced_tree=False)

    def nearest(*place: Array) -> Array:
        distances, found = tree.query(np.concatenate(place, axis=2), distance_upper_bound=3)
        return np.where(
            np.isfinite(distances)[..., None], values[sites[found % len(sites)], 0], np.nan
        )

    rows, cols = map(nearest, *(probe_lines(axis[..., None]) for axis in cells))
    return rows, cols


def auto_pooling(
    lines: tuple[Array, Array], n_sites: int, radii: range, standardize: bool, resuming: bool
) -> tuple[int, int]:
    """Return the pooling: as the spacing would be, or wider if the coarse fit needs less memory.

    When `resuming` a fit whose choice was not saved, one that depends on the memory is refused.
    """
    width, _ = auto_spacing(lines, radii[-1], False, standardize)
    width = min(width, max(1, math.isqrt(n_sites // _FEWEST_CELLS)))  # points may not fill a map
    block_bytes = _BLOCK_BYTES + _RADIUS_BYTES * radii[-1] ** 2 + _VALUE_BYTES * lines[0].shape[2]
    unpooled_bytes = n_sites * block_bytes
    if unpooled_bytes / width**2 <= memory.NEGLIGIBLE_BYTES:
        return width, width
    if resuming:
        raise InputError(
            "cannot resume: the checkpoint is of an earlier release, which did not save what "
            "pooling='auto' chose from the free memory. Delete it, or use --restart"
        )
    available = max(memory.available_bytes(), memory.NEGLIGIBLE_BYTES)
    least = math.ceil(math.sqrt(unpooled_bytes / available))
    if least > width:
        note(
            f"pooling='auto' chose {least}, though {width} suits the field's features: with "
            "smaller blocks, their fit would not fit in this process's memory",
            forwarded=True,
        )
        width = least
    return width, width
