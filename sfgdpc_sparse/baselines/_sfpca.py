"""Spectral spatial functional principal components (Kuenzer, Hörmann and Kokoszka)."""

import math

import numpy as np

from .._conventions import checks
from .._conventions.public import public
from .._conventions.types import Array
from .._grid.lattice import Lattice
from ._baseline import Baseline
from ._spectral_filters import convolve, leading_filters


@public("sfgdpc_sparse.baselines")
class SFPCA(Baseline):
    """Spatial filters from the eigenvectors of the spectral density.

    Scores are y_s = Σ_h φ_hᵀ x_{s+h} and the reconstruction is Σ_h φ_h y_{s−h}. Both count
    masked sites, like those beyond the grid, as zero.

    Parameters
    ----------
    n_components, center, n_jobs
        As for `SFGDPC`.
    bandwidth : float or (float, float), optional
        q of the lag weights max(0, 1 − ‖h‖₂/q); by default ⌈n^0.4⌉ along each axis.
    filter_radius : int
        The largest lag L of the filters.
    n_frequencies : int
        Frequencies along each axis; at least 2L + 1.
    mass_threshold : float
        The paper's β: cut the filters at the least radius within which the first holds this
        share of its squared norm. 1 keeps all of `filter_radius`.

    Attributes
    ----------
    scores_ : (p, n1, n2) array, in the input's units
    filters_ : (p, 2L+1, 2L+1, m) array, with lag 0 in the middle
    filter_radius_, bandwidth_
        The values used.
    mean_, mask_, mse_, nmse_
        The errors are cumulative.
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
            raise ValueError(f"bandwidth must be one number or two, not {self.bandwidth!r}")
        return checks.non_negative("bandwidth", given[0]), checks.non_negative(
            "bandwidth", given[-1]
        )

    def _find_scores(self, data: Array, lattice: Lattice, count: int) -> Array:
        radius = checks.whole_number("filter_radius", self.filter_radius, 0)
        n_frequencies = checks.whole_number("n_frequencies", self.n_frequencies, 2 * radius + 1)
        if not 0 < checks.non_negative("mass_threshold", self.mass_threshold) <= 1:
            raise ValueError(f"mass_threshold must be in (0, 1], not {self.mass_threshold!r}")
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
