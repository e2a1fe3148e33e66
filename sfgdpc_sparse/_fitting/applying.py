"""Use fitted components: from scores to a field."""

from collections.abc import Sequence

import numpy as np

from .._design import Design
from .._lattice import Lattice
from .._neighbourhood import recent_neighbourhoods
from .._runtime.native_threads import blas_threads
from .._runtime.team import Team
from .._types import Array
from .deflation import Component


def synthesise(lattice: Lattice, components: Sequence[Component], scores: Sequence[Array]) -> Array:
    """The (n1, n2, m) field that the components give for the kept sites' `scores`."""
    fitted = np.zeros((lattice.n_sites, len(components[0].intercept)))
    with blas_threads(1):
        for part, field in zip(components, scores, strict=True):
            design = Design(recent_neighbourhoods.get(lattice, part.chosen.radius), Team())
            design.add_fitted(field, np.vstack([part.loadings, part.intercept]), fitted)
    return fitted.reshape(*lattice.shape, -1) if lattice.kept.all() else lattice.to_grid(fitted)
