"""Take fitted components out of the working matrix one by one, and measure what each leaves."""

from dataclasses import dataclass, replace

import numpy as np

from .._conventions.types import Array
from .._model.amplification import amplification
from .._model.blocks import Blocks, PerBlock
from .._model.candidate import Candidate
from .._model.components import Component
from .._model.errors import Residual
from .._model.principal import leading_sign
from .._model.replay import Replay
from .._model.scale import Scale
from .._runtime.native_threads import blas_threads
from .._runtime.team import Team


@dataclass(frozen=True)
class Extracted:
    """What a fit leaves, apart from its scores, which stay in their blocks or can be replayed.

    In place of its scores, each of the `components` holds the sign by which to multiply them.
    """

    components: list[Component]
    scale: Scale
    replay: Replay

    def with_scores(self, scores: Array) -> list[Component]:
        """For (N, p) scores."""
        pairs = zip(self.components, scores.T, strict=True)
        return [replace(part, scores=part.scores * field) for part, field in pairs]


class Extractor:
    def __init__(
        self, blocks: Blocks, scale: Scale, center: bool, other_metric: Array | None, team: Team
    ) -> None:
        self._blocks, self._scale, self._team = blocks, scale, team
        self._residual = Residual(blocks, scale, center, other_metric, team)
        self.components: list[Component] = []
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
        sign = np.full(1, leading_sign(coefficients[0]))
        self.components.append(
            Component(
                sign,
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
        self.components.pop()
        self._residual.subtract(self.scores.pop(), -self.coefficients.pop())
