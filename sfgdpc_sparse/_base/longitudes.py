"""Longitudes lie on a circle. To lay them on a line, cut the circle where they leave most room."""

from typing import NamedTuple

import numpy as np

from .types import Array


class Gap(NamedTuple):
    """An empty arc, `width` degrees wide, between the longitudes at two indices."""

    width: float
    before: int
    after: int


def widest_gap(longitudes: Array) -> Gap:
    """Return the widest arc between neighbours among ascending `longitudes`, in degrees.

    The arc from the last round to the first counts too. Of equal arcs, the first is returned.
    """
    widths = np.diff(longitudes, append=longitudes[0] + 360)
    before = int(widths.argmax())
    return Gap(widths[before], before, (before + 1) % len(longitudes))
