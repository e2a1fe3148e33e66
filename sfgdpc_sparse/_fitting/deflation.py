"""From a user's field to its components, each fitted to what earlier ones left (section 2.6)."""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from .._conventions import checks
from .._conventions.types import Array
from .._grid.sheets import Sheets
from .._grid.sites import as_site_grid, site_matrix, site_values, weighted
from .._model.blocks import Block, Blocks, LocalBlocks, PerBlock
from .._model.components import Fit
from .._model.scale import Scale, total_squares
from .._model.scores import Moments
from .._runtime.team import Team
from .auto_spacing import probe_lines
from .counting import NOTHING, gains_of, growth_ratios
from .extraction import Extracted, Extractor, Stage
from .monitor import Monitor, Progress, Store
from .refit import refit
from .selection import RadiusSearch
from .settings import Settings, Sites
from .state import Attempt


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
        scale = Scale.normalise(blocks, settings.center, settings.standardize, other_metric)
        search = RadiusSearch(blocks, settings, scale.unit, team)
        taken = Extractor(blocks, scale, team)
        state, stages, rng = monitor.state, list[Stage](), np.random.default_rng(monitor.state.seed)
        errors, gains = (
            [total_squares(blocks) / (blocks.n_sites * blocks.m)] if settings.counted else [],
            None,
        )
        for number in range((settings.n_components or blocks.m) + bool(settings.counted)):
            if number == len(state.components):
                state.components.append([Attempt() for _ in settings.radii])
            given, before = starts[number] if number < len(starts) else None, taken.nmse
            directions = rng.standard_normal((settings.n_starts - 1, blocks.m))
            fit, best = search.select(given, directions, number, monitor, before)
            assert best.candidate is not None
            errors += [] if number else [fit.mse]
            candidates = [one.candidate for one in state.components[number] if one.candidate]
            taken.take(fit.scores.values, fit.coefficients, best.candidate, candidates)
            if settings.share and number and before - taken.nmse <= NOTHING:
                taken.put_back()
                break
            # A fit that was stopped at its start has no origin, and is never replayed.
            if best.finished and best.finished.origin is not None and fit.scores.raw_moments:
                solved = best.finished.origin, fit.scores.raw_moments
                methods = (search.methods[best.candidate.radius],)
                stages.append(Stage(methods, *solved, np.eye(1), [fit.coefficients]))
            if monitor.stopped or (settings.share and taken.nmse <= 1 - settings.share):
                break
            if settings.counted and taken.nmse <= NOTHING * scale.first_nmse:
                break
        if (
            settings.refit
            and (settings.counted or len(taken.components) > 1)
            and not monitor.stopped
        ):
            deflated = [taken.put_back() for _ in list(taken.components)][::-1]
            choices = [(deflated[:1], stages[:1])]
            for count in range(2 if settings.counted else len(deflated), len(deflated) + 1):
                together, stage, mse = refit(
                    search, deflated[:count], taken.nmse, settings, monitor
                )
                choices.append((together, [stage]))
                errors.append(mse)
            gains = gains_of(errors, settings.counted) if settings.counted else None
            parts, stages = choices[-1 if gains is None else int(growth_ratios(gains).argmax())]
            for part in parts:
                taken.take(*part)
        elif settings.counted and len(taken.components) > settings.counted:  # it was stopped
            taken.put_back()
    return Extracted(taken.components, np.array(taken.signs), scale, stages, gains), taken.scores


def fit_field(
    values: Array,
    settings: Settings,
    weights: Any = None,
    other_metric: Array | None = None,
    store: Store | None = None,
    callback: Callable[[Progress], Any] | None = None,
    init: Any = None,
    sites: Sites = None,
) -> Fit:
    """For a grid of curves or a stack of those; with `sites`, one column in their fitted order."""
    data, kept = site_matrix(values, stack=True)
    settings = settings.for_field(kept.shape, data.shape[1], sites)
    weights = None if weights is None else as_site_grid("weights", weights, kept)
    spacing = settings.spacing_for(probe_lines(values[0] if values.ndim == 4 else values))
    lattice = weighted(settings.lattice(kept, spacing, sites), weights)
    starts, sheets = _starting_scores(init, kept, settings), Sheets(lattice)
    blocks = LocalBlocks(Block(sheets, data := sheets.pack(data)))
    found, scores = fit_components(blocks, settings, other_metric, store, callback, starts)
    components = found.with_scores(sheets.unpack(np.column_stack([one.parts[0] for one in scores])))
    site_mse, scale = sheets.unpack(found.scale.site_mse(data)), found.scale
    return Fit(
        lattice,
        components,
        scale.column_weights,
        site_mse,
        settings.given,
        site_weights=weights,
        gains=found.gains,
    )


def _starting_scores(init: Any, kept: Array, settings: Settings) -> list[Array]:
    if init is None:
        return []
    given = checks.real_array("init", init)
    fields = list(given) if given.ndim == kept.ndim + 1 else [given]
    if settings.n_components and len(fields) > settings.n_components:
        raise ValueError(
            f"init holds {len(fields)} fields, but n_components is {settings.n_components}"
        )
    starts = []
    for field in fields:
        values = site_values("init", field, kept)
        values = values / (np.abs(values).max() or 1)
        starts.append(Moments.of(values).standardise(values))
        if not starts[-1].any():
            raise ValueError("init is constant, so no fit can start from it")
    return starts
