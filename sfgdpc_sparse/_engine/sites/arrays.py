"""Check the fields and maps that a user passes, and turn them into arrays over sites.

A field becomes an (n1, n2, m) grid of curves, and then the (N, m) matrix of the sites that are
*kept*, which are those with data. A map, such as a start or the weights, becomes one number for
each kept site.
"""

from typing import Any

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
    # scikit-learn's checks look for some words of these messages.
    shape = None if grid_shape is None else checks.grid_size(grid_shape)
    if values.ndim == 2 and not values.shape[1]:
        raise InputError(
            f"X is empty: it has 0 feature(s) (shape={values.shape}) while a minimum of 1 is "
            "required."
        )
    if values.ndim == 2 and shape is None and len(values) == 1:
        raise InputError("X has one row, so 1 sample, but needs a row for each site of a grid")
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
            + (". Reshape your data" if values.ndim == 1 else "")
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


def complete_curve_mask(values: Array, corner: tuple[int, ...] = (0, 0)) -> Array:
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
    """Return the `complete_curve_mask`, and raise if a field has no complete curve."""
    kept = complete_curve_mask(values)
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


def as_floats(strip: Array) -> Array:
    """Return the values in a precision that the kernels read, with a copy only if they need one.

    The result is read-only, so that one compiled kernel serves inputs that are and are not.
    """
    is_read_as_it_is = strip.dtype in (np.float32, np.float64) and strip.flags.aligned
    floats = strip.view(np.ndarray) if is_read_as_it_is else strip.astype(float)
    floats.flags.writeable = False
    return floats
