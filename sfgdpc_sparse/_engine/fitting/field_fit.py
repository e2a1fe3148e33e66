"""From a user's field to a fit."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.exceptions import InputError
from ..._base.threads import ThreadPool
from ..._base.types import Array
from ..model.components import Fit
from ..model.scores import Moments
from ..model.split import field_sums
from ..sites.arrays import as_site_grid, kept_sites, site_matrix, site_values, weighted
from ..sites.lattice import Lattice
from ..sites.pooling import Nodes
from ..sites.weightless import filled_for_pooling, hidden
from .auto_spacing import probe_lines
from .deflation import fit_sites
from .monitor import Progress, Store
from .pooled import fit_pooled
from .settings import Settings, Sites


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
    data = None
    if settings.pooling == (1, 1):
        data, kept = site_matrix(values, stack=True)
    elif not (kept := ~np.isnan(values[..., 0])).any(axis=(-2, -1)).all():
        kept_sites(values)  # it says why
    settings = settings.for_field(kept.shape, values.shape[-1], sites)
    weights = None if weights is None else as_site_grid("weights", weights, kept)
    first = _first_field(values, weights)
    lattice = settings.lattice(kept, settings.spacing_for(probe_lines(first)), sites)
    pooling = settings.pooling_for(first, lattice.places, store.load() if store else None)
    del first
    settings = replace(settings, pooling=pooling)
    lattice = weighted(replace(lattice, pooling=pooling), weights)
    watch, starts = (other_metric, store, callback), _starting_scores(init, kept, settings)
    if lattice.pooled:
        fit = _pooled(
            values if values.ndim == 4 else values[None], lattice, settings, watch, starts
        )
    else:
        data = site_matrix(values, stack=True)[0] if data is None else data
        fit = fit_sites(data, lattice, settings, *watch, starts)
    return replace(fit, site_weights=weights, site_mse=lattice.counted(fit.site_mse))


def _first_field(values: Array, weights: Array | None) -> Array:
    """Return the field from which "auto" chooses, with NaN at its sites of weight 0."""
    if values.ndim == 3:
        return hidden(values, weights)
    return hidden(values[0], None if weights is None else weights[0])


def _pooled(
    fields: Array,
    lattice: Lattice,
    settings: Settings,
    watch: tuple[Any, Any, Any],
    starts: list[Array],
) -> Fit:
    nodes = Nodes.over(lattice.shape, lattice.pooling, lattice.periodic, lattice.places)
    parts = list(lattice.fields())
    with closing(ThreadPool(settings.cores)) as threads:
        filled, sums = [], []
        for values, (one, _) in zip(fields, parts, strict=True):
            shares = one.weight_grid()
            filled.append(filled_for_pooling(nodes, values, shares, threads))
            sums.append(field_sums(nodes, filled[-1], shares, threads))
        first = [
            [nodes.sums(one.to_grid(start[at, None]), None, threads) for one, at in parts]
            for start in starts
        ]
        found = fit_pooled(nodes, lattice, sums, settings, *watch, first)
        rows = np.empty((len(found.components) + 1, lattice.n_sites))
        for number, (values, (one, at)) in enumerate(zip(filled, parts, strict=True)):
            for row, grid in zip(
                rows, np.moveaxis(found.maps(number, values, threads), 2, 0), strict=True
            ):
                row[at] = grid[one.kept]
    components = [
        replace(part, scores=row) for part, row in zip(found.components, rows, strict=False)
    ]
    weights = found.scale.column_weights
    return Fit(
        lattice,
        components,
        weights,
        rows[-1],
        settings.given,
        sample_rmse=found.sample_rmse,
        gains=found.gains,
    )


def _starting_scores(init: Any, kept: Array, settings: Settings) -> list[Array]:
    if init is None:
        return []
    given = checks.real_array("init", init)
    fields = list(given) if given.ndim == kept.ndim + 1 else [given]
    if settings.n_components and len(fields) > settings.n_components:
        raise InputError(
            f"init holds {len(fields)} fields, but n_components is {settings.n_components}"
        )
    starts = []
    for field in fields:
        values = site_values("init", field, kept)
        values = values / (np.abs(values).max() or 1)
        starts.append(Moments.of(values).standardise(values))
        if not starts[-1].any():
            raise InputError("init is constant, so no fit can start from it")
    return starts
