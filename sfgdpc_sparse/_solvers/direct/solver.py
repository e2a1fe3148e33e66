"""Factor the system at every update, and fall back to the minimum-norm solution."""

import numpy as np

from ..._conventions.types import Array
from ..._runtime.team import Team
from ..matrix.score_matrix import ScoreMatrix
from ..record import SolveRecord
from ..request import Request
from . import minimum_norm
from .factor import Factor, factorise_if_regular

_FEW_SITES = 300


class DirectSolver:
    """With `avoid_dense`, it forms no dense pseudoinverse. That cuts eigenvalues off as sharply as
    the reference does, but takes as long as hundreds of regular solves."""

    def __init__(self, factor: Factor, team: Team, avoid_dense: bool = False) -> None:
        self._factor, self._team, self._avoid_dense = factor, team, avoid_dense

    def solve(
        self, matrix: ScoreMatrix, rhs: Array, request: Request, record: SolveRecord
    ) -> Array:
        record.note_factor(self._factor.entries)
        if factorise_if_regular(self._factor, matrix, rhs.shape[1]):
            solutions, route = np.array([self._factor.solve(one) for one in rhs]), self._factor.name
        else:
            solutions, route = self._solve_singular(matrix, rhs, record)
        images = np.empty_like(rhs)
        for solution, image in zip(solutions, images, strict=True):
            matrix.multiply(solution, self._team, image)
        record.note_solutions(route, rhs, images)
        return solutions

    def _solve_singular(
        self, matrix: ScoreMatrix, rhs: Array, record: SolveRecord
    ) -> tuple[Array, str]:
        if rhs.shape[1] <= (_FEW_SITES if self._avoid_dense else minimum_norm.PSEUDOINVERSE_SITES):
            return minimum_norm.pseudoinverse_solve(matrix.to_csr().toarray(), rhs), "pseudoinverse"
        shift = minimum_norm.SHIFT * matrix.norm
        record.note_factor(self._factor.entries)
        if not self._factor.factorise(matrix.shifted(shift)):
            raise np.linalg.LinAlgError("the score system is not positive semidefinite")
        rounds = (1,) if self._avoid_dense else ()
        solutions = [
            minimum_norm.shifted_solve(self._factor.solve, shift, one, *rounds) for one in rhs
        ]
        return np.array(solutions), "minimum-norm"
