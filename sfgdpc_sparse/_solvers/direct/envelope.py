"""The banded solver for sheets, which keeps nothing but an ordering between updates.

Stencils, patterns and factors of hundreds of sheets with coasts would take far more memory than
the data, and longer to set up than to use.
"""

import numpy as np

from sfgdpc_kernels import envelope
from sfgdpc_kernels.design import multiply_by_slots
from sfgdpc_kernels.lanes import LANES, aligned_zeros

from ..._conventions.types import Array
from ..._grid.neighbourhood import Neighbourhood
from ..._grid.table import Windows
from ..._runtime.team import Team
from ..matrix.score_matrix import ScoreMatrix
from ..record import Request, SolveRecord
from .banded import BandedFactor, band_orders
from .factor import Cost, DirectSolver, lowest_eigenvalue, probe_vector
from .minimum_norm import SINGULAR_BELOW


class Envelope:
    """The sites in whichever order of a band takes least work to factor.

    For several components' joint `windows`, it is an order of the `widest` one's.
    """

    def __init__(self, windows: Windows, widest: Windows | None = None) -> None:
        count, slots = windows.n_maps, windows.slots
        tops, options = np.arange(0, count * windows.n_sites, LANES), []
        for _, rank in band_orders(widest or windows):
            rank = (count * rank[:, None] + np.arange(count, dtype=np.int32)).ravel()
            first = envelope.first_columns(slots, rank)
            options.append((LANES * float(np.square(tops + LANES - first).sum()), rank, first))
        self.flops, self._rank, self._first = min(options, key=lambda option: option[0])
        ends = np.cumsum(LANES * (tops + LANES - self._first))
        self._origins, self.entries = ends - LANES * (tops + LANES), int(ends[-1])

    def assemble(self, matrix: ScoreMatrix) -> tuple[Array, float]:
        """The matrix, and its largest entry."""
        values, places = aligned_zeros(1, self.entries)[0], (self._rank, self._origins)
        terms = matrix.windows.lattice.weights, matrix.coupling, np.full(1, matrix.shift)
        return values, envelope.assemble(matrix.windows.slots, *places, *terms, values)

    def factor(self, values: Array) -> bool:
        return envelope.factor(self._first, self._origins, values)

    def solve(self, values: Array, rhs: Array, team: Team) -> Array:
        solutions, factor = np.empty_like(rhs), (self._first, self._origins, values, self._rank)
        team.map(lambda rows: envelope.solve(*factor, rhs[rows], solutions[rows]), _batches(rhs))
        return solutions


def _batches(rhs: Array) -> list[slice]:
    return [slice(first, first + LANES) for first in range(0, len(rhs), LANES)]


class EnvelopeSolver:
    def __init__(self, team: Team, avoid_dense: bool = False) -> None:
        self._team, self._avoid_dense = team, avoid_dense

    @staticmethod
    def cost(windows: Windows) -> Cost:
        """`solve` is for eight right-hand sides."""
        shape, n_sites = windows.derived(Envelope), windows.n_sites
        return Cost(
            analyse=0,
            factor=3e-11 * shape.flops
            + 2e-9 * shape.entries
            + 6e-10 * n_sites * windows.n_slots**2,
            solve=(6e-10 if shape.entries < 1e7 else 2e-9) * shape.entries,
            memory=8 * shape.entries + 160 * n_sites,
        )

    def solve(
        self, matrix: ScoreMatrix, rhs: Array, request: Request, record: SolveRecord
    ) -> Array:
        windows, coupling, shift = matrix.windows, matrix.coupling, matrix.shift
        slots, weights = windows.slots, windows.lattice.weights
        shape = windows.derived(Envelope)
        values, largest = shape.assemble(matrix)
        doubtful = SINGULAR_BELOW * largest * (4 * windows.radius + 1) ** 2  # bounds the norm
        regular = shape.factor(values)
        if regular and shift <= doubtful:
            probe = probe_vector(rhs.shape[1])
            regular = (
                lowest_eigenvalue(probe, shape.solve(values, probe[None], self._team)[0]) > doubtful
            )
        if not regular:
            passing = Neighbourhood(windows.lattice, windows.radius)
            thorough = DirectSolver(BandedFactor(passing), self._team, self._avoid_dense)
            return thorough.solve(ScoreMatrix(passing, coupling, shift), rhs, request, record)
        solutions, images = shape.solve(values, rhs, self._team), np.empty_like(rhs)
        self._team.map(
            lambda rows: multiply_by_slots(
                slots, weights, coupling, shift, solutions[rows], images[rows]
            ),
            _batches(rhs),
        )
        record.note_factor(shape.entries)
        record.note_solutions(BandedFactor.name, rhs, images)
        return solutions
