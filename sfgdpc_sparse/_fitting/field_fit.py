"""From a user's field to a fit."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._conventions import checks
from .._conventions.types import Array
from .._grid.sheets import Sheets
from .._grid.sites import as_site_grid, site_matrix, site_values, weighted
from .._model.blocks import Block, LocalBlocks
from .._model.components import Fit
from .._model.scores import Moments
from .auto_spacing import probe_lines
from .deflation import fit_components
from .monitor import Store
from .progress import Progress
from .settings import Settings


def fit_field(
    values: Array,
    settings: Settings,
    weights: Any = None,
    other_metric: Array | None = None,
    store: Store | None = None,
    callback: Callable[[Progress], Any] | None = None,
    init: Any = None,
    table: Array | None = None,
) -> Fit:
    """For a grid of curves or a stack of those; with a `table`, the grid is one column."""
    data, kept = site_matrix(values, stack=True)
    settings = settings.for_field(kept.shape, data.shape[1], table)
    weights = None if weights is None else as_site_grid("weights", weights, kept)
    spacing = settings.spacing_for(probe_lines(values[0] if values.ndim == 4 else values))
    lattice = weighted(settings.lattice(kept, spacing, table), weights)
    starts, sheets = _starting_scores(init, kept, settings), Sheets(lattice)
    blocks = LocalBlocks(Block(sheets, data := sheets.pack(data)))
    found, scores = fit_components(blocks, settings, other_metric, store, callback, starts)
    components = found.with_scores(sheets.unpack(np.column_stack([one.parts[0] for one in scores])))
    site_mse, scale = sheets.unpack(found.scale.site_mse(data)), found.scale
    return Fit(
        lattice, components, scale.column_weights, site_mse, settings.given, site_weights=weights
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
