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


def _one_field(field: Array, max_lag: int) -> Array:
    data, kept = site_matrix(field)
    checks.radius_fits(0, len(data))
    Scale.normalise(
        LocalBlocks(Block(Subgrids(Lattice(kept)), data)), center=True, standardize=False
    )
    lengths = np.linalg.norm(data, axis=1, keepdims=True)
    directions = Lattice(kept).to_grid(data / np.where(lengths, lengths, np.nan))
    values = np.full(max_lag + 1, np.nan)
    for lag in range(max_lag + 1):
        head, tail, every = slice(None, -lag or None), slice(lag, None), slice(None)
        pairs = [
            (directions[head, every], directions[tail, every]),
            (directions[every, head], directions[every, tail]),
            (directions[head, head], directions[tail, tail]),
            (directions[head, tail], directions[tail, head]),
        ]
        cosines = np.concatenate([np.einsum("ijk,ijk->ij", *pair).ravel() for pair in pairs])
        if np.isfinite(cosines).any():
            values[lag] = np.nanmean(cosines)
    return values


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
    by_field = [_one_field(field, max_lag) for field in (values if values.ndim == 4 else [values])]
    return np.ma.masked_invalid(by_field).mean(axis=0).filled(np.nan)
