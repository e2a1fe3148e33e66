"""Bring back a block's scores from the few numbers that decided them."""

from dataclasses import dataclass

import numpy as np

from .._conventions.types import Array
from .._runtime.team import Team
from .blocks import Block
from .joint_objective import standardise_each
from .joint_scores import joint_scores
from .objective import subtract_fitted
from .score_update import Method, ScoreUpdate
from .scores import Moments


@dataclass(frozen=True)
class InTurn:
    """Each component's scores are the update from its `origin`, for what the ones before it left,
    standardised by the whole field's `moments`. Its `coefficients` go with them."""

    methods: list[Method]
    origins: list[Array]
    moments: list[Moments]
    coefficients: list[Array]

    def scores(self, block: Block) -> Array:
        """(N, p) for a working matrix, which is left as the last residual."""
        fields, team = [], Team()
        for method, origin, moments, own in zip(
            self.methods, self.origins, self.moments, self.coefficients, strict=True
        ):
            raw, _ = ScoreUpdate(block.sheets, method, team).solve(block.data, origin)
            fields.append(moments.standardise(raw))
            subtract_fitted(block, fields[-1], own, team)
        return np.column_stack(fields)


@dataclass(frozen=True)
class Together:
    """The same for components that were refitted, and then mixed and put in order."""

    radii: tuple[int, ...]
    ridge: float
    origin: Array
    moments: list[Moments]
    mixing: Array
    coefficients: list[Array]

    def scores(self, block: Block) -> Array:
        team = Team()
        raw = joint_scores(block.sheets, block.data, self.origin, self.radii, self.ridge, team)
        fields = standardise_each(block, raw, self.moments) @ self.mixing
        for field, own in zip(fields.T, self.coefficients, strict=True):
            subtract_fitted(block, field, own, team)
        return fields


Replay = InTurn | Together
