"""Fit components in turn, each to what the ones before it left (section 2.6 of the paper)."""

from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import count, islice

import numpy as np

from .._conventions.types import Array
from .._model.blocks import Blocks
from .._model.components import Component
from .._model.objective import subtract_fitted
from .._model.principal import leading_sign
from .._model.scale import Scale
from .._model.scores import Scores
from .._runtime.native_threads import blas_threads
from .._runtime.team import Team
from .progress import ProgressBar
from .selection import RadiusSearch, Selection
from .settings import Settings
from .starts import Starts
from .state import Attempt, FitState

# A fall in NMSE that is no more than rounding.
_NOTHING = 1e-13


@dataclass(frozen=True)
class Extraction:
    """A component whose scores are still in their blocks. `coefficients` have the input's units."""

    selection: Selection
    coefficients: Array
    mse: float
    nmse: float

    @property
    def scores(self) -> Scores:
        return self.selection.best.scores

    @property
    def sign(self) -> float:
        return leading_sign(self.coefficients[0])

    def component(self, signed_scores: Array) -> Component:
        loadings, intercept = self.sign * self.coefficients[:-1], self.coefficients[-1]
        chosen, candidates = self.selection.chosen, self.selection.candidates
        return Component(
            signed_scores, loadings, intercept, chosen, candidates, self.mse, self.nmse
        )


def fit_components(
    blocks: Blocks, settings: Settings, given_starts: list[Array], state: FitState
) -> tuple[Scale, list[Extraction]]:
    """The blocks are left holding the last residual, in working units."""
    scale = Scale.normalise(blocks, settings.center, settings.standardize)
    rng, found = np.random.default_rng(state.seed), list[Extraction]()
    with closing(Team(settings.cores)) as team, closing(ProgressBar(settings.progress)) as bar:
        search = RadiusSearch(blocks, settings, scale.unit, team)
        for number in islice(count(), settings.n_components):
            if number == len(state.components):
                state.components.append([Attempt() for _ in settings.radii])
            given = given_starts[number] if number < len(given_starts) else None
            starts = Starts.draw(given, settings.n_starts, blocks.m, rng)
            on_update = partial(bar.updated, number + 1)
            selection = search.select(starts, state.components[number], on_update)
            best = selection.best
            with blas_threads(1):
                blocks.change(subtract_fitted, best.scores.values, best.coefficients, team)
                mse, nmse = scale.errors(blocks)
            if settings.share and found and found[-1].nmse - nmse <= _NOTHING:
                break
            coefficients = best.coefficients * scale.columns
            coefficients[-1] += 0 if found else scale.means
            found.append(Extraction(selection, coefficients, mse, nmse))
            if settings.share and nmse <= 1 - settings.share:
                break
    return scale, found
