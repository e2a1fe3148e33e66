"""Take fitted components out of the working matrix one by one, and measure what each leaves."""

from dataclasses import dataclass, replace

import numpy as np

from .._conventions.types import Array
from .._model.blocks import Block, Blocks, PerBlock
from .._model.candidate import Candidate
from .._model.components import Component
from .._model.errors import Residual, amplification
from .._model.principal import leading_sign
from .._model.replay import Stage, replayed
from .._model.scale import Scale
from .._runtime.native_threads import blas_threads
from .._runtime.team import Team


@dataclass(frozen=True)
class Extracted:
    """What a fit leaves, apart from its scores, which stay in their blocks or can be replayed.

    The `components` go with those scores times `signs`.
    """

    components: list[Component]
    signs: Array
    scale: Scale
    stages: list[Stage]

    def with_scores(self, scores: Array) -> list[Component]:
        """For (N, p) scores."""
        maps = zip(self.components, self.signs, scores.T, strict=True)
        return [replace(part, scores=sign * values) for part, sign, values in maps]

    def replayed(self, block: Block) -> list[Component]:
        """The components on a block of the input, which is left as the working residual."""
        with blas_threads(1):
            self.scale.apply(block)
            return self.with_scores(block.sheets.unpack(replayed(block, self.stages)))


class Extractor:
    def __init__(
        self, blocks: Blocks, scale: Scale, center: bool, other_metric: Array | None, team: Team
    ) -> None:
        self._blocks, self._scale, self._team = blocks, scale, team
        self._residual = Residual(blocks, scale, center, other_metric, team)
        self.components: list[Component] = []
        self.signs: list[float] = []
        self.scores: list[PerBlock] = []
        self.coefficients: list[Array] = []

    @property
    def nmse(self) -> float:
        return self.components[-1].nmse if self.components else self._scale.first_nmse

    def take(
        self, scores: PerBlock, working: Array, chosen: Candidate, candidates: list[Candidate]
    ) -> None:
        coefficients = working * self._scale.columns
        intercept = coefficients[-1] + (0 if self.components else self._scale.means)
        self._residual.subtract(scores, working)
        mse, nmse, other = self._residual.errors()
        with blas_threads(1):
            magnified = amplification(self._blocks, scores, coefficients[:-1], self._team)
        self.signs.append(sign := leading_sign(coefficients[0]))
        self.components.append(
            Component(
                np.empty(0),
                sign * coefficients[:-1],
                intercept,
                chosen,
                candidates,
                mse,
                nmse,
                magnified,
                other,
            )
        )
        self.scores.append(scores)
        self.coefficients.append(working)

    def put_back(self) -> None:
        """Undo the last `take`."""
        del self.components[-1], self.signs[-1]
        self._residual.subtract(self.scores.pop(), -self.coefficients.pop())
