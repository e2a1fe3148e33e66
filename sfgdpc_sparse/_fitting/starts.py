"""The score fields from which a fit starts."""

from dataclasses import dataclass

import numpy as np

from .._conventions.types import Array
from .._model.blocks import Block, Blocks
from .._model.principal import principal_directions
from .._model.scores import Scores


def _given(block: Block, values: Array) -> Array:
    return block.sheets.pack(values)


def _projected(block: Block, direction: Array) -> Array:
    return block.data @ direction


def _along(blocks: Blocks, direction: Array) -> Scores:
    return Scores.of(blocks, blocks.keep(_projected, direction)).standardised(blocks)


@dataclass(frozen=True)
class Starts:
    """The user's scores or else the first principal component, then the data along random
    `directions`: as smooth as the field, but other mixes of its modes."""

    given: Array | None
    directions: Array

    @classmethod
    def draw(cls, given: Array | None, count: int, m: int, rng: np.random.Generator) -> "Starts":
        return cls(given, rng.standard_normal((count - 1, m)))

    def _first(self, blocks: Blocks) -> Scores:
        if self.given is not None:
            return Scores.of(blocks, blocks.keep(_given, self.given)).standardised(blocks)
        return _along(blocks, principal_directions(blocks, 1)[:, 0])

    def first_on(self, blocks: Blocks) -> list[Scores]:
        return [self._first(blocks)]

    def on(self, blocks: Blocks) -> list[Scores]:
        return [self._first(blocks), *(_along(blocks, one) for one in self.directions)]

    def on_sample(self, blocks: Blocks) -> list[Scores]:
        """A start is cheap there, and one alone often ends in a poor local minimum, so the second
        principal component is tried too."""
        second = principal_directions(blocks, 2 if self.given is None else 1).T[1:]
        return [*self.on(blocks), *(_along(blocks, one) for one in second)]
