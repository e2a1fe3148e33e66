"""Fit components in turn, each to what the ones before it left (section 2.6 of the paper)."""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from ..._base.threads import ThreadPool
from ..._base.types import Array
from ..model.blocks import Block, Blocks, LocalBlocks, PerBlock
from ..model.components import Fit
from ..model.scale import Scale, total_squares
from ..sites.lattice import Lattice
from ..sites.subgrids import Subgrids
from .counting import NOTHING, gains_of, growth_ratios
from .extraction import Deflation, Extracted, SolvedScores, Stage, StoredScores
from .monitor import Monitor, Progress, Store
from .refit import refit
from .selection import RadiusSearch
from .settings import Settings
from .state import Attempt


def _together(
    search: RadiusSearch,
    deflation: Deflation,
    stages: list[Stage],
    errors: list[float],
    settings: Settings,
    monitor: Monitor,
) -> tuple[list[Stage], Array | None]:
    """Replace what was `deflation` by a refit of it all; or, if they are counted, of as many as the
    gains favour. `errors` are then the variance, and what the first component leaves."""
    deflated = [deflation.undo() for _ in list(deflation.components)][::-1]
    choices, gains = [(deflated[:1], stages[:1])], None
    for count in range(2 if settings.counted else len(deflated), len(deflated) + 1):
        parts, stage, mse = refit(search, deflated[:count], deflation.nmse, settings, monitor)
        choices.append((parts, [stage]))
        errors.append(mse)
    if settings.counted:
        shares = [
            monitor.whole(count, error / (errors[0] or np.inf))
            for count, error in enumerate(errors)
        ]
        gains = gains_of(shares, settings.counted)
    parts, stages = choices[-1 if gains is None else int(growth_ratios(gains).argmax())]
    for part in parts:
        deflation.subtract(*part)
    return stages, gains


def fit_components(
    blocks: Blocks,
    settings: Settings,
    other_metric: Array | None = None,
    store: Store | None = None,
    callback: Callable[[Progress], Any] | None = None,
    starts: Sequence[Array] = (),
    whole: Callable[[int, float], float] | None = None,
) -> tuple[Extracted, list[PerBlock]]:
    """The fit, and each component's scores. The blocks are left holding the last residual.

    If they are pooled curves, ``whole(count, nmse)`` is the field's NMSE for theirs.
    """
    settings.require_sites(blocks.n_sites)
    with (
        closing(ThreadPool(settings.cores)) as threads,
        Monitor(callback, store, settings.seed, settings.progress, whole) as monitor,
    ):
        monitor.state.pooling = settings.pooling
        scale = Scale.normalise(blocks, settings.center, settings.standardize, other_metric)
        search = RadiusSearch(blocks, settings, scale.unit, threads)
        deflation = Deflation(blocks, scale, threads)
        state, stages, rng = monitor.state, list[Stage](), np.random.default_rng(monitor.state.seed)
        errors, gains = (
            [total_squares(blocks) / (blocks.n_sites * blocks.m)] if settings.counted else [],
            None,
        )
        for number in range((settings.n_components or blocks.m) + bool(settings.counted)):
            if number == len(state.components):
                state.components.append([Attempt() for _ in settings.radii])
            given, before = starts[number] if number < len(starts) else None, deflation.nmse
            directions = rng.standard_normal((settings.n_starts - 1, blocks.m))
            fit, best = search.select(given, directions, number, monitor, before)
            assert best.candidate is not None
            errors += [] if number else [fit.mse]
            candidates = [one.candidate for one in state.components[number] if one.candidate]
            deflation.subtract(fit.scores.values, fit.coefficients, best.candidate, candidates)
            left = monitor.whole(number + 1, deflation.nmse)
            if settings.share and number and monitor.whole(number, before) - left <= NOTHING:
                deflation.undo()
                break
            descent = best.finished
            assert descent is not None
            if descent.scores is not None:
                stored = StoredScores(descent.scores.by_subgrid())
                stages.append(Stage(stored, np.eye(1), [fit.coefficients]))
            # A fit that was stopped at its start has no origin, and is never replayed.
            elif descent.origin is not None and fit.scores.raw_moments:
                plans = (search.plans[best.candidate.radius],)
                solved = SolvedScores(plans, descent.origin, fit.scores.raw_moments)
                stages.append(Stage(solved, np.eye(1), [fit.coefficients]))
            if monitor.stopped or (settings.share and left <= 1 - settings.share):
                break
            if settings.counted and deflation.nmse <= NOTHING * scale.first_nmse:
                break
        if (
            settings.refit
            and (settings.counted or len(deflation.components) > 1)
            and not monitor.stopped
        ):
            stages, gains = _together(search, deflation, stages, errors, settings, monitor)
        elif settings.counted and len(deflation.components) > settings.counted:  # it was stopped
            deflation.undo()
    return Extracted(
        deflation.components, np.array(deflation.signs), scale, stages, gains
    ), deflation.scores


def fit_sites(data: Array, lattice: Lattice, settings: Settings, *more: Any) -> Fit:
    """It overwrites the kept sites' (N, m) `data`. The rest is as for `fit_components`."""
    subgrids = Subgrids(lattice)
    found, scores = fit_components(
        LocalBlocks(Block(subgrids, data := subgrids.pack(data))), settings, *more
    )
    components = found.with_scores(
        subgrids.unpack(np.column_stack([one.parts[0] for one in scores]))
    )
    site_mse = subgrids.unpack(found.scale.site_mse(data))
    return Fit(
        lattice, components, found.scale.column_weights, site_mse, settings.given, gains=found.gains
    )
