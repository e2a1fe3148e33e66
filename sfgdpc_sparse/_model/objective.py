"""The loss on a table of neighbours, and its two conditional minimisers.

Where section 2 of the paper stands in the code:

======  ============================================  ==========================================
2.1     the table ν, and the design F(f)              `_grid.table`, `design`, `dense_reference`
2.2     the loss ‖Z − F(f)C‖² / Nm                    `Objective.fit_loadings`
2.3     the loading update C = F⁺Z                    `loading_update`
2.4     the score update f_raw = A(B)⁺ vec(Z − 1αᵀ)   `updates`
2.4     standardising f, and the zero field           `scores`
2.4     the start, and the stopping rule              `_fitting.alternation`
2.5     BIC and the choice of radius                  `_fitting.candidate`, `_fitting.selection`
2.6     deflation, MSE and NMSE                       `_fitting.deflation`, `errors`
======  ============================================  ==========================================
"""

import math
from dataclasses import dataclass

import numpy as np

from .._conventions.types import EPSILON, Array
from .._runtime.team import Team
from .._solvers.choice import Method
from .._solvers.record import Request, SolveRecord
from .blocks import Block, Blocks, PerBlock
from .loading_update import (
    NO_WHITENER,
    LoadingSums,
    pseudoinverse,
    triangle_from,
    whitener_for,
)
from .scores import Moments, Scores, moments_of, pooled
from .updates import Workspace, loading_sums, qr_triangle, solve_scores, squared_error, swept_scores

# With fewer sites, Householder's QR of an ill-conditioned F takes little time.
_FEWEST_WHITENED_SITES = 10_000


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


def _workspace(_: Block, methods: tuple[Method, ...], team: Team) -> Workspace:
    return Workspace(methods, team)


def _summary(_: Block, solved: tuple[Array, SolveRecord]) -> tuple[list[Moments], SolveRecord]:
    return moments_of(None, solved[0]), solved[1]


def _values(_: Block, solved: tuple[Array, SolveRecord]) -> Array:
    return solved[0]


class Objective:
    """(Σ_i w_i ‖z_i − F(f)_i C‖² + λ‖f‖²‖B‖²) / Nm for a working matrix Z, whose weighted ‖Z‖²
    is `total_squares`. With several `methods`, F holds all their windows side by side, and the
    scores are standardised."""

    def __init__(
        self, blocks: Blocks, total_squares: float, methods: tuple[Method, ...], team: Team
    ) -> None:
        self.blocks, self.methods, self.size = blocks, methods, blocks.n_sites * blocks.m
        self.total_squares = total_squares
        self._work = blocks.keep(_workspace, methods, team)
        self._each = [blocks.keep(_workspace, (one,), team) for one in methods if len(methods) > 1]
        self._records: list[SolveRecord] = []
        self._whitener = NO_WHITENER

    def raw_scores(
        self, coefficients: Array, excess: float = 0.0, start: PerBlock | None = None
    ) -> Scores:
        """The scores that minimise the loss for these coefficients, or miss by at most `excess`."""
        # The excess is the error's energy, and the solution's own is at most ‖Z‖².
        slack = excess * self.size / self.total_squares if excess else 0.0
        solved = self.blocks.keep(
            solve_scores, self._work, coefficients, Request(True, slack), start
        )
        moments, records = zip(*self.blocks.gather(_summary, solved), strict=True)
        self._records += records
        return Scores(self.blocks.keep(_values, solved), pooled(moments))

    def sweep(self, fit: Iterate) -> Scores:
        """Raw scores after each component's update in turn, given the others."""
        arguments = self._work, fit.scores.values, fit.coefficients, *self._each
        return Scores.of(self.blocks, self.blocks.keep(swept_scores, *arguments))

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
            inverse, projected = self._pseudoinverse(scores, triangle)
            coefficients = inverse @ projected
            if triangle is not None and least is not None:
                # A ridge or a dropped direction explains less than the whole of QᵀZ.
                whole = triangle[:, len(triangle) :]
                loss = least + float(np.square(whole).sum() - np.square(projected).sum())
        charge = penalty * float(np.vdot(coefficients[:-1], coefficients[:-1])) if penalty else 0.0
        if loss is None:
            errors = self.blocks.gather(squared_error, self._work, scores.values, coefficients)
            squares = math.fsum(errors)
        else:
            squares = loss - charge
        mse, loss = squares / self.size, (squares + charge) / self.size
        return Iterate(scores, coefficients, mse, loss, plain, penalty)

    def leave_one_out(self, fit: Iterate) -> float:
        """The mean of (r / (1 − h))²; infinite if some site alone determines its own fit."""
        inverse, _ = self._pseudoinverse(fit.scores)
        arguments = self._work, fit.scores.values, fit.coefficients, inverse
        return max(sum(self.blocks.gather(squared_error, *arguments)) / self.size, EPSILON)

    def _penalty(self, scores: Scores) -> float:
        return self.methods[0].ridge * max(moments.squares for moments in scores.moments)

    def _sums(self, scores: Scores, whitener: Array) -> LoadingSums:
        return LoadingSums.total(
            self.blocks.gather(loading_sums, self._work, scores.values, whitener)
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

    def _pseudoinverse(self, scores: Scores, triangle: Array | None = None) -> tuple[Array, Array]:
        triangles = (
            self.blocks.gather(qr_triangle, self._work, scores.values)
            if triangle is None
            else [triangle]
        )
        return pseudoinverse(triangles, self.blocks.n_sites, self._penalty(scores))
