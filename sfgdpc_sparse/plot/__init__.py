"""Pictures of a result (extra 'plot').

Each function takes a result (the Dataset, its file or a fitted `SFGDPC`) and returns a matplotlib
figure. `field` is a label or an index, by default the first; components count from 1.
"""

from .._runtime.extras import import_extra

import_extra("matplotlib", "plot", "plotting")

from ._figures import (  # noqa: E402
    convergence,
    criterion,
    curves,
    error_map,
    fields,
    loadings,
    scores,
    summary,
)

__all__ = [
    "convergence",
    "criterion",
    "curves",
    "error_map",
    "fields",
    "loadings",
    "scores",
    "summary",
]
