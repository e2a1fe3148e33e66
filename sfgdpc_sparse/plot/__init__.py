"""Pictures of a result. They need matplotlib, which the extra 'plot' installs."""

from .._base.installed import import_extra

import_extra("matplotlib", "plot", "plotting")

from ._diagnostics import correlogram, filters  # noqa: E402
from ._figures import (  # noqa: E402
    convergence,
    criterion,
    curves,
    error_map,
    fields,
    gains,
    loadings,
    maps,
    scores,
    summary,
)

__all__ = [
    "convergence",
    "correlogram",
    "criterion",
    "curves",
    "error_map",
    "fields",
    "filters",
    "gains",
    "loadings",
    "maps",
    "scores",
    "summary",
]
