"""The banded solver for sheets, which keeps nothing but an ordering between updates.

Stencils, patterns and factors of hundreds of sheets with coasts would take far more memory than
the data, and longer to set up than to use.
"""

import numpy as np

from sfgdpc_kernels import envelope
from sfgdpc_kernels.design import Slots, multiply_by_slots
from sfgdpc_kernels.lanes import LANES, aligned_zeros

from ..._conventions.types import Array
from ..._grid.lattice import Lattice
from ..._grid.neighbourhood import Neighbourhood
from ..._runtime.team import Team
from ..matrix.stencils import ScoreMatrix
from ..record import SolveRecord
from ..request import Request
from .banded import BandedFactor, band_orders
from .factor import SINGULAR_BELOW, Cost, lowest_eigenvalue, probe_vector
from .solver import DirectSolver


class Envelope:
    """The sites by rows or by columns, whichever takes less work to factor.

    With several `fields`, each site has so many unknowns in a row.
    """

    def __init__(self, lattice: Lattice, slots: Slots, fields: int = 1) -> None:
        tops, options = np.arange(0, fields * lattice.n_sites, LANES), []
        for _, rank in band_orders(lattice):
            rank = (fields * rank[:, None] + np.arange(fields, dtype=np.int32)).ravel()
            first = envelope.first_columns(slots, rank)
            options.append((LANES * float(np.square(tops + LANES - first).sum()), rank, first))
        self.flops, self._rank, self._first = min(options, key=lambda option: option[0])
        ends = np.cumsum(LANES * (tops + LANES - self._first))
        self._origins, self.entries = ends - LANES * (tops + LANES), int(ends[-1])
        self._slots = slots

    def assemble(self, weights: Array, coupling: Array, shifts: Array) -> tuple[Array, float]:
        """The matrix, and its largest entry."""
        values, places = aligned_zeros(1, self.entries)[0], (self._rank, self._origins)
        return values, envelope.assemble(self._slots, *places, weights, coupling, shifts, values)

    def factor(self, values: Array) -> bool:
        return envelope.factor(self._first, self._origins, values)

    def solve(self, values: Array, rhs: Array, team: Team) -> Array:
        solutions, factor = np.empty_like(rhs), (self._first, self._origins, values, self._rank)
        team.map(lambda rows: envelope.solve(*factor, rhs[rows], solutions[rows]), _batches(rhs))
        return solutions


def _batches(rhs: Array) -> list[slice]:
    return [slice(first, first + LANES) for first in range(0, len(rhs), LANES)]


def _envelope(neighbourhood: Neighbourhood) -> Envelope:
    return Envelope(neighbourhood.lattice, neighbourhood.slots)


class EnvelopeSolver:
    def __init__(self, team: Team, hurried: bool = False) -> None:
        self._team, self._hurried = team, hurried

    @staticmethod
    def cost(neighbourhood: Neighbourhood) -> Cost:
        """`solve` is for eight right-hand sides."""
        shape, n_sites = neighbourhood.derived(_envelope), neighbourhood.n_sites
        return Cost(
            analyse=0,
            factor=3e-11 * shape.flops
            + 2e-9 * shape.entries
            + 6e-10 * n_sites * neighbourhood.n_slots**2,
            solve=(6e-10 if shape.entries < 1e7 else 2e-9) * shape.entries,
            memory=8 * shape.entries + 160 * n_sites,
        )

    def solve(
        self, matrix: ScoreMatrix, rhs: Array, request: Request, record: SolveRecord
    ) -> Array:
        neighbourhood, coupling, shift = matrix.neighbourhood, matrix.coupling, matrix.shift
        slots, weights = neighbourhood.slots, neighbourhood.lattice.weights
        shape = neighbourhood.derived(_envelope)
        values, largest = shape.assemble(weights, coupling, np.full(1, shift))
        doubtful = SINGULAR_BELOW * largest * (4 * neighbourhood.radius + 1) ** 2  # bounds the norm
        regular = shape.factor(values)
        if regular and shift <= doubtful:
            probe = probe_vector(rhs.shape[1])
            regular = (
                lowest_eigenvalue(probe, shape.solve(values, probe[None], self._team)[0]) > doubtful
            )
        if not regular:
            passing = Neighbourhood(neighbourhood.lattice, neighbourhood.radius)
            thorough = DirectSolver(BandedFactor(passing), self._team, self._hurried)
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
