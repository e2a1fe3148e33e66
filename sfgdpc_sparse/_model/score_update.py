"""The score update f_raw = A_k(B)⁺ vec(Z − 1αᵀ), through its normal equations."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._conventions.types import Array
from .._grid.sheets import SheetGroup, Sheets
from .._runtime import memory
from .._runtime.team import Team
from .._solvers.choice import Choice, Demand, Solver, choose_solver
from .._solvers.record import SolveRecord
from .._solvers.request import EXACT, Request
from .dense_reference import DenseDesign, DenseSolver
from .design import Design, GroupDesign, SparseDesign
from .scale import power_of_two


@dataclass(frozen=True)
class Method:
    """The window and ridge of a component, and the solver chosen for its score updates.

    `side_by_side` says that threads share out whole groups of sheets.
    """

    radius: int
    ridge: float
    choice: Choice
    side_by_side: bool

    @classmethod
    def choose(
        cls,
        sheets: Sheets,
        radius: int,
        ridge: float,
        solver: str,
        reserved: float = 0,
        long_steps: bool = False,
    ) -> Self:
        """Raises MemoryError if no solver fits beside the `reserved` bytes."""
        largest = max(sheets.groups, key=lambda group: (group.lattice.n_sites, group.count))
        copies = sum(group.lattice.n_sites for group in sheets.groups) / largest.lattice.n_sites
        count = max(1, round(sheets.n_sites / copies / largest.lattice.n_sites))
        demand = Demand(largest.neighbourhood(radius), count, copies, sheets.varied, long_steps)
        choice = choose_solver(solver, demand, memory.available_bytes() - reserved)
        return cls(radius, ridge, choice, sheets.side_by_side)

    def blas_threads(self, cores: int) -> int:
        return 1 if self.side_by_side else self.choice.blas_threads(cores)


class ScoreUpdate:
    """Builds the system of each group of sheets, and hands it to that group's solver."""

    def __init__(self, sheets: Sheets, method: Method, team: Team) -> None:
        self._method, self._dense = method, method.choice.name == "dense"
        kind = DenseDesign if self._dense else SparseDesign
        self.design = Design(sheets, method.radius, team, kind)
        self._solvers: dict[SheetGroup, Solver] = {}

    def _solver(self, design: GroupDesign, matrix: Any) -> Solver:
        if self._dense:
            return DenseSolver()
        group = design.group
        if group not in self._solvers:
            neighbourhood = matrix.neighbourhood
            self._solvers[group] = self._method.choice.build(
                neighbourhood, group.count, design.team
            )
        return self._solvers[group]

    def _terms(self, loadings: Array) -> tuple[Array, float]:
        """The products β_r · β_s, and the ridge's λ‖B‖²."""
        coupling = loadings @ loadings.T
        return coupling, self._method.ridge * float(coupling.trace())

    def matrices(self, loadings: Array) -> list[Any]:
        """The matrix of each group."""
        return self.design.by_group(lambda design: design.score_matrix(*self._terms(loadings)))

    def solve(
        self, data: Array, coefficients: Array, request: Request = EXACT
    ) -> tuple[Array, SolveRecord]:
        """The packed raw scores."""
        # Solvers square both sides of the system, so each is brought to about unit size.
        unit = power_of_two(np.abs(coefficients[:-1]).max())
        loadings, intercept = coefficients[:-1] / unit, coefficients[-1]
        terms = self._terms(loadings)

        def solve_group(design: GroupDesign, own: Array) -> tuple[Array, SolveRecord]:
            rhs, record = design.right_hand_sides(own, loadings, intercept), SolveRecord()
            if not (largest := max(rhs.max(), -rhs.min())):
                return rhs.ravel(), record
            rhs /= (size := power_of_two(largest))
            matrix = design.score_matrix(*terms)
            raw = self._solver(design, matrix).solve(matrix, rhs, request, record)
            return raw.ravel() * (size / unit), record

        solved = self.design.by_group(solve_group, data)
        if len(solved) == 1:
            return solved[0]
        parts, records = zip(*solved, strict=True)
        return np.concatenate(parts), SolveRecord.total(records)
