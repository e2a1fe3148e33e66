"""The loss of several components together, and the steps that lower it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from .._conventions.types import Array
from .._grid.sheets import SheetGroup
from .._runtime.team import Team
from .._solvers.request import Request
from .blocks import Block, Blocks, PerBlock
from .design import add_fitted
from .joint_design import JointDesign, slot_ranges
from .joint_scores import joint_scores
from .loading_update import (
    NO_TURN,
    LoadingSums,
    absorb,
    orthonormalising_turn,
    pseudoinverse,
    triangle_from,
)
from .objective import BlockWork
from .score_update import Method
from .scores import Moments

# A sweep is only one step of many, so its solves may be this rough.
_SWEEP = Request(follows=True, slack=1e-9)


@dataclass(frozen=True, eq=False)
class JointIterate:
    """(N, p) scores, the joint coefficients that fit them best, and their penalised loss."""

    scores: PerBlock
    coefficients: Array
    loss: float
    sums: LoadingSums


def own_coefficients(coefficients: Array, rows: slice) -> Array:
    """One component's loadings, with an intercept of zero."""
    return np.vstack([coefficients[rows], np.zeros(coefficients.shape[1])])


def _by_group(
    block: Block, radii: tuple[int, ...], team: Team, scores: Array, work: Callable[..., Any]
) -> list[Any]:
    def on_group(group: SheetGroup, threads: Team) -> Any:
        data = block.data[group.rows].reshape(group.count, group.lattice.n_sites, -1)
        design = JointDesign(
            group, radii, threads, not block.sheets.varied or len(block.data) < 1e5
        )
        return work(design, scores[group.rows].reshape(group.count, -1), data)

    return block.sheets.spread(team, on_group)


def _sums(
    block: Block, radii: tuple[int, ...], team: Team, scores: Array, turn: Array
) -> LoadingSums:
    return LoadingSums.total(
        _by_group(block, radii, team, scores, lambda own, *rest: own.sums(*rest, turn))
    )


def _triangle(block: Block, radii: tuple[int, ...], team: Team, scores: Array) -> Array:
    return reduce(absorb, _by_group(block, radii, team, scores, JointDesign.triangle))


def _sweep(
    block: Block, team: Team, scores: Array, coefficients: Array, *works: BlockWork
) -> Array:
    updates = [work.on(block) for work in works]
    ranges = slot_ranges(tuple(update.design.radius for update in updates))
    own = [own_coefficients(coefficients, rows) for rows in ranges]
    fields, residual = scores.T.copy(), block.data - coefficients[-1]
    for field, loadings in zip(fields[1:], own[1:], strict=True):
        add_fitted(block.sheets, field, -loadings, residual, team)
    for number, update in enumerate(updates):
        if number:
            add_fitted(block.sheets, fields[number - 1], -own[number - 1], residual, team)
            add_fitted(block.sheets, fields[number], own[number], residual, team)
        fields[number] = update.solve(residual, own[number], _SWEEP)[0]
    return fields.T.copy()


def _solve(block: Block, *arguments: Any) -> Array:
    return joint_scores(block.sheets, block.data, *arguments)


def _moments(_: Block, scores: Array) -> list[Moments]:
    return [Moments.of(field) for field in scores.T]


def standardise_each(_: Block | None, scores: Array, moments: list[Moments]) -> Array:
    return np.column_stack(
        [own.standardise(field) for own, field in zip(moments, scores.T, strict=True)]
    )


class JointObjective:
    """(Σ_i w_i ‖z_i − Σ_c F(f_c)_i C_c‖² + λ Σ_c ‖f_c‖²‖B_c‖²) / Nm, for standardised scores."""

    def __init__(
        self, blocks: Blocks, total_squares: float, methods: list[Method], team: Team
    ) -> None:
        self.blocks, self.total_squares, self._team = blocks, total_squares, team
        self.radii, self.ridge = tuple(method.radius for method in methods), methods[0].ridge
        self._works = [blocks.keep(BlockWork, method, team) for method in methods]

    def standardised(self, raw: PerBlock) -> tuple[PerBlock, list[Moments]]:
        moments = [
            Moments.pooled(own) for own in zip(*self.blocks.gather(_moments, raw), strict=True)
        ]
        return self.blocks.keep(standardise_each, raw, moments), moments

    def sweep(self, fit: JointIterate) -> PerBlock:
        """Raw scores after each component's update in turn, given the others."""
        return self.blocks.keep(_sweep, self._team, fit.scores, fit.coefficients, *self._works)

    def raw_scores(self, coefficients: Array, start: PerBlock | None = None) -> PerBlock:
        """The scores of all components that together minimise the loss."""
        return self.blocks.keep(_solve, coefficients, self.radii, self.ridge, self._team, start)

    def fit_loadings(self, scores: PerBlock) -> JointIterate:
        blocks, arguments = self.blocks, (self.radii, self._team, scores)
        plain = LoadingSums.total(blocks.gather(_sums, *arguments, NO_TURN))
        penalty = self.ridge * (blocks.n_sites - 1)
        if (coefficients := plain.penalised(penalty).solve()) is not None:
            explained = float(np.vdot(coefficients, plain.ftz))
        else:
            turn = orthonormalising_turn(plain.ftf)
            triangle = (
                triangle_from(LoadingSums.total(blocks.gather(_sums, *arguments, turn)), turn)
                if len(turn)
                else None
            )
            triangles = blocks.gather(_triangle, *arguments) if triangle is None else [triangle]
            inverse, projected = pseudoinverse(triangles, blocks.n_sites, penalty)
            coefficients, explained = inverse @ projected, math.fsum(np.square(projected).ravel())
        loss = max(self.total_squares - explained, 0) / (blocks.n_sites * blocks.m)
        return JointIterate(scores, coefficients, loss, plain)
