"""The functional spatial correlogram (section 4.1 of the paper)."""

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.types import Array
from .._data.input.plain import without_labels
from .._engine.model.blocks import Block, LocalBlocks
from .._engine.model.scale import Scale
from .._engine.sites.arrays import site_matrix
from .._engine.sites.lattice import Lattice
from .._engine.sites.subgrids import Subgrids


def _unit_curves(field: Array) -> Array:
    """Return a field's centred curves, each of length 1; with NaN where one is missing or zero."""
    data, kept = site_matrix(field)
    checks.radius_fits(0, len(data))
    lattice = Lattice(kept)
    blocks = LocalBlocks(Block(Subgrids(lattice), data))
    Scale.normalise(blocks, center=True, standardize=False)  # it centres `data` in place
    lengths = np.linalg.norm(data, axis=1, keepdims=True)
    return lattice.to_grid(data / np.where(lengths, lengths, np.nan))


def _cosines(curves: Array, lag: int) -> Array:
    """Return the cosine of every pair of unit `curves` that lie `lag` cells apart."""
    head = slice(None, -lag or None)  # all but the last `lag`
    tail = slice(lag, None)  # all but the first `lag`
    pairs = [
        (curves[head, :], curves[tail, :]),  # down a column
        (curves[:, head], curves[:, tail]),  # along a row
        (curves[head, head], curves[tail, tail]),  # down and to the right
        (curves[head, tail], curves[tail, head]),  # down and to the left
    ]
    return np.concatenate(
        [np.einsum("ijk,ijk->ij", first, second).ravel() for first, second in pairs]
    )


def _field_correlogram(field: Array, max_lag: int) -> Array:
    """Return one field's mean cosine at each lag, or NaN where it has no pair."""
    curves = _unit_curves(field)
    means = np.full(max_lag + 1, np.nan)
    for lag in range(max_lag + 1):
        cosines = _cosines(curves, lag)
        if np.isfinite(cosines).any():
            means[lag] = np.nanmean(cosines)
    return means


def correlogram(X: ArrayLike, max_lag: int = 10) -> Array:
    """Measure how alike two sites' curves are, by the distance between the sites.

    The measure is the cosine between the curves, once the mean curve is removed. At lag h it is
    averaged over all pairs that lie h cells apart along a row, a column or a diagonal, and then
    over the fields.

    Parameters
    ----------
    X : (n1, n2, m) or (fields, n1, n2, m) array
        Evenly spaced samples, or coefficients in an orthonormal basis.
    max_lag : int, default 10
        The largest distance, in cells.

    Returns
    -------
    (max_lag + 1,) array
        The mean cosine at lags 0 to `max_lag`, with NaN where no pair exists.
    """
    values = checks.real_array("X", without_labels(X))
    max_lag = checks.whole_number("max_lag", max_lag, 0)
    fields = values if values.ndim == 4 else [values]
    by_field = [_field_correlogram(field, max_lag) for field in fields]
    return np.ma.masked_invalid(by_field).mean(axis=0).filled(np.nan)
