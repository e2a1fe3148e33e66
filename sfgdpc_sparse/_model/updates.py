"""The work of both updates on one block's sheets. Arrays over their sites are packed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np

from .._conventions.types import Array
from .._grid.sheets import SheetGroup, Sheets
from .._grid.table import slot_ranges
from .._runtime import memory
from .._runtime.team import Team
from .._solvers.choice import Choice, Demand, choose_solver
from .._solvers.direct.factor import SINGULAR_BELOW
from .._solvers.matrix.score_matrix import ScoreMatrix
from .._solvers.record import SolveRecord
from .._solvers.request import EXACT, Request
from .._solvers.together import solve_together
from .dense_reference import DenseDesign, DenseSolver
from .design import Design
from .scale import power_of_two

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Method:
    """The window and ridge of a component, the `solver` that was asked for, and its `choice`.

    `side_by_side` says that threads share out whole groups of sheets.
    """

    radius: int
    n_slots: int
    ridge: float
    solver: str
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
        demand = Demand(
            windows := largest.windows((radius,)), count, copies, sheets.varied, long_steps
        )
        choice = choose_solver(solver, demand, memory.available_bytes() - reserved)
        return cls(radius, windows.n_slots, ridge, solver, choice, sheets.side_by_side)

    def blas_threads(self, cores: int) -> int:
        return 1 if self.side_by_side else self.choice.blas_threads(cores)


def _parts(group: SheetGroup, arrays: tuple[Array, ...]) -> list[Array]:
    """The scores and then the data, with a first axis for the group's sheets."""
    shapes = (group.count, -1), (group.count, group.lattice.n_sites, -1)
    return [array[group.rows].reshape(shape) for array, shape in zip(arrays, shapes, strict=False)]


def by_group(
    sheets: Sheets,
    team: Team,
    work: Callable[..., _Result],
    arrays: tuple[Array, ...],
    coefficients: Array,
) -> list[_Result]:
    """A method of `Design` that needs no solver, for the window that the coefficients have."""
    radii = (sheets.groups[0].lattice.radius_of(len(coefficients) - 1),) if sheets.groups else ()
    return sheets.spread(
        team,
        lambda group, threads: work(
            Design(group, radii, threads), *_parts(group, arrays), coefficients
        ),
    )


def add_fitted(sheets: Sheets, scores: Array, coefficients: Array, out: Array, team: Team) -> None:
    """``out += F(scores) @ coefficients``, for a C-ordered `out`."""
    scores, coefficients = np.ascontiguousarray(scores), np.ascontiguousarray(coefficients)
    by_group(sheets, team, Design.add_fitted, (scores, out), coefficients)


class Updates:
    """For one component, or for several together, whose scores are then (N, p).

    It stays beside its block. Its designs and solvers only save time, so a copy builds its own.
    """

    def __init__(self, methods: tuple[Method, ...], team: Team) -> None:
        self.methods, self.team = methods, team
        self._radii = tuple(method.radius for method in methods)
        self._dense = methods[0].choice.name == "dense"
        self._sheets: Sheets | None = None
        self._designs: dict[SheetGroup, Design] = {}
        self._solvers: dict[SheetGroup, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Updates, (self.methods, self.team)

    def each(
        self, sheets: Sheets, work: Callable[..., _Result], arrays: tuple[Array, ...], *more: Any
    ) -> list[_Result]:
        """``work(design, scores, data, *more)`` for each group; data only if `arrays` has it."""
        if sheets is not self._sheets:
            self._sheets, self._designs, self._solvers = sheets, {}, {}
        return sheets.spread(
            self.team,
            lambda group, team: work(self._design(group, team), *_parts(group, arrays), *more),
        )

    def _design(self, group: SheetGroup, team: Team) -> Design:
        if (design := self._designs.get(group)) is None:
            design = (DenseDesign if self._dense else Design)(group, self._radii, team)
            if group.keeps(self._radii):
                self._designs[group] = design
        return design

    def _terms(self, loadings: Array) -> tuple[Array, float]:
        """The products β_r · β_s, and the ridge's λ‖B‖²."""
        coupling = loadings @ loadings.T
        return coupling, self.methods[0].ridge * float(coupling.trace())

    def matrices(self, sheets: Sheets, loadings: Array) -> list[Any]:
        return self.each(sheets, lambda design: design.score_matrix(*self._terms(loadings)), ())

    def solve(
        self,
        sheets: Sheets,
        data: Array,
        coefficients: Array,
        request: Request = EXACT,
        start: Array | None = None,
    ) -> tuple[Array, SolveRecord]:
        """f_raw = A_k(B)⁺ vec(Z − 1αᵀ), by the normal equations. A `start` only saves time."""
        # Solvers square both sides of the system, so each is brought to about unit size.
        if len(self.methods) == 1:
            units: Any = power_of_two(np.abs(coefficients[:-1]).max())
            terms = self._terms(loadings := coefficients[:-1] / units)
        else:
            units, loadings = self._of_unit_norm(coefficients)
            # Components can stand in for one another, so a trace of a ridge keeps this regular.
            terms = loadings @ loadings.T, max(self.methods[0].ridge, SINGULAR_BELOW)

        def solve_group(design: Design) -> tuple[Array, SolveRecord]:
            group, record = design.group, SolveRecord()
            curves = data[group.rows].reshape(group.count, group.lattice.n_sites, -1)
            rhs = design.right_hand_sides(curves, loadings, coefficients[-1])
            if not (largest := max(rhs.max(), -rhs.min())):
                return rhs.reshape(-1, *np.shape(units)), record
            rhs /= (size := power_of_two(largest))
            matrix = design.score_matrix(*terms)
            if self._dense or len(self.methods) == 1:
                raw = self._solver(design).solve(matrix, rhs, request, record)
            else:
                guess = np.zeros_like(rhs) if start is None else start[group.rows] * (units / size)
                blocks = self._blocks(group, *terms)
                raw = solve_together(
                    self.methods[0].solver,
                    matrix,
                    blocks,
                    rhs,
                    guess.reshape(rhs.shape),
                    design.team,
                )
            return raw.reshape(-1, *np.shape(units)) * (size / units), record

        if len(solved := self.each(sheets, solve_group, ())) == 1:
            return solved[0]
        parts, records = zip(*solved, strict=True)
        return np.concatenate(parts), SolveRecord.total(records)

    @property
    def ranges(self) -> list[slice]:
        return slot_ranges([method.n_slots for method in self.methods])

    def _of_unit_norm(self, coefficients: Array) -> tuple[Array, Array]:
        """Each component's ‖B‖, and the loadings over it, so that all have the same ridge."""
        parts = [coefficients[slots] for slots in self.ranges]
        sizes = [power_of_two(np.abs(part).max()) for part in parts]
        units = np.array(
            [
                size * np.linalg.norm(part / size) or 1
                for part, size in zip(parts, sizes, strict=True)
            ]
        )
        return units, np.vstack([part / unit for part, unit in zip(parts, units, strict=True)])

    def _blocks(self, group: SheetGroup, coupling: Array, shift: float) -> list[ScoreMatrix]:
        pairs = zip(self._radii, self.ranges, strict=True)
        return [
            ScoreMatrix(group.windows((k,)), coupling[slots, slots].copy(), shift)
            for k, slots in pairs
        ]

    def _solver(self, design: Design) -> Any:
        if (group := design.group) not in self._solvers:
            build = self.methods[0].choice.build
            self._solvers[group] = (
                DenseSolver() if self._dense else build(design.windows, group.count, design.team)
            )
        return self._solvers[group]
