"""The way from a grid as it is stored to the grid as it is fitted, and back."""

from dataclasses import dataclass

import numpy as np

from .._conventions.types import Array


@dataclass(frozen=True)
class Orientation:
    """Row i of the fitted grid is stored row ``rows[i]``; likewise the columns."""

    rows: Array
    cols: Array

    @classmethod
    def unchanged(cls, shape: tuple[int, ...]) -> "Orientation":
        return cls(np.arange(shape[0]), np.arange(shape[1]))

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
