"""Measure how the correlation between two sites' residuals falls with their distance.

The model is a nugget plus a sum of Matérn correlations (smoothness 3/2) of many ranges. With
weights that are not negative, any such sum is a valid correlation. They are fitted by least squares
to the semivariances of pairs of neighbours, so the data alone decides the shape and the reach.
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import nnls

from ..._base.types import Array
from .neighbours import Table

# Pairs are binned, and ranges are tried, at so many steps for each doubling of the distance.
_STEPS_IN_OCTAVE = 2
# A bin with fewer pairs of values than this counts for less, in proportion to its standard error.
_AMPLE_PAIRS = 1000
# The weights must sum to 1. That equation counts this many times as much as any bin's.
_SUM_WEIGHT = 30
# The least nugget. It keeps the kriging systems well conditioned.
_LEAST_NUGGET = 1e-4
# Sites that are less correlated than this are out of reach.
_LEAST_CORRELATION = 0.01
_TABULATED = 4096


class Pairs(NamedTuple):
    """For each pair of sites: its distance, and sums over the times at which both have data.

    With the residuals a and b, the sums are of 1, of (a − b)², and of a² + b².
    """

    distances: Array
    counts: Array
    squared_differences: Array
    squares: Array

    @classmethod
    def of(cls, residuals: Array, sites: Array, table: Table) -> Self:
        """Pair `sites` with the neighbours in their `table`. `residuals` is NaN in the gaps."""
        neighbours = table.neighbours
        rows, slots = np.nonzero(neighbours >= 0)
        own = residuals[sites[rows]]
        other = residuals[neighbours[rows, slots]]
        squared_differences = np.square(own - other)
        both = ~np.isnan(squared_differences)
        return cls(
            distances=table.distances[rows, slots],
            counts=both.sum(axis=1),
            squared_differences=squared_differences.sum(axis=1, where=both),
            squares=(np.square(own) + np.square(other)).sum(axis=1, where=both),
        )


class Correlogram(NamedTuple):
    """The correlation of two distinct sites, as a function of their distance.

    Attributes
    ----------
    correlations : (n,) array
        Its values. That for the distance d stands at (n − 2)·d / (d + `middle`).
    middle : float
        The distance halfway along that table.
    reach : float
        The distance beyond which it is negligible.
    """

    correlations: Array
    middle: float
    reach: float

    @classmethod
    def fitted_to(cls, samples: Iterable[Pairs]) -> Self:
        """Return the model that suits these pairs. Without any that vary, it has no reach."""
        pairs = Pairs(*(np.concatenate(sums) for sums in zip(*samples, strict=True)))
        pairs = Pairs(*(sums[pairs.squares > 0] for sums in pairs))
        if not len(pairs.distances):
            return cls(np.zeros(_TABULATED), middle=1.0, reach=0.0)
        lags, semivariances, counts = _binned(pairs)
        n_ranges = 1 + int(_STEPS_IN_OCTAVE * np.log2(8 * lags[-1] / lags[0]))
        ranges = np.geomspace(lags[0] / 2, 4 * lags[-1], n_ranges)

        # The first term is the nugget. Errors count relative to the semivariance.
        terms = np.column_stack([np.ones(len(lags)), 1 - _matern(lags, ranges)])
        trust = np.sqrt(np.minimum(1, counts / _AMPLE_PAIRS))
        scales = trust / np.maximum(semivariances, _LEAST_NUGGET)
        design = np.vstack([scales[:, None] * terms, np.full(1 + n_ranges, _SUM_WEIGHT)])
        targets = np.append(scales * semivariances, _SUM_WEIGHT)
        weights, _ = nnls(design, targets, maxiter=100 * n_ranges)
        weights = weights[1:] / (weights.sum() + _LEAST_NUGGET)

        middle = float(np.sqrt(lags[0] * lags[-1]))
        places = np.arange(_TABULATED - 2) / (_TABULATED - 2)
        distances = middle * places / (1 - places)
        correlations = np.append(_matern(distances, ranges) @ weights, [0, 0])
        reach = distances[correlations[:-2] >= _LEAST_CORRELATION].max(initial=0)
        return cls(correlations, middle, float(reach))


def _binned(pairs: Pairs) -> tuple[Array, Array, Array]:
    """Return each bin's mean distance, its semivariance over the variance, and its count."""
    _, bins = np.unique(np.rint(_STEPS_IN_OCTAVE * np.log2(pairs.distances)), return_inverse=True)
    counts = np.bincount(bins, pairs.counts)
    lags = np.bincount(bins, pairs.counts * pairs.distances) / counts
    return (
        lags,
        np.bincount(bins, pairs.squared_differences) / np.bincount(bins, pairs.squares),
        counts,
    )


def _matern(distances: Array, ranges: Array) -> Array:
    """Return the (distances, ranges) correlations (1 + u)·exp(−u), where u = distance / range."""
    scaled = distances[:, None] / ranges
    return (1 + scaled) * np.exp(-scaled)
