"""What "auto" chooses for the spacing and the pooling: as wide as the field's features.

Their width is measured on a few rows and columns, the *probe lines*, so that a field on disk need
not be read whole. It is then limited, so that each subgrid or coarse grid stays large enough.
"""

import math
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..._base import memory
from ..._base.exceptions import InputError, note
from ..._base.types import Array
from ..sites.points import PlacedSites

# Some rows of a field as (lines, n2, m), and some of its columns as (lines, n1, m).
ProbeLines = tuple[Array, Array]

# A subgrid stays about as large as the paper's grids, and several windows wide.
_SHORTEST_SIDE = 30
_FEWEST_CELLS = 1600
_FEWEST_WINDOWS = 4
# Features of fewer cells than this fit in the paper's window as it is.
_NARROW_FEATURES = 4
# About so many rows are probed, and as many columns.
_LINES = 32
# Among points, a probed cell takes the nearest curve within so many steps.
_NEAREST_WITHIN = 3
# The coarse fit's bytes for each node: at least, for each squared radius, and for each of m values.
_BLOCK_BYTES = 2500
_RADIUS_BYTES = 1000
_VALUE_BYTES = 80


def widest_spacing(shape: tuple[int, ...], radius: int) -> int:
    """Return the largest spacing that leaves a grid of this shape with large enough subgrids."""
    n_rows, n_cols = shape[:2]
    shortest_side = max(_SHORTEST_SIDE, _FEWEST_WINDOWS * (2 * radius + 1))
    by_side = min(n_rows, n_cols) // shortest_side
    by_area = math.isqrt(n_rows * n_cols // _FEWEST_CELLS)
    return max(1, min(by_side, by_area))


def probe_lines(values: Any) -> tuple[Any, Any]:
    """Return some evenly spread rows and columns of a NumPy or Dask field, as (lines, cells, m)."""
    row_step = max(1, values.shape[0] // _LINES)
    col_step = max(1, values.shape[1] // _LINES)
    rows = values[row_step // 2 :: row_step]
    cols = values[:, col_step // 2 :: col_step].transpose(1, 0, 2)
    return rows, cols


def probe_lines_among_points(values: Array, places: PlacedSites) -> ProbeLines:
    """Return the `probe_lines` of a grid that is laid over points, whose `values` are (N, 1, m).

    Each cell has the nearest point's curve, or NaN if no point is near.
    """
    north, east = places.on_map()
    extent = np.array([places.box.height, places.box.width])
    sites = np.flatnonzero(~np.isnan(values[:, 0, 0] + north))
    tree = KDTree(np.column_stack([north[sites], east[sites]]), balanced_tree=False)

    def nearest_curves(cell_north: Array, cell_east: Array) -> Array:
        cells = np.concatenate([cell_north, cell_east], axis=2)
        distances, nearest = tree.query(cells, distance_upper_bound=_NEAREST_WITHIN)
        # Where none is near, the distance is infinite and the index is one past the end.
        curves = values[sites[nearest % len(sites)], 0]
        return np.where(np.isfinite(distances)[..., None], curves, np.nan)

    # The cells' coordinates are broadcast views, so only the probed ones take any memory.
    n_rows, n_cols = np.minimum(extent + 1, len(sites)).astype(int)
    grid_north, grid_east = np.broadcast_arrays(np.arange(n_rows)[:, None], np.arange(n_cols))
    rows_north, cols_north = probe_lines(grid_north[..., None])
    rows_east, cols_east = probe_lines(grid_east[..., None])
    return nearest_curves(rows_north, rows_east), nearest_curves(cols_north, cols_east)


def _feature_width(lines: ProbeLines, limit: int, standardize: bool) -> int:
    """Return the distance, up to `limit`, within which centred curves keep a correlation of a half.

    At a lag with the correlation ρ, the mean of ‖x(s + lag) − x(s)‖² is 2(1 − ρ) times the
    variance. So ρ is above a half while that mean is below the variance.
    """
    rows, cols = (np.where(np.isfinite(axis), axis, np.nan).astype(float) for axis in lines)
    curves = np.concatenate([axis[~np.isnan(axis).any(axis=2)] for axis in (rows, cols)])
    if len(curves) < 2:
        return 1

    # Scale the curves to at most 1, so that their squares stay in range.
    size = np.abs(curves).max(axis=0 if standardize else None)
    size = np.where(size, size, 1)
    rows = rows / size
    cols = cols / size
    variances = (curves / size).var(axis=0)
    weights = 1 / np.where(variances, variances, 1) if standardize else np.ones(len(variances))

    def correlated_at(lag: int) -> bool:
        by_axis = [np.square(axis[:, lag:] - axis[:, :-lag]) @ weights for axis in (rows, cols)]
        known = np.concatenate([squares[~np.isnan(squares)] for squares in by_axis])
        return len(known) > 0 and bool(known.mean() < variances @ weights)

    # Bisect between a lag that counts as correlated and one that does not.
    near = 1
    far = limit + 1
    while far - near > 1:
        middle = (near + far) // 2
        if correlated_at(middle):
            near = middle
        else:
            far = middle
    return near


def auto_spacing(
    lines: ProbeLines, radius: int, periodic: bool, standardize: bool
) -> tuple[int, int]:
    """Return the spacing of rows and of columns, for the largest `radius` that will be tried."""
    rows, cols = lines
    n_rows = cols.shape[1]
    n_cols = rows.shape[1]
    widest = widest_spacing((n_rows, n_cols), radius)
    if widest == 1:
        return 1, 1
    width = _feature_width(lines, max(widest, _NARROW_FEATURES), standardize)
    spacing = 1 if width < _NARROW_FEATURES else min(width, widest)
    if periodic:  # each subgrid must close around the ring
        divisors = [step for step in range(1, spacing + 1) if n_cols % step == 0]
        return spacing, max(divisors)
    return spacing, spacing


def auto_pooling(
    lines: ProbeLines, n_sites: int, radii: range, standardize: bool, resuming: bool
) -> tuple[int, int]:
    """Return the pooling: as the spacing would be, or wider if memory is short for the coarse fit.

    When `resuming` a fit whose choice was not saved, one that depends on the memory is refused.
    """
    radius = radii[-1]
    m = lines[0].shape[2]
    width, _ = auto_spacing(lines, radius, periodic=False, standardize=standardize)
    width = min(width, max(1, math.isqrt(n_sites // _FEWEST_CELLS)))  # points may not fill a map

    unpooled_bytes = n_sites * (_BLOCK_BYTES + _RADIUS_BYTES * radius**2 + _VALUE_BYTES * m)
    if unpooled_bytes / width**2 <= memory.NEGLIGIBLE_BYTES:
        return width, width
    if resuming:
        raise InputError(
            "cannot resume: the checkpoint is of an earlier release, which did not save what "
            "pooling='auto' chose from the free memory. Delete it, or use --restart"
        )
    available = max(memory.available_bytes(), memory.NEGLIGIBLE_BYTES)
    least_width = math.ceil(math.sqrt(unpooled_bytes / available))
    if least_width > width:
        note(
            f"pooling='auto' chose {least_width}, though {width} suits the field's features: with "
            "smaller blocks, their fit would not fit in this process's memory",
            forwarded=True,
        )
        width = least_width
    return width, width
