"""Turn what a user passes as a field into the kept sites' matrix."""

from typing import Any

import numpy as np

from .._conventions import checks
from .._conventions.types import Array
from .._runtime import memory
from .lattice import Lattice


def _first(flags: Any) -> str:
    row, col = np.argwhere(flags)[0]
    return f"(row {row}, column {col})"


def as_grid(X: Any, grid_shape: Any = None) -> Array:
    """`X` as an (n1, n2, m) array of its own dtype."""
    values = checks.real_array("X", X)
    shape = None if grid_shape is None else checks.grid_size(grid_shape)
    if values.ndim == 2 and shape is not None:
        if len(values) != shape[0] * shape[1]:
            raise ValueError(
                f"grid_shape {shape} has {shape[0] * shape[1]} sites, but X has {len(values)} rows"
            )
        values = values.reshape(*shape, values.shape[1])
    if values.ndim != 3:
        raise ValueError(
            f"X must have shape (n1, n2, m), or (N, m) with grid_shape=(n1, n2), not {values.shape}"
        )
    if shape not in (None, values.shape[:2]):
        raise ValueError(f"grid_shape {shape} does not match X, whose shape is {values.shape}")
    if values.size == 0:
        raise ValueError(f"X is empty: its shape is {values.shape}")
    return values


def refuse_infinite(values: Array) -> None:
    infinite = np.isinf(values).any(axis=2)
    if infinite.any():
        raise ValueError(
            f"{infinite.sum()} site(s) hold infinite values; the first is {_first(infinite)}"
        )


def kept_sites(values: Array) -> Array:
    """True where a site has a whole curve; raises for one that is neither whole nor absent."""
    kept = np.isfinite(values).all(axis=2)
    if kept.all():
        return np.ones(kept.shape, bool)
    refuse_infinite(values)
    partial = ~kept & ~np.isnan(values).all(axis=2)
    if partial.any():
        raise ValueError(
            f"{partial.sum()} site(s) have partly missing curves; the first is {_first(partial)}. "
            "Mask their whole curves, or fit a basis to the valid samples"
        )
    if not kept.any():
        raise ValueError("every site is missing")
    return np.ascontiguousarray(kept)


def site_matrix(X: Any, grid_shape: Any = None) -> tuple[Array, Array]:
    """A private (N, m) float64 copy of the kept sites, and the grid of which those are."""
    values = as_grid(X, grid_shape)
    memory.require(
        9 * values.size,
        f"a working copy of a field of shape {values.shape}",
        "a basis with fewer coefficients, a coarser grid or a smaller region",
    )
    kept = kept_sites(values)
    if kept.all():
        return np.array(values, np.float64, order="C").reshape(kept.size, -1), kept
    return np.ascontiguousarray(values[kept], np.float64), kept


def as_site_grid(name: str, value: Any, kept: Array) -> Array:
    """A grid of numbers, from itself, a flattened grid, a column, or one for each kept site."""
    values = checks.real_array(name, value).astype(np.float64)
    if values.shape in (kept.shape, (len(kept), 1)):
        return np.broadcast_to(values, kept.shape).copy()
    if values.shape == (kept.size,):
        return values.reshape(kept.shape)
    if values.shape == (kept.sum(),):
        return Lattice(kept).to_grid(values)
    raise ValueError(f"{name} must have the grid's shape {kept.shape}, not {values.shape}")


def site_values(name: str, value: Any, kept: Array) -> Array:
    """One finite number for each kept site."""
    grid = as_site_grid(name, value, kept)
    if (unusable := kept & ~np.isfinite(grid)).any():
        raise ValueError(
            f"{name} is missing or infinite at {unusable.sum()} site(s) that have data; "
            f"the first is {_first(unusable)}"
        )
    return grid[kept]


def make_lattice(kept: Array, boundary: str, periodic: bool, weights: Any) -> Lattice:
    """Weights are scaled to a mean of 1, so that only their ratios matter."""
    if weights is None:
        return Lattice(kept, boundary, periodic)
    values = site_values("weights", weights, kept)
    # In float32, cos(90°) is a hair below zero.
    if (negative := values < -1e-7 * values.max()).any():
        raise ValueError(f"weights must not be negative, and {negative.sum()} are")
    if not values.max() > 0:
        raise ValueError("weights are zero at every site that has data")
    if values.min() == values.max():
        return Lattice(kept, boundary, periodic)
    values = np.maximum(values / values.max(), 0)
    return Lattice(kept, boundary, periodic, values / values.mean())
