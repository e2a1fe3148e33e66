"""Bring the data to the working units, in which the paper's absolute floors make sense."""

import math

import numpy as np

from .._lattice import Lattice
from .._types import Array


def _power_of_two(value: float) -> float:
    return math.ldexp(1.0, math.frexp(value)[1] - 1) if value > 0 else 1.0


class Scaling:
    """Centres and scales `data` in place, so that input = data · `columns` + `means`.

    Errors are summed in units of `size`, a power of two near the data's spread, so that their
    squares stay in range.
    """

    def __init__(self, data: Array, lattice: Lattice, center: bool, standardize: bool) -> None:
        self._lattice = lattice
        largest = np.maximum(data.max(axis=0), -data.min(axis=0))
        coarse = np.array([_power_of_two(value) for value in largest])
        data /= coarse
        first = data[0].copy()
        data -= first  # so that a constant column comes out exactly zero
        shift = lattice.weighted_sum(data) / len(data)
        data -= shift
        self.means = (first + shift) * coarse
        spreads = np.sqrt(self._column_squares(data) / (len(data) - 1)) * coarse
        self.size = _power_of_two(math.hypot(*(spreads / math.sqrt(len(spreads)))))
        self.unit = 1.0 if standardize else self.size
        self.columns = np.full(len(spreads), self.size)
        if standardize:
            self.columns[spreads > 0] = spreads[spreads > 0]
        data *= np.where(spreads > 0, coarse, self.columns) / self.columns
        self._reference = self._squares(data)
        if not center:
            with np.errstate(over="ignore"):
                self._reference += len(data) * float(np.square(self.means / self.size).sum())

    def errors(self, residual: Array) -> tuple[float, float]:
        """MSE in the input's units, and NMSE, which is 0 where there was nothing to explain."""
        squares = self._squares(residual)
        nmse = squares / self._reference if self._reference else 0.0
        return squares / residual.size * self.size * self.size, nmse

    def site_mse(self, residual: Array) -> Array:
        shares = np.square(self.columns / self.size) / len(self.columns)
        with np.errstate(over="ignore", under="ignore"):
            return np.einsum("ij,ij,j->i", residual, residual, shares) * self.size * self.size

    def _column_squares(self, data: Array) -> Array:
        if len(self._lattice.weights):
            return np.einsum("i,ij,ij->j", self._lattice.weights, data, data)
        return np.einsum("ij,ij->j", data, data)

    def _squares(self, data: Array) -> float:
        return float(self._column_squares(data) @ np.square(self.columns / self.size))
