"""The loss of a field, and its minimisers over the scores and over the coefficients.

`Objective` has each block of the field do its share of an update, and combines the results.

Where section 2 of the paper stands in the code:

======  =============================================  =========================================
2.1     the table ν                                    `sites.windows`
2.1     the design F(f)                                `design`, `dense_reference`
2.2     the loss ‖Z − F(f)C‖² / Nm                     `Objective.fit_loadings`
2.3     the loading update C = F⁺Z                     `loading_update`
2.4     the score update f_raw = A(B)⁺ vec(Z − 1αᵀ)    `updates.solve_scores`
2.4     the same, where rounding spoils A(B)ᵀA(B)      `correction`
2.4     standardising f, and the zero field            `scores`
2.4     the start, and the stopping rule               `fitting.alternation`
2.5     BIC and the choice of radius                   `fitting.selection`
2.6     deflation, MSE and NMSE                        `fitting.deflation`, `errors`
======  =============================================  =========================================
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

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
    FEWEST_WHITENED_SITES,
    NO_WHITENER,
    LoadingSums,
    TruncatedSvd,
    split_triangle,
    triangle_from,
    truncated_svd,
    whitener_for,
)
from .scores import Moments, Scores, combined_moments, map_moments
from .sweep import swept_scores
from .updates import SolvedBlock, loading_sums, qr_triangle, solve_scores, squared_error
from .workspace import Workspace


@dataclass(frozen=True, eq=False)
class Iterate:
    """Scores, with the coefficients that fit them best.

    Attributes
    ----------
    scores : Scores
        The scores f.
    coefficients : (q + 1, m) array
        The loadings, and then the intercept.
    mse : float
        The weighted mean squared error, in working units.
    loss : float
        `mse` plus the ridge's term λ‖f‖²‖B‖² / Nm.
    sums : LoadingSums
        FᵀWF and FᵀWZ, without the ridge.
    penalty : float
        λ‖f‖², which the ridge adds to the diagonal of FᵀWF.
    """

    scores: Scores
    coefficients: Array
    mse: float
    loss: float
    sums: LoadingSums
    penalty: float


class _LoadingSolution(NamedTuple):
    """The best `coefficients`, and Nm times their loss if it came accurately with them."""

    coefficients: Array
    total_loss: float | None


class _WhitenedQr(NamedTuple):
    """The `triangle` [R, QᵀZ] of F = QR, and ‖Z‖² − ‖QᵀZ‖² if that is known accurately."""

    triangle: Array
    unexplained: float | None


class Objective:
    """The loss (Σ_i w_i ‖z_i − F(f)_i C‖² + λ‖f‖²‖B‖²) / Nm, and the updates that lower it.

    With several plans, F holds the windows of all their components side by side, and the scores
    given to `fit_loadings` must be standardised, so that all maps have the same ‖f‖.

    Attributes
    ----------
    blocks : Blocks
        The working matrix Z.
    total_squares : float
        The weighted ‖Z‖².
    plans : tuple of SolverPlan
        The radius, ridge and solver of each component.
    size : int
        Nm, the number of values in Z.
    """

    def __init__(
        self,
        blocks: Blocks,
        total_squares: float,
        plans: tuple[SolverPlan, ...],
        threads: ThreadPool,
    ) -> None:
        self.blocks = blocks
        self.total_squares = total_squares
        self.plans = plans
        self.size = blocks.n_sites * blocks.m
        self._workspace = blocks.map(_new_workspace, plans, threads)
        self._component_workspaces: list[PerBlock] = []
        if len(plans) > 1:
            for plan in plans:
                self._component_workspaces.append(blocks.map(_new_workspace, (plan,), threads))
        self._records: list[SolveRecord] = []
        self._whitener = NO_WHITENER

    # The score update. Its results are *raw*: they have not been standardised.

    def raw_scores(self, coefficients: Array, excess: float) -> Scores:
        """Solve the normal equations for the scores, which may miss the least loss by `excess`.

        Raises `IllConditioned` if the equations are singular to rounding.
        """
        # Nm·excess is the energy eᵀAe of the error, and that of the solution is at most ‖Z‖².
        energy_tol = excess * self.size / self.total_squares if excess else 0.0
        options = SolveOptions(follows=True, energy_tol=energy_tol, strict=True)
        return self._solve_blocks(solve_scores, coefficients, options)

    def corrected_scores(self, fit: Iterate) -> Scores:
        """Return raw scores that suit the fit's coefficients at least as well as its own do."""
        scores = self._solve_blocks(corrected_scores, fit.coefficients, fit.scores.values)
        return self.with_loadings(scores, fit.coefficients)

    def best_scores(self, coefficients: Array, start: PerBlock | None = None) -> Scores:
        """Return the raw scores of least loss, at any condition. A `start` only saves time."""
        return self._solve_blocks(best_scores, coefficients, start)

    def sweep(self, fit: Iterate, corrected: bool) -> Scores:
        """Return raw scores after updating each component's in turn, given the others.

        If `corrected`, each update is that of `corrected_scores`. Otherwise it is that of
        `raw_scores`, and may raise `IllConditioned`.
        """
        scores = self._solve_blocks(
            swept_scores,
            fit.scores.values,
            fit.coefficients,
            corrected,
            *self._component_workspaces,
        )
        return self.with_loadings(scores, fit.coefficients) if corrected else scores

    def with_loadings(self, scores: Scores, coefficients: Array) -> Scores:
        """Return the scores with loadings that suit them, on which `fit_loadings` then improves."""
        ranges = slot_ranges([plan.n_slots for plan in self.plans])
        return replace(scores, loadings=[coefficients[slots] for slots in ranges])

    def take_records(self) -> list[SolveRecord]:
        """Return the records of the score updates since the last call, and forget them."""
        records = self._records
        self._records = []
        return records

    def _solve_blocks(self, solve: Callable[..., SolvedBlock], *arguments: Any) -> Scores:
        """Return the scores that ``solve(block, workspace, *arguments)`` gives on every block.

        The scores stay beside their blocks. Only their moments and records come back.
        """
        solved = self.blocks.map(_unless_ill_conditioned, solve, self._workspace, *arguments)
        moments = []
        records = []
        for summary in self.blocks.collect(_moments_and_record, solved):
            if summary is None:
                raise IllConditioned
            block_moments, record = summary
            moments.append(block_moments)
            records.append(record)
        self._records += records
        return Scores(self.blocks.map(_scores_only, solved), combined_moments(moments))

    # The loading update.

    def fit_loadings(self, scores: Scores) -> Iterate:
        """Return the scores with the coefficients that minimise their loss, and with that loss.

        Cholesky solves the normal equations if they are well conditioned. Otherwise the
        coefficients come from the SVD of R in F = QR, which does not square the condition of F.
        """
        penalty = self._penalty(scores)
        # Once F has been ill-conditioned, it mostly stays so, and the last whitener still serves.
        qr = self._qr_by_last_whitener(scores)
        if qr is not None:
            sums = LoadingSums.of_triangle(qr.triangle)
            solution = None
        else:
            sums = self._sums(scores, NO_WHITENER)
            solution = self._solve_by_cholesky(sums.penalised(penalty))
            if solution is None:
                qr = self._qr_by_new_whitener(scores, sums)
        if solution is None:
            solution = self._solve_by_svd(scores, qr)
        mse, loss = self._mse_and_loss(scores, solution, penalty)
        return Iterate(scores, solution.coefficients, mse, loss, sums, penalty)

    def leave_one_out(self, fit: Iterate) -> float:
        """Return the mean of (r / (1 − h))², for the residuals r and the leverages h.

        It is infinite if some site alone determines its own fit.
        """
        inverse = self._svd(fit.scores, qr=None).inverse
        by_block = self.blocks.collect(
            squared_error, self._workspace, fit.scores.values, fit.coefficients, inverse
        )
        return max(sum(by_block) / self.size, EPSILON)

    def _penalty(self, scores: Scores) -> float:
        """Return λ‖f‖², for the largest of several maps."""
        return self.plans[0].ridge * max(moments.squares for moments in scores.moments)

    def _sums(self, scores: Scores, whitener: Array) -> LoadingSums:
        """Return FᵀWF and FᵀWZ of the whole field. A non-empty `whitener` T replaces F by F·T."""
        by_block = self.blocks.collect(loading_sums, self._workspace, scores.values, whitener)
        return LoadingSums.total(by_block)

    def _solve_by_cholesky(self, sums: LoadingSums) -> _LoadingSolution | None:
        """Solve the normal equations `sums`, or return None if they are too near singular."""
        coefficients = sums.solve()
        if coefficients is None:
            return None
        return _LoadingSolution(coefficients, sums.least_loss(coefficients, self.total_squares))

    def _qr_by_last_whitener(self, scores: Scores) -> _WhitenedQr | None:
        """Return F = QR by Cholesky QR, or None if there is no whitener that suits this F.

        R⁻¹ becomes the whitener of the next update. One that has failed is forgotten.
        """
        whitener = self._whitener
        if not len(whitener):
            return None
        self._whitener = NO_WHITENER
        sums = self._sums(scores, whitener)
        triangle = triangle_from(sums, whitener)
        if triangle is None:
            return None
        factor, _ = split_triangle(triangle)
        self._whitener = np.ascontiguousarray(np.triu(np.linalg.inv(factor)))
        # F·T spans the same space as F, so it leaves the same error.
        solution = self._solve_by_cholesky(sums)
        return _WhitenedQr(triangle, None if solution is None else solution.total_loss)

    def _qr_by_new_whitener(self, scores: Scores, sums: LoadingSums) -> _WhitenedQr | None:
        """Return F = QR with a whitener made from F's `sums`; None if that fails or cannot pay."""
        if self.blocks.n_sites < FEWEST_WHITENED_SITES:
            return None
        self._whitener = whitener_for(sums.ftf)
        return self._qr_by_last_whitener(scores)

    def _svd(self, scores: Scores, qr: _WhitenedQr | None) -> TruncatedSvd:
        """Return the SVD of F with its ridge, from `qr` or else from Householder's QR."""
        if qr is None:
            triangles = self.blocks.collect(qr_triangle, self._workspace, scores.values)
        else:
            triangles = [qr.triangle]
        return truncated_svd(triangles, self.blocks.n_sites, self._penalty(scores))

    def _solve_by_svd(self, scores: Scores, qr: _WhitenedQr | None) -> _LoadingSolution:
        """Return C = F⁺Z, plus whatever part of the scores' own loadings F cannot resolve."""
        svd = self._svd(scores, qr)
        coefficients = svd.inverse @ svd.projected
        if scores.loadings is not None and len(svd.dropped):
            # Their part along the dropped directions may be large enough to matter.
            earlier = np.vstack(scores.loadings)
            coefficients += svd.dropped.T @ (svd.dropped[:, :-1] @ earlier)
            return _LoadingSolution(coefficients, total_loss=None)
        if qr is None or qr.unexplained is None:
            return _LoadingSolution(coefficients, total_loss=None)
        # With a ridge or a dropped direction, the fit explains less than the whole of QᵀZ.
        _, explainable = split_triangle(qr.triangle)
        forgone = float(np.square(explainable).sum() - np.square(svd.projected).sum())
        return _LoadingSolution(coefficients, qr.unexplained + forgone)

    def _mse_and_loss(
        self, scores: Scores, solution: _LoadingSolution, penalty: float
    ) -> tuple[float, float]:
        """Return the MSE and the loss. They take a pass over Z unless the solution knows them."""
        loadings = solution.coefficients[:-1]
        ridge_term = penalty * float(np.vdot(loadings, loadings)) if penalty else 0.0
        if solution.total_loss is None:
            by_block = self.blocks.collect(
                squared_error, self._workspace, scores.values, solution.coefficients
            )
            squares = math.fsum(by_block)
        else:
            squares = solution.total_loss - ridge_term
        return squares / self.size, (squares + ridge_term) / self.size


# `Blocks` runs the functions below beside each block, so they all take one.


def _new_workspace(_: Block, plans: tuple[SolverPlan, ...], threads: ThreadPool) -> Workspace:
    return Workspace(plans, threads)


def _unless_ill_conditioned(
    block: Block, solve: Callable[..., SolvedBlock], *arguments: Any
) -> SolvedBlock | None:
    """Return ``solve(block, *arguments)``, or None if that raises `IllConditioned`.

    The exception is expected, but a Dask worker would log it as a failed task.
    """
    try:
        return solve(block, *arguments)
    except IllConditioned:
        return None


def _moments_and_record(
    _: Block, solved: SolvedBlock | None
) -> tuple[list[Moments], SolveRecord] | None:
    if solved is None:
        return None
    scores, record = solved
    return map_moments(scores), record


def _scores_only(_: Block, solved: SolvedBlock) -> Array:
    return solved[0]
