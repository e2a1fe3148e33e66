"""Cholesky within a band whose width may vary from row to row."""

import numpy as np

from sfgdpc_kernels import envelope
from sfgdpc_kernels.cholesky import round_factor
from sfgdpc_kernels.lanes import LANES, aligned_zeros

from ..._conventions.types import Array
from ..._grid.table import Windows
from ..._runtime.team import Team
from ..matrix.rows import Pattern
from ..matrix.score_matrix import ScoreMatrix, layout_of
from .factor import Cost, Factor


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
        terms = windows.lattice.weights, matrix.coupling, float(matrix.shift)
        return values, envelope.assemble(windows.slots, self.rank, self.origins, *terms, values)

    def factor(self, values: Array) -> bool:
        values[self._unused_diagonal] = 1
        return envelope.factor(self.first, self.origins, values)

    def solve(self, values: Array, rhs: Array, team: Team) -> Array:
        solutions, factor = np.empty_like(rhs), (self.first, self.origins, values, self.rank)
        team.map(lambda rows: envelope.solve(*factor, rhs[rows], solutions[rows]), in_lanes(rhs))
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
