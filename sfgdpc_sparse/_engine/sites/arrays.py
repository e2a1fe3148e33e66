"""Turn what a user passes as a field into the kept sites' matrix."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._base import checks, memory
from ..._base.exceptions import InputError
from ..._base.types import Array
from .lattice import Lattice, Orientation


def _first(flags: Any, corner: tuple[int, ...] = (0, 0)) -> str:
    *field, row, col = np.argwhere(flags)[0]
    where = f"field {field[0]}, " if field else ""
    if flags.shape[-1] == 1 and not corner[1]:
        return f"({where}site {row + corner[0]})"
    return f"({where}row {row + corner[0]}, column {col + corner[1]})"


def as_grid(X: Any, grid_shape: Any = None, stack: bool = False) -> Array:
    """`X` as an (n1, n2, m) array of its own dtype; with `stack`, perhaps several such fields."""
    values = checks.real_array("X", X)
    shape = None if grid_shape is None else checks.grid_size(grid_shape)
    if values.ndim == 2 and shape is not None:
        if len(values) != shape[0] * shape[1]:
            raise InputError(
                f"grid_shape {shape} has {shape[0] * shape[1]} sites, but X has {len(values)} rows"
            )
        values = values.reshape(*shape, values.shape[1])
    if values.ndim not in (3, 3 + stack):
        raise InputError(
            f"X must have shape (n1, n2, m), or (N, m) with grid_shape=(n1, n2), not {values.shape}"
        )
    if shape not in (None, values.shape[-3:-1]):
        raise InputError(f"grid_shape {shape} does not match X, whose shape is {values.shape}")
    if values.size == 0:
        raise InputError(f"X is empty: its shape is {values.shape}")
    return values


def refuse_infinite(values: Array, corner: tuple[int, ...] = (0, 0)) -> None:
    infinite = np.isinf(values).any(axis=-1)
    if infinite.any():
        raise InputError(
            f"{infinite.sum()} site(s) hold infinite values; "
            f"the first is {_first(infinite, corner)}"
        )


def whole_curves(values: Array, corner: tuple[int, ...] = (0, 0)) -> Array:
    """True where a site has a whole curve; raises for one that is neither whole nor absent.

    `corner` places a part of a grid in the whole, for the messages.
    """
    kept = np.isfinite(values).all(axis=-1)
    if kept.all():
        return np.ones(kept.shape, bool)
    refuse_infinite(values, corner)
    partial = ~kept & ~np.isnan(values).all(axis=-1)
    if partial.any():
        raise InputError(
            f"{partial.sum()} site(s) have partly missing curves; "
            f"the first is {_first(partial, corner)}. "
            "Use gaps='predict' to fill the gaps (--gaps predict)"
            + ", or gaps='mask' to leave those sites out (--gaps mask)"
            * bool(kept.sum() > partial.sum())
        )
    return np.ascontiguousarray(kept)


def kept_sites(values: Array) -> Array:
    """`whole_curves`, of which there must be some."""
    if not (present := (kept := whole_curves(values)).any(axis=(-2, -1))).all():
        raise InputError(
            f"every site{f' of field {present.argmin()}' if present.ndim else ''} is missing"
        )
    return kept


def site_matrix(X: Any, grid_shape: Any = None, stack: bool = False) -> tuple[Array, Array]:
    """A private (N, m) float64 copy of the kept sites, and the grid of which those are."""
    values = as_grid(X, grid_shape, stack)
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
    if values.shape in (kept.shape, kept.shape[-2:], (kept.shape[-2], 1)):
        return np.broadcast_to(values, kept.shape).copy()
    if values.shape == (kept.size,):
        return values.reshape(kept.shape)
    if values.shape == (kept.sum(),):
        return Lattice(kept).to_grid(values)
    raise InputError(f"{name} must have the grid's shape {kept.shape}, not {values.shape}")


def site_values(name: str, value: Any, kept: Array) -> Array:
    """One finite number for each kept site."""
    grid = as_site_grid(name, value, kept)
    if (unusable := kept & ~np.isfinite(grid)).any():
        raise InputError(
            f"{name} is missing or infinite at {unusable.sum()} site(s) that have data; "
            f"the first is {_first(unusable)}"
        )
    return grid[kept]


@dataclass(frozen=True)
class WeightRange:
    """Of the weights at the sites with data: the largest, and their mean as a share of it."""

    largest: float
    mean_share: float
    equal: bool

    @staticmethod
    def parts(weights: Any, kept: Any) -> list[Any]:
        """The arguments of `checked`, from NumPy or Dask arrays. `kept` may be counts."""
        at_sites = np.where(kept > 0, weights, 0)
        largest = at_sites.max()
        shares = np.maximum(at_sites / np.where(largest > 0, largest, 1), 0)
        # In float32, cos(90°) is a hair below zero.
        negative, unknown = (at_sites < -1e-7 * largest).sum(), (~np.isfinite(at_sites)).sum()
        lower = ((kept > 0) & (at_sites < largest)).any()
        return [largest, (shares * kept).sum() / kept.sum(), lower, negative, unknown]

    @classmethod
    def checked(
        cls, largest: float, share: float, lower: bool, negative: int, unknown: int
    ) -> Self:
        if unknown:
            raise InputError(f"weights is missing or infinite at {unknown} site(s) that have data")
        if negative:
            raise InputError(f"weights must not be negative, and {negative} are")
        if not largest > 0:
            raise InputError("weights are zero at every site that has data")
        return cls(float(largest), float(share), not lower)

    def relative(self, weights: Array) -> Array:
        """With a mean of 1, since only ratios matter; empty if all are equal."""
        if self.equal:
            return np.empty(0)
        return np.maximum(weights / self.largest, 0) / self.mean_share

    def relative_grid(self, weights: Any) -> Array | None:
        return None if self.equal else self.relative(np.asarray(weights, float))


def weighted(lattice: Lattice, weights: Any, limits: WeightRange | None = None) -> Lattice:
    """With a grid of weights. A part of a field brings the `limits` of the whole."""
    if weights is None:
        return replace(lattice, weights=np.empty(0))
    values = site_values("weights", weights, lattice.kept)
    limits = limits or WeightRange.checked(*WeightRange.parts(values, np.ones(len(values), bool)))
    return replace(lattice, weights=limits.relative(values))


def each_field_alone(lattice: Lattice) -> Lattice:
    """With weights whose mean is 1 in each field. Those that are all zero are all alike."""
    if not len(lattice.weights):
        return lattice
    counts = lattice.kept.reshape(-1, *lattice.shape).sum(axis=(1, 2))
    parts = np.split(lattice.weights, counts.cumsum()[:-1])
    parts = [part / part.mean() if np.ptp(part) else np.ones(len(part)) for part in parts]
    weights = np.concatenate(parts)
    return replace(lattice, weights=weights if np.ptp(weights) else np.empty(0))


def weighted_by_field(lattice: Lattice, weights: Any) -> Lattice:
    """For applying a fit, in which no field may depend on those that come with it."""
    if weights is not None and not site_values("weights", weights, lattice.kept).any():
        weights = None
    return each_field_alone(weighted(lattice, weights))


def as_column(X: Any) -> Array:
    """Curves at listed sites, as a grid of one column."""
    values = checks.real_array("X", X)
    if values.ndim not in (2, 3):
        raise InputError(
            f"with sites, X must have shape (N, m) or (fields, N, m), not {values.shape}"
        )
    return as_grid(values[..., None, :], stack=True)


def listed_maps(name: str, maps: Any, kept: Any, order: Orientation) -> Array | None:
    """Maps of the listed sites, or of the `kept` among them, as columns in the fitted order."""
    if maps is None:
        return None
    values, kept = checks.real_array(name, maps), kept[..., 0]
    if values.shape == (kept.sum(),) and values.shape != kept.shape[-1:]:
        values = Lattice(kept).to_grid(values.astype(float))
    if values.shape[-1:] != kept.shape[-1:]:
        raise InputError(
            f"{name} must have the {kept.shape[-1]} sites, not the shape {values.shape}"
        )
    return order.apply(values[..., None], values.ndim - 1)
