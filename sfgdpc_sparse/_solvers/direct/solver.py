"""Factor the system at every update, and fall back to the minimum-norm solution."""

import numpy as np

from ..._conventions.types import Array
from ..._runtime.team import Team
from ..matrix.product import Product
from ..matrix.stencils import ScoreMatrix
from ..record import SolveRecord
from ..request import Request
from . import minimum_norm
from .factor import Factor, factorise_if_regular

_FEW_SITES = 300


class DirectSolver:
    """If `hurried`, it forms no dense pseudoinverse. That cuts eigenvalues off as sharply as the
    reference does, but takes as long as hundreds of regular solves."""

    def __init__(self, factor: Factor, team: Team, hurried: bool = False) -> None:
        self._factor, self._team, self._hurried = factor, team, hurried

    def solve(
        self, matrix: ScoreMatrix, rhs: Array, request: Request, record: SolveRecord
    ) -> Array:
        record.note_factor(self._factor.entries)
        if factorise_if_regular(self._factor, matrix, rhs.shape[1]):
            solutions, route = np.array([self._factor.solve(one) for one in rhs]), self._factor.name
        else:
            solutions, route = self._solve_singular(matrix, rhs, record)
        product, images = matrix.neighbourhood.derived(Product), np.empty_like(rhs)
        for solution, image in zip(solutions, images, strict=True):
            product(matrix, solution, self._team, image)
        record.note_solutions(route, rhs, images)
        return solutions

    def _solve_singular(
        self, matrix: ScoreMatrix, rhs: Array, record: SolveRecord
    ) -> tuple[Array, str]:
        if rhs.shape[1] <= (_FEW_SITES if self._hurried else minimum_norm.PSEUDOINVERSE_SITES):
            return minimum_norm.pseudoinverse_solve(matrix.to_csr().toarray(), rhs), "pseudoinverse"
        shift = minimum_norm.SHIFT * matrix.norm
        record.note_factor(self._factor.entries)
        if not self._factor.factorise(matrix.shifted(shift)):
            raise np.linalg.LinAlgError("the score system is not positive semidefinite")
        rounds = (1,) if self._hurried else ()
        solutions = [
            minimum_norm.shifted_solve(self._factor.solve, shift, one, *rounds) for one in rhs
        ]
        return np.array(solutions), "minimum-norm"
