"""Sites at any positions, and the nearest site to each slot of a window laid over them.

`Points` holds the positions as the user gave them. `PlacedSites` adds the order in which they are
fitted and the step h of a window. The slot at the offset (a, b) of a site s then holds the site
with data that is nearest to s + h·(a·north + b·east). On the globe, all of these are vectors in
space, the sites lie on the unit sphere, and a window lies in the plane that touches it at s.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from ..._base import checks
from ..._base.exceptions import InputError
from ..._base.floats import EPSILON
from ..._base.public import public
from ..._base.types import Array
from .flat_map import MapBox

# A pole's latitude, with room for rounding.
_LARGEST_LATITUDE = 90.0001
# Distances that differ by less than this share of the step are equal, whatever the rounding.
_TIE_TOLERANCE = 1e-9
# A bound on the rounding error of a distance, as a share of the largest coordinate.
_ROUNDING = 16 * EPSILON
# A tie is first sought among this many nearest sites.
_TIE_CANDIDATES = 8
# Squared distances neither underflow nor overflow if the points' extent lies between these.
_SMALLEST_EXTENT = 1e-140
_LARGEST_EXTENT = 1e140
# `row_length` looks at so many sites, and at so many windows around each.
_SAMPLED_SITES = 8
_SAMPLED_WINDOWS = 32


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
        self.x = checks.real_array("x", x).astype(float)
        self.y = checks.real_array("y", y).astype(float)
        self.spherical = checks.switch("spherical", spherical)
        if self.x.ndim != 1 or self.x.shape != self.y.shape or not self.x.size:
            raise InputError(
                "x and y must each hold one number for every site, "
                f"but have the shapes {self.x.shape} and {self.y.shape}"
            )
        if self.spherical:
            _check_latitudes(self.y)

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        where = "on the globe" if self.spherical else "in a plane"
        return f"<Points: {len(self)} sites {where}>"


def _check_latitudes(latitudes: Array) -> None:
    beyond = np.isfinite(latitudes) & (np.abs(latitudes) > _LARGEST_LATITUDE)
    if beyond.any():
        raise InputError(
            f"site {beyond.argmax()} has the latitude {latitudes[beyond][0]:g}; on the globe, "
            "Points takes longitudes and then latitudes from −90 to 90, in degrees"
        )


# Fewer queries than this do not repay starting threads.
_FEWEST_SHARED_QUERIES = 20_000


def on_sphere(latitude: Array, longitude: Array) -> Array:
    """Return the (..., 3) unit vectors at these latitudes and longitudes, given in degrees."""
    north, east = np.deg2rad(np.broadcast_arrays(latitude, longitude), dtype=float)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


def map_axes(points: Points) -> Array:
    """Return the (2, N) coordinates north and east. Longitudes are brought into 0 to 360."""
    with np.errstate(invalid="ignore"):
        east = points.x % 360 if points.spherical else points.x
    return np.array([points.y, east])


def fitted_order(points: Points) -> Array:
    """Return the order in which the sites are fitted: south to north, and then west to east.

    Like a grid's order, it keeps neighbours close. It depends on the positions alone.
    """
    north, east = map_axes(points)
    return np.lexsort((points.x, east, north))


def in_space(points: Points) -> Array:
    """Return Cartesian coordinates for measuring distances: (N, 2), or (N, 3) on the globe."""
    if not points.spherical:
        return np.column_stack([points.x, points.y])
    with np.errstate(invalid="ignore"):
        return on_sphere(points.y, points.x)


def directions(points: Points) -> tuple[Array, Array]:
    """Return the unit vectors that point north and east. In a plane, one row serves all sites."""
    if not points.spherical:
        return np.array([[0, 1]]), np.array([[1, 0]])
    north = on_sphere(points.y + 90, points.x)
    east = on_sphere(0 * points.y, points.x + 90)
    return north, east


class _KnownSlots(NamedTuple):
    """The `columns` of ν that have been found for the mask `kept`, by (north, east) offset."""

    kept: Array
    columns: dict[tuple[int, int], Array]


class PlacedSites:
    """Points, with all that it takes to lay windows over them.

    It remembers the windows of the last mask, since each radius and each use of a fit needs them.
    A mask `kept` flags the sites with data, in the order of the fit.

    Attributes
    ----------
    points : Points
        The positions, in the user's order.
    order : (N,) array
        Site i of the fit is the user's site ``order[i]``.
    step : float
        The distance between neighbouring slots of a window, in the units of `in_space`.
    """

    def __init__(self, points: Points, order: Array, step: float, box: Any = None) -> None:
        self.points = points
        self.order = order
        self.step = step
        self._box = None if box is None else MapBox(*box)
        self._known = _KnownSlots(np.empty(0), {})

    @property
    def box(self) -> MapBox:
        """The rectangle that pooling divides into blocks: that around the sites that had data.

        Models that were saved without one had that around all the points.
        """
        if self._box is None:
            x = self.points.x[self.order]
            y = self.points.y[self.order]
            self._box = MapBox.around(x, y, self.points.spherical, self.step)
        return self._box

    def on_map(self) -> tuple[Array, Array]:
        """Return the sites' steps north and east in the `box`, in the order of the fit."""
        points = self.points
        return self.box.locate(points.x[self.order], points.y[self.order], points.spherical)

    def to_state(self) -> tuple[Any, ...]:
        """Return the constructor's arguments, which are all that a pickle holds."""
        return self.points, self.order, self.step, tuple(map(float, self.box))

    def __reduce__(self) -> tuple[Any, ...]:
        return PlacedSites, self.to_state()

    @classmethod
    def spaced(
        cls, points: Points, order: Array, kept: Array, spacing: float, radius: int
    ) -> "PlacedSites":
        """Place the points with a step of `spacing` times their usual distance.

        That is the median distance from a site to its fourth-nearest other one, among the sites
        that are `kept` in any field. Raises if windows of this `radius` could then serve no fit.
        """
        kept_anywhere = kept.reshape(-1, len(points)).max(axis=0)
        with_data = cls(points, order, step=0).having_data(kept_anywhere)
        positions = in_space(with_data)
        checks.radius_fits(0, len(positions))
        extent = _checked_extent(positions)

        tree = KDTree(positions, balanced_tree=False)
        # The nearest site of all is the site itself.
        distances, _ = tree.query(positions, [2, min(5, len(positions))])
        to_nearest, to_fourth = distances.T
        usual = float(np.median(to_fourth))
        if not usual > _ROUNDING * np.abs(positions).max():
            raise InputError("most sites repeat the position of others, so a window has no step")

        step = spacing * usual
        if spacing >= checks.ORDINARY_SPACINGS and step >= extent:
            raise InputError(
                f"spacing {spacing:g} reaches beyond the points, which lie within "
                f"{extent / usual:.3g} of their usual distances"
            )
        to_corner = math.sqrt(2) * max(radius, 1) * step
        if spacing <= 1 / checks.ORDINARY_SPACINGS and to_corner < to_nearest.min() / 2:
            raise InputError(f"spacing {spacing:g} is so small that no window holds another site")
        box = MapBox.around(with_data.x, with_data.y, points.spherical, step)
        return cls(points, order, step, box)

    def having_data(self, kept: Array) -> Points:
        """Return the `kept` points in the fit's order. Raise unless each has its own position."""
        numbers = self.order[kept.ravel()]
        x = self.points.x[numbers]
        y = self.points.y[numbers]
        unplaced = numbers[~np.isfinite(x + y)]
        if len(unplaced):
            raise InputError(
                f"{len(unplaced)} site(s) with data have a missing or infinite position; "
                f"the first is site {unplaced.min()}"
            )
        # The order is sorted by position, so equal positions follow one another.
        repeats = np.flatnonzero((np.diff(x) == 0) & (np.diff(y) == 0))
        if len(repeats):
            first = repeats[0]
            raise InputError(
                f"{len(repeats)} site(s) with data repeat the position of another: sites "
                f"{numbers[first]} and {numbers[first + 1]} are both at ({x[first]:.8g}, "
                f"{y[first]:.8g}). Average their curves, or leave one out"
            )
        return Points(x, y, spherical=self.points.spherical)

    def row_length(self, kept: Array, offsets: Array) -> float:
        """Estimate how many sites share a window with a usual one, without finding all windows.

        For a few sites, it counts those in the windows of some members of their own window.
        """
        points = self.having_data(kept)
        tree = KDTree(in_space(points), balanced_tree=False)
        north, east = directions(points)
        north = np.broadcast_to(north, tree.data.shape)
        east = np.broadcast_to(east, tree.data.shape)

        def window(site: int) -> Array:
            targets = tree.data[site] + self.step * (offsets @ [north[site], east[site]])
            _, members = tree.query(targets)
            return members

        rng = np.random.default_rng(0)
        counts = []
        for site in rng.integers(tree.n, size=_SAMPLED_SITES):
            members = rng.choice(window(site), _SAMPLED_WINDOWS)
            reached = np.unique([window(member) for member in members])
            counts.append(len(reached))
        return float(np.mean(counts))

    def table(self, kept: Array, offsets: Array, cores: int = 1) -> Array:
        """Return the (N, q) table ν of the kept sites, for (q, 2) offsets north and east."""
        known = self._known
        if not np.array_equal(known.kept, kept):
            centres = np.arange(kept.sum(), dtype=np.int32)
            known = _KnownSlots(kept.copy(), {(0, 0): centres})
            self._known = known
        wanted = [(int(north), int(east)) for north, east in offsets]
        missing = [offset for offset in wanted if offset not in known.columns]
        if missing:
            points = self.having_data(kept)
            tree = KDTree(in_space(points), balanced_tree=False)
            north, east = directions(points)
            tolerance = _TIE_TOLERANCE * self.step + _ROUNDING * np.abs(tree.data).max()
            for a, b in missing:
                known.columns[a, b] = _nearest(
                    tree,
                    targets=tree.data + self.step * (a * north + b * east),
                    tolerance=tolerance,
                    cores=cores,
                )
        return np.column_stack([known.columns[offset] for offset in wanted])


class ListedCells(PlacedSites):
    """Some cells of a grid that is too large to hold, with the windows of the rule "clamp".

    `numbers` are the cells' rising indices into the flattened grid of this `shape`.
    """

    def __init__(self, numbers: Array, shape: tuple[int, int], periodic: bool) -> None:
        rows, cols = np.divmod(numbers, shape[1])
        super().__init__(Points(cols, rows), np.arange(len(numbers)), step=1)
        self._numbers = numbers
        self._shape = shape
        self._periodic = periodic

    def __reduce__(self) -> tuple[Any, ...]:
        return ListedCells, (self._numbers, self._shape, self._periodic)

    def table(self, kept: Array, offsets: Array, cores: int = 1) -> Array:
        n_rows, n_cols = self._shape
        numbers = self._numbers[kept.ravel()]
        rows, cols = np.divmod(numbers[:, None], n_cols)
        rows = np.clip(rows + offsets[:, 0], 0, n_rows - 1)
        cols = cols + offsets[:, 1]
        cols = cols % n_cols if self._periodic else np.clip(cols, 0, n_cols - 1)
        wanted = rows * n_cols + cols
        found = np.searchsorted(numbers, wanted).clip(max=len(numbers) - 1)
        own = np.arange(len(numbers))[:, None]
        return np.where(numbers[found] == wanted, found, own).astype(np.int32)


def _checked_extent(positions: Array) -> float:
    """Return the diagonal of the box around the points. Raise if its square is out of range."""
    half_sides = np.ptp(positions / 2, axis=0)  # the whole sides could overflow
    extent = math.hypot(*half_sides) * 2
    if not _SMALLEST_EXTENT < extent < _LARGEST_EXTENT:
        raise InputError(
            f"the points lie within {extent:.3g} of one another, and the squares of such "
            "distances are out of range; give their positions in another unit"
        )
    return extent


def _nearest(tree: KDTree, targets: Array, tolerance: float, cores: int) -> Array:
    """Return the number of the site that is nearest to each target.

    Of sites that are equally near, to within `tolerance`, the first in the fit's order wins: the
    southernmost, and then the westernmost.
    """
    workers = cores if len(targets) >= _FEWEST_SHARED_QUERIES else 1
    distances, sites = tree.query(targets, 2, workers=workers)
    nearest = sites[:, 0].astype(np.int32)
    tied = np.flatnonzero(distances[:, 1] - distances[:, 0] <= tolerance)

    distances, sites = tree.query(targets[tied], _TIE_CANDIDATES)
    equally_near = distances <= distances[:, :1] + tolerance
    nearest[tied] = np.where(equally_near, sites, tree.n).min(axis=1)

    # If even the last candidate ties, as around a pole, there may be more.
    for row in np.flatnonzero(equally_near[:, -1]):
        target = tied[row]
        nearest[target] = min(tree.query_ball_point(targets[target], distances[row, 0] + tolerance))
    return nearest
