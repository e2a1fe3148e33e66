"""Check the weights of the sites, and scale them to a mean of 1, since only their ratios matter."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._base.exceptions import InputError
from ..._base.types import Array
from .arrays import site_values
from .lattice import Lattice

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


def normalise_weights_by_field(lattice: Lattice) -> Lattice:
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
    return normalise_weights_by_field(weighted(lattice, weights))
