"""Cholesky within a band whose width may vary from row to row.

The banded solver for subgrids, which keeps nothing but an ordering between updates.

Stencils, patterns and factors of hundreds of subgrids with coasts would take far more memory than
the data, and longer to set up than to use.
"""

import numpy as np

from sfgdpc_kernels import envelope
from sfgdpc_kernels.cholesky import round_factor
from sfgdpc_kernels.design import multiply_by_slots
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


class Envelope:
    """The sites in whichever order of a band takes least work to factor.

    For several components' joint `windows`, it is an order of the `widest` one's.
    """

    def __init__(self, windows: Windows, widest: Windows | None = None) -> None:
        count, slots = windows.n_maps, windows.slots
        tops, options = np.arange(0, count * windows.n_sites, LANES), []
        for order in (widest or windows).band_orders():
            rank: Array = np.empty(len(order), np.int32)
            rank[order] = np.arange(len(order))
            rank = (count * rank[:, None] + np.arange(count, dtype=np.int32)).ravel()
            first = envelope.first_columns(slots, rank)
            options.append((LANES * float(np.square(tops + LANES - first).sum()), rank, first))
        flops, self.rank, self.first = min(options, key=lambda option: option[0])
        ends = np.cumsum(LANES * (tops + LANES - self.first))
        self.origins, self.entries = ends - LANES * (tops + LANES), int(ends[-1])
        self.seconds = 4e-11 * flops + 2e-9 * self.entries  # modelled, to clear and factor it
        unused = np.arange(len(self.rank), LANES * len(tops))  # rows that fill the last strip
        self._unused_diagonal = self.origins[-1] + LANES * unused + unused % LANES

    def assemble(self, matrix: ScoreMatrix) -> tuple[Array, float]:
        """The matrix, and its largest entry."""
        values, windows = aligned_zeros(1, self.entries)[0], matrix.windows
        terms = windows.lattice.weights, matrix.loading_gram, float(matrix.diagonal_shift)
        return values, envelope.assemble(windows.slots, self.rank, self.origins, *terms, values)

    def factor(self, values: Array) -> bool:
        values[self._unused_diagonal] = 1
        return envelope.factor(self.first, self.origins, values)

    def solve(self, values: Array, rhs: Array, threads: ThreadPool) -> Array:
        solutions, factor = np.empty_like(rhs), (self.first, self.origins, values, self.rank)
        threads.map(lambda rows: envelope.solve(*factor, rhs[rows], solutions[rows]), in_lanes(rhs))
        return solutions


def in_lanes(rhs: Array) -> list[slice]:
    return [slice(first, first + LANES) for first in range(0, len(rhs), LANES)]


def _band_pattern(windows: Windows) -> Pattern:
    return layout_of(windows).pattern(np.argsort(windows.derived(Envelope).rank), upper=True)


def _zeros(size: int, precision: type[np.floating]) -> Array:
    return aligned_zeros(1, size * np.dtype(precision).itemsize // 8)[0].view(precision)


class BandedFactor(Factor):
    """Factors in double precision, and solves in `precision`."""

    name = "banded"

    def __init__(self, windows: Windows, precision: type[np.floating] = np.float64) -> None:
        self._shape, self._pattern = windows.derived(Envelope), windows.derived(_band_pattern)
        self.entries = self._shape.entries
        self._band = _zeros(self.entries, np.float64)
        self._kept = self._band if precision is np.float64 else _zeros(self.entries, precision)
        self._room = _zeros((LANES + 1) * LANES * len(self._shape.first), precision)

    @staticmethod
    def cost(windows: Windows, precision: type[np.floating] = np.float64) -> Cost:
        shape, taps = windows.derived(Envelope), windows.n_sites * windows.row_length
        size = np.dtype(precision).itemsize
        per_byte = 5e-11 if shape.entries < 1e7 else 2e-10  # in the cache or not
        return Cost(
            analyse=4e-9 * taps,
            factor=shape.seconds + 5e-10 * taps,
            solve=1.5e-8 * windows.n_sites + per_byte * size * shape.entries,
            memory=(8 + size % 8) * shape.entries + 4 * taps,
        )

    def factorise(self, matrix: ScoreMatrix) -> bool:
        pattern = self._pattern
        upper = pattern.classes, pattern.indptr, pattern.columns, pattern.taps
        envelope.fill(matrix.table, upper, self._shape.origins, self._band)
        definite = self._shape.factor(self._band)
        if definite and self._kept is not self._band:
            round_factor(self._band, self._kept)
        return definite

    def solve(self, vector: Array) -> Array:
        shape, solution = self._shape, np.empty(len(vector))
        factor = shape.first, shape.origins, self._kept, shape.rank
        envelope.solve_one(*factor, vector, solution, self._room)
        return solution


class EnvelopeSolver:
    def __init__(self, threads: ThreadPool, avoid_dense: bool = False) -> None:
        self._threads, self._avoid_dense = threads, avoid_dense

    @staticmethod
    def cost(windows: Windows) -> Cost:
        """`solve` is for eight right-hand sides."""
        shape, n_sites = windows.derived(Envelope), windows.n_sites
        return Cost(
            analyse=0,
            factor=shape.seconds + 6e-10 * n_sites * windows.n_slots**2,
            solve=(6e-10 if shape.entries < 1e7 else 2e-9) * shape.entries,
            memory=8 * shape.entries + 160 * n_sites,
        )

    def shifted_inverse(self, matrix: ScoreMatrix, record: SolveRecord) -> Operator:
        """Return a function that applies (A + δI)⁻¹ to rows, for a δ as small as can be."""
        shape = matrix.windows.derived(Envelope)

        def invert(shift: float) -> Operator | None:
            values, _ = shape.assemble(matrix.shifted(shift))
            record.note_factor(shape.entries)
            if not shape.factor(values):
                return None
            return lambda rows: shape.solve(values, rows, self._threads)

        # Away from edges this bounds the norm, which itself would need the stencils.
        norm = float(np.abs(matrix.loading_gram).sum()) + matrix.diagonal_shift
        return least_shifted_inverse(invert, norm)

    def solve(
        self, matrix: ScoreMatrix, rhs: Array, request: SolveOptions, record: SolveRecord
    ) -> Array:
        windows, loading_gram, shift = matrix.windows, matrix.loading_gram, matrix.diagonal_shift
        slots, weights = windows.slots, windows.lattice.weights
        shape = windows.derived(Envelope)
        values, largest = shape.assemble(matrix)
        doubtful = SINGULAR_BELOW * largest * (4 * windows.radius + 1) ** 2  # bounds the norm
        regular = shape.factor(values)
        if regular and shift <= doubtful:
            probe = probe_vector(rhs.shape[1])
            regular = (
                lowest_eigenvalue(probe, shape.solve(values, probe[None], self._threads)[0])
                > doubtful
            )
        if not regular:
            passing = Neighbourhood(windows.lattice, windows.radius)
            thorough = DirectSolver(BandedFactor(passing), self._threads, self._avoid_dense)
            return thorough.solve(ScoreMatrix(passing, loading_gram, shift), rhs, request, record)
        solutions, images = shape.solve(values, rhs, self._threads), np.empty_like(rhs)
        self._threads.map(
            lambda rows: multiply_by_slots(
                slots, weights, loading_gram, shift, solutions[rows], images[rows]
            ),
            in_lanes(rhs),
        )
        record.note_factor(shape.entries)
        record.note_solutions(BandedFactor.name, rhs, images)
        return solutions
