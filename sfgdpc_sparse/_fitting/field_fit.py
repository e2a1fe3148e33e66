"""From a user's field to a fit, and what to tell them about it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._field import site_matrix, site_values
from .._lattice import Lattice
from .._types import Array
from .alternation import standardise
from .candidate import Candidate
from .deflation import Fit, fit_components
from .settings import Settings

_MOST_NAMED = 40


def fit_field(X: Any, settings: Settings, grid_shape: Any = None, init: Any = None) -> Fit:
    data, kept = site_matrix(X, grid_shape)
    lattice = Lattice(kept)
    _checks.radius_fits(settings.radii[-1], lattice.n_sites)
    return fit_components(data, lattice, settings, _starting_scores(init, kept, settings))


def _starting_scores(init: Any, kept: Array, settings: Settings) -> list[Array]:
    if init is None:
        return []
    given = _checks.real_array("init", init)
    fields = list(given) if given.ndim == 3 else [given]
    if len(fields) > settings.n_components:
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
