"""Fit components in turn, each to what the ones before it left (section 2.6 of the paper)."""

from contextlib import closing
from dataclasses import dataclass
from itertools import count, islice

import numpy as np

from .._conventions.types import Array
from .._model.amplification import amplification
from .._model.blocks import Blocks
from .._model.components import Component
from .._model.objective import subtract_fitted
from .._model.principal import leading_sign
from .._model.replay import Recipe
from .._model.scale import Scale
from .._model.scores import Scores
from .._runtime.native_threads import blas_threads
from .._runtime.team import Team
from .monitor import Monitor, Watchers
from .selection import RadiusSearch, Selection
from .settings import Settings
from .starts import Starts
from .state import Attempt

# A fall in NMSE that is no more than rounding.
_NOTHING = 1e-13


@dataclass(frozen=True)
class Extraction:
    """A component whose scores are still in their blocks. `coefficients` have the input's units."""

    selection: Selection
    coefficients: Array
    mse: float
    nmse: float
    amplification: float
    other_nmse: float | None

    @property
    def scores(self) -> Scores:
        return self.selection.best.scores

    @property
    def sign(self) -> float:
        return leading_sign(self.coefficients[0])

    @property
    def recipe(self) -> Recipe:
        found, moments = self.selection, self.scores.raw_moments
        assert found.origin is not None
        assert moments is not None
        return Recipe(found.method, found.origin, moments, found.best.coefficients)

    def component(self, signed_scores: Array) -> Component:
        loadings, intercept = self.sign * self.coefficients[:-1], self.coefficients[-1]
        return Component(
            signed_scores,
            loadings,
            intercept,
            self.selection.chosen,
            self.selection.candidates,
            self.mse,
            self.nmse,
            self.amplification,
            self.other_nmse,
        )


def fit_components(
    blocks: Blocks,
    settings: Settings,
    given_starts: list[Array],
    other_metric: Array | None,
    watchers: Watchers,
) -> tuple[Scale, list[Extraction]]:
    """The blocks are left holding the last residual, in working units.

    NMSE is also measured as r · `other_metric` · r, if there is one.
    """
    found = list[Extraction]()
    with (
        closing(Team(settings.cores)) as team,
        Monitor(watchers, settings.seed, settings.progress) as monitor,
    ):
        scale = Scale.normalise(blocks, settings.center, settings.standardize)
        search, state = RadiusSearch(blocks, settings, scale.unit, team), monitor.state
        rng, nmse, other_nmse = np.random.default_rng(state.seed), scale.first_nmse, None
        if other_metric is not None:
            with blas_threads(1):
                other_reference = scale.squares_in(other_metric, blocks, not settings.center)
        for number in islice(count(), settings.n_components):
            if number == len(state.components):
                state.components.append([Attempt() for _ in settings.radii])
            given = given_starts[number] if number < len(given_starts) else None
            starts = Starts.draw(given, settings.n_starts, blocks.m, rng)
            selection = search.select(starts, number, monitor, nmse)
            best = selection.best
            coefficients = best.coefficients * scale.columns
            coefficients[-1] += 0 if found else scale.means
            with blas_threads(1):
                blocks.change(subtract_fitted, best.scores.values, best.coefficients, team)
                mse, nmse = scale.errors(blocks)
                magnified = amplification(blocks, best.scores.values, coefficients[:-1], team)
                if other_metric is not None:
                    other_nmse = nmse and scale.squares_in(other_metric, blocks) / other_reference
            if settings.share and found and found[-1].nmse - nmse <= _NOTHING:
                break
            found.append(Extraction(selection, coefficients, mse, nmse, magnified, other_nmse))
            if monitor.stopped or (settings.share and nmse <= 1 - settings.share):
                break
    return scale, found
