"""The banded solver for sheets, which keeps nothing but an ordering between updates.

Stencils, patterns and factors of hundreds of sheets with coasts would take far more memory than
the data, and longer to set up than to use.
"""

import numpy as np

from sfgdpc_kernels.design import multiply_by_slots

from ..._conventions.types import Array
from ..._grid.neighbourhood import Neighbourhood
from ..._grid.table import Windows
from ..._runtime.team import Team
from ..matrix.score_matrix import ScoreMatrix
from ..record import Request, SolveRecord
from .banded import BandedFactor, Envelope, in_lanes
from .factor import Cost, DirectSolver, least_shifted_inverse, lowest_eigenvalue, probe_vector
from .minimum_norm import SINGULAR_BELOW, Operator


class EnvelopeSolver:
    def __init__(self, team: Team, avoid_dense: bool = False) -> None:
        self._team, self._avoid_dense = team, avoid_dense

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
            return lambda rows: shape.solve(values, rows, self._team)

        # Away from edges this bounds the norm, which itself would need the stencils.
        norm = float(np.abs(matrix.coupling).sum()) + matrix.shift
        return least_shifted_inverse(invert, norm)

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
            in_lanes(rhs),
        )
        record.note_factor(shape.entries)
        record.note_solutions(BandedFactor.name, rhs, images)
        return solutions
