"""From a user's field to a fit, and what to tell them about it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _checks
from .._field import as_site_grid, make_lattice, site_matrix, site_values
from .._types import Array
from .alternation import standardise
from .candidate import Candidate
from .deflation import Fit, fit_components
from .settings import Settings

_MOST_NAMED = 40


def fit_field(
    X: Any, settings: Settings, grid_shape: Any = None, init: Any = None, weights: Any = None
) -> Fit:
    data, kept = site_matrix(X, grid_shape)
    weights = None if weights is None else as_site_grid("weights", weights, kept)
    lattice = make_lattice(kept, settings.boundary, settings.periodic, weights)
    _checks.radius_fits(settings.radii[-1], lattice.n_sites)
    fit = fit_components(data, lattice, settings, _starting_scores(init, kept, settings))
    return replace(fit, site_weights=weights)


def _starting_scores(init: Any, kept: Array, settings: Settings) -> list[Array]:
    if init is None:
        return []
    given = _checks.real_array("init", init)
    fields = list(given) if given.ndim == 3 else [given]
    if settings.n_components and len(fields) > settings.n_components:
        raise ValueError(
            f"init holds {len(fields)} fields, but n_components is {settings.n_components}"
        )
    starts = []
    for field in fields:
        values = site_values("init", field, kept)
        starts.append(standardise(values / (np.abs(values).max() or 1)))
        if not starts[-1].any():
            raise ValueError("init is constant, so no fit can start from it")
    return starts


def unconverged(candidates: Sequence[Sequence[Candidate]]) -> list[str]:
    return [
        f"component {number}, radius {candidate.radius}"
        for number, tried in enumerate(candidates, 1)
        for candidate in tried
        if not candidate.converged
    ]


def convergence_message(stopped: list[str], settings: Settings) -> str:
    more = f"; and {len(stopped) - _MOST_NAMED} more" if len(stopped) > _MOST_NAMED else ""
    return (
        f"these candidates did not converge in {settings.max_iter} updates: "
        f"{'; '.join(stopped[:_MOST_NAMED])}{more}. "
        "They were compared as they stood; raise max_iter to go on"
    )


def shortfall(nmse: float, first_scores: Array, settings: Settings) -> str:
    """Why a share of variance was not reached; empty if it was."""
    if settings.share is None or (nmse <= 1 - settings.share and np.nanmax(first_scores) > 0):
        return ""
    if np.nanmax(first_scores) == 0:
        return "the field is constant, so a component adds nothing"
    limit = "" if settings.n_components is None else ", or would outnumber the coefficients"
    return (
        f"the components explain a share of {1 - nmse:.15g}, not {settings.share}: "
        f"one more adds nothing{limit}"
    )
