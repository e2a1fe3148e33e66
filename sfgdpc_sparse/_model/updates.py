"""The work of both updates on one block's sheets. Arrays over their sites are packed."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from .._conventions.types import Array
from .._grid.sheets import SheetGroup, Sheets
from .._grid.table import slot_ranges
from .._runtime.team import Team
from .._solvers.choice import Method
from .._solvers.direct.minimum_norm import SINGULAR_BELOW, IllConditioned, Operator
from .._solvers.matrix.score_matrix import ScoreMatrix
from .._solvers.record import EXACT, Request, SolveRecord
from .._solvers.together import joint_shifted_inverse, solve_together
from .blocks import Block
from .dense_reference import DenseDesign, DenseSolver
from .design import Design
from .loading_update import LoadingSums, extend_qr
from .scale import power_of_two

_Result = TypeVar("_Result")
# The trace of a ridge in a joint solve must stay below this share of the fitted sum of squares.
_LARGEST_JOINT_PENALTY = 1e-3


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


def subtract_fitted(block: Block, scores: Array, coefficients: Array, team: Team) -> None:
    add_fitted(block.sheets, scores, -coefficients, block.data, team)


class Workspace:
    """The designs and solvers of one component, or of several together, whose scores are (N, p).

    It stays beside its block. It only saves time, so a copy starts empty.
    """

    def __init__(self, methods: tuple[Method, ...], team: Team) -> None:
        self.methods, self.team, self.dense = methods, team, methods[0].name == "dense"
        self.radii = tuple(method.radius for method in methods)
        self.ranges = slot_ranges([method.n_slots for method in methods])
        self._sheets: Sheets | None = None
        self._designs: dict[SheetGroup, Design] = {}
        self._solvers: dict[SheetGroup, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Workspace, (self.methods, self.team)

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
            design = (DenseDesign if self.dense else Design)(group, self.radii, team)
            if group.keeps(self.radii):
                self._designs[group] = design
        return design

    def solver(self, design: Design) -> Any:
        if (group := design.group) not in self._solvers:
            build = self.methods[0].build
            self._solvers[group] = (
                DenseSolver() if self.dense else build(design.windows, group.count, design.team)
            )
        return self._solvers[group]

    def shifted_inverse(self, design: Design, matrix: Any, record: SolveRecord) -> Operator:
        """Return a function that applies (A + δI)⁻¹ to rows, for a δ as small as can be."""
        if self.dense or len(self.methods) == 1:
            return self.solver(design).shifted_inverse(matrix, record)
        return joint_shifted_inverse(matrix, design.team, record)

    def unit_loadings(self, coefficients: Array) -> tuple[Any, Array]:
        """Return each component's unit, and the loadings in those units.

        Solvers square the loadings, which must therefore be of about unit size. One component's
        unit is a power of two. Those of several are their norms, so that all have the same ridge.
        """
        if len(self.methods) == 1:
            unit = power_of_two(np.abs(coefficients[:-1]).max())
            return unit, coefficients[:-1] / unit
        parts = [coefficients[slots] for slots in self.ranges]
        sizes = [power_of_two(np.abs(part).max()) for part in parts]
        units = [
            size * np.linalg.norm(part / size) or 1 for part, size in zip(parts, sizes, strict=True)
        ]
        return np.array(units), np.vstack(list(map(np.divide, parts, units)))

    def matrix_terms(self, loadings: Array) -> tuple[Array, float]:
        """Return the products β_r · β_s, and the ridge's λ‖B‖².

        The loadings of several components must be their `unit_loadings`, of which each ‖B‖ is 1.
        """
        coupling = loadings @ loadings.T
        squared_norm = float(coupling.trace()) if len(self.methods) == 1 else 1.0
        return coupling, self.methods[0].ridge * squared_norm


def solve_scores(
    block: Block,
    space: Workspace,
    coefficients: Array,
    request: Request = EXACT,
    start: Array | None = None,
) -> tuple[Array, SolveRecord]:
    """f_raw = A_k(B)⁺ vec(Z − 1αᵀ), by the normal equations. A `start` only saves time."""
    method, data = space.methods[0], block.data
    alone = len(space.methods) == 1
    units, loadings = space.unit_loadings(coefficients)
    coupling, ridge = space.matrix_terms(loadings)
    # Components can stand in for one another, so a trace of a ridge keeps their system regular.
    shift = ridge if alone else max(ridge, SINGULAR_BELOW)

    def solve_group(design: Design) -> tuple[Array, SolveRecord]:
        group, record = design.group, SolveRecord()
        curves = data[group.rows].reshape(group.count, group.lattice.n_sites, -1)
        rhs = design.right_hand_sides(curves, loadings, coefficients[-1])
        if not (largest := max(rhs.max(), -rhs.min())):
            return rhs.reshape(-1, *np.shape(units)), record
        rhs /= (size := power_of_two(largest))
        matrix = design.score_matrix(coupling, shift)
        if space.dense or alone:
            raw = space.solver(design).solve(matrix, rhs, request, record)
        else:
            raw = np.zeros_like(rhs) if start is None else start[group.rows] * (units / size)
            blocks = [
                ScoreMatrix(group.windows((radius,)), coupling[slots, slots].copy(), shift)
                for radius, slots in zip(space.radii, space.ranges, strict=True)
            ]
            raw = solve_together(
                method.asked, matrix, blocks, rhs, raw.reshape(rhs.shape), design.team
            )
        if request.strict and not alone:
            penalty = (shift - ridge) * np.vdot(raw, raw)
            if penalty > _LARGEST_JOINT_PENALTY * np.vdot(raw, rhs):
                raise IllConditioned
        return raw.reshape(-1, *np.shape(units)) * (size / units), record

    if len(solved := space.each(block.sheets, solve_group, ())) == 1:
        return solved[0]
    parts, records = zip(*solved, strict=True)
    return np.concatenate(parts), SolveRecord.total(records)


def loading_sums(block: Block, space: Workspace, scores: Array, whitener: Array) -> LoadingSums:
    arrays = scores, block.data
    return LoadingSums.total(space.each(block.sheets, lambda d, *a: d.sums(*a), arrays, whitener))


def qr_triangle(block: Block, space: Workspace, scores: Array) -> Array:
    return reduce(extend_qr, space.each(block.sheets, Design.triangle, (scores, block.data)))


def squared_error(
    block: Block, space: Workspace, scores: Array, coefficients: Array, inverse: Array | None = None
) -> float:
    """With the VΣ⁻¹ of F, each site's error is the one that it has when it is left out."""
    sheets, arrays = block.sheets, (scores, block.data)
    errors = np.concatenate(
        space.each(sheets, lambda d, *a: d.squared_errors(*a), arrays, coefficients)
    )
    if inverse is not None:
        slack = 1 - np.concatenate(space.each(sheets, Design.leverages, (scores,), inverse))
        if slack.min() < 1e-10:
            return math.inf
        errors = errors / np.square(slack)
    return float(sheets.weighted_sum(errors))
