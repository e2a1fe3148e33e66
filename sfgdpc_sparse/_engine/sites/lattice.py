"""The sites of a fit: which have data, their weights, their edges, and which way they run.

`Lattice` holds all that decides a field's windows, apart from the radius. `Orientation` maps the
order in which a user stores the rows and columns to the order in which they are fitted.
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..._base import checks
from ..._base.exceptions import InputError
from ..._base.types import Array
from .points import PlacedSites

BOUNDARIES = ("compact", "clamp", "self")


@dataclass(frozen=True, eq=False)
class Lattice:
    """The N sites of a field, or of a stack of fields, and how windows are laid over them.

    The kept sites are numbered in row-major order. Sites with a `table` or with `places` are
    *listed*: they form a grid of one column. The names of the attributes are file format.

    Attributes
    ----------
    kept : (n1, n2) or (fields, n1, n2) array of bool
        Which sites have data. No window joins two fields of a stack.
    boundary : str
        What stands in for a neighbour that is lacking; see "Edges" in docs/method.md.
    periodic : bool
        Whether the columns wrap.
    weights : (N,) array
        The kept sites' weights. It is empty if all are 1.
    spacing : (int, int)
        The factors of a window's row and column offsets.
    table : (n1, q) array or None
        The user's own windows: for each site, the sites in its q slots.
    places : PlacedSites or None
        The positions of sites that are points.
    pooling : (int, int)
        The height and width of the blocks that fill a window's slots.
    """

    kept: Array
    boundary: str = "compact"
    periodic: bool = False
    weights: Array = field(default_factory=lambda: np.empty(0))
    spacing: tuple[int, int] = (1, 1)
    table: Array | None = None
    places: PlacedSites | None = None
    pooling: tuple[int, int] = (1, 1)

    def __post_init__(self) -> None:
        _check_periodic_spacing(self.periodic, self.spacing, self.shape[1])

    def __str__(self) -> str:
        if self.places is not None:
            return f"{self.n_sites} points"
        if self.table is not None:
            return f"a table of {self.n_sites} sites"
        return f"a {self.shape[0]}×{self.shape[1]} grid"

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of one field."""
        return self.kept.shape[-2], self.kept.shape[-1]

    @cached_property
    def n_sites(self) -> int:
        """The number N of kept sites, in all fields together."""
        return int(np.count_nonzero(self.kept))

    @property
    def listed(self) -> bool:
        return self.table is not None or self.places is not None

    @property
    def pooled(self) -> bool:
        return self.pooling != (1, 1)

    def fields(self) -> Iterator[tuple[Self, slice]]:
        """Yield the lattice of each field, and the range of its sites among those of the stack."""
        start = 0
        for kept in self.kept.reshape(-1, *self.shape):
            stop = start + int(np.count_nonzero(kept))
            sites = slice(start, stop)
            yield replace(self, kept=kept, weights=self.weights[sites]), sites
            start = stop

    def radius_of(self, n_slots: int) -> int:
        """Return the radius k of a window that has `n_slots` = (2k+1)² slots, or of a table."""
        if self.table is not None:
            return table_radius(n_slots)
        return math.isqrt(n_slots) // 2

    def to_grid(self, values: Array, fill: float = np.nan) -> Array:
        """Lay (N, ...) `values` out on the grid, with `fill` where there is no site."""
        grid = np.full(self.kept.shape + values.shape[1:], fill, values.dtype)
        grid[self.kept] = values
        return grid

    def pad(self, grid: Array, width: int, outside: int) -> Array:
        """Surround an (n1, n2) `grid` with a margin that holds the value `outside`.

        If the columns wrap, the margins to the left and right hold the grid's other side instead.
        """
        n_rows, n_cols = self.shape
        padded = np.full((n_rows + 2 * width, n_cols + 2 * width), outside, grid.dtype)
        if self.periodic:
            wrapped_cols = np.arange(-width, n_cols + width) % n_cols
            padded[width : width + n_rows] = grid[:, wrapped_cols]
        else:
            padded[width : width + n_rows, width : width + n_cols] = grid
        return padded

    def weight_grid(self) -> Array | None:
        """Return the weights on the grid, with 0 where there is no site; None if all are 1."""
        return self.to_grid(self.weights, fill=0) if len(self.weights) else None

    def counted(self, errors: Array) -> Array:
        """Return each site's error, or 0 if its weight is 0, since its values are never read."""
        return np.where(self.weights > 0, errors, 0) if len(self.weights) else errors

    def weighted_sum(self, values: Array) -> Array:
        """Return the weighted sum of `values` over the sites, which run along the first axis."""
        return self.weights @ values if len(self.weights) else values.sum(axis=0)

    def to_state(self) -> dict[str, Any]:
        """Return the attributes for a pickle, as plain values, arrays and public classes only."""
        state = {entry.name: getattr(self, entry.name) for entry in dataclasses.fields(self)}
        if self.places is not None:
            state["places"] = self.places.to_state()
        return state

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Rebuild a lattice from `to_state`. An attribute that the state lacks gets its default."""
        arguments = dict(state)
        if state.get("places"):
            arguments["places"] = PlacedSites(*state["places"])
        return cls(**arguments)


def table_radius(n_slots: int) -> int:
    """Return the radius that a user's table counts as: 1, or 0 if it names no neighbour."""
    return int(n_slots > 1)


def check_spacing(spacing: tuple[int, int], shape: tuple[int, ...], periodic: bool) -> None:
    """Raise if a new fit on a grid of this `shape` cannot use the `spacing`.

    A model that is already fitted may still be applied to a smaller grid.
    """
    if max(spacing) >= max(*shape, checks.ORDINARY_SPACINGS):
        raise InputError(
            f"spacing {max(spacing)} reaches beyond the grid of {shape[0]} x {shape[1]}"
        )
    _check_periodic_spacing(periodic, spacing, shape[1])


def _check_periodic_spacing(periodic: bool, spacing: tuple[int, int], n_cols: int) -> None:
    """Raise if the columns wrap and their spacing does not divide their number."""
    col_spacing = spacing[1]
    if periodic and n_cols % col_spacing:
        smaller = range(1, min(col_spacing, n_cols + 1))
        divisor = max(step for step in smaller if n_cols % step == 0)
        raise InputError(
            f"with periodic, the spacing of the columns must divide their number: {col_spacing} "
            f"does not divide {n_cols}, but {divisor} does"
        )


@dataclass(frozen=True)
class Orientation:
    """A reordering of a grid's rows and columns, from how they are stored to how they are fitted.

    Row i of the fitted grid is the stored row ``rows[i]``, and likewise for `cols`. These two names
    are file format.
    """

    rows: Array
    cols: Array

    @classmethod
    def unchanged(cls, shape: tuple[int, ...]) -> "Orientation":
        return cls(np.arange(shape[0]), np.arange(shape[1]))

    @classmethod
    def of_list(cls, order: Array) -> "Orientation":
        """Return the orientation that puts listed sites, which form one column, in this `order`."""
        return cls(order, np.zeros(1, int))

    @property
    def inverse(self) -> "Orientation":
        return Orientation(np.argsort(self.rows), np.argsort(self.cols))

    def apply(self, grid: Array, first_axis: int = 0) -> Array:
        """Reorder the rows and columns of `grid`, which are `first_axis` and the axis after it.

        Along an axis of another length than the orientation's, only a reversal carries over.
        """
        for axis, order in enumerate((self.rows, self.cols), first_axis):
            steps = np.diff(order)
            if len(steps) and (steps == -1).all():
                grid = np.flip(grid, axis)
            elif len(order) == grid.shape[axis] and (steps != 1).any():
                grid = grid.take(order, axis)
        return grid
