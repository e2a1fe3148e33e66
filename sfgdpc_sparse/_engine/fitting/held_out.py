"""The errors that fixed maps leave in samples from which they were not made.

`held_out_errors` projects a run of samples on three sets of maps, each beside a constant: a model's
windows; the EOFs of the samples that the model was fitted to; and cosines, which need no data at
all. Every error is a share of the run's own weighted variance between sites.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ..._base.floats import power_of_two
from ..._base.threads import blas_threads
from ..._base.types import Array
from ..model.components import Fit
from ..model.loading_update import extend_qr, split_triangle, truncated_svd
from ..model.principal import leading_directions
from ..model.projection import projected
from ..sites.lattice import Lattice

# An EOF with less than this share of the first one's size is rounding.
_SMALLEST_EOF = 1e-7
# So many sites' rows are factored at once.
_BATCH_ROWS = 8192


class HeldOutErrors(NamedTuple):
    """The NMSE of one run: on the model, on 1, 2, … EOFs, and on `n_cosines` cosines.

    The last is NaN for sites that have no positions.
    """

    nmse: float
    eof_nmse: Array
    no_map_nmse: float
    n_cosines: int


def held_out_errors(model: Fit, training: Array, run: Array, n_eofs: int) -> HeldOutErrors:
    """Return the errors in the `run`, for a model that was fitted to the `training` samples.

    Both are (n1, n2, samples), on the model's grid, and each curve is whole or all NaN.
    """
    fit = projected(replace(model, params=model.params | {"center": True}), run)
    lattice = fit.lattice  # in which the sites that the run lacks have no weight
    curves = _centred(lattice, run)
    n_cosines = sum(len(component.loadings) for component in model.components)
    with blas_threads(1):
        eofs = _eofs(model.lattice, _centred(model.lattice, training), n_eofs)
        eof_nmse = _errors_by_count(lattice, eofs, curves, n_eofs)
        no_map_nmse = np.nan
        if lattice.table is None:
            no_map_nmse = _error(lattice, cosine_maps(lattice, n_cosines), curves)
    return HeldOutErrors(fit.components[-1].nmse, eof_nmse, no_map_nmse, n_cosines)


def _roots(lattice: Lattice) -> Array:
    """Return the square roots of the sites' weights, as a column."""
    weights = lattice.weights if len(lattice.weights) else np.ones(lattice.n_sites)
    return np.sqrt(weights)[:, None]


def _centred(lattice: Lattice, values: Array) -> Array:
    """Return the kept sites' (N, m) curves less their mean curve, and scaled to about unit size."""
    counts = _roots(lattice) > 0
    curves = np.where(counts, values[lattice.kept], 0).astype(np.float64, copy=False)
    curves /= power_of_two(np.abs(curves).max())
    curves -= lattice.weighted_sum(curves) / lattice.n_sites
    return curves


def _eofs(lattice: Lattice, curves: Array, count: int) -> Array:
    """Return the maps of up to `count` leading EOFs of centred curves, as columns."""
    roots = _roots(lattice)
    maps = curves @ leading_directions(roots * curves, count)
    sizes = np.linalg.norm(roots * maps, axis=0)
    return maps[:, sizes > _SMALLEST_EOF * sizes[0]]


def cosine_maps(lattice: Lattice, count: int) -> Array:
    """Return the `count` smoothest maps cos(πau)·cos(πbv) other than the constant, as columns.

    u and v run from 0 to 1 over the sites' bounding box. A map is the smoother, the longer its
    wave is in cells, or in the units of the points.
    """
    if lattice.places is None:
        north, east = np.nonzero(lattice.kept)
    else:
        north, east = (steps[lattice.kept[:, 0]] for steps in lattice.places.on_map())
    height = np.ptp(north)
    width = np.ptp(east)
    u = (north - north.min()) / (height or 1)
    v = (east - east.min()) / (width or 1)

    # An axis has no more cosines than it has distinct positions.
    orders = [range(min(count + 1, len(np.unique(axis)))) for axis in (u, v)]
    by_wavenumber = sorted(
        product(*orders), key=lambda ab: np.hypot(ab[0] / (height or 1), ab[1] / (width or 1))
    )
    a, b = np.transpose(by_wavenumber[1 : count + 1])
    return np.cos(np.pi * np.outer(u, a)) * np.cos(np.pi * np.outer(v, b))


def _triangle(lattice: Lattice, maps: Array, curves: Array) -> Array:
    """Return [R, QᵀZ] for the weighted curves Z, and the weighted design [1, maps] = QR."""
    roots = _roots(lattice)
    n_columns = 1 + maps.shape[1]
    triangle = np.zeros((n_columns, n_columns + curves.shape[1]))
    for start in range(0, len(maps), _BATCH_ROWS):
        batch = slice(start, start + _BATCH_ROWS)
        rows = np.hstack([np.ones_like(roots[batch]), maps[batch], curves[batch]])
        triangle = extend_qr(triangle, roots[batch] * rows)
    return triangle


def _share_left(lattice: Lattice, curves: Array, explained: Array) -> Array:
    """Return the share of centred curves' weighted squares that is not `explained`; 0 of none."""
    total = lattice.weighted_sum(np.square(curves).sum(axis=1))
    return np.maximum(total - explained, 0) / (total or 1)


def _error(lattice: Lattice, maps: Array, curves: Array) -> float:
    """Return the NMSE on all the maps, which need not be independent."""
    svd = truncated_svd([_triangle(lattice, maps, curves)], lattice.n_sites, penalty=0)
    return float(_share_left(lattice, curves, np.square(svd.projected).sum()))


def _errors_by_count(lattice: Lattice, maps: Array, curves: Array, count: int) -> Array:
    """Return the NMSE on the first map, the first two, and so on, up to `count` of them."""
    _, projections = split_triangle(_triangle(lattice, maps, curves))
    explained = np.cumsum(np.square(projections).sum(axis=1))
    # If the maps run out, more of them explain no more.
    explained = np.pad(explained, (0, count + 1 - len(explained)), mode="edge")
    return _share_left(lattice, curves, explained[1:])
