"""Fit components in turn, each to what the ones before it left (section 2.6 of the paper)."""

from contextlib import closing
from itertools import count, islice

import numpy as np

from .._conventions.types import Array
from .._model.blocks import Blocks, PerBlock
from .._model.replay import InTurn, Replay
from .._model.scale import Scale
from .._runtime.team import Team
from .extraction import Extracted, Extractor
from .monitor import Monitor, Watchers
from .refit import refit
from .selection import RadiusSearch, Selection
from .settings import Settings
from .starts import Starts
from .state import Attempt

# A fall in NMSE that is no more than rounding.
_NOTHING = 1e-13


def _deflate(
    search: RadiusSearch,
    taken: Extractor,
    settings: Settings,
    starts: list[Array],
    monitor: Monitor,
) -> InTurn:
    state, found = monitor.state, list[Selection]()
    rng = np.random.default_rng(state.seed)
    for number in islice(count(), settings.n_components):
        if number == len(state.components):
            state.components.append([Attempt() for _ in settings.radii])
        given, before = starts[number] if number < len(starts) else None, taken.nmse
        drawn = Starts.draw(given, settings.n_starts, search.blocks.m, rng)
        one = search.select(drawn, number, monitor, before)
        taken.take(one.best.scores.values, one.best.coefficients, one.chosen, one.candidates)
        if settings.share and found and before - taken.nmse <= _NOTHING:
            taken.put_back()
            break
        found.append(one)
        if monitor.stopped or (settings.share and taken.nmse <= 1 - settings.share):
            break
    # A fit that was stopped at its start has no origin, and is never replayed.
    return InTurn(
        [one.method for one in found],
        [one.origin for one in found if one.origin is not None],
        [moments for one in found if (moments := one.best.scores.raw_moments) is not None],
        list(taken.coefficients),
    )


def fit_components(
    blocks: Blocks,
    settings: Settings,
    given_starts: list[Array],
    other_metric: Array | None,
    watchers: Watchers,
) -> tuple[Extracted, list[PerBlock]]:
    """The fit, and each component's scores. The blocks are left holding the last residual."""
    settings.require_sites(blocks.n_sites)
    with (
        closing(Team(settings.cores)) as team,
        Monitor(watchers, settings.seed, settings.progress) as monitor,
    ):
        scale = Scale.normalise(blocks, settings.center, settings.standardize)
        search = RadiusSearch(blocks, settings, scale.unit, team)
        taken = Extractor(blocks, scale, settings.center, other_metric, team)
        replay: Replay = _deflate(search, taken, settings, given_starts, monitor)
        if settings.refit and len(taken.components) > 1 and not monitor.stopped:
            replay = refit(search, taken, settings, team, monitor)
    return Extracted(taken.components, scale, replay), taken.scores
