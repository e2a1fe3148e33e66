"""The number of components, by the growth ratio of Ahn and Horenstein (2013)."""

from collections.abc import Sequence

import numpy as np

from ..._base.types import Array

# An error that is this share of the variance is only rounding, and so is a gain of this size.
NOTHING = 1e-13
CLEAR_RATIO = 2


def gains_of(errors: Sequence[float], most: int) -> Array:
    """For the variance, and the errors of one component, of two, and so on. Those that were not
    fitted, up to one beyond the `most`, gain nothing."""
    if not errors[0]:
        return np.zeros(most + 1)
    logarithms = np.log(np.maximum(np.divide(errors, errors[0]), NOTHING))
    return np.pad(logarithms[:-1] - logarithms[1:], (0, most + 2 - len(errors)))


def growth_ratios(gains: Array) -> Array:
    """That of one component, of two, and so on."""
    return np.maximum(gains[:-1], NOTHING) / np.maximum(gains[1:], NOTHING)
