"""Spectral spatial functional principal components (Kuenzer, Hörmann and Kokoszka).

For a centred field x, with lags h and frequencies θ in two dimensions, the method has four steps:

1. Estimate the (m, m) covariances C_h = Σ_s x(s + h)·x(s)ᵀ / N, and taper them by weights w_h.
2. Transform them to the spectral density F(θ) = Σ_h w_h·C_h·exp(−i h·θ).
3. Take the leading eigenvectors of F(θ) at each frequency.
4. Transform each eigenvector back to a filter φ(h), and convolve the field with it for the scores.

Every sum over sites, lags or frequencies is done by FFT.
"""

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

# Along each axis; every pair of them costs an eigendecomposition.
_MOST_FREQUENCIES = 10_000
# The default bandwidth is an axis's length to this power.
_BANDWIDTH_EXPONENT = 0.4


def _default_bandwidth(n_cells: int) -> int:
    # Rounding puts 32 ** 0.4 just above 4, which must not become 5.
    return math.ceil(n_cells**_BANDWIDTH_EXPONENT - 1e-9)


def _largest_lag(n_cells: int, bandwidth: float) -> int:
    """Return the largest lag along an axis that has both a pair of cells and a positive weight."""
    return min(n_cells - 1, max(0, math.ceil(bandwidth) - 1))


def _weighted_covariances(field: Array, n_sites: int, bandwidth: tuple[float, float]) -> Array:
    """Return w_h·C_h as (row lags, column lags, m, m), with lag 0 in the middle.

    The weights are Bartlett's: w_h = max(0, 1 − ‖h / bandwidth‖).
    """
    n_rows, n_cols = field.shape[:2]
    most_down = _largest_lag(n_rows, bandwidth[0])
    most_across = _largest_lag(n_cols, bandwidth[1])
    down = np.arange(-most_down, most_down + 1)[:, None]
    across = np.arange(-most_across, most_across + 1)
    # The field is padded with enough zeros that none of those lags wraps around.
    torus = (
        fft.next_fast_len(n_rows + most_down, real=True),
        fft.next_fast_len(n_cols + most_across, real=True),
    )
    spectra = fft.rfft2(np.moveaxis(field, 2, 0), torus)
    # One row of C_h at a time, so that only m whole grids are held and not m².
    products = [
        fft.irfft2(spectrum * spectra.conj(), torus)[:, down, across] for spectrum in spectra
    ]
    weights = np.maximum(1 - np.hypot(down / (bandwidth[0] or 1), across / (bandwidth[1] or 1)), 0)
    return np.moveaxis(weights * np.array(products) / n_sites, (0, 1), (2, 3))


def _wrap(by_lag: Array, size: int) -> Array:
    """Lay centred lags along the first axis around a circle of `size`, as the FFT wants them."""
    lags = np.arange(len(by_lag)) - len(by_lag) // 2
    circle = np.zeros((size, *by_lag.shape[1:]), by_lag.dtype)
    np.add.at(circle, lags % size, by_lag)
    return circle


def _leading_filters(
    field: Array,
    *,
    n_sites: int,
    count: int,
    bandwidth: tuple[float, float],
    n_frequencies: int,
    radius: int,
    cores: int,
) -> Array:
    """Return the first `count` filters φ of `radius` L, as (count, 2L + 1, 2L + 1, m).

    The field must be centred, with zeros at its masked sites. The density is formed for one
    frequency of the columns at a time, since the whole of it would hold n_frequencies²·m² numbers.
    """
    n_rows, _, m = field.shape
    n_row_lags = min(2 * bandwidth[0] + 1, 2 * n_rows)
    memory.require(
        32 * m * m * n_frequencies * (n_row_lags + 2 * cores),
        f"SFPCA with {m} coefficients",
        "a basis with fewer coefficients, or fewer frequencies",
    )
    by_column_lag = _weighted_covariances(field, n_sites, bandwidth).swapaxes(0, 1)
    # The field is real, so half of the frequencies are the conjugates of the others.
    by_column_frequency = fft.rfft(_wrap(by_column_lag, n_frequencies), axis=0)
    lags = np.arange(-radius, radius + 1)

    def filters_by_row_lag(covariances: Array) -> Array:
        """Turn (row lags, m, m) covariances at one column frequency into (2L + 1, m, count)."""
        density = fft.fft(_wrap(covariances, n_frequencies), axis=0)
        _, eigenvectors = np.linalg.eigh(density)
        leading = eigenvectors[..., ::-1][..., :count]
        # An eigenvector's phase is arbitrary. Choose the one that makes its sum real and positive.
        phases = np.angle(leading.sum(axis=1, keepdims=True))
        return fft.ifft(leading * np.exp(-1j * phases), axis=0)[lags]

    with closing(ThreadPool(cores)) as threads:
        half_transformed = np.array(threads.map(filters_by_row_lag, by_column_frequency))
    if n_frequencies > 1:
        filters = fft.irfft(half_transformed, n_frequencies, axis=0)[lags]
    else:
        filters = half_transformed.real
    # The axes are (column lags, row lags, m, count).
    return np.ascontiguousarray(filters.transpose(3, 1, 0, 2))


def _truncated(filters: Array, mass_threshold: float) -> Array:
    """Cut all filters at the smallest radius within which the first has that sum of squares.

    Its squares add up to 1 over all lags. If no radius suffices, or the threshold is 1, all stay.
    """
    radius = filters.shape[1] // 2
    if mass_threshold < 1:
        for smaller in range(radius):
            window = slice(radius - smaller, radius + smaller + 1)
            if np.square(filters[0, window, window]).sum() >= mass_threshold:
                return filters[:, window, window].copy()
    return filters


def _convolve(field: Array, kernel: Array) -> Array:
    """Return Σ_h kernel[h]·field[s − h] over the first two axes, with zeros beyond the grid."""
    radius = len(kernel) // 2
    n_rows, n_cols = field.shape[:2]
    torus = [fft.next_fast_len(n + 2 * radius, real=True) for n in (n_rows, n_cols)]
    product = fft.rfft2(field, torus, axes=(0, 1)) * fft.rfft2(kernel, torus, axes=(0, 1))
    padded = fft.irfft2(product, torus, axes=(0, 1))
    return padded[radius : radius + n_rows, radius : radius + n_cols]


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
        """Return the checked bandwidths along rows and columns, for a grid of this shape."""
        if self.bandwidth is None:
            return _default_bandwidth(shape[0]), _default_bandwidth(shape[1])
        given = np.ravel(self.bandwidth).tolist()
        if len(given) not in (1, 2):
            raise InputError(f"bandwidth must be one number or two, not {self.bandwidth!r}")
        down = checks.non_negative("bandwidth", given[0])
        across = checks.non_negative("bandwidth", given[-1])
        return down, across

    def _find_scores(self, data: Array, lattice: Lattice, count: int) -> Array:
        radius = checks.whole_number("filter_radius", self.filter_radius, 0, _MOST_FREQUENCIES // 4)
        n_frequencies = checks.whole_number(
            "n_frequencies", self.n_frequencies, 2 * radius + 1, _MOST_FREQUENCIES
        )
        if not 0 < checks.non_negative("mass_threshold", self.mass_threshold) <= 1:
            raise InputError(f"mass_threshold must be in (0, 1], not {self.mass_threshold!r}")
        cores = checks.core_count(self.n_jobs)
        self.bandwidth_ = self._bandwidths(lattice.shape)

        field = lattice.to_grid(data, 0)
        filters = _leading_filters(
            field,
            n_sites=len(data),
            count=count,
            bandwidth=self.bandwidth_,
            n_frequencies=n_frequencies,
            radius=radius,
            cores=cores,
        )
        self.filters_ = _truncated(filters, self.mass_threshold)
        self.filter_radius_ = self.filters_.shape[1] // 2
        # A score is Σ φ(h)ᵀx(s + h), which is a convolution with the filter reversed.
        scores = [
            _convolve(field, kernel[::-1, ::-1]).sum(axis=2)[lattice.kept]
            for kernel in self.filters_
        ]
        return np.column_stack(scores)

    def _contribution(self, number: int, scores: Array) -> Array:
        kept = ~self.mask_
        score_map = Lattice(kept).to_grid(scores[:, None], 0)
        return _convolve(score_map, self.filters_[number])[kept]
