"""Both halves of an update on the sparse path."""

from typing import Protocol

import numpy as np
from scipy import sparse

from .._design import Design, LoadingFit
from .._neighbourhood import Neighbourhood
from .._runtime.team import Team
from .._types import Array
from .record import SolveRecord
from .stencils import StencilLayout, Stencils, whole_pattern


class SystemSolver(Protocol):
    def solve(self, stencils: Stencils, rhs: Array, follows: bool) -> Array:
        """A⁺b for b ≠ 0. `follows` vouches that the loadings are one update on from the last."""


def sparse_normal_matrix(neighbourhood: Neighbourhood, loadings: Array) -> sparse.csr_array:
    stencils = neighbourhood.plan(StencilLayout).assemble(loadings @ loadings.T)
    return stencils.to_csr(neighbourhood.plan(whole_pattern))


class SparseEngine:
    def __init__(
        self, neighbourhood: Neighbourhood, system: SystemSolver, team: Team, record: SolveRecord
    ) -> None:
        self._layout = neighbourhood.plan(StencilLayout)
        self._design = Design(neighbourhood, team)
        self._system, self.record = system, record

    def fit_loadings(self, data: Array, scores: Array, total_squares: float) -> LoadingFit:
        return self._design.fit(data, scores, total_squares)

    def solve_scores(self, data: Array, loadings: Array, intercept: Array, follows: bool) -> Array:
        rhs = self._design.right_hand_side(data, loadings, intercept)
        # Squared norms of the right side must neither overflow nor vanish.
        largest = max(rhs.max(), -rhs.min())
        if largest == 0:
            return rhs
        unit = 2.0 ** np.frexp(largest)[1]
        rhs /= unit
        return unit * self._system.solve(self._layout.assemble(loadings @ loadings.T), rhs, follows)
