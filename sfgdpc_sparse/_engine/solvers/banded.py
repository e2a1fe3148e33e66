"""Cholesky within a band whose width varies from row to row: an *envelope*.

`Envelope` orders the sites and lays out the band. Two classes use it:

- `BandedFactor` keeps a pattern and a band from update to update, and copies each matrix into the
  band from its table.
- `EnvelopeSolver` keeps nothing but the `Envelope`, and sums each matrix straight from the windows.
  It serves subgrids: stencils, patterns and factors for hundreds of them, with coasts, would take
  far more memory than the data, and longer to set up than to use.
"""

from typing import NamedTuple

import numpy as np

from sfgdpc_kernels import envelope
from sfgdpc_kernels.cholesky import round_factor
from sfgdpc_kernels.design import multiply_unassembled
from sfgdpc_kernels.lanes import LANES, aligned_zeros

from ..._base.threads import ThreadPool
from ..._base.types import Array
from ..sites.windows import Neighbourhood, Windows
from .factor import (
    Cost,
    DirectSolver,
    Factor,
    least_shifted_inverse,
    lowest_eigenvalue,
    probe_vector,
)
from .matrix import Pattern, ScoreMatrix, layout_of
from .minimum_norm import SINGULAR_BELOW, Operator
from .record import SolveOptions, SolveRecord

# A band of fewer entries stays in the cache, from which a solve reads it several times faster.
_CACHED_ENTRIES = 1e7


class _Ordering(NamedTuple):
    """A candidate for an `Envelope`, with the flops of its factorisation."""

    rank: Array
    first_columns: Array
    flops: float


def _band_ordering(windows: Windows, site_order: Array) -> _Ordering:
    """Return the band that results if the sites stand in this order, each with all its scores."""
    n_maps = windows.n_maps
    site_rank: Array = np.empty(len(site_order), np.int32)
    site_rank[site_order] = np.arange(len(site_order))
    rank = (n_maps * site_rank[:, None] + np.arange(n_maps, dtype=np.int32)).ravel()
    first_columns = envelope.first_columns(windows.slots, rank)
    widths = _strip_ends(len(rank)) - first_columns
    return _Ordering(rank, first_columns, flops=LANES * float(np.square(widths).sum()))


def _strip_ends(n_rows: int) -> Array:
    """Return the column at which each strip of `LANES` rows ends: the one after its diagonal."""
    return np.arange(0, n_rows, LANES) + LANES


class Envelope:
    """The layout of a band, with the sites in whichever order takes least work to factor.

    The lower triangle is stored in strips of `LANES` rows, each column by column. Entry (i, j)
    stands at ``origins[i // LANES] + LANES * j + i % LANES``. For several components' joint
    `windows`, the orders that are tried are those of the `widest` component.

    Attributes
    ----------
    rank
        Each score's row in the band.
    first_columns
        The column at which each strip begins.
    origins
        Where each strip's column 0 would stand among the values.
    entries
        The number of values.
    seconds
        The modelled time to clear the band and factor it.
    """

    def __init__(self, windows: Windows, widest: Windows | None = None) -> None:
        site_orders = (widest or windows).band_orders()
        orderings = [_band_ordering(windows, order) for order in site_orders]
        best = min(orderings, key=lambda ordering: ordering.flops)
        self.rank = best.rank
        self.first_columns = best.first_columns

        end_columns = _strip_ends(len(self.rank))
        ends = np.cumsum(LANES * (end_columns - self.first_columns))
        self.origins = ends - LANES * end_columns
        self.entries = int(ends[-1])
        self.seconds = 4e-11 * best.flops + 2e-9 * self.entries
        padding = np.arange(len(self.rank), end_columns[-1])  # the rows that fill the last strip
        self._padding_diagonal = self.origins[-1] + LANES * padding + padding % LANES

    def assemble(self, matrix: ScoreMatrix) -> tuple[Array, float]:
        """Sum the matrix from its windows into a band. Return that, and its largest entry."""
        values = aligned_zeros(1, self.entries)[0]
        largest = envelope.assemble(
            matrix.windows.slots,
            self.rank,
            self.origins,
            matrix.windows.lattice.weights,
            matrix.loading_gram,
            float(matrix.diagonal_shift),
            values,
        )
        return values, largest

    def factor(self, values: Array) -> bool:
        """Overwrite a band with its factor. Return False if it is not positive definite."""
        values[self._padding_diagonal] = 1
        return envelope.factor(self.first_columns, self.origins, values)

    def solve(self, values: Array, rhs: Array, threads: ThreadPool) -> Array:
        """Return the solution for each row of `rhs`, given the factor's `values`."""
        solutions = np.empty_like(rhs)

        def solve_batch(rows: slice) -> None:
            envelope.solve(
                self.first_columns, self.origins, values, self.rank, rhs[rows], solutions[rows]
            )

        threads.map(solve_batch, _batches(rhs))
        return solutions


def _batches(rhs: Array) -> list[slice]:
    """Divide the rows into batches of `LANES`, which the kernels handle in one sweep."""
    return [slice(first, first + LANES) for first in range(0, len(rhs), LANES)]


def _band_pattern(windows: Windows) -> Pattern:
    """Return the pattern of the upper triangle, in the band's order."""
    order = np.argsort(windows.derived(Envelope).rank)
    return layout_of(windows).pattern(order, upper=True)


def _aligned_vector(size: int, precision: type[np.number]) -> Array:
    n_doubles = size * np.dtype(precision).itemsize // 8
    return aligned_zeros(1, n_doubles)[0].view(precision)


class BandedFactor(Factor):
    """A band that is factored in double precision, and rounded to `precision` for the solves."""

    name = "banded"

    def __init__(self, windows: Windows, precision: type[np.number] = np.float64) -> None:
        self._envelope = windows.derived(Envelope)
        self._pattern = windows.derived(_band_pattern)
        self.entries = self._envelope.entries
        self._band = _aligned_vector(self.entries, np.float64)
        if precision is np.float64:
            self._rounded = self._band
        else:
            self._rounded = _aligned_vector(self.entries, precision)
        n_rows = LANES * len(self._envelope.first_columns)
        self._scratch = _aligned_vector((LANES + 1) * n_rows, precision)

    @staticmethod
    def cost(windows: Windows, precision: type[np.number] = np.float64) -> Cost:
        band = windows.derived(Envelope)
        matrix_entries = windows.n_sites * windows.row_length
        item_bytes = np.dtype(precision).itemsize
        seconds_per_byte = 5e-11 if band.entries < _CACHED_ENTRIES else 2e-10
        rounded_bytes = 0 if precision is np.float64 else item_bytes
        return Cost(
            # Listing the pattern.
            analyse=4e-9 * matrix_entries,
            # Factoring the band, and copying the matrix into it.
            factor=band.seconds + 5e-10 * matrix_entries,
            # Permuting the vector, and reading the factor.
            solve=1.5e-8 * windows.n_sites + seconds_per_byte * item_bytes * band.entries,
            # The band with its rounded copy, and the pattern.
            memory=(8 + rounded_bytes) * band.entries + 4 * matrix_entries,
        )

    def factorise(self, matrix: ScoreMatrix) -> bool:
        pattern = self._pattern
        upper = (pattern.classes, pattern.indptr, pattern.columns, pattern.taps)
        envelope.fill(matrix.table, upper, self._envelope.origins, self._band)
        definite = self._envelope.factor(self._band)
        if definite and self._rounded is not self._band:
            round_factor(self._band, self._rounded)
        return definite

    def solve(self, vector: Array) -> Array:
        band = self._envelope
        solution = np.empty(len(vector))
        envelope.solve_one(
            band.first_columns,
            band.origins,
            self._rounded,
            band.rank,
            vector,
            solution,
            self._scratch,
        )
        return solution


class EnvelopeSolver:
    """A banded solver for grids that builds no stencils, and keeps no factor between updates.

    A matrix that may be singular is left to a `DirectSolver`, which `avoid_dense` is for.
    """

    def __init__(self, threads: ThreadPool, *, avoid_dense: bool = False) -> None:
        self._threads = threads
        self._avoid_dense = avoid_dense

    @staticmethod
    def cost(windows: Windows) -> Cost:
        """Return the modelled cost, in which one solve serves `LANES` right-hand sides."""
        band = windows.derived(Envelope)
        n_sites = windows.n_sites
        seconds_per_entry = 6e-10 if band.entries < _CACHED_ENTRIES else 2e-9
        return Cost(
            analyse=0,
            # Factoring the band, and summing q² products for each site into it.
            factor=band.seconds + 6e-10 * n_sites * windows.n_slots**2,
            solve=seconds_per_entry * band.entries,
            # The band, and the vectors of a solve.
            memory=8 * band.entries + 160 * n_sites,
        )

    def solve(
        self, matrix: ScoreMatrix, rhs: Array, options: SolveOptions, record: SolveRecord
    ) -> Array:
        """Return A⁺b for each row b of `rhs`, and note the work in `record`."""
        band = matrix.windows.derived(Envelope)
        values, largest_entry = band.assemble(matrix)
        # The norm would need the stencils. The largest entry times the taps of a row bounds it.
        threshold = SINGULAR_BELOW * largest_entry * (4 * matrix.windows.radius + 1) ** 2
        regular = band.factor(values)
        if regular and matrix.diagonal_shift <= threshold:
            probe = probe_vector(rhs.shape[1])
            response = band.solve(values, probe[None], self._threads)[0]
            regular = lowest_eigenvalue(probe, response) > threshold
        if not regular:
            return self._solve_with_stencils(matrix, rhs, options, record)
        solutions = band.solve(values, rhs, self._threads)
        record.note_factor(band.entries)
        record.note_solutions(BandedFactor.name, rhs, self._multiply(matrix, solutions))
        return solutions

    def shifted_inverse(self, matrix: ScoreMatrix, record: SolveRecord) -> Operator:
        """Return a function that applies (A + δI)⁻¹ to rows, for a δ as small as can be."""
        band = matrix.windows.derived(Envelope)

        def invert(shift: float) -> Operator | None:
            values, _ = band.assemble(matrix.shifted(shift))
            record.note_factor(band.entries)
            if not band.factor(values):
                return None
            return lambda rows: band.solve(values, rows, self._threads)

        # Away from edges this bounds the norm, which itself would need the stencils.
        norm = float(np.abs(matrix.loading_gram).sum()) + matrix.diagonal_shift
        return least_shifted_inverse(invert, norm)

    def _solve_with_stencils(
        self, matrix: ScoreMatrix, rhs: Array, options: SolveOptions, record: SolveRecord
    ) -> Array:
        """Solve as `DirectSolver` does, on a copy of the windows, so that no stencils are kept."""
        windows = Neighbourhood(matrix.windows.lattice, matrix.windows.radius)
        solver = DirectSolver(BandedFactor(windows), self._threads, avoid_dense=self._avoid_dense)
        copy = ScoreMatrix(windows, matrix.loading_gram, matrix.diagonal_shift)
        return solver.solve(copy, rhs, options, record)

    def _multiply(self, matrix: ScoreMatrix, vectors: Array) -> Array:
        """Return Ax for each row x of `vectors`, straight from the windows."""
        images = np.empty_like(vectors)

        def multiply_batch(rows: slice) -> None:
            multiply_unassembled(
                matrix.windows.slots,
                matrix.windows.lattice.weights,
                matrix.loading_gram,
                matrix.diagonal_shift,
                vectors[rows],
                images[rows],
            )

        self._threads.map(multiply_batch, _batches(vectors))
        return images
