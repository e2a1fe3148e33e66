"""Simulation 2: curves made from a window of one latent field (section 3.2 of the paper).

The curve at site i is Σ_r β_r·f[ν_r(i)] plus noise, which is the very model that SFGDPC fits.
`latent_field` draws the Gaussian map f, `transfer_loadings` gives the loadings β, and
`local_transfer` puts them together.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft, linalg

from .._base import checks, memory
from .._base.first_fit import compile_beside_fit
from .._base.threads import ThreadPool, blas_threads, usable_cores
from .._base.types import Array
from .._engine.model.updates import add_fitted
from .._engine.sites.lattice import Lattice
from .._engine.sites.subgrids import Subgrids
from .._engine.sites.windows import slot_offsets

# The latent field's correlation range in cells: in its first and last rows, or if it is stationary.
_RANGE_LOW = 1.0
_RANGE_HIGH = 4.0
_RANGE_STATIONARY = 2.5
# At so many ranges the correlation is exp(−37), which is below rounding.
_UNCORRELATED_RANGES = 37
# Up to here a stationary field and a nonstationary one transform the same normal draws, which pairs
# them as in the paper.
_PAIRED_SITES = 4096
# The bytes for each pair of sites, to hold their covariance and factorise it.
_PAIR_BYTES = 17
# The supplement's loadings fall off with their distance d from the centre as exp(−0.2·d²).
_ATTENUATION_RATE = 0.2


def covariance(shape: tuple[int, int], stationary: bool) -> Array:
    """Return the latent field's (N, N) covariance, in the form of Paciorek and Schervish (2006).

    For two sites at a distance d, with the ranges a and b and s² = (a² + b²) / 2, it is
    ab / s² · exp(−d / s). The range grows down the rows, unless the field is `stationary`.
    """
    n_rows, n_cols = shape
    if stationary:
        range_by_row = np.full(n_rows, _RANGE_STATIONARY)
    else:
        range_by_row = np.linspace(_RANGE_LOW, _RANGE_HIGH, n_rows)
    ranges = np.repeat(range_by_row, n_cols)
    row, col = np.indices(shape, dtype=float).reshape(2, -1)
    matrix = np.empty((len(ranges), len(ranges)))
    for site, site_range in enumerate(ranges):  # a row at a time, to hold no second N×N array
        mean_square = (site_range**2 + ranges**2) / 2
        distance = np.hypot(row[site] - row, col[site] - col)
        matrix[site] = site_range * ranges / mean_square * np.exp(-distance / np.sqrt(mean_square))
    return matrix


def _covariance_root(shape: tuple[int, int], stationary: bool) -> Array:
    return linalg.cholesky(covariance(shape, stationary), lower=True, overwrite_a=True)


# A study draws many small fields of one shape, both stationary and not.
_cached_covariance_root = lru_cache(maxsize=2)(_covariance_root)


def _distances_on_circle(size: int) -> Array:
    """Return how far each cell of a circle is from the first, by the shorter way round."""
    cells = np.arange(size)
    return np.minimum(cells, size - cells)


def embedded_field(shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """Draw a stationary field by circulant embedding (Wood and Chan, 1994).

    On a torus, the FFT diagonalises the covariance. The field is cut from one so wide that what
    wraps around is below rounding.
    """
    margin = math.ceil(_UNCORRELATED_RANGES * _RANGE_STATIONARY)
    torus = [fft.next_fast_len(max(n, margin) + margin, real=True) for n in shape]
    down = _distances_on_circle(torus[0])
    across = _distances_on_circle(torus[1])
    spectrum = fft.rfft2(np.exp(-np.hypot(down[:, None], across) / _RANGE_STATIONARY)).real
    field = fft.irfft2(np.sqrt(spectrum) * fft.rfft2(rng.standard_normal(torus)), torus)
    return field[: shape[0], : shape[1]]


def latent_field(shape: tuple[int, int], stationary: bool, rng: np.random.Generator) -> Array:
    """Draw a Gaussian map with the `covariance`, and standardise it to mean 0 and variance 1."""
    n_sites = shape[0] * shape[1]
    if stationary and n_sites > _PAIRED_SITES:
        field = embedded_field(shape, rng)
    else:
        job = f"a nonstationary field of {n_sites} sites"
        memory.require(_PAIR_BYTES * n_sites**2, job, "stationary=True or a smaller grid")
        factorise = _cached_covariance_root if n_sites <= _PAIRED_SITES else _covariance_root
        root = factorise(shape, stationary)
        field = (root @ rng.standard_normal(n_sites)).reshape(shape)
    return (field - field.mean()) / field.std(ddof=1)


def _attenuation(radius: int) -> Array:
    """Return the (q, 1) factors by which the loadings fall off from the window's centre."""
    squared_distances = np.square(slot_offsets(radius)).sum(axis=1, keepdims=True)
    return np.exp(-_ATTENUATION_RATE * squared_distances)


def _random_loadings(radius: int, m: int, rng: np.random.Generator) -> Array:
    """Draw (q, m) loadings that fall off as `transfer_loadings` do, and have the same norm."""
    attenuation = _attenuation(radius)
    loadings = attenuation * rng.standard_normal((len(attenuation), m))
    loadings *= np.sqrt(m) / np.linalg.norm(loadings)
    return loadings


def _add_noise(grid: Array, share: float, rng: np.random.Generator) -> None:
    """Add normal noise in place, with this `share` of each coefficient's standard deviation."""
    curves = grid.reshape(-1, grid.shape[2])
    n_sites = len(curves)
    # The variance comes from sums and the noise a row at a time, so that no second field is held.
    squares = np.einsum("ij,ij->j", curves, curves) - curves.sum(axis=0) ** 2 / n_sites
    spread = share * np.sqrt(np.maximum(squares, 0) / (n_sites - 1))
    for row in grid:
        row += spread * rng.standard_normal(row.shape)


def transfer_loadings(radius: int = 2, m: int = 15) -> Array:
    """Give the loadings with which `local_transfer` makes its curves.

    Parameters
    ----------
    radius : int, default 2
        The window's radius k.
    m : int, default 15
        How many coefficients a curve has.

    Returns
    -------
    ((2k + 1)², m) array
        The centre's loading first, then the others row by row, as in ``SFGDPC.loadings_``.
    """
    radius = checks.whole_number("radius", radius, 0)
    m = checks.whole_number("m", m, 1)
    down, across = slot_offsets(radius).T[:, :, None]
    # The profiles and their constants are the supplement's. It numbers the offsets from 1, with
    # the row offset changing fastest.
    number = (across + radius) * (2 * radius + 1) + down + radius + 1
    t = np.linspace(0, 1, m)
    smooth = np.sin((number + 1) * np.pi * t / 2) * np.exp(-0.8 * t)
    smooth += 0.4 * np.cos((number + 2) * np.pi * t / 3) * np.exp(-0.5 * t)
    directional = 0.25 * (down * np.sin(2 * np.pi * t) + across * np.cos(2 * np.pi * t))
    loadings = _attenuation(radius) * (smooth + directional)
    return np.sqrt(m) * loadings / np.linalg.norm(loadings)


def local_transfer(
    grid_shape: tuple[int, int] = (40, 40),
    m: int = 15,
    *,
    radius: int = 2,
    noise: float = 0.15,
    stationary: bool = False,
    n_components: int = 1,
    random_state: Any = None,
) -> Array:
    """Simulate curves that are made from a window of one hidden map, plus noise.

    This is the paper's Simulation 2. Its windows meet the edges as ``boundary="clamp"`` does.

    Parameters
    ----------
    grid_shape : (int, int), default (40, 40)
        The grid's rows and columns.
    m : int, default 15
        How many coefficients a curve has.
    radius : int, default 2
        The window's radius.
    noise : float, default 0.15
        The noise's standard deviation, as a share of each coefficient's signal.
    stationary : bool, default False
        Give the hidden map a correlation range of 2.5 cells everywhere; this scales to millions of
        sites. Otherwise the range grows from 1 to 4 down the rows, at a cost of N² memory.
    n_components : int, default 1
        How many hidden maps there are. Each after the first is independent of the others, and has
        random loadings that fall off with distance as the first one's do, and are as large.
    random_state : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    (n1, n2, m) array
        The field, not centred.
    """
    shape = checks.grid_size(grid_shape)
    loadings = transfer_loadings(radius, m)
    noise = checks.non_negative("noise", noise)
    n_sites = shape[0] * shape[1]
    checks.radius_fits(0, n_sites)
    rng = checks.generator(random_state)
    n_components = checks.whole_number("n_components", n_components, 1)
    stationary = checks.switch("stationary", stationary)

    compile_beside_fit("plain", usable_cores())  # the field is made by some of a fit's kernels
    curves = np.zeros((n_sites, m))
    no_intercept = np.zeros(m)
    with blas_threads(1):
        subgrids = Subgrids(Lattice(np.ones(shape, bool), "clamp"))
        for number in range(n_components):
            latent = latent_field(shape, stationary, rng)
            if number > 0:
                loadings = _random_loadings(radius, m, rng)
            coefficients = np.vstack([loadings, no_intercept])
            add_fitted(subgrids, latent.ravel(), coefficients, curves, ThreadPool())
    grid = curves.reshape(*shape, m)
    _add_noise(grid, noise, rng)
    return grid
