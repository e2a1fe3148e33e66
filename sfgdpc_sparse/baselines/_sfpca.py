"""Spectral spatial functional principal components (Kuenzer, Hörmann and Kokoszka)."""

import math
from contextlib import closing

import numpy as np
from scipy import fft

from .._base import checks, memory
from .._base.exceptions import InputError
from .._base.public import public
from .._base.threads import ThreadPool
from .._base.types import Array
from .._engine.sites.lattice import Lattice
from ._fpca import Baseline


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

    with closing(ThreadPool(cores)) as threads:
        columns = np.array(threads.map(column_of_frequencies, half_transformed))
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


# Along each axis; every pair of them costs an eigendecomposition.
_MOST_FREQUENCIES = 10_000


@public("sfgdpc_sparse.baselines")
class SFPCA(Baseline):
    """Spectral spatial functional principal components (Kuenzer, Hörmann and Kokoszka).

    This is the paper's main rival. It derives a spatial filter φ from the field's spectrum. The
    score at site s is Σ φ(h)ᵀ x(s + h), summed over the lags h, and the curve is rebuilt as
    Σ φ(h) y(s − h) from the scores y. Masked sites, like those beyond the grid, count as zero.

    Parameters
    ----------
    n_components : int, default 1
        How many components to fit.
    bandwidth : float or (float, float), optional
        Covariances count less with their lag, and not at all from this lag on. By default it is
        n^0.4, rounded up, along an axis of n cells.
    filter_radius : int, default 3
        The largest lag L of the filters.
    n_frequencies : int, default 100
        At how many frequencies along each axis to estimate the spectrum; at least 2L + 1.
    mass_threshold : float, default 1
        Cut the filters at the smallest radius within which the first holds this share of its sum
        of squares. 1 keeps all of `filter_radius`.
    center : bool, default True
        Report NMSE as a share of the variance. If False, it is a share of the mean square. The mean
        curve is removed either way.
    n_jobs : int, optional
        How many cores to use; by default, all that the process may use.

    Attributes
    ----------
    scores_ : (p, n1, n2) array
        The maps of the p components, in the input's units.
    filters_ : (p, 2L + 1, 2L + 1, m) array
        Each component's filter, with lag 0 in the middle.
    filter_radius_ : int
        The radius L that was kept.
    bandwidth_ : (float, float)
        The bandwidths that were used, along rows and columns.
    mean_ : (m,) array
        The mean curve that was removed.
    mask_ : (n1, n2) array
        True where a site was left out.
    mse_ : (p,) array
        The mean squared error of the first component, of the first two, and so on.
    nmse_ : (p,) array
        The same as a share of the variance.
    """

    def __init__(
        self,
        n_components: int = 1,
        *,
        bandwidth: float | tuple[float, float] | None = None,
        filter_radius: int = 3,
        n_frequencies: int = 100,
        mass_threshold: float = 1.0,
        center: bool = True,
        n_jobs: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.bandwidth = bandwidth
        self.filter_radius = filter_radius
        self.n_frequencies = n_frequencies
        self.mass_threshold = mass_threshold
        self.center = center
        self.n_jobs = n_jobs

    def _bandwidths(self, shape: tuple[int, int]) -> tuple[float, float]:
        if self.bandwidth is None:
            # Rounding puts 32 ** 0.4 just above 4.
            return math.ceil(shape[0] ** 0.4 - 1e-9), math.ceil(shape[1] ** 0.4 - 1e-9)
        given = np.ravel(self.bandwidth).tolist()
        if len(given) not in (1, 2):
            raise InputError(f"bandwidth must be one number or two, not {self.bandwidth!r}")
        return checks.non_negative("bandwidth", given[0]), checks.non_negative(
            "bandwidth", given[-1]
        )

    def _find_scores(self, data: Array, lattice: Lattice, count: int) -> Array:
        radius = checks.whole_number("filter_radius", self.filter_radius, 0, _MOST_FREQUENCIES // 4)
        n_frequencies = checks.whole_number(
            "n_frequencies", self.n_frequencies, 2 * radius + 1, _MOST_FREQUENCIES
        )
        if not 0 < checks.non_negative("mass_threshold", self.mass_threshold) <= 1:
            raise InputError(f"mass_threshold must be in (0, 1], not {self.mass_threshold!r}")
        field, cores = lattice.to_grid(data, 0), checks.core_count(self.n_jobs)
        self.bandwidth_ = self._bandwidths(lattice.shape)
        filters = leading_filters(
            field, len(data), count, self.bandwidth_, n_frequencies, radius, cores
        )
        windows = [slice(radius - cut, radius + cut + 1) for cut in range(radius + 1)]
        enough = (w for w in windows if np.square(filters[0, w, w]).sum() >= self.mass_threshold)
        window = next(enough, windows[-1]) if self.mass_threshold < 1 else windows[-1]
        self.filters_ = filters[:, window, window].copy()
        self.filter_radius_ = self.filters_.shape[1] // 2
        scores = [
            convolve(field, one[::-1, ::-1]).sum(axis=2)[lattice.kept] for one in self.filters_
        ]
        return np.column_stack(scores)

    def _contribution(self, number: int, scores: Array) -> Array:
        field = Lattice(~self.mask_).to_grid(scores[:, None], 0)
        return convolve(field, self.filters_[number])[~self.mask_]
