"""Pictures of a result. They need matplotlib, which the extra 'plot' installs."""

from .._runtime.installed import import_extra

import_extra("matplotlib", "plot", "plotting")

from ._diagnostics import (  # noqa: E402
    correlogram,
    filters,
)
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
