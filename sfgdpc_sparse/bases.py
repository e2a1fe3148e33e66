"""Bases of functions on [0, 1] that know their Gram matrix."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from ._conventions import checks
from ._conventions.types import Array

__all__ = ["BSplineBasis", "FourierBasis"]


@dataclass(frozen=True)
class FourierBasis:
    """1, √2 sin 2πt, √2 cos 2πt, √2 sin 4πt, ...: orthonormal, with period 1.

    >>> FourierBasis(3).evaluate([0.0]).round(3)
    array([[1.   , 0.   , 1.414]])
    """

    n_basis: int = 15

    def __post_init__(self) -> None:
        checks.whole_number("n_basis", self.n_basis, 1)

    def evaluate(self, positions: ArrayLike) -> Array:
        """The functions' values: one row for each position."""
        number = np.arange(self.n_basis)
        angles = 2 * np.pi * np.outer(np.asarray(positions, float), (number + 1) // 2)
        waves = np.where(number % 2, np.sin(angles), np.cos(angles))
        return waves * np.where(number, np.sqrt(2), 1)

    def gram(self) -> Array:
        """The integrals of the functions' products."""
        return np.eye(self.n_basis)


@dataclass(frozen=True)
class BSplineBasis:
    """Cubic B-splines with equally spaced knots.

    >>> float(BSplineBasis(8).gram().sum().round(12))  # they add up to the constant 1
    1.0
    """

    n_basis: int = 15

    def __post_init__(self) -> None:
        checks.whole_number("n_basis", self.n_basis, 4)

    @property
    def _breaks(self) -> Array:
        return np.linspace(0, 1, self.n_basis - 2)

    def evaluate(self, positions: ArrayLike) -> Array:
        """The functions' values: one row for each position."""
        knots = np.pad(self._breaks, 3, mode="edge")
        return BSpline.design_matrix(np.atleast_1d(positions).astype(float), knots, 3).toarray()

    def gram(self) -> Array:
        """The integrals of the functions' products, by a quadrature that is exact for them."""
        nodes, weights = np.polynomial.legendre.leggauss(4)
        starts, half = self._breaks[:-1], self._breaks[1] / 2
        values = self.evaluate((starts[:, None] + half * (nodes + 1)).ravel())
        rooted = values * np.sqrt(np.tile(half * weights, len(starts)))[:, None]
        return rooted.T @ rooted
