"""Simulation 2: curves made from a window of one latent field (section 3.2 of the paper)."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft, linalg

from .._base import checks, memory
from .._base.threads import ThreadPool, blas_threads
from .._base.types import Array
from .._engine.model.updates import add_fitted
from .._engine.sites.lattice import Lattice
from .._engine.sites.subgrids import Subgrids
from .._engine.sites.windows import design_offsets

_RANGE_LOW, _RANGE_HIGH, _RANGE_STATIONARY = 1.0, 4.0, 2.5
# Up to here both kinds transform the same normal draws, which pairs them as in the paper.
_PAIRED_SITES = 4096


def covariance(shape: tuple[int, int], stationary: bool) -> Array:
    """Paciorek and Schervish's covariance, its range growing down the rows unless `stationary`."""
    ends = (_RANGE_STATIONARY,) * 2 if stationary else (_RANGE_LOW, _RANGE_HIGH)
    ranges = np.repeat(np.linspace(*ends, shape[0]), shape[1])
    row, col = np.indices(shape, dtype=float).reshape(2, -1)
    matrix = np.empty((len(ranges), len(ranges)))
    for site, reach in enumerate(ranges):  # a row at a time, to hold no second N×N array
        mean_square = (reach**2 + ranges**2) / 2
        distance = np.hypot(row[site] - row, col[site] - col)
        matrix[site] = reach * ranges / mean_square * np.exp(-distance / np.sqrt(mean_square))
    return matrix


def _covariance_root(shape: tuple[int, int], stationary: bool) -> Array:
    return linalg.cholesky(covariance(shape, stationary), lower=True, overwrite_a=True)


_remembered_root = lru_cache(maxsize=2)(_covariance_root)


def embedded_field(shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """A stationary field cut from a torus so wide that what wraps around is below rounding."""
    margin = math.ceil(37 * _RANGE_STATIONARY)
    torus = [fft.next_fast_len(max(n, margin) + margin, real=True) for n in shape]
    down, across = (np.minimum(np.arange(n), n - np.arange(n)) for n in torus)
    spectrum = fft.rfft2(np.exp(-np.hypot(down[:, None], across) / _RANGE_STATIONARY)).real
    field = fft.irfft2(np.sqrt(spectrum) * fft.rfft2(rng.standard_normal(torus)), torus)
    return field[: shape[0], : shape[1]]


def latent_field(shape: tuple[int, int], stationary: bool, rng: np.random.Generator) -> Array:
    """One realisation, centred and standardised."""
    n_sites = shape[0] * shape[1]
    if stationary and n_sites > _PAIRED_SITES:
        field = embedded_field(shape, rng)
    else:
        job = f"a nonstationary field of {n_sites} sites"
        memory.require(17 * n_sites**2, job, "stationary=True or a smaller grid")
        factorise = _remembered_root if n_sites <= _PAIRED_SITES else _covariance_root
        root = factorise(shape, stationary)
        field = (root @ rng.standard_normal(n_sites)).reshape(shape)
    return (field - field.mean()) / field.std(ddof=1)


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
    radius, m = checks.whole_number("radius", radius, 0), checks.whole_number("m", m, 1)
    down, across = design_offsets(radius).T[:, :, None]
    # The supplement numbers the offsets from 1, with the row offset changing fastest.
    number = (across + radius) * (2 * radius + 1) + down + radius + 1
    t = np.linspace(0, 1, m)
    smooth = np.sin((number + 1) * np.pi * t / 2) * np.exp(-0.8 * t)
    smooth += 0.4 * np.cos((number + 2) * np.pi * t / 3) * np.exp(-0.5 * t)
    directional = 0.25 * (down * np.sin(2 * np.pi * t) + across * np.cos(2 * np.pi * t))
    loadings = np.exp(-0.2 * (down**2 + across**2)) * (smooth + directional)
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
    shape, loadings = checks.grid_size(grid_shape), transfer_loadings(radius, m)
    noise = checks.non_negative("noise", noise)
    checks.radius_fits(0, shape[0] * shape[1])
    rng = checks.generator(random_state)
    field = np.zeros((shape[0] * shape[1], m))
    with blas_threads(1):
        subgrids = Subgrids(Lattice(np.ones(shape, bool), "clamp"))
        for number in range(checks.whole_number("n_components", n_components, 1)):
            latent = latent_field(shape, checks.switch("stationary", stationary), rng)
            if number:
                taper = np.exp(-0.2 * np.square(design_offsets(radius)).sum(axis=1, keepdims=True))
                loadings = taper * rng.standard_normal(loadings.shape)
                loadings *= np.sqrt(m) / np.linalg.norm(loadings)
            add_fitted(
                subgrids, latent.ravel(), np.vstack([loadings, np.zeros(m)]), field, ThreadPool()
            )
    squares = np.einsum("ij,ij->j", field, field) - field.sum(axis=0) ** 2 / len(field)
    spread = noise * np.sqrt(np.maximum(squares, 0) / (len(field) - 1))
    grid = field.reshape(*shape, m)
    for row in grid:  # a row at a time, so that no second field is held
        row += spread * rng.standard_normal(row.shape)
    return grid
