"""What a finished fit leaves, and how any block gets its scores from that.

The scores of a large field stay in their blocks, which may be on other machines. So the result of
a fit, `FitWithoutScores`, holds no scores. It has a `Stage` for each component instead, or one for
all that were refitted together, which says how to compute them again. `FitWithoutScores.replayed`
does so for one block of the input, without looking at any other.

Nothing is fitted here: `deflation` and `refit` make these records.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._base.threads import ThreadPool, blas_threads
from ..._base.types import Array
from ..model.blocks import Block, PerBlock
from ..model.components import Candidate, Component
from ..model.correction import best_scores
from ..model.scale import Scale
from ..model.scores import Moments, standardise
from ..model.updates import subtract_fitted
from ..model.workspace import Workspace
from ..sites.subgrids import Label
from ..solvers.choice import SolverPlan
from .state import packed_scores


class WorkingComponent(NamedTuple):
    """A fitted component in the units of the working matrix, before its sign is fixed.

    Attributes
    ----------
    scores : PerBlock
        Its standardised scores, in their blocks.
    coefficients : (q + 1, m) array
        Its loadings and intercept.
    chosen : Candidate
        The report on its radius.
    candidates : list of Candidate
        The reports on all radii that were tried.
    """

    scores: PerBlock
    coefficients: Array
    chosen: Candidate
    candidates: list[Candidate]


class SolvedScores(NamedTuple):
    """Scores that any block can find again by one solve.

    Attributes
    ----------
    plans : tuple of SolverPlan
        One for each component of the stage.
    origin : array
        The coefficients for which the raw scores are solved.
    moments : list of Moments
        Those of the whole field's raw scores, by which each block standardises its own.
    """

    plans: tuple[SolverPlan, ...]
    origin: Array
    moments: list[Moments]

    def on(self, block: Block) -> Array:
        """Return the scores of a block of the working matrix."""
        raw, _ = best_scores(block, Workspace(self.plans, ThreadPool()), self.origin)
        return standardise(block, raw, self.moments)


class StoredScores(NamedTuple):
    """Scores that no single solve gives, so that those of every subgrid must be stored."""

    by_subgrid: dict[Label, Array]

    def on(self, block: Block) -> Array:
        """Return the scores of a block of the working matrix."""
        return packed_scores(block, self.by_subgrid)


class Stage(NamedTuple):
    """One component, or p that were fitted together, to what the stages before it left.

    Attributes
    ----------
    scores : SolvedScores or StoredScores
        The source of its (N, p) scores, before they are mixed.
    mixing : (p, p) array
        Those scores times this matrix are the components' scores.
    coefficients : list of array
        Each component's coefficients, in working units.
    """

    scores: SolvedScores | StoredScores
    mixing: Array
    coefficients: list[Array]


@dataclass(frozen=True)
class FitWithoutScores:
    """The result of a fit, apart from its scores.

    Attributes
    ----------
    components : list of Component
        The components in the input's units, with empty scores.
    signs : (p,) array
        The factor, 1 or −1, from each component's working scores to those that are reported.
    scale : Scale
        The map between the input and the working matrix.
    stages : list of Stage
        How to compute the working scores again.
    gains : array or None
        The gains from which the number of components was chosen, if it was.
    """

    components: list[Component]
    signs: Array
    scale: Scale
    stages: list[Stage]
    gains: Array | None

    def with_scores(self, scores: Array) -> list[Component]:
        """Return the components with these (N, p) working scores, each times its sign."""
        return [
            replace(component, scores=sign * column)
            for component, sign, column in zip(self.components, self.signs, scores.T, strict=True)
        ]

    def replayed(self, block: Block) -> list[Component]:
        """Return the components with their scores on a block of the input.

        The block is overwritten with its residual, in working units.
        """
        with blas_threads(1):
            self.scale.apply(block)
            threads = ThreadPool()
            by_stage = []
            for stage in self.stages:
                unmixed = stage.scores.on(block).reshape(block.subgrids.n_sites, -1)
                mixed = unmixed @ stage.mixing
                for scores, coefficients in zip(mixed.T, stage.coefficients, strict=True):
                    subtract_fitted(block, scores, coefficients, threads)
                by_stage.append(mixed)
        return self.with_scores(block.subgrids.unpack(np.hstack(by_stage)))
