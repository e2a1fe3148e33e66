"""The score fields from which a fit starts."""

from dataclasses import dataclass

import numpy as np

from .._conventions.types import Array
from .._model.blocks import Block, Blocks
from .._model.principal import principal_directions
from .._model.scores import Scores, along_direction


def _given(block: Block, values: Array) -> Array:
    return block.sheets.pack(values)


@dataclass(frozen=True)
class Starts:
    """The user's scores or else the first principal component, then the data along random
    `directions`: as smooth as the field, but other mixes of its modes."""

    given: Array | None
    directions: Array

    @classmethod
    def draw(cls, given: Array | None, count: int, m: int, rng: np.random.Generator) -> "Starts":
        return cls(given, rng.standard_normal((count - 1, m)))

    def on(self, blocks: Blocks) -> list[Scores]:
        if self.given is None:
            first = Scores.made_by(blocks, along_direction, principal_directions(blocks, 1)[:, 0])
        else:
            first = Scores.made_by(blocks, _given, self.given)
        others = [Scores.made_by(blocks, along_direction, one) for one in self.directions]
        return [scores.standardised(blocks) for scores in (first, *others)]
