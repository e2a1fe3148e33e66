"""SFPCA's filters: the leading eigenvectors of the smoothed spectral density, back in space."""

from contextlib import closing

import numpy as np
from scipy import fft

from .._conventions.types import Array
from .._runtime import memory
from .._runtime.team import Team


def weighted_covariances(field: Array, n_sites: int, bandwidth: tuple[float, float]) -> Array:
    """w_h·C_h as (row lags, column lags, m, m), with lag 0 in the middle."""
    reach = [
        min(n - 1, max(0, int(np.ceil(q)) - 1))
        for n, q in zip(field.shape, bandwidth, strict=False)
    ]
    down, across = (np.arange(-most, most + 1) for most in reach)
    torus = [
        fft.next_fast_len(n + most, real=True) for n, most in zip(field.shape, reach, strict=False)
    ]
    spectra = fft.rfft2(np.moveaxis(field, 2, 0), torus)
    products = [
        fft.irfft2(one * spectra.conj(), torus)[:, down[:, None], across] for one in spectra
    ]
    weights = 1 - np.hypot(down[:, None] / (bandwidth[0] or 1), across / (bandwidth[1] or 1))
    return np.moveaxis(np.maximum(weights, 0) * np.array(products) / n_sites, (0, 1), (2, 3))


def _wrap(lags: Array, size: int) -> Array:
    """Lay centred lags along the first axis around a circle, as the FFT wants them."""
    circle = np.zeros((size, *lags.shape[1:]), lags.dtype)
    np.add.at(circle, (np.arange(len(lags)) - len(lags) // 2) % size, lags)
    return circle


def leading_filters(
    field: Array,
    n_sites: int,
    count: int,
    bandwidth: tuple[float, float],
    n_frequencies: int,
    radius: int,
    cores: int,
) -> Array:
    """φ as (count, 2L+1, 2L+1, m), for a centred field with zeros at its masked sites."""
    m, n_lags = field.shape[2], min(2 * bandwidth[0] + 1, 2 * len(field))
    memory.require(
        32 * m * m * n_frequencies * (n_lags + 2 * cores),
        f"SFPCA with {m} coefficients",
        "a basis with fewer coefficients, or fewer frequencies",
    )
    by_column = weighted_covariances(field, n_sites, bandwidth).swapaxes(0, 1)
    # The field is real, so half of the frequencies are the conjugates of the others.
    half_transformed = fft.rfft(_wrap(by_column, n_frequencies), axis=0)
    lags = np.arange(-radius, radius + 1)

    def column_of_frequencies(covariances: Array) -> Array:
        density = fft.fft(_wrap(covariances, n_frequencies), axis=0)
        vectors = np.linalg.eigh(density)[1][..., ::-1][..., :count]
        turned = vectors * np.exp(-1j * np.angle(vectors.sum(axis=1, keepdims=True)))
        return fft.ifft(turned, axis=0)[lags]

    with closing(Team(cores)) as team:
        columns = np.array(team.map(column_of_frequencies, half_transformed))
    filters = fft.irfft(columns, n_frequencies, axis=0)[lags] if n_frequencies > 1 else columns.real
    return np.ascontiguousarray(filters.transpose(3, 1, 0, 2))


def convolve(field: Array, kernel: Array) -> Array:
    """Σ_h kernel[h]·field[s − h] over the first two axes, with zeros beyond the grid."""
    radius, (n_rows, n_cols) = len(kernel) // 2, field.shape[:2]
    torus = [fft.next_fast_len(n + 2 * radius, real=True) for n in (n_rows, n_cols)]
    product = fft.rfft2(field, torus, axes=(0, 1)) * fft.rfft2(kernel, torus, axes=(0, 1))
    return fft.irfft2(product, torus, axes=(0, 1))[
        radius : radius + n_rows, radius : radius + n_cols
    ]
