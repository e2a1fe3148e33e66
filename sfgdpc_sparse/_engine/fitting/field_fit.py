"""From a field in memory to its `Fit`.

`fit_field` resolves the settings that depend on the data, and builds the lattice. It then hands the
curves to `deflation.fit_sites` or, with pooling, their sums to `pooled.fit_pooled`.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.exceptions import InputError
from ..._base.first_fit import compile_beside_fit
from ..._base.threads import ThreadPool
from ..._base.types import Array
from ..model.components import Fit
from ..model.scores import Moments
from ..model.split import field_sums
from ..sites.arrays import as_site_grid, kept_sites, site_matrix, site_values
from ..sites.lattice import Lattice
from ..sites.pooling import Nodes, Sums
from ..sites.weightless import filled_for_pooling, hidden
from ..sites.weights import weighted
from .auto_spacing import probe_lines
from .deflation import fit_sites
from .monitor import Progress, Store
from .pooled import PooledFit, fit_pooled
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
    """Fit a field, or a stack of fields that share their loadings.

    Parameters
    ----------
    values : (n1, n2, m) or (fields, n1, n2, m) array
        The curves, each either whole or all NaN. With `sites`, the grid is one column, which holds
        them in their fitted order.
    settings : Settings
        The settings, as `Settings.check` returns them.
    weights : array, optional
        The user's weight for each site.
    other_metric, store, callback : optional
        As for `fit_components`.
    init : array, optional
        The user's map of starting scores, or one for each of the first components.
    sites : array or Points, optional
        A table of neighbours, or points, in place of a grid.
    """
    compile_beside_fit("plain" if settings.pooling == (1, 1) else "pooled", settings.cores)
    data = None
    if settings.pooling == (1, 1):
        data, kept = site_matrix(values, stack=True)
    else:  # a pooled fit needs no copy of the field
        kept = _kept_by_first_value(values)
    settings = settings.for_field(kept.shape, values.shape[-1], sites)
    if weights is not None:
        weights = as_site_grid("weights", weights, kept)
    lattice = _lattice_for(values, kept, weights, sites, settings, store)
    settings = replace(settings, pooling=lattice.pooling)
    starts = _starting_scores(init, kept, settings)

    if lattice.pooled:
        stack = values if values.ndim == 4 else values[None]
        fit = _fit_by_pooling(
            stack,
            lattice,
            settings,
            other_metric=other_metric,
            store=store,
            callback=callback,
            starts=starts,
        )
    else:
        if data is None:
            data, _ = site_matrix(values, stack=True)
        fit = fit_sites(
            data,
            lattice,
            settings,
            other_metric=other_metric,
            store=store,
            callback=callback,
            starts=starts,
        )
    return replace(fit, site_weights=weights, site_mse=lattice.counted(fit.site_mse))


def _kept_by_first_value(values: Array) -> Array:
    """Return the grid of the sites that have a curve, judged by each curve's first value alone."""
    kept = ~np.isnan(values[..., 0])
    every_field_has_a_site = kept.any(axis=(-2, -1)).all()
    if not every_field_has_a_site:
        kept_sites(values)  # the full check raises an error that says why
    return kept


def _lattice_for(
    values: Array,
    kept: Array,
    weights: Array | None,
    sites: Sites,
    settings: Settings,
    store: Store | None,
) -> Lattice:
    """Return the field's weighted lattice, with any spacing or pooling of "auto" resolved."""
    first = _first_field(values, weights)
    lattice = settings.lattice(kept, settings.spacing_for(probe_lines(first)), sites)
    saved = store.load() if store else None
    pooling = settings.pooling_for(first, lattice.places, saved)
    del first  # it may be a copy of a whole field
    return weighted(replace(lattice, pooling=pooling), weights)


def _first_field(values: Array, weights: Array | None) -> Array:
    """Return the field from which "auto" chooses, with NaN at its sites of weight 0."""
    if values.ndim == 3:
        return hidden(values, weights)
    return hidden(values[0], None if weights is None else weights[0])


def _starting_scores(init: Any, kept: Array, settings: Settings) -> list[Array]:
    """Check the user's `init`, and return each of its maps as standardised (N,) scores."""
    if init is None:
        return []
    given = checks.real_array("init", init)
    maps = list(given) if given.ndim == kept.ndim + 1 else [given]
    if settings.n_components and len(maps) > settings.n_components:
        raise InputError(
            f"init holds {len(maps)} fields, but n_components is {settings.n_components}"
        )
    starts = []
    for grid in maps:
        values = site_values("init", grid, kept)
        values = values / (np.abs(values).max() or 1)  # so that its squares stay in range
        scores = Moments.of(values).standardise(values)
        if not scores.any():
            raise InputError("init is constant, so no fit can start from it")
        starts.append(scores)
    return starts


def _fit_by_pooling(
    stack: Array,
    lattice: Lattice,
    settings: Settings,
    *,
    other_metric: Array | None,
    store: Store | None,
    callback: Callable[[Progress], Any] | None,
    starts: list[Array],
) -> Fit:
    """Fit a (fields, n1, n2, m) stack in two passes: for its sums, and then for its scores."""
    nodes = Nodes.over(lattice.shape, lattice.pooling, lattice.periodic, lattice.places)
    with closing(ThreadPool(settings.cores)) as threads:
        fields = []
        sums = []
        for values, (field_lattice, _) in zip(stack, lattice.fields(), strict=True):
            weights = field_lattice.weight_grid()
            filled = filled_for_pooling(nodes, values, weights, threads)
            fields.append(filled)
            sums.append(field_sums(nodes, filled, weights, threads))
        start_sums = [_map_sums(nodes, lattice, start, threads) for start in starts]
        pooled = fit_pooled(
            nodes,
            lattice,
            sums,
            settings,
            other_metric=other_metric,
            store=store,
            callback=callback,
            starts=start_sums,
        )
        *scores, site_mse = _scores_and_site_mse(pooled, fields, lattice, threads)
    components = [
        replace(component, scores=row)
        for component, row in zip(pooled.components, scores, strict=True)
    ]
    return Fit(
        lattice=lattice,
        components=components,
        column_weights=pooled.scale.column_weights,
        site_mse=site_mse,
        params=settings.given,
        sample_rmse=pooled.sample_rmse,
        gains=pooled.gains,
    )


def _map_sums(nodes: Nodes, lattice: Lattice, scores: Array, threads: ThreadPool) -> list[Sums]:
    """Return, for each field, the sums over the nodes of its part of the (N,) `scores`."""
    return [
        nodes.sums(field_lattice.to_grid(scores[sites, None]), None, threads)
        for field_lattice, sites in lattice.fields()
    ]


def _scores_and_site_mse(
    pooled: PooledFit, fields: list[Array], lattice: Lattice, threads: ThreadPool
) -> Array:
    """Return a (p + 1, N) array: each component's scores at the kept sites, and then their MSE."""
    rows = np.empty((len(pooled.components) + 1, lattice.n_sites))
    for number, (field_lattice, sites) in enumerate(lattice.fields()):
        maps = pooled.maps(number, fields[number], threads)
        for index, row in enumerate(rows):
            row[sites] = maps[..., index][field_lattice.kept]
    return rows
