"""Bring back a block's scores from the few numbers that decided them."""

from typing import NamedTuple

import numpy as np

from .._conventions.types import Array
from .._runtime.team import Team
from .blocks import Block
from .objective import subtract_fitted
from .scores import Moments, standardise
from .updates import Method, Updates


class Stage(NamedTuple):
    """Components that were fitted together, to what the stages before them left.

    Their scores are the update from `origin`, standardised by the whole field's `moments`, times
    `mixing`. Each then has its `coefficients`.
    """

    methods: tuple[Method, ...]
    origin: Array
    moments: list[Moments]
    mixing: Array
    coefficients: list[Array]


def replayed(block: Block, stages: list[Stage]) -> Array:
    """(N, p) scores for a working matrix, which is left as the last residual."""
    maps, team = [], Team()
    for stage in stages:
        raw, _ = Updates(stage.methods, team).solve(block.sheets, block.data, stage.origin)
        maps.append(standardise(block, raw, stage.moments).reshape(len(raw), -1) @ stage.mixing)
        for scores, coefficients in zip(maps[-1].T, stage.coefficients, strict=True):
            subtract_fitted(block, scores, coefficients, team)
    return np.hstack(maps)
