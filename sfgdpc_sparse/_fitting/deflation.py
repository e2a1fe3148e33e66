"""Fit components in turn, each to what the ones before it left (section 2.6 of the paper)."""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from .._conventions.types import Array
from .._model.blocks import Blocks, PerBlock
from .._model.replay import Stage
from .._model.scale import Scale
from .._runtime.team import Team
from .extraction import Extracted, Extractor
from .monitor import Monitor, Store
from .progress import Progress
from .refit import refit
from .selection import RadiusSearch
from .settings import Settings
from .starts import Starts
from .state import Attempt

# A fall in NMSE that is no more than rounding.
_NOTHING = 1e-13


def fit_components(
    blocks: Blocks,
    settings: Settings,
    other_metric: Array | None = None,
    store: Store | None = None,
    callback: Callable[[Progress], Any] | None = None,
    starts: Sequence[Array] = (),
) -> tuple[Extracted, list[PerBlock]]:
    """The fit, and each component's scores. The blocks are left holding the last residual."""
    settings.require_sites(blocks.n_sites)
    with (
        closing(Team(settings.cores)) as team,
        Monitor(callback, store, settings.seed, settings.progress) as monitor,
    ):
        scale = Scale.normalise(blocks, settings.center, settings.standardize)
        search = RadiusSearch(blocks, settings, scale.unit, team)
        taken = Extractor(blocks, scale, settings.center, other_metric, team)
        state, stages, rng = monitor.state, list[Stage](), np.random.default_rng(monitor.state.seed)
        for number in range(settings.n_components or blocks.m):
            if number == len(state.components):
                state.components.append([Attempt() for _ in settings.radii])
            given, before = starts[number] if number < len(starts) else None, taken.nmse
            drawn = Starts.draw(given, settings.n_starts, blocks.m, rng)
            fit, best = search.select(drawn, number, monitor, before)
            assert best.candidate is not None
            candidates = [one.candidate for one in state.components[number] if one.candidate]
            taken.take(fit.scores.values, fit.coefficients, best.candidate, candidates)
            if settings.share and number and before - taken.nmse <= _NOTHING:
                taken.put_back()
                break
            # A fit that was stopped at its start has no origin, and is never replayed.
            if best.finished and best.finished.origin is not None and fit.scores.raw_moments:
                solved = best.finished.origin, fit.scores.raw_moments
                methods = (search.methods[best.candidate.radius],)
                stages.append(Stage(methods, *solved, np.eye(1), [fit.coefficients]))
            if monitor.stopped or (settings.share and taken.nmse <= 1 - settings.share):
                break
        if settings.refit and len(taken.components) > 1 and not monitor.stopped:
            stages = [refit(search, taken, settings, monitor)]
    return Extracted(taken.components, np.array(taken.signs), scale, stages), taken.scores
