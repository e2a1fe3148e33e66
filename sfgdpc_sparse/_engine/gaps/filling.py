"""Fill gaps from a site's other values and from its neighbours: regression kriging.

1. The `Predictor` predicts every value of a curve from its other observed ones. Where the value is
   observed too, that leaves a *residual*.
2. Residuals of nearby sites are alike. So those around a gap, at its time, are kriged into it, and
   added to its prediction.

`Filler` does both, and `trial` makes one that suits a field. Curves are the rows of (N, T) arrays.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sfgdpc_kernels.kriging import add_kriged

from ..._base.threads import ThreadPool
from ..._base.types import Array
from .correlogram import Correlogram
from .neighbours import Neighbours
from .prediction import Predictor

# A thread takes at most so many sites, and so many of their values, at a time.
_BATCH_SITES = 512
_BATCH_VALUES = 1 << 19


class Patch(NamedTuple):
    """Some sites that lie together, or all of a field.

    Attributes
    ----------
    values : (n1, n2, T) array
        Their curves, with NaN in the gaps. It need not be contiguous. Points form one column.
    observed : (N, T) array of bool
        The values that may be used.
    gaps : (N, T) array of bool
        The values that are to be filled.
    neighbours : GridNeighbours or PointNeighbours
    """

    values: Array
    observed: Array
    gaps: Array
    neighbours: Neighbours

    def curves(self, sites: Array) -> Array:
        """Return a copy of the curves at these sites."""
        return self.values[np.divmod(sites, self.values.shape[1])]

    def batches(self, flags: Array) -> list[Array]:
        """Return the sites at which any of the (N, T) `flags` is set, a few at a time."""
        sites = np.flatnonzero(flags.any(axis=1))
        size = int(np.clip(_BATCH_VALUES // flags.shape[1], 1, _BATCH_SITES))
        return [sites[start : start + size] for start in range(0, len(sites), size)]


def predictions_and_residuals(patch: Patch, predictor: Predictor, threads: ThreadPool) -> Array:
    """Return (N, T) residuals where values are observed, and predictions elsewhere.

    One array holds both, since a large field has no room for two.
    """
    mixed = np.full(patch.observed.shape, np.nan, patch.values.dtype)

    def predict(sites: Array) -> None:
        observed = patch.observed[sites]
        curves = np.where(observed, patch.curves(sites), np.nan)
        predictions = predictor.from_other_samples(curves)
        # At a time that the predictor never saw, a value counts as no surprise.
        mixed[sites] = np.where(observed, np.nan_to_num(curves - predictions), predictions)

    threads.map(predict, patch.batches(patch.observed))
    return mixed


@dataclass(frozen=True, eq=False)
class Filler:
    """Fills the gaps in any patch of one field.

    Attributes
    ----------
    predictor : Predictor
    correlogram : Correlogram
        That of the predictor's residuals.
    positions : (T,) array
        Where the samples lie along a curve, in ascending order.
    lowest : float
        No filled value is lower than this.
    """

    predictor: Predictor
    correlogram: Correlogram
    positions: Array
    lowest: float

    def filled(self, patch: Patch, threads: ThreadPool) -> Array:
        """Return the patch's (N, T) curves with their gaps filled. No other value changes."""
        return self.completed(
            patch, predictions_and_residuals(patch, self.predictor, threads), threads
        )

    def completed(self, patch: Patch, mixed: Array, threads: ThreadPool) -> Array:
        """Turn the patch's `predictions_and_residuals` into its filled curves, in place."""
        correlations, middle, reach = self.correlogram

        def krige(sites: Array) -> None:
            table: Any = tuple(patch.neighbours.table(sites, reach))  # Numba caches plain tuples
            gaps = patch.gaps[sites]
            add_kriged(table, (correlations, middle), sites, gaps, patch.observed, mixed)

        def restore(sites: Array) -> None:
            """Put the data back in place of its residuals, and bridge the times never seen."""
            gaps = patch.gaps[sites]
            curves = patch.curves(sites)
            filled = np.where(patch.observed[sites], curves, np.where(gaps, mixed[sites], np.nan))
            if not self.predictor.seen.all():
                filled = self.predictor.bridged(filled, self.positions)
            mixed[sites] = np.where(gaps, np.maximum(filled, self.lowest), curves)

        threads.map(krige, patch.batches(patch.gaps))
        threads.map(restore, patch.batches(np.broadcast_to(True, mixed.shape)))
        return mixed
