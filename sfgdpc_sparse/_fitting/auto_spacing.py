"""The rule behind ``spacing="auto"``: as wide as the field's features, while sheets stay large."""

import math
from typing import Any

import numpy as np

from .._conventions.types import Array

# A sheet stays about as large as the paper's grids, and several windows wide.
_SHORTEST_SIDE, _FEWEST_CELLS, _FEWEST_WINDOWS = 30, 1600, 4
# Features narrower than this fit in the paper's window as it is.
_NARROW_FEATURES = 4
_LINES = 32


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
