"""LAPACK's banded Cholesky."""

from collections.abc import Iterator

import numpy as np

from sfgdpc_kernels import cholesky, csr

from ..._conventions.types import Array
from ..._grid.table import Windows
from ..matrix.rows import Pattern
from ..matrix.score_matrix import ScoreMatrix, layout_of
from .factor import Cost, Factor


def band_orders(windows: Windows) -> Iterator[tuple[Array, Array]]:
    """Each order with every site's rank in it."""
    for order in windows.band_orders():
        rank = np.empty(len(order), np.int32)
        rank[order] = np.arange(len(order))
        yield order, rank


def narrowest_order(windows: Windows) -> tuple[Array, int]:
    """The order that gives the narrower band, and its width."""
    options = ((order, windows.band_width(rank)) for order, rank in band_orders(windows))
    return min(options, key=lambda option: option[1])


def _band_pattern(windows: Windows) -> Pattern:
    order, _ = windows.derived(narrowest_order)
    return layout_of(windows).pattern(order, upper=True)


class BandedFactor(Factor):
    """Factors in double precision, and solves in `precision`."""

    name = "banded"

    def __init__(self, windows: Windows, precision: type[np.floating] = np.float64) -> None:
        self._pattern = windows.derived(_band_pattern)
        _, bandwidth = windows.derived(narrowest_order)
        self._band = np.empty((windows.n_sites, bandwidth + 1))
        self._kept = self._band if precision is np.float64 else np.empty_like(self._band, precision)
        self.entries = self._band.size

    @staticmethod
    def cost(windows: Windows, precision: type[np.floating] = np.float64) -> Cost:
        n_sites, taps = windows.n_sites, windows.row_length
        width = windows.derived(narrowest_order)[1] + 1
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
