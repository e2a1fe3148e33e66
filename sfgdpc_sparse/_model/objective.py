"""The loss of one component at one radius, and its two conditional minimisers.

Where section 2 of the paper stands in the code:

======  ============================================  ==========================================
2.1     slots ν and the design F(f)                   `design`; plainly, in `dense_reference`
2.2     the loss ‖Z − F(f)C‖² / Nm                    `Objective.fit_loadings`
2.3     the loading update C = F⁺Z                    `loading_update`
2.4     the score update f_raw = A(B)⁺ vec(Z − 1αᵀ)   `score_update`
2.4     standardising f, and the zero field           `scores`
2.4     the start, and the stopping rule              `_fitting.starts`, `_fitting.alternation`
2.5     BIC and the choice of radius                  `_fitting.criteria`, `_fitting.selection`
2.6     deflation, MSE and NMSE                       `_fitting.deflation`, `scale`
======  ============================================  ==========================================
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._conventions.types import EPSILON, Array
from .._runtime.team import Team
from .._solvers.record import SolveRecord
from .._solvers.request import Request
from .blocks import Block, Blocks
from .design import add_fitted
from .loading_update import (
    NO_TURN,
    LoadingSums,
    orthonormalising_turn,
    pseudoinverse,
    triangle_from,
)
from .score_update import Method, ScoreUpdate
from .scores import Moments, Scores

# With fewer sites, Householder's QR of an ill-conditioned F takes little time.
_FEWEST_TURNED_SITES = 10_000


@dataclass(frozen=True, eq=False)
class Iterate:
    """Scores, and the coefficients C that fit them best. `loss` is `mse` plus the ridge's penalty,
    and `metric` is the upper triangle of its curvature in C: the penalised FᵀF."""

    scores: Scores
    coefficients: Array
    mse: float
    loss: float
    metric: Array


class BlockWork:
    """The objective's work on one block, beside which it stays. Its solvers only save time, so a
    copy that is sent elsewhere builds its own."""

    def __init__(self, block: Block | None, method: Method, team: Team) -> None:
        self._method, self._team = method, team
        self._update: ScoreUpdate | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return BlockWork, (None, self._method, self._team)

    def on(self, block: Block) -> ScoreUpdate:
        if self._update is None or self._update.design.sheets is not block.sheets:
            self._update = ScoreUpdate(block.sheets, self._method, self._team)
        return self._update


def _solve(
    block: Block, work: BlockWork, coefficients: Array, request: Request
) -> tuple[Array, SolveRecord]:
    return work.on(block).solve(block.data, coefficients, request)


def _summary(_: Block, solved: tuple[Array, SolveRecord]) -> tuple[Moments, SolveRecord]:
    return Moments.of(solved[0]), solved[1]


def _values(_: Block, solved: tuple[Array, SolveRecord]) -> Array:
    return solved[0]


def _sums(block: Block, work: BlockWork, scores: Array, turn: Array) -> LoadingSums:
    return work.on(block).design.sums(scores, block.data, turn)


def _triangle(block: Block, work: BlockWork, scores: Array) -> Array:
    return work.on(block).design.triangle(scores, block.data)


def _squares(block: Block, work: BlockWork, scores: Array, coefficients: Array) -> float:
    errors = work.on(block).design.squared_errors(scores, block.data, coefficients)
    return float(block.sheets.weighted_sum(errors))


def _left_out_squares(
    block: Block, work: BlockWork, scores: Array, coefficients: Array, inverse: Array
) -> float:
    design = work.on(block).design
    slack = 1 - design.leverages(scores, inverse)
    if slack.min() < 1e-10:
        return math.inf
    errors = design.squared_errors(scores, block.data, coefficients) / np.square(slack)
    return float(block.sheets.weighted_sum(errors))


def subtract_fitted(block: Block, scores: Array, coefficients: Array, team: Team) -> None:
    add_fitted(block.sheets, scores, -coefficients, block.data, team)


class Objective:
    """(Σ_i w_i ‖z_i − F(f)_i C‖² + λ‖f‖²‖B‖²) / Nm for a working matrix Z, whose weighted ‖Z‖²
    is `total_squares`."""

    def __init__(self, blocks: Blocks, total_squares: float, method: Method, team: Team) -> None:
        self.blocks, self.method, self.size = blocks, method, blocks.n_sites * blocks.m
        self._total_squares = total_squares
        self._work = blocks.keep(BlockWork, method, team)
        self._records: list[SolveRecord] = []
        self._turn = NO_TURN

    def raw_scores(self, coefficients: Array, excess: float = 0.0) -> Scores:
        """The scores that minimise the loss for these coefficients, or miss by at most `excess`."""
        # The excess is the error's energy, and the solution's own is at most ‖Z‖².
        slack = excess * self.size / self._total_squares if excess else 0.0
        solved = self.blocks.keep(_solve, self._work, coefficients, Request(True, slack))
        moments, records = zip(*self.blocks.gather(_summary, solved), strict=True)
        self._records += records
        return Scores(self.blocks.keep(_values, solved), Moments.pooled(moments))

    def take_records(self) -> list[SolveRecord]:
        """What the score updates since the last call took."""
        records, self._records = self._records, []
        return records

    def fit_loadings(self, scores: Scores) -> Iterate:
        """The coefficients that minimise the loss for these scores, and that loss."""
        penalty, loss = self._penalty(scores), None
        # Once F has been ill-conditioned, it mostly stays so, and the last turn still serves.
        if (triangle := self._turned_triangle(scores)) is None:
            plain = self._sums(scores, NO_TURN)
            sums = plain.penalised(penalty)
            if (coefficients := sums.solve()) is not None:
                loss = sums.least_loss(coefficients, self._total_squares)
            elif self.blocks.n_sites >= _FEWEST_TURNED_SITES:
                self._turn = orthonormalising_turn(plain.ftf)
                triangle = self._turned_triangle(scores)
        else:
            root = triangle[:, : len(triangle)]
            sums = LoadingSums(root.T @ root, root.T @ triangle[:, len(root) :]).penalised(penalty)
            coefficients = None
        if coefficients is None:
            coefficients = np.matmul(*self._pseudoinverse(scores, triangle))
        charge = penalty * float(np.vdot(coefficients[:-1], coefficients[:-1])) if penalty else 0.0
        if loss is None:
            errors = self.blocks.gather(_squares, self._work, scores.values, coefficients)
            squares = math.fsum(errors)
        else:
            squares = loss - charge
        mse, loss = squares / self.size, (squares + charge) / self.size
        return Iterate(scores, coefficients, mse, loss, sums.ftf)

    def leave_one_out(self, fit: Iterate) -> float:
        """The mean of (r / (1 − h))²; infinite if some site alone determines its own fit."""
        inverse, _ = self._pseudoinverse(fit.scores)
        arguments = self._work, fit.scores.values, fit.coefficients, inverse
        return max(sum(self.blocks.gather(_left_out_squares, *arguments)) / self.size, EPSILON)

    def _penalty(self, scores: Scores) -> float:
        return self.method.ridge * scores.moments.squares

    def _sums(self, scores: Scores, turn: Array) -> LoadingSums:
        return LoadingSums.total(self.blocks.gather(_sums, self._work, scores.values, turn))

    def _turned_triangle(self, scores: Scores) -> Array | None:
        turn, self._turn = self._turn, NO_TURN
        triangle = triangle_from(self._sums(scores, turn), turn) if len(turn) else None
        if triangle is not None:
            self._turn = np.ascontiguousarray(np.triu(np.linalg.inv(triangle[:, : len(turn)])))
        return triangle

    def _pseudoinverse(self, scores: Scores, triangle: Array | None = None) -> tuple[Array, Array]:
        triangles = (
            self.blocks.gather(_triangle, self._work, scores.values)
            if triangle is None
            else [triangle]
        )
        return pseudoinverse(triangles, self.blocks.n_sites, self._penalty(scores))
