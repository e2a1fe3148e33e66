"""Lay points on a flat, rectangular map, over which pooling can then lay its blocks."""

from typing import NamedTuple, Self

import numpy as np

from ..._base.longitudes import widest_gap
from ..._base.types import Array

# Points go round the globe if no gap in longitude is as wide as so many steps, or so many degrees.
_RING_GAP_STEPS = 4
_RING_GAP_DEGREES = 90
# A floor for the cosine of the latitude, which keeps a step in longitude finite at a pole.
_LEAST_COSINE = 1e-3


class MapBox(NamedTuple):
    """A rectangle around some points. On the globe, its axes are latitude and longitude.

    Results store its members in this order.

    Attributes
    ----------
    south, west : float
        Its corner, in the units of the points.
    north_step, east_step : float
        A window's step along each axis, in the same units.
    height, width : float
        Its size, in those steps.
    wraps : bool
        Whether it goes round the globe, so that its east edge is its west edge.
    """

    south: float
    west: float
    north_step: float
    east_step: float
    height: float
    width: float
    wraps: bool

    @classmethod
    def around(cls, x: Array, y: Array, spherical: bool, step: float) -> Self:
        """Return the box around the points that have a position.

        On the globe, `step` is in radians. It is converted to degrees of longitude with the mean
        cosine of the points' latitudes.
        """
        placed = np.isfinite(x + y)
        x = x[placed]
        y = y[placed]
        if not spherical:
            return cls(y.min(), x.min(), step, step, np.ptp(y) / step, np.ptp(x) / step, False)

        north_step = np.rad2deg(step)
        east_step = north_step / max(np.cos(np.deg2rad(y)).mean(), _LEAST_COSINE)
        longitudes = np.unique(x % 360)
        gap = widest_gap(longitudes)
        wraps = bool(gap.width < min(_RING_GAP_STEPS * east_step, _RING_GAP_DEGREES))
        west = 0 if wraps else longitudes[gap.after]
        degrees = 360 if wraps else ((longitudes - west) % 360).max()
        height = np.ptp(y) / north_step
        return cls(y.min(), west, north_step, east_step, height, degrees / east_step, wraps)

    def locate(self, x: Array, y: Array, spherical: bool) -> tuple[Array, Array]:
        """Return how many steps north and east of the corner points lie; NaN without a position."""
        placed = np.isfinite(x + y)
        north = (np.where(placed, y, np.nan) - self.south) / self.north_step
        x = np.where(placed, x, np.nan)
        if not spherical:
            return north, (x - self.west) / self.east_step
        degrees = (x % 360 - self.west) % 360
        # A point outside the box lies beyond the nearer of its edges.
        degrees[degrees > (360 + self.width * self.east_step) / 2] -= 360
        return north, degrees / self.east_step
