"""Take fitted components out of the working matrix one by one, and measure what each leaves."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._base.threads import ThreadPool, blas_threads
from ..._base.types import Array
from ..model.applying import amplification
from ..model.blocks import Block, Blocks, PerBlock
from ..model.components import Candidate, Component
from ..model.correction import best_scores
from ..model.errors import take_out
from ..model.principal import leading_sign
from ..model.scale import Scale
from ..model.scores import Moments, standardise
from ..model.updates import Workspace, subtract_fitted
from ..sites.subgrids import Label
from ..solvers.choice import SolverPlan
from .state import packed_scores

# A component's scores and working coefficients, its chosen candidate, and all of those.
Taken = tuple[PerBlock, Array, Candidate, list[Candidate]]


class SolvedScores(NamedTuple):
    """Scores that any block can find again: they are the update from the coefficients `origin`,
    standardised by the whole field's `moments`."""

    plans: tuple[SolverPlan, ...]
    origin: Array
    moments: list[Moments]

    def of(self, block: Block) -> Array:
        raw, _ = best_scores(block, Workspace(self.plans, ThreadPool()), self.origin)
        return standardise(block, raw, self.moments)


class StoredScores(NamedTuple):
    """Scores that no one update gives, so that those of every subgrid must be stored."""

    by_subgrid: dict[Label, Array]

    def of(self, block: Block) -> Array:
        return packed_scores(block, self.by_subgrid)


class Stage(NamedTuple):
    """Components that were fitted together, to what the stages before them left.

    Their scores are `scores` times `mixing`. Each then has its `coefficients`.
    """

    scores: SolvedScores | StoredScores
    mixing: Array
    coefficients: list[Array]


@dataclass(frozen=True)
class Extracted:
    """What a fit leaves, apart from its scores, which stay in their blocks or can be replayed.

    The `components` go with those scores times `signs`.
    """

    components: list[Component]
    signs: Array
    scale: Scale
    stages: list[Stage]
    gains: Array | None

    def with_scores(self, scores: Array) -> list[Component]:
        """For (N, p) scores."""
        maps = zip(self.components, self.signs, scores.T, strict=True)
        return [replace(part, scores=sign * values) for part, sign, values in maps]

    def replayed(self, block: Block) -> list[Component]:
        """The components on a block of the input, which is left as the working residual."""
        with blas_threads(1):
            self.scale.apply(block)
            maps, threads = [], ThreadPool()
            for stage in self.stages:
                unmixed = stage.scores.of(block).reshape(block.subgrids.n_sites, -1)
                maps.append(unmixed @ stage.mixing)
                for scores, coefficients in zip(maps[-1].T, stage.coefficients, strict=True):
                    subtract_fitted(block, scores, coefficients, threads)
        return self.with_scores(block.subgrids.unpack(np.hstack(maps)))


class Deflation:
    def __init__(self, blocks: Blocks, scale: Scale, threads: ThreadPool) -> None:
        self._blocks, self._scale, self._threads = blocks, scale, threads
        self.components: list[Component] = []
        self.signs: list[float] = []
        self.scores: list[PerBlock] = []
        self.coefficients: list[Array] = []

    @property
    def nmse(self) -> float:
        return self.components[-1].nmse if self.components else self._scale.first_nmse

    def subtract(
        self, scores: PerBlock, working: Array, chosen: Candidate, candidates: list[Candidate]
    ) -> None:
        coefficients = working * self._scale.columns
        intercept = coefficients[-1] + (0 if self.components else self._scale.means)
        errors = take_out(self._blocks, self._scale, scores, working, self._threads)
        with blas_threads(1):
            magnified = amplification(self._blocks, scores, coefficients[:-1], self._threads)
        self.signs.append(sign := leading_sign(coefficients[0]))
        parts = np.empty(0), sign * coefficients[:-1], intercept, chosen, candidates
        self.components.append(Component(*parts, amplification=magnified, **errors))
        self.scores.append(scores)
        self.coefficients.append(working)

    def undo(self) -> Taken:
        """Undo the last `subtract`, and give its arguments."""
        part, scores, working = self.components.pop(), self.scores.pop(), self.coefficients.pop()
        del self.signs[-1]
        take_out(self._blocks, self._scale, scores, -working, self._threads)
        return scores, working, part.chosen, part.candidates
