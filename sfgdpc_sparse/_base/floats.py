"""Facts of double-precision arithmetic."""

import math

import numpy as np

EPSILON = float(np.finfo(np.float64).eps)
# The exponent of the smallest normal number. Just below it, inverses start to overflow.
_LEAST_EXPONENT = -1022


def power_of_two(size: float) -> float:
    """Return the power of two in whose units `size` lies in [1, 2), or 1 if `size` is 0.

    Dividing by a power of two changes no digit, so data can be scaled by it without rounding.
    """
    if not size > 0:
        return 1.0
    _, exponent = math.frexp(size)
    return math.ldexp(1.0, max(exponent - 1, _LEAST_EXPONENT))
