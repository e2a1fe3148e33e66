"""The loss on a table of neighbours, and its two conditional minimisers.

Where section 2 of the paper stands in the code:

======  ============================================  ==========================================
2.1     the table ν, and the design F(f)              `_grid.table`, `design`, `dense_reference`
2.2     the loss ‖Z − F(f)C‖² / Nm                    `Objective.fit_loadings`
2.3     the loading update C = F⁺Z                    `loading_update`
2.4     the score update f_raw = A(B)⁺ vec(Z − 1αᵀ)   `updates`
2.4     the same, where rounding spoils AᵀA           `correction`
2.4     standardising f, and the zero field           `scores`
2.4     the start, and the stopping rule              `_fitting.alternation`
2.5     BIC and the choice of radius                  `_fitting.candidate`, `_fitting.selection`
2.6     deflation, MSE and NMSE                       `_fitting.deflation`, `errors`
======  ============================================  ==========================================
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base.floats import EPSILON
from ..._base.threads import ThreadPool
from ..._base.types import Array
from ..sites.windows import slot_ranges
from ..solvers.choice import SolverPlan
from ..solvers.minimum_norm import IllConditioned
from ..solvers.record import SolveOptions, SolveRecord
from .blocks import Block, Blocks, PerBlock
from .correction import best_scores, corrected_scores
from .loading_update import (
    NO_WHITENER,
    LoadingSums,
    TruncatedSvd,
    triangle_from,
    truncated_svd,
    whitener_for,
)
from .scores import Moments, Scores, moments_of, pooled
from .updates import Workspace, add_fitted, loading_sums, qr_triangle, solve_scores, squared_error

# With fewer sites, Householder's QR of an ill-conditioned F takes little time.
_FEWEST_WHITENED_SITES = 10_000
# A sweep is only one step of many, so its solves may be this rough.
_SWEEP = SolveOptions(follows=True, energy_tol=1e-9, strict=True)

# A block's scores, and the work that they took.
_Solved = tuple[Array, SolveRecord]


@dataclass(frozen=True, eq=False)
class Iterate:
    """Scores, and the coefficients C that fit them best, by the `sums` of their design. `loss` is
    `mse` plus the ridge's charge, which adds `penalty` to the diagonal of FᵀF."""

    scores: Scores
    coefficients: Array
    mse: float
    loss: float
    sums: LoadingSums
    penalty: float


def _workspace(_: Block, plans: tuple[SolverPlan, ...], threads: ThreadPool) -> Workspace:
    return Workspace(plans, threads)


def _swept_scores(
    block: Block,
    joint: Workspace,
    scores: Array,
    coefficients: Array,
    corrected: bool,
    *each: Workspace,
) -> _Solved:
    """Update each column of the (N, p) `scores` in turn, given the others."""
    subgrids = block.subgrids
    no_intercept = np.zeros(coefficients.shape[1])
    parts = [np.vstack([coefficients[slots], no_intercept]) for slots in joint.ranges]
    maps = scores.T.copy()
    # What all components leave, but for the one whose turn it is.
    residual = block.data - coefficients[-1]
    for later, part in zip(maps[1:], parts[1:], strict=True):
        add_fitted(subgrids, later, -part, residual, joint.threads)
    for number, space in enumerate(each):
        if number:
            add_fitted(subgrids, maps[number - 1], -parts[number - 1], residual, joint.threads)
            add_fitted(subgrids, maps[number], parts[number], residual, joint.threads)
        left = Block(subgrids, residual)
        if corrected:
            maps[number], _ = corrected_scores(left, space, parts[number], maps[number])
        else:
            maps[number], _ = solve_scores(left, space, parts[number], _SWEEP)
    return maps.T.copy(), SolveRecord()


def _unless_ill_conditioned(
    block: Block, solve: Callable[..., _Solved], *arguments: Any
) -> _Solved | None:
    """Give None in place of that exception, which a Dask worker would log as a failed task."""
    try:
        return solve(block, *arguments)
    except IllConditioned:
        return None


def _summary(_: Block, solved: _Solved | None) -> tuple[list[Moments], SolveRecord] | None:
    return None if solved is None else (moments_of(None, solved[0]), solved[1])


def _values(_: Block, solved: _Solved) -> Array:
    return solved[0]


class Objective:
    """(Σ_i w_i ‖z_i − F(f)_i C‖² + λ‖f‖²‖B‖²) / Nm for a working matrix Z, whose weighted ‖Z‖²
    is `total_squares`. With several `plans`, F holds all their windows side by side, and the
    scores are standardised."""

    def __init__(
        self,
        blocks: Blocks,
        total_squares: float,
        plans: tuple[SolverPlan, ...],
        threads: ThreadPool,
    ) -> None:
        self.blocks, self.plans, self.size = blocks, plans, blocks.n_sites * blocks.m
        self.total_squares = total_squares
        self._work = blocks.map(_workspace, plans, threads)
        self._each = [blocks.map(_workspace, (one,), threads) for one in plans if len(plans) > 1]
        self._records: list[SolveRecord] = []
        self._whitener = NO_WHITENER

    def raw_scores(self, coefficients: Array, excess: float) -> Scores:
        """Solve the normal equations for the scores, which may miss the least loss by `excess`.

        Raises `IllConditioned` if the equations are singular to rounding.
        """
        # The excess is the error's energy, and the solution's own is at most ‖Z‖².
        energy_tol = excess * self.size / self.total_squares if excess else 0.0
        request = SolveOptions(follows=True, energy_tol=energy_tol, strict=True)
        return self._solved_by(solve_scores, coefficients, request)

    def corrected_scores(self, fit: Iterate) -> Scores:
        """Return raw scores that suit the fit's coefficients at least as well as its own do."""
        scores = self._solved_by(corrected_scores, fit.coefficients, fit.scores.values)
        return self.paired(scores, fit.coefficients)

    def best_scores(self, coefficients: Array, start: PerBlock | None = None) -> Scores:
        """Return the raw scores of least loss, at any condition. A `start` only saves time."""
        return self._solved_by(best_scores, coefficients, start)

    def sweep(self, fit: Iterate, corrected: bool) -> Scores:
        """Return raw scores after each component's update in turn, given the others.

        The updates are those of `corrected_scores`, or else of `raw_scores`, which may raise.
        """
        before = fit.scores.values
        scores = self._solved_by(_swept_scores, before, fit.coefficients, corrected, *self._each)
        return self.paired(scores, fit.coefficients) if corrected else scores

    def paired(self, scores: Scores, coefficients: Array) -> Scores:
        """Return the scores with loadings that suit them, on which `fit_loadings` then improves."""
        ranges = slot_ranges([plan.n_slots for plan in self.plans])
        return replace(scores, loadings=[coefficients[slots] for slots in ranges])

    def _solved_by(self, solve: Callable[..., _Solved], *arguments: Any) -> Scores:
        """Run ``solve(block, workspace, *arguments)`` on every block, and count its work."""
        solved = self.blocks.map(_unless_ill_conditioned, solve, self._work, *arguments)
        summaries = self.blocks.collect(_summary, solved)
        if None in summaries:
            raise IllConditioned
        moments, records = zip(*summaries, strict=True)
        self._records += records
        return Scores(self.blocks.map(_values, solved), pooled(moments))

    def take_records(self) -> list[SolveRecord]:
        """What the score updates since the last call took."""
        records, self._records = self._records, []
        return records

    def fit_loadings(self, scores: Scores) -> Iterate:
        """The coefficients that minimise the loss for these scores, and that loss."""
        penalty, loss = self._penalty(scores), None
        # Once F has been ill-conditioned, it mostly stays so, and the last whitener still serves.
        triangle, least = self._whitened_triangle(scores)
        if triangle is None:
            plain = self._sums(scores, NO_WHITENER)
            if (coefficients := (sums := plain.penalised(penalty)).solve()) is not None:
                loss = sums.least_loss(coefficients, self.total_squares)
            elif self.blocks.n_sites >= _FEWEST_WHITENED_SITES:
                self._whitener = whitener_for(plain.ftf)
                triangle, least = self._whitened_triangle(scores)
        else:
            root = triangle[:, : len(triangle)]
            plain = LoadingSums(root.T @ root, root.T @ triangle[:, len(root) :])
            coefficients = None
        if coefficients is None:
            inverse, projected, dropped = self._svd(scores, triangle)
            coefficients = inverse @ projected
            if scores.loadings is not None and len(dropped):
                # Their part along the dropped directions may be large enough to matter.
                earlier = np.vstack(scores.loadings)
                coefficients += dropped.T @ (dropped[:, :-1] @ earlier)
            elif triangle is not None and least is not None:
                # A ridge or a dropped direction explains less than the whole of QᵀZ.
                whole = triangle[:, len(triangle) :]
                loss = least + float(np.square(whole).sum() - np.square(projected).sum())
        charge = penalty * float(np.vdot(coefficients[:-1], coefficients[:-1])) if penalty else 0.0
        if loss is None:
            errors = self.blocks.collect(squared_error, self._work, scores.values, coefficients)
            squares = math.fsum(errors)
        else:
            squares = loss - charge
        mse, loss = squares / self.size, (squares + charge) / self.size
        return Iterate(scores, coefficients, mse, loss, plain, penalty)

    def leave_one_out(self, fit: Iterate) -> float:
        """The mean of (r / (1 − h))²; infinite if some site alone determines its own fit."""
        inverse = self._svd(fit.scores).inverse
        arguments = self._work, fit.scores.values, fit.coefficients, inverse
        return max(sum(self.blocks.collect(squared_error, *arguments)) / self.size, EPSILON)

    def _penalty(self, scores: Scores) -> float:
        return self.plans[0].ridge * max(moments.squares for moments in scores.moments)

    def _sums(self, scores: Scores, whitener: Array) -> LoadingSums:
        return LoadingSums.total(
            self.blocks.collect(loading_sums, self._work, scores.values, whitener)
        )

    def _whitened_triangle(self, scores: Scores) -> tuple[Array | None, float | None]:
        """[R, QᵀZ] if the whitener serves, and the least loss if its sums give that accurately."""
        whitener, self._whitener = self._whitener, NO_WHITENER
        if not len(whitener):
            return None, None
        if (triangle := triangle_from(sums := self._sums(scores, whitener), whitener)) is None:
            return None, None
        self._whitener = np.ascontiguousarray(np.triu(np.linalg.inv(triangle[:, : len(whitener)])))
        solved = sums.solve()
        return triangle, None if solved is None else sums.least_loss(solved, self.total_squares)

    def _svd(self, scores: Scores, triangle: Array | None = None) -> TruncatedSvd:
        triangles = (
            self.blocks.collect(qr_triangle, self._work, scores.values)
            if triangle is None
            else [triangle]
        )
        return truncated_svd(triangles, self.blocks.n_sites, self._penalty(scores))
