"""The number of components, by the growth ratio of Ahn and Horenstein (2013).

With the variance V₀ and the errors V₁, V₂, … of one component, of two, and so on, the *gain* of
component p is log(V_{p−1} / V_p). We keep the p whose gain is the largest multiple of the next.
"""

from collections.abc import Sequence

import numpy as np

from ..._base.types import Array

# An error that is this share of the variance is only rounding, and so is a gain of this size.
NEGLIGIBLE = 1e-13
# If no growth ratio reaches this, the data shows no clear count.
CLEAR_RATIO = 2


def component_gains(errors: Sequence[float], max_components: int) -> Array:
    """Return the gains of components 1 to ``max_components + 1``, for the `errors` V₀, V₁, ….

    Components for which no error is given gain nothing.
    """
    n_gains = max_components + 1
    if not errors[0]:
        return np.zeros(n_gains)
    logarithms = np.log(np.maximum(np.divide(errors, errors[0]), NEGLIGIBLE))
    gains = logarithms[:-1] - logarithms[1:]
    return np.pad(gains, (0, n_gains - len(gains)))


def growth_ratios(gains: Array) -> Array:
    """Return each component's gain divided by that of the next."""
    floored = np.maximum(gains, NEGLIGIBLE)
    return floored[:-1] / floored[1:]
