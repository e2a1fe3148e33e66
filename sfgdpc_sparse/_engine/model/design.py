"""The design matrix F(f) = [Π₀f, …, Π_c f, 1], used a few rows at a time and never held whole."""

from collections.abc import Callable
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from sfgdpc_kernels import design as kernels

from ..._base.threads import ThreadPool
from ..._base.types import Array
from ..sites.subgrids import SubgridGroup
from ..solvers.matrix import ScoreMatrix
from .loading_update import LoadingSums, extend_qr

_Result = TypeVar("_Result")
_QR_ROWS = 2048


class Design:
    """For a group's subgrids, and components of these radii. Kernels read F through their windows.

    Scores are (subgrids, n), with a site's several in a row, and data is (subgrids, n, m).
    """

    def __init__(self, group: SubgridGroup, radii: tuple[int, ...], threads: ThreadPool) -> None:
        self.group, self.threads, self.weights = group, threads, group.lattice.weights
        self.windows = group.windows(radii)
        self._pieces = [(n, *chunk) for n in range(group.count) for chunk in self.windows.chunks]

    def _map(self, work: Callable[[int, int, int], _Result]) -> list[_Result]:
        return self.threads.map(lambda piece: work(*piece), self._pieces)

    def rows(self, scores: Array, sites: slice) -> Array:
        """Some unweighted rows of one subgrid's F."""
        columns = np.empty((self.windows.n_slots + 1, sites.stop - sites.start))
        kernels.gather_columns(self.windows.slots, scores, sites.start, sites.stop, columns)
        return columns.T

    def sums(self, scores: Array, data: Array, whitener: Array) -> LoadingSums:
        """Those of F·whitener, or of F itself if that is empty."""
        slots, weights = self.windows.slots, self.weights
        return LoadingSums.total(
            self._map(
                lambda n, *sites: kernels.cross_products(
                    slots, scores[n], data[n], weights, whitener, *sites
                )
            )
        )

    def squared_errors(self, scores: Array, data: Array, coefficients: Array) -> Array:
        """The unweighted squared norm of each row of Z − FC."""
        slots = self.windows.slots
        return np.concatenate(
            self._map(
                lambda n, *sites: kernels.squared_errors(
                    slots, scores[n], coefficients, data[n], *sites
                )
            )
        )

    def add_fitted(self, scores: Array, out: Array, coefficients: Array) -> None:
        slots = self.windows.slots
        self._map(lambda n, a, b: kernels.add_fitted(slots, scores[n], coefficients, a, b, out[n]))

    def fitted_sums(self, scores: Array, coefficients: Array) -> Array:
        """The column sums of FC and of its squares."""
        slots = self.windows.slots
        return np.sum(
            self._map(
                lambda n, *sites: kernels.fitted_power_sums(slots, scores[n], coefficients, *sites)
            ),
            axis=0,
        )

    def right_hand_sides(self, data: Array, loadings: Array, intercept: Array) -> Array:
        """A_k(B)ᵀ vec(Z − 1αᵀ) for each subgrid."""
        windows, terms = self.windows, (loadings, intercept, self.weights)

        def part(subgrid: int, start: int, stop: int) -> tuple[int, int, Array]:
            lowest, end = windows.span(start, stop)
            out = np.zeros(end - lowest)
            kernels.right_hand_side(windows.slots, data[subgrid], *terms, start, stop, lowest, out)
            return subgrid, lowest, out

        total = np.zeros((len(data), windows.n_maps * windows.n_sites))
        for subgrid, lowest, out in self._map(part):
            total[subgrid, lowest : lowest + len(out)] += out
        return total

    def score_matrix(self, loading_gram: Array, diagonal_shift: float) -> Any:
        """A_k(B)ᵀA_k(B) + shift·I, where `loading_gram` holds the loadings' products β_r · β_s."""
        return ScoreMatrix(self.windows, loading_gram, diagonal_shift, self.threads)

    def _weighted(self, rows: Array, sites: slice) -> Array:
        return rows * np.sqrt(self.weights[sites, None]) if len(self.weights) else rows

    def _runs(self) -> list[tuple[int, slice]]:
        n_sites = self.group.lattice.n_sites
        runs = [
            slice(start, min(start + _QR_ROWS, n_sites)) for start in range(0, n_sites, _QR_ROWS)
        ]
        return [(subgrid, sites) for subgrid in range(self.group.count) for sites in runs]

    def matrix(self, scores: Array) -> Array:
        """F itself."""
        return np.vstack([self.rows(scores[subgrid], sites) for subgrid, sites in self._runs()])

    def triangle(self, scores: Array, data: Array) -> Array:
        """[R, QᵀZ] of the weighted F = QR."""
        n_columns = self.rows(scores[0], slice(0, 1)).shape[1]
        parts = (
            self._weighted(
                np.hstack([self.rows(scores[subgrid], sites), data[subgrid, sites]]), sites
            )
            for subgrid, sites in self._runs()
        )
        return reduce(extend_qr, parts, np.zeros((n_columns, n_columns + data.shape[2])))

    def leverages(self, scores: Array, inverse: Array) -> Array:
        """The diagonal of the hat matrix, given the VΣ⁻¹ of all subgrids' F."""
        parts = (
            self._weighted(self.rows(scores[subgrid], sites), sites)
            for subgrid, sites in self._runs()
        )
        return np.concatenate([np.square(rows @ inverse).sum(axis=1) for rows in parts])
