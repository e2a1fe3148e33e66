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
from ..._runtime.team import Team
from ..matrix.stencils import ScoreMatrix
from ..record import SolveRecord
from ..request import Request
from .banded import BandedFactor, band_orders
from .factor import SINGULAR_BELOW, Cost, lowest_eigenvalue, probe_vector
from .solver import DirectSolver


class _Envelope:
    """The sites by rows or by columns, whichever takes less work to factor."""

    def __init__(self, neighbourhood: Neighbourhood) -> None:
        tops, options = np.arange(0, neighbourhood.n_sites, LANES), []
        for _, rank in band_orders(neighbourhood.lattice):
            first = envelope.first_columns(neighbourhood.slots, rank)
            options.append((LANES * float(np.square(tops + LANES - first).sum()), rank, first))
        self.flops, self.rank, self.first = min(options, key=lambda option: option[0])
        ends = np.cumsum(LANES * (tops + LANES - self.first))
        self.origins, self.entries = ends - LANES * (tops + LANES), int(ends[-1])


class EnvelopeSolver:
    def __init__(self, team: Team, hurried: bool = False) -> None:
        self._team, self._hurried = team, hurried

    @staticmethod
    def cost(neighbourhood: Neighbourhood) -> Cost:
        """`solve` is for eight right-hand sides."""
        shape, n_sites = neighbourhood.derived(_Envelope), neighbourhood.n_sites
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
        shape = neighbourhood.derived(_Envelope)
        values = aligned_zeros(1, shape.entries)[0]
        factor = shape.first, shape.origins, values
        largest = envelope.assemble(
            slots, shape.rank, shape.origins, weights, coupling, shift, values
        )
        doubtful = SINGULAR_BELOW * largest * (4 * neighbourhood.radius + 1) ** 2  # bounds the norm
        regular = envelope.factor(*factor)
        if regular and shift <= doubtful:
            probe, response = probe_vector(rhs.shape[1]), np.empty((1, rhs.shape[1]))
            envelope.solve(*factor, shape.rank, probe[None], response)
            regular = lowest_eigenvalue(probe, response[0]) > doubtful
        if not regular:
            passing = Neighbourhood(neighbourhood.lattice, neighbourhood.radius)
            thorough = DirectSolver(BandedFactor(passing), self._team, self._hurried)
            return thorough.solve(ScoreMatrix(passing, coupling, shift), rhs, request, record)
        solutions, images = np.empty_like(rhs), np.empty_like(rhs)

        def solve_some(first: int) -> None:
            rows = slice(first, first + LANES)
            envelope.solve(*factor, shape.rank, rhs[rows], solutions[rows])
            multiply_by_slots(slots, weights, coupling, shift, solutions[rows], images[rows])

        self._team.map(solve_some, range(0, len(rhs), LANES))
        record.note_factor(shape.entries)
        record.note_solutions(BandedFactor.name, rhs, images)
        return solutions
