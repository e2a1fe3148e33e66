"""Keep the curves at sites of weight 0 from having any effect, while those sites keep their scores.

- Every step that learns from the data sees NaN there (`hidden`).
- The fit needs finite numbers at its sites, so it sees zeros, which it multiplies by their weight.
- Pooling takes no weights, so it sees the mean of the curves around them (`filled_for_pooling`).
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._base.threads import ThreadPool
from ..._base.types import Array
from .pooling import Corner, Nodes, Sums


def has_data(curves: Array) -> Any:
    """Flag the sites at which some value is not missing. Curves run along the last axis."""
    return ~np.isnan(curves).all(axis=-1)


def weightless_sites(curves: Array, weights: Array | None) -> Array | None:
    """Flag the sites that have data and no weight, in a field or a stack; None if there are none.

    A field that has no other sites is not flagged: they alone can give it errors of its own.
    """
    if weights is None or not (weights <= 0).any():
        return None
    present = has_data(curves)
    has_others = (present & (weights > 0)).any(axis=(-2, -1), keepdims=True)
    return present & (weights <= 0) & has_others


def replaced(curves: Any, sites: Any, value: Any) -> Any:
    """Return NumPy or Dask `curves` with `value` at the flagged `sites`, which may be None."""
    return curves if sites is None else np.where(sites[..., None], value, curves)


def hidden(curves: Any, weights: Array | None) -> Any:
    """Return the curves with NaN wherever the grid of `weights` is 0."""
    if weights is None or not (weights <= 0).any():
        return curves
    return replaced(curves, weights <= 0, np.nan)


@dataclass(frozen=True, eq=False)
class LocalMeans:
    """The weighted mean curve around each node of a pooled fit: PᵀWX / PᵀW1.

    Attributes
    ----------
    nodes : Nodes
        The coarse grid.
    curves : (rows + 1, columns + 1, m) array
        The means at the corners of its cells, in the field's own units.
    """

    nodes: Nodes
    curves: Array

    @classmethod
    def from_sums(cls, nodes: Nodes, weighted: Sums) -> Self:
        """Find the means from a field's `weighted` sums.

        A node with no weight around it gets the mean of the whole field.
        """
        field_mean = weighted.totals[:-1] / weighted.total_weight
        moments = nodes.whole_moments(weighted)
        means = np.tile(field_mean, (*moments.shape[:2], 1))
        weights = moments[..., -1:]
        np.divide(moments[..., :-1], weights, out=means, where=weights > 0)
        return cls(nodes, (means + weighted.shift) * weighted.unit)

    def interpolated(
        self, shape: tuple[int, ...], threads: ThreadPool, corner: Corner = (0, 0)
    ) -> Array:
        """Return the means at the sites of a part of the grid that begins at `corner`."""
        no_maps = np.empty((*shape[:2], 0))
        no_details = np.empty((0, self.curves.shape[2]))
        return self.nodes.interpolate(self.curves, no_maps, no_details, threads, corner)


def filled_for_pooling(
    nodes: Nodes, values: Array, weights: Array | None, threads: ThreadPool
) -> Array:
    """Return a field's (n1, n2, m) `values` with local means at its sites of weight 0."""
    if weights is None:
        return values
    present = has_data(values[..., :1])
    weightless = present & (weights <= 0)
    if not weightless.any():
        return values
    if not (present & ~weightless).any():  # there are no curves to take a mean of
        return replaced(values, weightless, 0.0)
    sums = nodes.sums(replaced(values, weightless, np.nan), weights, threads)
    means = LocalMeans.from_sums(nodes, sums)
    return replaced(values, weightless, means.interpolated(values.shape, threads))
