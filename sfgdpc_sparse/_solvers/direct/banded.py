"""LAPACK's banded Cholesky."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from sfgdpc_kernels import cholesky, csr

from ..._conventions.types import Array
from ..._grid.lattice import Lattice
from ..._grid.neighbourhood import Neighbourhood
from ..matrix.stencils import Pattern, ScoreMatrix, StencilLayout
from .factor import Cost, Factor


def band_orders(lattice: Lattice) -> Iterator[tuple[Array, Array]]:
    """The sites by rows, then by columns: their order, and each one's rank in it."""
    numbers = lattice.to_grid(np.arange(lattice.n_sites), -1)
    if lattice.periodic:
        # Folding the ring flat (first, last, second, ...) keeps the seam's two sides close.
        cols = np.arange(lattice.shape[1])
        numbers = numbers[:, np.argsort(np.minimum(cols, cols[::-1]), kind="stable")]
    for grid in (numbers, numbers.T):
        order = grid[grid >= 0]
        rank = np.empty(len(order), np.int32)
        rank[order] = np.arange(len(order))
        yield order, rank


def narrowest_order(neighbourhood: Neighbourhood) -> tuple[Array, int]:
    """The order that gives the narrower band, and its width."""
    lattice, options = neighbourhood.lattice, []
    for order, rank in band_orders(lattice):
        furthest = ndimage.maximum_filter(
            lattice.to_grid(rank, -1),
            4 * neighbourhood.radius + 1,
            mode=("nearest", "wrap" if lattice.periodic else "nearest"),
        )
        options.append((order, int((furthest[lattice.kept] - rank).max())))
    return min(options, key=lambda option: option[1])


def _band_pattern(neighbourhood: Neighbourhood) -> Pattern:
    order, _ = neighbourhood.derived(narrowest_order)
    return neighbourhood.derived(StencilLayout).pattern(order, upper=True)


class BandedFactor(Factor):
    """Factors in double precision, and solves in `precision`."""

    name = "banded"

    def __init__(
        self, neighbourhood: Neighbourhood, precision: type[np.floating] = np.float64
    ) -> None:
        self._pattern = neighbourhood.derived(_band_pattern)
        _, bandwidth = neighbourhood.derived(narrowest_order)
        self._band = np.empty((neighbourhood.n_sites, bandwidth + 1))
        self._kept = self._band if precision is np.float64 else np.empty_like(self._band, precision)
        self.entries = self._band.size

    @staticmethod
    def cost(neighbourhood: Neighbourhood, precision: type[np.floating] = np.float64) -> Cost:
        n_sites, taps = neighbourhood.n_sites, (4 * neighbourhood.radius + 1) ** 2
        width = neighbourhood.derived(narrowest_order)[1] + 1
        size = np.dtype(precision).itemsize
        per_byte = 6e-11 if n_sites * width < 1e7 else 2e-10  # in the cache or not
        return Cost(
            analyse=4e-9 * n_sites * taps,
            factor=n_sites * (1e-7 + 3.5e-9 * width + 2e-11 * width**2),
            solve=n_sites * (3e-8 + per_byte * size * width),
            memory=n_sites * ((8 + size % 8) * width + 4 * taps),
        )

    def factorise(self, matrix: ScoreMatrix) -> bool:
        pattern = self._pattern
        csr.fill_band(
            matrix.table,
            pattern.classes,
            pattern.indptr,
            pattern.columns,
            pattern.taps,
            self._band,
        )
        definite = cholesky.factor_band(self._band)
        if definite and self._kept is not self._band:
            cholesky.round_factor(self._band.ravel(), self._kept.ravel())
        return definite

    def solve(self, vector: Array) -> Array:
        return cholesky.solve_band(self._kept, self._pattern.order, vector)
