"""From a user's field to a fit."""

from typing import Any

import numpy as np

from .._conventions import checks
from .._conventions.types import Array
from .._grid.sheets import Sheets
from .._grid.sites import as_grid, as_site_grid, make_lattice, site_matrix, site_values
from .._model.blocks import Block, LocalBlocks
from .._model.components import Fit
from .._model.scores import Moments
from .auto_spacing import auto_spacing, probe_lines
from .deflation import fit_components
from .monitor import NO_WATCHERS, Watchers
from .settings import Settings


def fit_field(
    X: Any,
    settings: Settings,
    grid_shape: Any = None,
    init: Any = None,
    weights: Any = None,
    other_metric: Array | None = None,
    watchers: Watchers = NO_WATCHERS,
) -> Fit:
    data, kept = site_matrix(X, grid_shape, stack=True)
    settings = settings.for_field(kept.shape, data.shape[1])
    weights = None if weights is None else as_site_grid("weights", weights, kept)
    values = as_grid(X, grid_shape, stack=True)
    first = values[0] if values.ndim == 4 else values
    spacing = settings.spacing or auto_spacing(
        probe_lines(first),
        settings.radii[-1],
        settings.periodic,
        settings.standardize,
    )
    lattice = make_lattice(kept, settings.boundary, settings.periodic, weights, spacing)
    starts, sheets = _starting_scores(init, kept, settings), Sheets(lattice)
    blocks = LocalBlocks(Block(sheets, data := sheets.pack(data)))
    found, scores = fit_components(blocks, settings, starts, other_metric, watchers)
    components = found.with_scores(sheets.unpack(np.column_stack([own.parts[0] for own in scores])))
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
