"""The sites of a fit: which are kept, which way they run, their edges and their weights."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..._base import checks
from ..._base.exceptions import InputError
from ..._base.types import Array
from .points import PlacedSites

BOUNDARIES = ("compact", "clamp", "self")


def _check_ring(periodic: bool, spacing: tuple[int, int], n_cols: int) -> None:
    if periodic and n_cols % spacing[1]:
        below = max(step for step in range(1, min(spacing[1], n_cols + 1)) if n_cols % step == 0)
        raise InputError(
            f"with periodic, the spacing of the columns must divide their number: {spacing[1]} "
            f"does not divide {n_cols}, but {below} does"
        )


def check_spacing(spacing: tuple[int, int], shape: tuple[int, ...], periodic: bool) -> None:
    """For a new fit. A fitted window may still be applied to a smaller grid."""
    if max(spacing) >= max(*shape, checks.ORDINARY_SPACINGS):
        raise InputError(
            f"spacing {max(spacing)} reaches beyond the grid of {shape[0]} x {shape[1]}"
        )
    _check_ring(periodic, spacing, shape[1])


def table_radius(n_slots: int) -> int:
    """A given table counts as radius 1, unless it names no neighbour."""
    return int(n_slots > 1)


@dataclass(frozen=True, eq=False)
class Lattice:
    """Kept sites are numbered in row-major order. Empty `weights` mean that all are 1.

    `spacing` multiplies the window's row and column offsets. With a leading axis in `kept`, it is
    a stack of fields, which no window joins. Sites with a `table` of windows, or with `places`,
    are *listed*: they form one column. With `pooling`, the windows are of blocks that wide.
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
        _check_ring(self.periodic, self.spacing, self.shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        return self.kept.shape[-2], self.kept.shape[-1]

    @cached_property
    def n_sites(self) -> int:
        return int(np.count_nonzero(self.kept))

    @property
    def listed(self) -> bool:
        return self.table is not None or self.places is not None

    @property
    def pooled(self) -> bool:
        return self.pooling != (1, 1)

    def fields(self) -> Iterator[tuple[Self, slice]]:
        """Each field of a stack, or the only one, and where its sites stand among all."""
        start = 0
        for kept in self.kept.reshape(-1, *self.shape):
            sites = slice(start, start := start + int(np.count_nonzero(kept)))
            yield replace(self, kept=kept, weights=self.weights[sites]), sites

    def to_state(self) -> dict[str, Any]:
        """Arrays and public classes, for a pickle. Its format includes the keys."""
        state = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return state | {"places": self.places and self.places.to_state()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        places: Any = {"places": state.get("places") and PlacedSites(*state["places"])}
        return cls(**state | places)

    def __str__(self) -> str:
        if self.listed:
            return (
                f"a table of {self.n_sites} sites"
                if self.places is None
                else f"{self.n_sites} points"
            )
        return f"a {self.shape[0]}×{self.shape[1]} grid"

    def radius_of(self, n_slots: int) -> int:
        return math.isqrt(n_slots) // 2 if self.table is None else table_radius(n_slots)

    def to_grid(self, values: Array, fill: float = np.nan) -> Array:
        """Lay one value, or one row of values, for each site out on the grid."""
        grid = np.full(self.kept.shape + values.shape[1:], fill, values.dtype)
        grid[self.kept] = values
        return grid

    def pad(self, grid: Array, width: int, outside: int) -> Array:
        """Surround `grid` with what lies beyond it: its other side, where the columns wrap."""
        n_rows, n_cols = self.shape
        padded = np.full((n_rows + 2 * width, n_cols + 2 * width), outside, grid.dtype)
        if self.periodic:
            padded[width : width + n_rows] = grid[:, np.arange(-width, n_cols + width) % n_cols]
        else:
            padded[width : width + n_rows, width : width + n_cols] = grid
        return padded

    def weight_grid(self) -> Array | None:
        """Return the weights on the grid, with 0 where there is no site; None if all are 1."""
        return self.to_grid(self.weights, 0) if len(self.weights) else None

    def counted(self, errors: Array) -> Array:
        """Return each site's error, or 0 if its weight is 0, since its values are never read."""
        return np.where(self.weights > 0, errors, 0) if len(self.weights) else errors

    def weighted_sum(self, values: Array) -> Array:
        """The sum over sites, which run along the first axis."""
        return self.weights @ values if len(self.weights) else values.sum(axis=0)


@dataclass(frozen=True)
class Orientation:
    """Row i of the fitted grid is stored row ``rows[i]``; likewise the columns."""

    rows: Array
    cols: Array

    @classmethod
    def unchanged(cls, shape: tuple[int, ...]) -> "Orientation":
        return cls(np.arange(shape[0]), np.arange(shape[1]))

    @classmethod
    def of_list(cls, order: Array) -> "Orientation":
        return cls(order, np.zeros(1, int))

    @property
    def inverse(self) -> "Orientation":
        return Orientation(np.argsort(self.rows), np.argsort(self.cols))

    def apply(self, grid: Array, first_axis: int = 0) -> Array:
        """Reorder two axes. On a grid of another size, only a reversal carries over."""
        for axis, order in enumerate((self.rows, self.cols), first_axis):
            steps = np.diff(order)
            if len(steps) and (steps == -1).all():
                grid = np.flip(grid, axis)
            elif len(order) == grid.shape[axis] and (steps != 1).any():
                grid = grid.take(order, axis)
        return grid
