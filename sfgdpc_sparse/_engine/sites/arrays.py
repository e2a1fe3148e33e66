"""Check the fields, maps and weights that a user passes, and turn them into arrays over sites.

A field becomes an (n1, n2, m) grid of curves, and then the (N, m) matrix of the sites that are
*kept*, which are those with data. A map, such as a start or the weights, becomes one number for
each kept site. The last part of the module scales weights to a mean of 1.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._base import checks, memory
from ..._base.exceptions import InputError
from ..._base.types import Array
from .lattice import Lattice, Orientation

# A working copy takes a float64 for each value, and a flag for whether it is finite.
_COPY_BYTES = 9


# Fields


def as_grid(X: Any, grid_shape: Any = None, stack: bool = False) -> Array:
    """Return `X` as an (n1, n2, m) array of its own dtype. An (N, m) matrix needs a `grid_shape`.

    With `stack`, a (fields, n1, n2, m) array is accepted too.
    """
    values = checks.real_array("X", X)
    shape = None if grid_shape is None else checks.grid_size(grid_shape)
    if values.ndim == 2 and shape is not None:
        n_sites = shape[0] * shape[1]
        if len(values) != n_sites:
            raise InputError(
                f"grid_shape {shape} has {n_sites} sites, but X has {len(values)} rows"
            )
        values = values.reshape(*shape, values.shape[1])
    allowed_ndims = (3, 4) if stack else (3,)
    if values.ndim not in allowed_ndims:
        raise InputError(
            f"X must have shape (n1, n2, m), or (N, m) with grid_shape=(n1, n2), not {values.shape}"
        )
    if shape is not None and shape != values.shape[-3:-1]:
        raise InputError(f"grid_shape {shape} does not match X, whose shape is {values.shape}")
    if values.size == 0:
        raise InputError(f"X is empty: its shape is {values.shape}")
    return values


def as_column(X: Any) -> Array:
    """Return the (N, m) or (fields, N, m) curves of listed sites as grids of one column."""
    values = checks.real_array("X", X)
    if values.ndim not in (2, 3):
        raise InputError(
            f"with sites, X must have shape (N, m) or (fields, N, m), not {values.shape}"
        )
    return as_grid(values[..., None, :], stack=True)


def _describe_first(flags: Any, corner: tuple[int, ...] = (0, 0)) -> str:
    """Say where the first flagged site is, in a grid or a stack that begins at `corner`."""
    *field, row, col = np.argwhere(flags)[0]
    prefix = f"field {field[0]}, " if field else ""
    is_list = flags.shape[-1] == 1 and not corner[1]
    if is_list:
        return f"({prefix}site {row + corner[0]})"
    return f"({prefix}row {row + corner[0]}, column {col + corner[1]})"


def refuse_infinite(values: Array, corner: tuple[int, ...] = (0, 0)) -> None:
    """Raise if any curve holds an infinity. For the message, `values` begin at `corner`."""
    infinite = np.isinf(values).any(axis=-1)
    if infinite.any():
        raise InputError(
            f"{infinite.sum()} site(s) hold infinite values; "
            f"the first is {_describe_first(infinite, corner)}"
        )


def whole_curves(values: Array, corner: tuple[int, ...] = (0, 0)) -> Array:
    """Flag the sites whose curves are complete. Raise if any other is not entirely missing.

    For the messages, `corner` says where `values` begin, if they are a part of a grid.
    """
    kept = np.isfinite(values).all(axis=-1)
    if kept.all():
        return np.ones(kept.shape, bool)
    refuse_infinite(values, corner)
    partial = ~kept & ~np.isnan(values).all(axis=-1)
    if partial.any():
        advice = "Use gaps='predict' to fill the gaps (--gaps predict)"
        if kept.sum() > partial.sum():
            advice += ", or gaps='mask' to leave those sites out (--gaps mask)"
        raise InputError(
            f"{partial.sum()} site(s) have partly missing curves; "
            f"the first is {_describe_first(partial, corner)}. {advice}"
        )
    return np.ascontiguousarray(kept)


def kept_sites(values: Array) -> Array:
    """Flag the sites with complete curves, as `whole_curves` does. Raise if a field has none."""
    kept = whole_curves(values)
    has_sites = kept.any(axis=(-2, -1))
    if not has_sites.all():
        of_field = f" of field {has_sites.argmin()}" if has_sites.ndim else ""
        raise InputError(f"every site{of_field} is missing")
    return kept


def site_matrix(X: Any, grid_shape: Any = None, stack: bool = False) -> tuple[Array, Array]:
    """Return a private (N, m) float64 copy of the kept sites' curves, and the grid of flags."""
    values = as_grid(X, grid_shape, stack=stack)
    memory.require(
        _COPY_BYTES * values.size,
        f"a working copy of a field of shape {values.shape}",
        "a basis with fewer coefficients, a coarser grid or a smaller region",
    )
    kept = kept_sites(values)
    if kept.all():
        return np.array(values, np.float64, order="C").reshape(kept.size, -1), kept
    return np.ascontiguousarray(values[kept], np.float64), kept


# Maps


def as_site_grid(name: str, value: Any, kept: Array) -> Array:
    """Return the argument called `name` as a float64 array of the shape of `kept`.

    It may have that shape, or that of one field, or of one column. It may also be flat, with a
    number for each site of the grid, or for each kept site; the others then get NaN.
    """
    values = checks.real_array(name, value).astype(np.float64)
    field_shape = kept.shape[-2:]
    column_shape = (kept.shape[-2], 1)
    if values.shape in (kept.shape, field_shape, column_shape):
        return np.broadcast_to(values, kept.shape).copy()
    if values.shape == (kept.size,):
        return values.reshape(kept.shape)
    if values.shape == (kept.sum(),):
        return Lattice(kept).to_grid(values)
    raise InputError(f"{name} must have the grid's shape {kept.shape}, not {values.shape}")


def site_values(name: str, value: Any, kept: Array) -> Array:
    """Return one finite number for each kept site, from anything that `as_site_grid` accepts."""
    grid = as_site_grid(name, value, kept)
    unusable = kept & ~np.isfinite(grid)
    if unusable.any():
        raise InputError(
            f"{name} is missing or infinite at {unusable.sum()} site(s) that have data; "
            f"the first is {_describe_first(unusable)}"
        )
    return grid[kept]


def listed_maps(name: str, maps: Any, kept: Any, order: Orientation) -> Array | None:
    """Return maps of listed sites as grids of one column, in the fitted `order`. None stays None.

    The last axis of `maps` runs over all sites. A single map may instead hold only those that are
    flagged in `kept`, which is a column, or a stack of columns, in the user's order.
    """
    if maps is None:
        return None
    values = checks.real_array(name, maps)
    kept = kept[..., 0]
    n_listed = kept.shape[-1]
    if values.shape == (kept.sum(),) and values.shape != (n_listed,):
        values = Lattice(kept).to_grid(values.astype(float))
    if values.shape[-1:] != (n_listed,):
        raise InputError(f"{name} must have the {n_listed} sites, not the shape {values.shape}")
    return order.apply(values[..., None], first_axis=values.ndim - 1)


# Weights

# A negative weight within this share of the largest counts as 0: in float32, cos(90°) is a hair
# below zero.
_NEGATIVE_TOLERANCE = 1e-7


@dataclass(frozen=True)
class WeightRange:
    """What it takes to scale the weights of a field, or of any part of it, to an overall mean of 1.

    ``WeightRange.checked(*WeightRange.parts(weights, kept))`` makes one. It has two steps so that
    Dask can compute the parts in between.

    Attributes
    ----------
    largest : float
        The largest weight at a site with data.
    mean_share : float
        The mean weight at those sites, as a share of the largest.
    equal : bool
        Whether all those weights are the same.
    """

    largest: float
    mean_share: float
    equal: bool

    @staticmethod
    def parts(weights: Any, kept: Any) -> list[Any]:
        """Reduce NumPy or Dask arrays to the arguments of `checked`.

        `kept` flags the sites with data, or counts the fields in which each has data.
        """
        at_sites = np.where(kept > 0, weights, 0)
        largest = at_sites.max()
        shares = np.maximum(at_sites / np.where(largest > 0, largest, 1), 0)
        mean_share = (shares * kept).sum() / kept.sum()
        unequal = ((kept > 0) & (at_sites < largest)).any()
        n_negative = (at_sites < -_NEGATIVE_TOLERANCE * largest).sum()
        n_not_finite = (~np.isfinite(at_sites)).sum()
        return [largest, mean_share, unequal, n_negative, n_not_finite]

    @classmethod
    def checked(
        cls, largest: float, mean_share: float, unequal: bool, n_negative: int, n_not_finite: int
    ) -> Self:
        """Return the range for the computed `parts`, or raise if the weights cannot be used."""
        if n_not_finite:
            raise InputError(
                f"weights is missing or infinite at {n_not_finite} site(s) that have data"
            )
        if n_negative:
            raise InputError(f"weights must not be negative, and {n_negative} are")
        if not largest > 0:
            raise InputError("weights are zero at every site that has data")
        return cls(float(largest), float(mean_share), equal=not unequal)

    def relative(self, weights: Array) -> Array:
        """Scale weights to an overall mean of 1, since only ratios matter.

        The result is empty if all are equal.
        """
        if self.equal:
            return np.empty(0)
        return np.maximum(weights / self.largest, 0) / self.mean_share

    def relative_grid(self, weights: Any) -> Array | None:
        """Scale a grid of weights as `relative` does, but return None if all are equal."""
        return None if self.equal else self.relative(np.asarray(weights, float))


def weighted(lattice: Lattice, weights: Any, limits: WeightRange | None = None) -> Lattice:
    """Return the lattice with the user's `weights`, checked and scaled to a mean of 1.

    If the lattice is only a part of what is fitted, `limits` is the range of the whole.
    """
    if weights is None:
        return replace(lattice, weights=np.empty(0))
    values = site_values("weights", weights, lattice.kept)
    if limits is None:
        parts = WeightRange.parts(values, kept=np.ones(len(values), bool))
        limits = WeightRange.checked(*parts)
    return replace(lattice, weights=limits.relative(values))


def each_field_alone(lattice: Lattice) -> Lattice:
    """Return the lattice with its weights scaled to a mean of 1 within each field.

    A field whose weights are all equal gets ones, even if they are all zero.
    """
    if not len(lattice.weights):
        return lattice
    site_counts = lattice.kept.reshape(-1, *lattice.shape).sum(axis=(1, 2))
    scaled = []
    for field_weights in np.split(lattice.weights, site_counts.cumsum()[:-1]):
        if np.ptp(field_weights):
            scaled.append(field_weights / field_weights.mean())
        else:
            scaled.append(np.ones(len(field_weights)))
    weights = np.concatenate(scaled)
    return replace(lattice, weights=weights if np.ptp(weights) else np.empty(0))


def weighted_by_field(lattice: Lattice, weights: Any) -> Lattice:
    """Return the lattice with the user's `weights`, scaled to a mean of 1 within each field.

    This is for applying a fit, where no field's result may depend on those that come with it. So
    weights that are all zero are no error here, and count as equal.
    """
    if weights is not None and not site_values("weights", weights, lattice.kept).any():
        weights = None
    return each_field_alone(weighted(lattice, weights))
