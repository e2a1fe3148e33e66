"""The share of one block in the two updates.

No window reaches from one subgrid to another, so `solve_scores` finds a block's scores without the
other blocks. The loadings are common to all, so for them a block gives only sums, which `Objective`
adds up. `add_fitted` and `subtract_fitted` apply a component to a block's curves.

Arrays over the sites are *packed*: their rows are in the order of the block's subgrids.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._base.floats import power_of_two
from ..._base.threads import ThreadPool
from ..._base.types import Array
from ..sites.subgrids import SubgridGroup, Subgrids
from ..solvers.joint import solve_jointly
from ..solvers.matrix import ScoreMatrix
from ..solvers.minimum_norm import SINGULAR_BELOW, IllConditioned
from ..solvers.record import EXACT, SolveOptions, SolveRecord
from .blocks import Block
from .design import BaseDesign, Design
from .loading_update import LoadingSums, extend_qr
from .workspace import Workspace

_Result = TypeVar("_Result")
# Packed scores, and the record of the work that they took.
SolvedBlock = tuple[Array, SolveRecord]

# The shift that keeps a joint system regular may cost this share of the fitted sum of squares.
_LARGEST_JOINT_PENALTY = 1e-3
# A site whose leverage is this close to 1 alone determines its own fit.
_LEVERAGE_MARGIN = 1e-10


# The score update.


class _ScoreEquations(NamedTuple):
    """What the normal equations for the scores take from the coefficients.

    Attributes
    ----------
    units : float or (p,) array
        What each component's loadings were divided by. Its scores come out that much too large.
    loadings : (q, m) array
        The loadings after that division.
    intercept : (m,) array
        The intercept, as it was.
    loading_gram : (q, q) array
        The products β_r · β_s of those `loadings`.
    ridge : float
        The ridge's λ‖B‖².
    diagonal_shift : float
        What is added to the matrix's diagonal, which is at least `ridge`.
    """

    units: Any
    loadings: Array
    intercept: Array
    loading_gram: Array
    ridge: float
    diagonal_shift: float


def solve_scores(
    block: Block,
    workspace: Workspace,
    coefficients: Array,
    options: SolveOptions = EXACT,
    start: Array | None = None,
) -> SolvedBlock:
    """Return the raw scores f = A(B)⁺ vec(Z − 1αᵀ) of a block, by the normal equations.

    A(B) is the paper's matrix that takes scores to the curves that the loadings B rebuild from
    them. The scores are (N,) for one component, and (N, p) for several. A `start` only saves time.
    With strict `options`, it raises `IllConditioned` if the equations are singular to rounding.
    """
    data = block.data
    equations = _score_equations(workspace, coefficients)

    def solve_group(design: BaseDesign) -> SolvedBlock:
        return _solve_group(design, workspace, equations, data, options, start)

    by_group = workspace.map_designs(block.subgrids, solve_group)
    if len(by_group) == 1:
        return by_group[0]
    scores, records = zip(*by_group, strict=True)
    return np.concatenate(scores), SolveRecord.total(records)


def _score_equations(workspace: Workspace, coefficients: Array) -> _ScoreEquations:
    units, loadings = workspace.unit_loadings(coefficients)
    loading_gram, ridge = workspace.matrix_terms(loadings)
    # Components can stand in for one another, so a tiny shift keeps their joint system regular.
    diagonal_shift = max(ridge, SINGULAR_BELOW) if workspace.joint else ridge
    return _ScoreEquations(
        units=units,
        loadings=loadings,
        intercept=coefficients[-1],
        loading_gram=loading_gram,
        ridge=ridge,
        diagonal_shift=diagonal_shift,
    )


def _solve_group(
    design: BaseDesign,
    workspace: Workspace,
    equations: _ScoreEquations,
    data: Array,
    options: SolveOptions,
    start: Array | None,
) -> SolvedBlock:
    """Return the scores of one group, whose subgrids share a matrix and each have a right side.

    `data` and `start` are those of the whole block.
    """
    record = SolveRecord()
    packed_shape = (-1, len(workspace.plans)) if workspace.joint else (-1,)
    curves = design.select_curves(data)
    rhs = design.right_hand_sides(curves, equations.loadings, equations.intercept)
    largest = max(rhs.max(), -rhs.min())
    if largest == 0:  # the scores are then zero too
        return rhs.reshape(packed_shape), record
    rhs_unit = power_of_two(largest)
    rhs /= rhs_unit

    matrix = design.score_matrix(equations.loading_gram, equations.diagonal_shift)
    if workspace.joint and not workspace.dense:
        if start is None:
            solutions = np.zeros_like(rhs)
        else:
            solutions = (start[design.group.rows] * (equations.units / rhs_unit)).reshape(rhs.shape)
        diagonal_blocks = _component_matrices(design.group, workspace, equations)
        solver = workspace.plans[0].asked
        solutions = solve_jointly(solver, matrix, diagonal_blocks, rhs, solutions, design.threads)
    else:
        solutions = workspace.solver(design).solve(matrix, rhs, options, record)
    if workspace.joint and options.strict:
        _require_harmless_shift(equations, solutions, rhs)
    return solutions.reshape(packed_shape) * (rhs_unit / equations.units), record


def _component_matrices(
    group: SubgridGroup, workspace: Workspace, equations: _ScoreEquations
) -> list[ScoreMatrix]:
    """Return each component's own score matrix. They are the diagonal blocks of the joint one."""
    matrices = []
    for radius, slots in zip(workspace.radii, workspace.slot_ranges, strict=True):
        windows = group.windows((radius,))
        loading_gram = equations.loading_gram[slots, slots].copy()
        matrices.append(ScoreMatrix(windows, loading_gram, equations.diagonal_shift))
    return matrices


def _require_harmless_shift(equations: _ScoreEquations, solutions: Array, rhs: Array) -> None:
    """Raise `IllConditioned` if the part of the shift beyond the ridge has held the scores back."""
    penalty = (equations.diagonal_shift - equations.ridge) * np.vdot(solutions, solutions)
    fitted_squares = np.vdot(solutions, rhs)
    if penalty > _LARGEST_JOINT_PENALTY * fitted_squares:
        raise IllConditioned


# The loading update, and the error that it leaves.


def loading_sums(block: Block, workspace: Workspace, scores: Array, whitener: Array) -> LoadingSums:
    """Return a block's FᵀWF and FᵀWZ. A non-empty `whitener` T replaces F by F·T."""
    data = block.data

    def sums(design: BaseDesign) -> LoadingSums:
        return design.sums(design.select_scores(scores), design.select_curves(data), whitener)

    return LoadingSums.total(workspace.map_designs(block.subgrids, sums))


def qr_triangle(block: Block, workspace: Workspace, scores: Array) -> Array:
    """Return [R, QᵀZ] for a block's weighted F = QR, by Householder's method."""
    data = block.data

    def triangle(design: BaseDesign) -> Array:
        return design.triangle(design.select_scores(scores), design.select_curves(data))

    return reduce(extend_qr, workspace.map_designs(block.subgrids, triangle))


def squared_error(
    block: Block,
    workspace: Workspace,
    scores: Array,
    coefficients: Array,
    inverse: Array | None = None,
) -> float:
    """Return a block's weighted ‖Z − FC‖².

    Given `inverse`, the VΣ⁻¹ of the whole field's F = UΣVᵀ, each site's error is the one that it
    has when the loading update leaves it out. That is infinite at a leverage of 1.
    """
    subgrids = block.subgrids
    data = block.data

    def squared_errors(design: BaseDesign) -> Array:
        curves = design.select_curves(data)
        return design.squared_errors(design.select_scores(scores), curves, coefficients)

    errors = np.concatenate(workspace.map_designs(subgrids, squared_errors))
    if inverse is not None:
        margins = 1 - _leverages(subgrids, workspace, scores, inverse)
        if margins.min() < _LEVERAGE_MARGIN:
            return math.inf
        errors = errors / np.square(margins)
    return float(subgrids.weighted_sum(errors))


def _leverages(subgrids: Subgrids, workspace: Workspace, scores: Array, inverse: Array) -> Array:
    def leverages(design: BaseDesign) -> Array:
        return design.leverages(design.select_scores(scores), inverse)

    return np.concatenate(workspace.map_designs(subgrids, leverages))


# Applying one component, which needs no solver and so no workspace.


def map_designs(
    subgrids: Subgrids, n_slots: int, threads: ThreadPool, work: Callable[[Design], _Result]
) -> list[_Result]:
    """Return ``work(design)`` for each group of the subgrids, with windows of `n_slots`."""

    def work_on_group(group: SubgridGroup, group_threads: ThreadPool) -> _Result:
        radius = group.lattice.radius_of(n_slots)
        return work(Design(group, (radius,), group_threads))

    return subgrids.map_groups(threads, work_on_group)


def add_fitted(
    subgrids: Subgrids, scores: Array, coefficients: Array, out: Array, threads: ThreadPool
) -> None:
    """Add F(scores)·coefficients to the (N, m) array `out`, which must be in C order."""
    scores = np.ascontiguousarray(scores)
    coefficients = np.ascontiguousarray(coefficients)

    def add(design: Design) -> None:
        design.add_fitted(design.select_scores(scores), design.select_curves(out), coefficients)

    map_designs(subgrids, len(coefficients) - 1, threads, add)


def subtract_fitted(block: Block, scores: Array, coefficients: Array, threads: ThreadPool) -> None:
    """Subtract F(scores)·coefficients from the block's data, in place."""
    add_fitted(block.subgrids, scores, -coefficients, block.data, threads)
