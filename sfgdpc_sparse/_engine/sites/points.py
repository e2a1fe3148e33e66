"""Sites at any positions, and the nearest site to each place of a window laid over them."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from ..._base import checks
from ..._base.exceptions import InputError
from ..._base.floats import EPSILON
from ..._base.public import public
from ..._base.types import Array

# Distances that differ by less than this share of the step are equal, whatever the rounding.
_TIE = 1e-9
_RIVALS = 8
_SMALLEST_EXTENT, _LARGEST_EXTENT = 1e-140, 1e140
_SAMPLED_ROWS, _SAMPLED_WINDOWS = 8, 32


def on_sphere(latitude: Array, longitude: Array) -> Array:
    north, east = np.deg2rad(np.broadcast_arrays(latitude, longitude), dtype=float)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


@public()
class Points:
    """Sites that lie anywhere in a plane or on the globe, such as a mesh's nodes or stations.

    A square window is laid over each site, and each of its places takes the nearest site with data.
    Its step is `spacing` times the median distance from a site to its fourth-nearest other one.

    Parameters
    ----------
    x, y : (N,) array
        The positions, both in one unit; or longitudes and latitudes, in degrees.
    spherical : bool, default False
        Whether they are on the globe. The poles and the date line then need no care.

    Examples
    --------
    >>> from sfgdpc_sparse import Points
    >>> Points([179.5, -179.5, 0.0], [10.0, 10.0, 90.0], spherical=True)
    <Points: 3 sites on the globe>
    """

    def __init__(self, x: ArrayLike, y: ArrayLike, spherical: bool = False) -> None:
        self.x, self.y = (checks.real_array(*pair).astype(float) for pair in (("x", x), ("y", y)))
        self.spherical = checks.switch("spherical", spherical)
        if self.x.ndim != 1 or self.x.shape != self.y.shape or not self.x.size:
            raise InputError(
                "x and y must each hold one number for every site, "
                f"but have the shapes {self.x.shape} and {self.y.shape}"
            )
        if self.spherical and (beyond := np.isfinite(self.y) & (np.abs(self.y) > 90.0001)).any():
            raise InputError(
                f"site {beyond.argmax()} has the latitude {self.y[beyond][0]:g}; on the globe, "
                "Points takes longitudes and then latitudes from −90 to 90, in degrees"
            )

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        return f"<Points: {len(self)} sites {'on the globe' if self.spherical else 'in a plane'}>"


def map_axes(points: Points) -> Array:
    """North and east, as (2, N), the same however longitudes are counted."""
    with np.errstate(invalid="ignore"):
        return np.array([points.y, points.x % 360 if points.spherical else points.x])


def fitted_order(points: Points) -> Array:
    """Row by row, as a grid's. It depends on the positions alone, and keeps neighbours close."""
    return np.lexsort((points.x, *map_axes(points)[::-1]))


def in_space(points: Points) -> Array:
    """Straight lines between these measure distance."""
    with np.errstate(invalid="ignore"):
        return (
            on_sphere(points.y, points.x)
            if points.spherical
            else np.column_stack([points.x, points.y])
        )


def _directions(points: Points) -> tuple[Array, Array]:
    """Return the unit vectors that point north and east at each site, or at all in a plane."""
    if not points.spherical:
        return np.array([[0, 1]]), np.array([[1, 0]])
    return on_sphere(points.y + 90, points.x), on_sphere(0 * points.y, points.x + 90)


class PlacedSites:
    """The user's `points` in the `order` of the fit, with a window's `step`.

    It remembers the windows of the last mask, since each radius and each use of a fit needs them.
    """

    def __init__(self, points: Points, order: Array, step: float) -> None:
        self.points, self.order, self.step = points, order, step
        self._known: tuple[Array, dict[tuple[int, int], Array]] = np.empty(0), {}

    def to_state(self) -> tuple[Points, Array, float]:
        return self.points, self.order, self.step

    def __reduce__(self) -> tuple[Any, ...]:
        return PlacedSites, self.to_state()

    @classmethod
    def spaced(
        cls, points: Points, order: Array, kept: Array, spacing: float, radius: int
    ) -> "PlacedSites":
        """Find the step for the sites that are `kept` in any field.

        A `spacing` at which windows of this `radius` could serve no fit is refused.
        """
        kept = kept.reshape(-1, len(points)).max(axis=0)
        space = in_space(cls(points, order, 0).having_data(kept))
        checks.radius_fits(0, len(space))
        extent = math.hypot(*np.ptp(space / 2, axis=0)) * 2
        if not _SMALLEST_EXTENT < extent < _LARGEST_EXTENT:
            raise InputError(
                f"the points lie within {extent:.3g} of one another, and the squares of such "
                "distances are out of range; give their positions in another unit"
            )
        tree = KDTree(space, balanced_tree=False)
        nearest, fourth = tree.query(space, [2, min(5, len(space))])[0].T
        if not (usual := float(np.median(fourth))) > 16 * EPSILON * np.abs(space).max():
            raise InputError("most sites repeat the position of others, so a window has no step")
        step = spacing * usual
        if spacing >= checks.ORDINARY_SPACINGS and step >= extent:
            raise InputError(
                f"spacing {spacing:g} reaches beyond the points, which lie within "
                f"{extent / usual:.3g} of their usual distances"
            )
        to_corner = math.sqrt(2) * max(radius, 1) * step
        if spacing <= 1 / checks.ORDINARY_SPACINGS and to_corner < nearest.min() / 2:
            raise InputError(f"spacing {spacing:g} is so small that no window holds another site")
        return cls(points, order, step)

    def having_data(self, kept: Array) -> Points:
        numbers = self.order[kept.ravel()]
        x, y = self.points.x[numbers], self.points.y[numbers]
        if len(lost := numbers[~np.isfinite(x + y)]):
            raise InputError(
                f"{len(lost)} site(s) with data have a missing or infinite position; "
                f"the first is site {lost.min()}"
            )
        if len(twins := np.flatnonzero((np.diff(x) == 0) & (np.diff(y) == 0))):
            first = twins[0]
            raise InputError(
                f"{len(twins)} site(s) with data repeat the position of another: sites "
                f"{numbers[first]} and {numbers[first + 1]} are both at ({x[first]:.8g}, "
                f"{y[first]:.8g}). Average their curves, or leave one out"
            )
        return Points(x, y, self.points.spherical)

    def row_length(self, kept: Array, offsets: Array) -> float:
        """Estimate how many sites share a window with a usual one, without finding all windows.

        For a few sites, it counts those in the windows of some members of their own window.
        """
        points = self.having_data(kept)
        tree = KDTree(in_space(points), balanced_tree=False)
        north, east = (np.broadcast_to(way, tree.data.shape) for way in _directions(points))

        def window(site: int) -> Array:
            places = tree.data[site] + self.step * (offsets @ [north[site], east[site]])
            return tree.query(places)[1]

        rng = np.random.default_rng(0)
        counts = []
        for site in rng.integers(tree.n, size=_SAMPLED_ROWS):
            members = rng.choice(window(site), _SAMPLED_WINDOWS)
            counts.append(len(np.unique([window(member) for member in members])))
        return float(np.mean(counts))

    def table(self, kept: Array, offsets: Array) -> Array:
        """ν for the kept sites, with a column for each (north, east) offset."""
        mask, columns = self._known
        if not np.array_equal(mask, kept):
            self._known = _, columns = kept.copy(), {(0, 0): np.arange(kept.sum(), dtype=np.int32)}
        wanted = [(int(north), int(east)) for north, east in offsets]
        if missing := [offset for offset in wanted if offset not in columns]:
            tree = KDTree(in_space(points := self.having_data(kept)), balanced_tree=False)
            north, east = _directions(points)
            tie = _TIE * self.step + 16 * EPSILON * np.abs(tree.data).max()
            for a, b in missing:
                columns[a, b] = _nearest(tree, tree.data + self.step * (a * north + b * east), tie)
        return np.column_stack([columns[offset] for offset in wanted])


def _nearest(tree: KDTree, targets: Array, tie: float) -> Array:
    """Of sites that are equally near, the first: the southernmost, and then the westernmost."""
    distances, sites = tree.query(targets, 2)
    nearest, tied = sites[:, 0].astype(np.int32), np.flatnonzero(np.diff(distances)[:, 0] <= tie)
    distances, sites = tree.query(targets[tied], _RIVALS)
    equal = distances <= distances[:, :1] + tie
    nearest[tied] = np.where(equal, sites, tree.n).min(axis=1)
    for site, distance in zip(
        tied[equal[:, -1]], distances[equal[:, -1], 0], strict=True
    ):  # as at a pole
        nearest[site] = min(tree.query_ball_point(targets[site], distance + tie))
    return nearest
