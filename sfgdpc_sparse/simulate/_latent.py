"""The Gaussian latent field of Simulation 2."""

import math
from functools import lru_cache

import numpy as np
from scipy import fft, linalg

from .._conventions.types import Array
from .._runtime import memory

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
