"""Products with the design matrix F(f) = [Π₀f, …, Π_{q−1}f, 1] of section 2.1 of the paper.

Π_r f holds, for each site, the score in slot r of its window. `BaseDesign` lists what the updates
need of F. `Design` computes it with the kernels, a few rows at a time, and never holds F whole.
Its plain twin is `dense_reference.DenseDesign`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from sfgdpc_kernels import design as kernels

from ..._base.threads import ThreadPool
from ..._base.types import Array
from ..sites.subgrids import SubgridGroup
from ..solvers.matrix import ScoreMatrix
from .loading_update import LoadingSums, extend_qr

_Result = TypeVar("_Result")
# Where rows of F must be formed, so many are held at once.
_BATCH_ROWS = 2048


class BaseDesign(ABC):
    """The design matrix of a group of subgrids, which all have the same n sites and windows.

    Scores are (subgrids, n·p), with the p scores of a site next to one another. Curves, such as
    `data`, are (subgrids, n, m). F has the rows of all the subgrids, one after another.

    Attributes
    ----------
    group : SubgridGroup
        The subgrids.
    threads : ThreadPool
        The threads that work on this group may use.
    weights : (n,) array
        The diagonal of W for each subgrid. If it is empty, all weights are 1.
    """

    def __init__(self, group: SubgridGroup, threads: ThreadPool, weights: Array) -> None:
        self.group = group
        self.threads = threads
        self.weights = weights

    @abstractmethod
    def rows(self, scores: Array, sites: slice) -> Array:
        """Return the unweighted rows of F at some `sites` of one subgrid, given its scores."""

    @abstractmethod
    def sums(self, scores: Array, data: Array, whitener: Array) -> LoadingSums:
        """Return FᵀWF and FᵀWZ, the normal equations of the loading update.

        A non-empty `whitener` T replaces F by F·T.
        """

    @abstractmethod
    def squared_errors(self, scores: Array, data: Array, coefficients: Array) -> Array:
        """Return the unweighted squared norm of each row of Z − FC."""

    @abstractmethod
    def add_fitted(self, scores: Array, out: Array, coefficients: Array) -> None:
        """Add FC to the curves `out`."""

    @abstractmethod
    def right_hand_sides(self, data: Array, loadings: Array, intercept: Array) -> Array:
        """Return the right side Σ_r Π_rᵀ W (Z − 1αᵀ) β_r of each subgrid's score system."""

    @abstractmethod
    def score_matrix(self, loading_gram: Array, diagonal_shift: float) -> Any:
        """Return the matrix Σ_rs G_rs Π_rᵀ W Π_s + δI of the score system.

        G is the `loading_gram`, with G_rs = β_r · β_s, and δ is the `diagonal_shift`.
        """

    def select_scores(self, packed: Array) -> Array:
        """Return this group's part of a block's scores, with a row for each subgrid."""
        return packed[self.group.rows].reshape(self.group.count, -1)

    def select_curves(self, packed: Array) -> Array:
        """Return this group's part of a block's (N, m) curves; a view if they are in C order."""
        group = self.group
        return packed[group.rows].reshape(group.count, group.lattice.n_sites, -1)

    def matrix(self, scores: Array) -> Array:
        """Return the whole of F, unweighted."""
        return np.vstack([self.rows(scores[subgrid], sites) for subgrid, sites in self._batches()])

    def triangle(self, scores: Array, data: Array) -> Array:
        """Return [R, QᵀZ] for the weighted F = QR, by Householder's method."""
        n_columns = self.rows(scores[0], slice(0, 1)).shape[1]
        triangle = np.zeros((n_columns, n_columns + data.shape[2]))
        for subgrid, sites in self._batches():
            rows = np.hstack([self.rows(scores[subgrid], sites), data[subgrid, sites]])
            triangle = extend_qr(triangle, self._weighted(rows, sites))
        return triangle

    def leverages(self, scores: Array, inverse: Array) -> Array:
        """Return the diagonal of the hat matrix UUᵀ at this group's sites.

        `inverse` is VΣ⁻¹, for the weighted F = UΣVᵀ of the whole field.
        """
        leverages = []
        for subgrid, sites in self._batches():
            rows = self._weighted(self.rows(scores[subgrid], sites), sites)
            leverages.append(np.square(rows @ inverse).sum(axis=1))
        return np.concatenate(leverages)

    def _batches(self) -> Iterator[tuple[int, slice]]:
        """Yield the rows of F in batches, each as a subgrid's number and a range of its sites."""
        n_sites = self.group.lattice.n_sites
        for subgrid in range(self.group.count):
            for start in range(0, n_sites, _BATCH_ROWS):
                yield subgrid, slice(start, min(start + _BATCH_ROWS, n_sites))

    def _weighted(self, rows: Array, sites: slice) -> Array:
        """Return the rows times the square roots of their sites' weights."""
        return rows * np.sqrt(self.weights[sites, None]) if len(self.weights) else rows


class Design(BaseDesign):
    """The design of components with these `radii`, which kernels read through its `windows`.

    The threads share out chunks of sites, whose results are combined in a fixed order.
    """

    def __init__(self, group: SubgridGroup, radii: tuple[int, ...], threads: ThreadPool) -> None:
        super().__init__(group, threads, group.lattice.weights)
        self.windows = group.windows(radii)
        self._chunks = [
            (subgrid, start, stop)
            for subgrid in range(group.count)
            for start, stop in self.windows.chunks
        ]

    def _map_chunks(self, work: Callable[[int, int, int], _Result]) -> list[_Result]:
        """Return ``work(subgrid, start, stop)`` for each chunk of each subgrid's sites."""
        return self.threads.map(lambda chunk: work(*chunk), self._chunks)

    def rows(self, scores: Array, sites: slice) -> Array:
        columns = np.empty((self.windows.n_slots + 1, sites.stop - sites.start))
        kernels.gather_columns(self.windows.slots, scores, sites.start, sites.stop, columns)
        return columns.T

    def sums(self, scores: Array, data: Array, whitener: Array) -> LoadingSums:
        slots = self.windows.slots

        def chunk_sums(subgrid: int, start: int, stop: int) -> tuple[Array, Array]:
            return kernels.cross_products(
                slots, scores[subgrid], data[subgrid], self.weights, whitener, start, stop
            )

        return LoadingSums.total(self._map_chunks(chunk_sums))

    def squared_errors(self, scores: Array, data: Array, coefficients: Array) -> Array:
        slots = self.windows.slots

        def chunk_errors(subgrid: int, start: int, stop: int) -> Array:
            return kernels.squared_errors(
                slots, scores[subgrid], coefficients, data[subgrid], start, stop
            )

        return np.concatenate(self._map_chunks(chunk_errors))

    def add_fitted(self, scores: Array, out: Array, coefficients: Array) -> None:
        slots = self.windows.slots

        def add_chunk(subgrid: int, start: int, stop: int) -> None:
            kernels.add_fitted(slots, scores[subgrid], coefficients, start, stop, out[subgrid])

        self._map_chunks(add_chunk)

    def fitted_sums(self, scores: Array, coefficients: Array) -> Array:
        """Return the unweighted column sums of FC and of its squares, as a (2, m) array."""
        slots = self.windows.slots

        def chunk_sums(subgrid: int, start: int, stop: int) -> Array:
            return kernels.fitted_power_sums(slots, scores[subgrid], coefficients, start, stop)

        return np.sum(self._map_chunks(chunk_sums), axis=0)

    def right_hand_sides(self, data: Array, loadings: Array, intercept: Array) -> Array:
        windows = self.windows
        weights = self.weights

        # The windows of neighbouring chunks overlap, so each chunk adds into an array of its own.
        def chunk_terms(subgrid: int, start: int, stop: int) -> tuple[int, int, Array]:
            lowest, end = windows.span(start, stop)
            terms = np.zeros(end - lowest)
            curves = data[subgrid]
            kernels.right_hand_side(
                windows.slots, curves, loadings, intercept, weights, start, stop, lowest, terms
            )
            return subgrid, lowest, terms

        total = np.zeros((len(data), windows.n_maps * windows.n_sites))
        for subgrid, lowest, terms in self._map_chunks(chunk_terms):
            total[subgrid, lowest : lowest + len(terms)] += terms
        return total

    def score_matrix(self, loading_gram: Array, diagonal_shift: float) -> ScoreMatrix:
        return ScoreMatrix(self.windows, loading_gram, diagonal_shift, self.threads)
