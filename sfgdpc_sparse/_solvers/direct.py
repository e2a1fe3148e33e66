"""Factor the system at every update, and fall back to the minimum-norm solution."""

import numpy as np

from .._neighbourhood import Neighbourhood
from .._runtime.team import Team
from .._types import Array
from . import minimum_norm
from .factor import Factor, factorise_if_regular
from .product import Product
from .record import SolveRecord
from .stencils import Stencils, whole_pattern


class DirectSolver:
    def __init__(
        self, neighbourhood: Neighbourhood, factor: Factor, team: Team, record: SolveRecord
    ) -> None:
        self._neighbourhood, self._factor = neighbourhood, factor
        self._team, self._record = team, record
        self._product = neighbourhood.plan(Product)

    def solve(self, stencils: Stencils, rhs: Array, follows: bool) -> Array:
        self._record.factorisations += 1
        self._record.factor_entries = self._factor.entries
        if factorise_if_regular(self._factor, stencils, len(rhs)):
            solution, route = self._factor.solve(rhs), self._factor.name
        else:
            solution, route = self._solve_singular(stencils, rhs)
        residual = rhs - self._product(stencils, solution, self._team, np.empty_like(rhs))
        self._record.note(route, float(np.linalg.norm(residual) / np.linalg.norm(rhs)))
        return solution

    def _solve_singular(self, stencils: Stencils, rhs: Array) -> tuple[Array, str]:
        if len(rhs) <= minimum_norm.PSEUDOINVERSE_SITES:
            matrix = stencils.to_csr(self._neighbourhood.plan(whole_pattern)).toarray()
            return minimum_norm.pseudoinverse_solve(matrix, rhs), "pseudoinverse"
        shift = minimum_norm.SHIFT * stencils.norm
        self._record.factorisations += 1
        if not self._factor.factorise(stencils.shifted(shift)):
            raise np.linalg.LinAlgError("the score system is not positive semidefinite")
        return minimum_norm.shifted_solve(self._factor.solve, shift, rhs), "minimum-norm"
