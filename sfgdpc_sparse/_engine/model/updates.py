"""The work of both updates on one block's subgrids. Arrays over their sites are packed."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from ..._base.floats import power_of_two
from ..._base.threads import ThreadPool
from ..._base.types import Array
from ..sites.subgrids import SubgridGroup, Subgrids
from ..sites.windows import slot_ranges
from ..solvers.choice import SolverPlan
from ..solvers.joint import joint_shifted_inverse, solve_together
from ..solvers.matrix import ScoreMatrix
from ..solvers.minimum_norm import SINGULAR_BELOW, IllConditioned, Operator
from ..solvers.record import EXACT, SolveOptions, SolveRecord
from .blocks import Block
from .dense_reference import DenseDesign, DenseSolver
from .design import Design
from .loading_update import LoadingSums, extend_qr

_Result = TypeVar("_Result")
# The trace of a ridge in a joint solve must stay below this share of the fitted sum of squares.
_LARGEST_JOINT_PENALTY = 1e-3


def _parts(group: SubgridGroup, arrays: tuple[Array, ...]) -> list[Array]:
    """The scores and then the data, with a first axis for the group's subgrids."""
    shapes = (group.count, -1), (group.count, group.lattice.n_sites, -1)
    return [array[group.rows].reshape(shape) for array, shape in zip(arrays, shapes, strict=False)]


def by_group(
    subgrids: Subgrids,
    threads: ThreadPool,
    work: Callable[..., _Result],
    arrays: tuple[Array, ...],
    coefficients: Array,
) -> list[_Result]:
    """A method of `Design` that needs no solver, for the window that the coefficients have."""
    radii = (
        (subgrids.groups[0].lattice.radius_of(len(coefficients) - 1),) if subgrids.groups else ()
    )
    return subgrids.spread(
        threads,
        lambda group, own: work(Design(group, radii, own), *_parts(group, arrays), coefficients),
    )


def add_fitted(
    subgrids: Subgrids, scores: Array, coefficients: Array, out: Array, threads: ThreadPool
) -> None:
    """``out += F(scores) @ coefficients``, for a C-ordered `out`."""
    scores, coefficients = np.ascontiguousarray(scores), np.ascontiguousarray(coefficients)
    by_group(subgrids, threads, Design.add_fitted, (scores, out), coefficients)


def subtract_fitted(block: Block, scores: Array, coefficients: Array, threads: ThreadPool) -> None:
    add_fitted(block.subgrids, scores, -coefficients, block.data, threads)


class Workspace:
    """The designs and solvers of one component, or of several together, whose scores are (N, p).

    It stays beside its block. It only saves time, so a copy starts empty.
    """

    def __init__(self, plans: tuple[SolverPlan, ...], threads: ThreadPool) -> None:
        self.plans, self.threads, self.dense = plans, threads, plans[0].name == "dense"
        self.radii = tuple(plan.radius for plan in plans)
        self.ranges = slot_ranges([plan.n_slots for plan in plans])
        self._subgrids: Subgrids | None = None
        self._designs: dict[SubgridGroup, Design] = {}
        self._solvers: dict[SubgridGroup, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Workspace, (self.plans, self.threads)

    def each(
        self,
        subgrids: Subgrids,
        work: Callable[..., _Result],
        arrays: tuple[Array, ...],
        *more: Any,
    ) -> list[_Result]:
        """``work(design, scores, data, *more)`` for each group; data only if `arrays` has it."""
        if subgrids is not self._subgrids:
            self._subgrids, self._designs, self._solvers = subgrids, {}, {}
        return subgrids.spread(
            self.threads,
            lambda group, threads: work(
                self._design(group, threads), *_parts(group, arrays), *more
            ),
        )

    def _design(self, group: SubgridGroup, threads: ThreadPool) -> Design:
        if (design := self._designs.get(group)) is None:
            design = (DenseDesign if self.dense else Design)(group, self.radii, threads)
            if group.keeps(self.radii):
                self._designs[group] = design
        return design

    def solver(self, design: Design) -> Any:
        if (group := design.group) not in self._solvers:
            build = self.plans[0].build
            self._solvers[group] = (
                DenseSolver() if self.dense else build(design.windows, group.count, design.threads)
            )
        return self._solvers[group]

    def shifted_inverse(self, design: Design, matrix: Any, record: SolveRecord) -> Operator:
        """Return a function that applies (A + δI)⁻¹ to rows, for a δ as small as can be."""
        if self.dense or len(self.plans) == 1:
            return self.solver(design).shifted_inverse(matrix, record)
        return joint_shifted_inverse(matrix, design.threads, record)

    def unit_loadings(self, coefficients: Array) -> tuple[Any, Array]:
        """Return each component's unit, and the loadings in those units.

        Solvers square the loadings, which must therefore be of about unit size. One component's
        unit is a power of two. Those of several are their norms, so that all have the same ridge.
        """
        if len(self.plans) == 1:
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
        loading_gram = loadings @ loadings.T
        squared_norm = float(loading_gram.trace()) if len(self.plans) == 1 else 1.0
        return loading_gram, self.plans[0].ridge * squared_norm


def solve_scores(
    block: Block,
    space: Workspace,
    coefficients: Array,
    request: SolveOptions = EXACT,
    start: Array | None = None,
) -> tuple[Array, SolveRecord]:
    """f_raw = A_k(B)⁺ vec(Z − 1αᵀ), by the normal equations. A `start` only saves time."""
    plan, data = space.plans[0], block.data
    alone = len(space.plans) == 1
    units, loadings = space.unit_loadings(coefficients)
    loading_gram, ridge = space.matrix_terms(loadings)
    # Components can stand in for one another, so a trace of a ridge keeps their system regular.
    diagonal_shift = ridge if alone else max(ridge, SINGULAR_BELOW)

    def solve_group(design: Design) -> tuple[Array, SolveRecord]:
        group, record = design.group, SolveRecord()
        curves = data[group.rows].reshape(group.count, group.lattice.n_sites, -1)
        rhs = design.right_hand_sides(curves, loadings, coefficients[-1])
        if not (largest := max(rhs.max(), -rhs.min())):
            return rhs.reshape(-1, *np.shape(units)), record
        rhs /= (size := power_of_two(largest))
        matrix = design.score_matrix(loading_gram, diagonal_shift)
        if space.dense or alone:
            raw = space.solver(design).solve(matrix, rhs, request, record)
        else:
            raw = np.zeros_like(rhs) if start is None else start[group.rows] * (units / size)
            blocks = [
                ScoreMatrix(
                    group.windows((radius,)), loading_gram[slots, slots].copy(), diagonal_shift
                )
                for radius, slots in zip(space.radii, space.ranges, strict=True)
            ]
            raw = solve_together(
                plan.asked, matrix, blocks, rhs, raw.reshape(rhs.shape), design.threads
            )
        if request.strict and not alone:
            penalty = (diagonal_shift - ridge) * np.vdot(raw, raw)
            if penalty > _LARGEST_JOINT_PENALTY * np.vdot(raw, rhs):
                raise IllConditioned
        return raw.reshape(-1, *np.shape(units)) * (size / units), record

    if len(solved := space.each(block.subgrids, solve_group, ())) == 1:
        return solved[0]
    parts, records = zip(*solved, strict=True)
    return np.concatenate(parts), SolveRecord.total(records)


def loading_sums(block: Block, space: Workspace, scores: Array, whitener: Array) -> LoadingSums:
    arrays = scores, block.data
    return LoadingSums.total(space.each(block.subgrids, lambda d, *a: d.sums(*a), arrays, whitener))


def qr_triangle(block: Block, space: Workspace, scores: Array) -> Array:
    return reduce(extend_qr, space.each(block.subgrids, Design.triangle, (scores, block.data)))


def squared_error(
    block: Block, space: Workspace, scores: Array, coefficients: Array, inverse: Array | None = None
) -> float:
    """With the VΣ⁻¹ of F, each site's error is the one that it has when it is left out."""
    subgrids, arrays = block.subgrids, (scores, block.data)
    errors = np.concatenate(
        space.each(subgrids, lambda d, *a: d.squared_errors(*a), arrays, coefficients)
    )
    if inverse is not None:
        slack = 1 - np.concatenate(space.each(subgrids, Design.leverages, (scores,), inverse))
        if slack.min() < 1e-10:
            return math.inf
        errors = errors / np.square(slack)
    return float(subgrids.weighted_sum(errors))
