"""The sets of functions on [0, 1] with which curves are smoothed."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from ._base import checks
from ._base.types import Array

__all__ = ["BSplineBasis", "FourierBasis"]

# The B-splines are cubic.
_DEGREE = 3


@dataclass(frozen=True)
class FourierBasis:
    """A constant, then sines and cosines of period 1, each with a mean square of 1.

    Parameters
    ----------
    n_basis : int, default 15
        How many of 1, √2 sin 2πt, √2 cos 2πt, √2 sin 4πt, ... to take.

    Examples
    --------
    >>> FourierBasis(3).evaluate([0.0]).round(3)
    array([[1.   , 0.   , 1.414]])
    """

    n_basis: int = 15

    def __post_init__(self) -> None:
        checks.whole_number("n_basis", self.n_basis, 1)

    def evaluate(self, positions: ArrayLike) -> Array:
        """Evaluate the functions.

        Parameters
        ----------
        positions : (n,) array
            Places along the curve, from 0 to 1.

        Returns
        -------
        (n, n_basis) array
            A row for each position, and a column for each function.
        """
        number = np.arange(self.n_basis)
        frequencies = (number + 1) // 2
        angles = 2 * np.pi * np.outer(np.asarray(positions, float), frequencies)
        waves = np.where(number % 2 == 1, np.sin(angles), np.cos(angles))
        amplitudes = np.where(frequencies > 0, np.sqrt(2), 1)
        return waves * amplitudes

    def gram(self) -> Array:
        """Integrate the product of each pair of functions over [0, 1].

        Returns
        -------
        (n_basis, n_basis) array
            The Gram matrix, which is the identity.
        """
        return np.eye(self.n_basis)


@dataclass(frozen=True)
class BSplineBasis:
    """Cubic B-splines with equally spaced knots.

    Parameters
    ----------
    n_basis : int, default 15
        How many functions; at least 4.

    Examples
    --------
    >>> float(BSplineBasis(8).gram().sum().round(12))  # they add up to the constant 1
    1.0
    """

    n_basis: int = 15

    def __post_init__(self) -> None:
        checks.whole_number("n_basis", self.n_basis, _DEGREE + 1)

    @property
    def _breaks(self) -> Array:
        """The distinct knots, with both ends."""
        return np.linspace(0, 1, self.n_basis - _DEGREE + 1)

    def evaluate(self, positions: ArrayLike) -> Array:
        """Evaluate the functions.

        Parameters
        ----------
        positions : (n,) array
            Places along the curve, from 0 to 1.

        Returns
        -------
        (n, n_basis) array
            A row for each position, and a column for each function.
        """
        knots = np.pad(self._breaks, _DEGREE, mode="edge")
        places = np.atleast_1d(positions).astype(float)
        return BSpline.design_matrix(places, knots, _DEGREE).toarray()

    def gram(self) -> Array:
        """Integrate the product of each pair of functions over [0, 1].

        Returns
        -------
        (n_basis, n_basis) array
            The Gram matrix, exact but for rounding.
        """
        # Between two knots a product has degree 6, and four Gauss points are exact up to 7.
        gauss_points, gauss_weights = np.polynomial.legendre.leggauss(_DEGREE + 1)
        starts = self._breaks[:-1]
        half_width = self._breaks[1] / 2
        positions = (starts[:, None] + half_width * (gauss_points + 1)).ravel()
        weights = np.tile(half_width * gauss_weights, len(starts))
        weighted_values = self.evaluate(positions) * np.sqrt(weights)[:, None]
        return weighted_values.T @ weighted_values
