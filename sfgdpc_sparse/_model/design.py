"""The design matrix F(f) = [Π₀f, …, Π_c f, 1], used a few rows at a time and never held whole."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from sfgdpc_kernels import design as kernels

from .._conventions.types import Array
from .._grid.sheets import SheetGroup, Sheets
from .._runtime.team import Team
from .._solvers.matrix.stencils import ScoreMatrix
from .loading_update import LoadingSums, absorb

_Result = TypeVar("_Result")
_QR_ROWS = 2048


class GroupDesign(ABC):
    """The design of a group's sheets. Scores are (sheets, n) and data is (sheets, n, m)."""

    def __init__(self, group: SheetGroup, radius: int, team: Team) -> None:
        self.group, self.radius, self.team = group, radius, team
        self.weights, self.n_fields = group.lattice.weights, 1

    @abstractmethod
    def rows(self, scores: Array, sites: slice) -> Array:
        """Some unweighted rows of one sheet's F."""

    @abstractmethod
    def sums(self, scores: Array, data: Array, turn: Array) -> LoadingSums:
        """Those of F·turn, or of F itself if `turn` is empty."""

    @abstractmethod
    def squared_errors(self, scores: Array, data: Array, coefficients: Array) -> Array:
        """The unweighted squared norm of each row of Z − FC."""

    @abstractmethod
    def right_hand_sides(self, data: Array, loadings: Array, intercept: Array) -> Array:
        """A_k(B)ᵀ vec(Z − 1αᵀ) for each sheet."""

    @abstractmethod
    def score_matrix(self, coupling: Array, shift: float) -> Any:
        """A_k(B)ᵀA_k(B) + shift·I, where `coupling` holds the loadings' products β_r · β_s."""

    def _weigh(self, rows: Array, sites: slice) -> Array:
        return rows * np.sqrt(self.weights[sites, None]) if len(self.weights) else rows

    def _runs(self) -> list[tuple[int, slice]]:
        n_sites = self.group.lattice.n_sites
        starts = range(0, n_sites, _QR_ROWS)
        runs = [slice(start, min(start + _QR_ROWS, n_sites)) for start in starts]
        return [(sheet, sites) for sheet in range(self.group.count) for sites in runs]

    def triangle(self, scores: Array, data: Array) -> Array:
        """[R, QᵀZ] of the weighted F = QR."""
        n_columns = self.rows(scores[0], slice(0, 1)).shape[1]
        parts = (
            self._weigh(np.hstack([self.rows(scores[sheet], sites), data[sheet, sites]]), sites)
            for sheet, sites in self._runs()
        )
        return reduce(absorb, parts, np.zeros((n_columns, n_columns + data.shape[2])))

    def leverages(self, scores: Array, inverse: Array) -> Array:
        """The diagonal of the hat matrix, given the VΣ⁻¹ of all sheets' F."""
        return np.concatenate(
            [
                np.square(self._weigh(self.rows(scores[sheet], sites), sites) @ inverse).sum(axis=1)
                for sheet, sites in self._runs()
            ]
        )


class SparseDesign(GroupDesign):
    """Kernels read F through the neighbourhood's table of distinct windows."""

    def __init__(self, group: SheetGroup, radius: int, team: Team) -> None:
        super().__init__(group, radius, team)
        self._neighbourhood = group.neighbourhood(radius)
        self.slots, chunks = self._neighbourhood.slots, self._neighbourhood.chunks
        self._pieces = [(sheet, *chunk) for sheet in range(group.count) for chunk in chunks]

    def _map(self, work: Callable[[int, int, int], _Result]) -> list[_Result]:
        return self.team.map(lambda piece: work(*piece), self._pieces)

    def rows(self, scores: Array, sites: slice) -> Array:
        columns = np.empty((self.slots[3].shape[1] + 1, sites.stop - sites.start))
        kernels.gather_columns(self.slots, scores, sites.start, sites.stop, columns)
        return columns.T

    def sums(self, scores: Array, data: Array, turn: Array) -> LoadingSums:
        def part(sheet: int, start: int, stop: int) -> tuple[Array, Array]:
            return kernels.cross_products(
                self.slots, scores[sheet], data[sheet], self.weights, turn, start, stop
            )

        return LoadingSums.total(self._map(part))

    def squared_errors(self, scores: Array, data: Array, coefficients: Array) -> Array:
        def part(sheet: int, start: int, stop: int) -> Array:
            return kernels.squared_errors(
                self.slots, scores[sheet], coefficients, data[sheet], start, stop
            )

        return np.concatenate(self._map(part))

    def add_fitted(self, scores: Array, out: Array, coefficients: Array) -> None:
        def part(sheet: int, start: int, stop: int) -> None:
            kernels.add_fitted(self.slots, scores[sheet], coefficients, start, stop, out[sheet])

        self._map(part)

    def fitted_sums(self, scores: Array, coefficients: Array) -> Array:
        """The column sums of FC and of its squares."""

        def part(sheet: int, start: int, stop: int) -> Array:
            return kernels.fitted_power_sums(self.slots, scores[sheet], coefficients, start, stop)

        return np.sum(self._map(part), axis=0)

    def right_hand_sides(self, data: Array, loadings: Array, intercept: Array) -> Array:
        n_sites, reach = data.shape[1], (self.radius + 1) * self.group.lattice.shape[1]

        def part(sheet: int, start: int, stop: int) -> tuple[int, int, Array]:
            lowest = self.n_fields * max(0, start - reach)
            out = np.zeros(self.n_fields * min(n_sites, stop + reach) - lowest)
            kernels.right_hand_side(
                self.slots,
                data[sheet],
                loadings,
                intercept,
                self.weights,
                start,
                stop,
                lowest,
                out,
            )
            return sheet, lowest, out

        total = np.zeros((len(data), self.n_fields * n_sites))
        for sheet, lowest, out in self._map(part):
            total[sheet, lowest : lowest + len(out)] += out
        return total

    def score_matrix(self, coupling: Array, shift: float) -> ScoreMatrix:
        return ScoreMatrix(self._neighbourhood, coupling, shift)


class Design:
    """The design of all of a block's sheets, for packed arrays."""

    def __init__(
        self, sheets: Sheets, radius: int, team: Team, kind: type[GroupDesign] = SparseDesign
    ) -> None:
        self.sheets, self.radius, self._team, self._kind = sheets, radius, team, kind

    def by_group(self, work: Callable[..., _Result], *arrays: Array) -> list[_Result]:
        """``work(group's design, *its part of each array)``, with a first axis for its sheets."""

        def on_group(group: SheetGroup, team: Team) -> _Result:
            shape = group.count, group.lattice.n_sites
            parts = (array[group.rows].reshape(shape + array.shape[1:]) for array in arrays)
            return work(self._kind(group, self.radius, team), *parts)

        return self.sheets.spread(self._team, on_group)

    def sums(self, scores: Array, data: Array, turn: Array) -> LoadingSums:
        return LoadingSums.total(
            self.by_group(lambda part, *own: part.sums(*own, turn), scores, data)
        )

    def matrix(self, scores: Array) -> Array:
        """F itself."""

        def rows(part: GroupDesign, own: Array) -> Array:
            return np.vstack([part.rows(sheet, slice(0, len(sheet))) for sheet in own])

        return np.vstack(self.by_group(rows, scores))

    def triangle(self, scores: Array, data: Array) -> Array:
        return reduce(absorb, self.by_group(self._kind.triangle, scores, data))

    def squared_errors(self, scores: Array, data: Array, coefficients: Array) -> Array:
        return np.concatenate(
            self.by_group(lambda part, *own: part.squared_errors(*own, coefficients), scores, data)
        )

    def leverages(self, scores: Array, inverse: Array) -> Array:
        return np.concatenate(self.by_group(lambda part, own: part.leverages(own, inverse), scores))


def radius_of(coefficients: Array) -> int:
    return round((len(coefficients) - 1) ** 0.5) // 2


def add_fitted(sheets: Sheets, scores: Array, coefficients: Array, out: Array, team: Team) -> None:
    """``out += F(scores) @ coefficients``, for a C-ordered `out`."""
    scores, coefficients = np.ascontiguousarray(scores), np.ascontiguousarray(coefficients)
    design = Design(sheets, radius_of(coefficients), team)
    design.by_group(lambda part, *own: part.add_fitted(*own, coefficients), scores, out)
