"""The design matrix F(f) = [Π₀f, …, Π_c f, 1], used a few rows at a time and never held whole."""

from collections.abc import Callable
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from sfgdpc_kernels import design as kernels

from .._conventions.types import Array
from .._grid.sheets import SheetGroup
from .._runtime.team import Team
from .._solvers.matrix.score_matrix import ScoreMatrix
from .loading_update import LoadingSums, extend_qr

_Result = TypeVar("_Result")
_QR_ROWS = 2048


class Design:
    """For a group's sheets, and components of these radii. Kernels read F through their windows.

    Scores are (sheets, n), with a site's several in a row, and data is (sheets, n, m).
    """

    def __init__(self, group: SheetGroup, radii: tuple[int, ...], team: Team) -> None:
        self.group, self.team, self.weights = group, team, group.lattice.weights
        self.windows = group.windows(radii)
        self._pieces = [(n, *chunk) for n in range(group.count) for chunk in self.windows.chunks]

    def _map(self, work: Callable[[int, int, int], _Result]) -> list[_Result]:
        return self.team.map(lambda piece: work(*piece), self._pieces)

    def rows(self, scores: Array, sites: slice) -> Array:
        """Some unweighted rows of one sheet's F."""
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
        """A_k(B)ᵀ vec(Z − 1αᵀ) for each sheet."""
        windows, terms = self.windows, (loadings, intercept, self.weights)

        def part(sheet: int, start: int, stop: int) -> tuple[int, int, Array]:
            lowest, end = windows.span(start, stop)
            out = np.zeros(end - lowest)
            kernels.right_hand_side(windows.slots, data[sheet], *terms, start, stop, lowest, out)
            return sheet, lowest, out

        total = np.zeros((len(data), windows.n_maps * windows.n_sites))
        for sheet, lowest, out in self._map(part):
            total[sheet, lowest : lowest + len(out)] += out
        return total

    def score_matrix(self, coupling: Array, shift: float) -> Any:
        """A_k(B)ᵀA_k(B) + shift·I, where `coupling` holds the loadings' products β_r · β_s."""
        return ScoreMatrix(self.windows, coupling, shift, self.team)

    def _weighted(self, rows: Array, sites: slice) -> Array:
        return rows * np.sqrt(self.weights[sites, None]) if len(self.weights) else rows

    def _runs(self) -> list[tuple[int, slice]]:
        n_sites = self.group.lattice.n_sites
        runs = [
            slice(start, min(start + _QR_ROWS, n_sites)) for start in range(0, n_sites, _QR_ROWS)
        ]
        return [(sheet, sites) for sheet in range(self.group.count) for sites in runs]

    def matrix(self, scores: Array) -> Array:
        """F itself."""
        return np.vstack([self.rows(scores[sheet], sites) for sheet, sites in self._runs()])

    def triangle(self, scores: Array, data: Array) -> Array:
        """[R, QᵀZ] of the weighted F = QR."""
        n_columns = self.rows(scores[0], slice(0, 1)).shape[1]
        parts = (
            self._weighted(np.hstack([self.rows(scores[sheet], sites), data[sheet, sites]]), sites)
            for sheet, sites in self._runs()
        )
        return reduce(extend_qr, parts, np.zeros((n_columns, n_columns + data.shape[2])))

    def leverages(self, scores: Array, inverse: Array) -> Array:
        """The diagonal of the hat matrix, given the VΣ⁻¹ of all sheets' F."""
        parts = (
            self._weighted(self.rows(scores[sheet], sites), sites) for sheet, sites in self._runs()
        )
        return np.concatenate([np.square(rows @ inverse).sum(axis=1) for rows in parts])
