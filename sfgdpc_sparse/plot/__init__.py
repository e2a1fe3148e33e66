"""Pictures of a result. They need matplotlib, which the extra 'plot' installs."""

# Start reading at `_figures`.
#
# - `_figures` has the public pictures of a result. Each lays out a figure, and has panels drawn.
# - `_panels` draws one panel, such as a map or the loading curves, on given axes.
# - `_points` draws a map whose sites are points or the cells of a mesh.
# - `_view` reads one field of a result, and gives the values and labels to draw.
# - `_diagnostics` has the two public pictures that are not of a result.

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
    modes,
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
    "modes",
    "scores",
    "summary",
]
