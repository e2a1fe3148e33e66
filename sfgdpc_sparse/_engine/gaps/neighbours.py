"""The table of neighbours from which a gap may be kriged: dense nearby, and sparser further off.

A cloud hides a site's nearest neighbours too, so the table must reach far. To stay short, it halves
its density along each axis each time that the distance doubles.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from sfgdpc_kernels.kriging import N_SECTORS

from ..._base.types import Array
from ..sites.lattice import Lattice
from ..sites.points import Points, directions, in_space, map_axes
from ..sites.windows import slot_offsets

# On a grid, the table joins windows of this radius at each of these spacings.
_RADIUS = 4
_SPACINGS = (1, 2, 4, 8, 16)
# So no neighbour lies more rows or columns away than this.
WIDEST_REACH = _RADIUS * _SPACINGS[-1]
# On points, it joins the nearest so many of all sites, of a quarter of them, and so on.
_NEAREST_POINTS = 24


class Table(NamedTuple):
    """The neighbours of some sites, nearest first, as the kernel takes them.

    Slot r of row i holds the site ``numbers[starts[i] + offsets[r]]``. It lies
    ``displacements[i, r]`` north and east, in the direction ``sectors[i, r]``. On a grid, one row
    of those two serves all sites.
    """

    numbers: Array
    starts: Array
    offsets: Array
    displacements: Array
    sectors: Array

    @property
    def neighbours(self) -> Array:
        """The (sites, slots) numbers of the neighbours, with −1 in an empty slot."""
        return self.numbers[self.starts[:, None] + self.offsets]

    @property
    def distances(self) -> Array:
        """The (sites, slots) distances to them."""
        lengths = np.linalg.norm(self.displacements, axis=2)
        return np.broadcast_to(lengths, (len(self.starts), len(self.offsets)))


def _sectors(displacements: Array) -> Array:
    """Return the number of the direction, from 0 to `N_SECTORS` − 1, of each (north, east)."""
    turns = np.arctan2(displacements[..., 0], displacements[..., 1]) / (2 * np.pi)
    return (np.rint(N_SECTORS * turns) % N_SECTORS).astype(np.int8)


class GridNeighbours:
    """The neighbours of a grid's cells, which are numbered row by row. Distances are in cells."""

    def __init__(self, shape: tuple[int, int], periodic: bool = False) -> None:
        lattice = Lattice(np.ones(shape, bool), periodic=periodic)
        cells = np.arange(lattice.n_sites, dtype=np.int32).reshape(shape)
        self._padded = lattice.pad(cells, WIDEST_REACH, outside=-1)
        self._shape = shape

        windows = [spacing * slot_offsets(_RADIUS)[1:] for spacing in _SPACINGS]
        steps = np.unique(np.vstack(windows), axis=0).astype(np.int64)
        # No step may leave the grid from every cell, or meet another on its way round the globe.
        widest = (shape[1] - 1) // 2 if periodic else shape[1] - 1
        steps = steps[(np.abs(steps) <= (shape[0] - 1, widest)).all(axis=1)]
        self._steps = steps[np.argsort(np.square(steps).sum(axis=1), kind="stable")]

    def on_map(self) -> Array:
        """Return the (N, 2) row and column of each cell."""
        return np.indices(self._shape).reshape(2, -1).T

    def table(self, sites: Array, reach: float = np.inf) -> Table:
        """Return the neighbours that lie within `reach` of these sites."""
        steps = self._steps[np.linalg.norm(self._steps, axis=1) <= reach]
        stride = self._padded.shape[1]
        rows, cols = np.divmod(sites, self._shape[1])
        starts = (rows + WIDEST_REACH) * stride + cols + WIDEST_REACH
        displacements = steps[None].astype(float)
        offsets = steps @ [stride, 1]
        return Table(self._padded.ravel(), starts, offsets, displacements, _sectors(displacements))


class PointNeighbours:
    """The neighbours of points, among the sites `present`. Distances are as in `in_space`."""

    def __init__(self, points: Points, present: Array) -> None:
        self._points = points
        self._space = in_space(points)
        shuffled = np.random.default_rng(0).permutation(present.astype(np.int32))
        self._levels = []  # each has some sites, and their tree
        for spacing in _SPACINGS:
            members = shuffled[:: spacing**2]
            self._levels.append((members, KDTree(self._space[members], balanced_tree=False)))
            if len(members) <= _NEAREST_POINTS:
                break

    def on_map(self) -> Array:
        """Return the (N, 2) coordinates north and east."""
        return map_axes(self._points).T

    def table(self, sites: Array, reach: float = np.inf) -> Table:
        """Return the neighbours that lie within `reach` of these sites."""
        origins = self._space[sites]
        covered = np.zeros((len(sites), 1))  # by the levels so far; at first, the site itself
        columns = []
        for members, tree in self._levels:
            ranks = list(range(1, 1 + min(_NEAREST_POINTS, tree.n)))
            distances, nearest = tree.query(origins, ranks)
            is_new = (distances > covered) & (distances <= reach)
            columns.append(np.where(is_new, members[nearest], np.int32(-1)))
            covered = np.maximum(covered, distances[:, -1:])
            if (covered >= reach).all():
                break
        neighbours = np.hstack(columns)

        # On the globe, they are laid out on a map that keeps their distances and directions.
        differences = self._space[neighbours] - origins[:, None]
        differences[neighbours < 0] = 0
        own = Points(self._points.x[sites], self._points.y[sites], self._points.spherical)
        north, east = ((differences * unit[:, None]).sum(axis=2) for unit in directions(own))
        angles = np.arctan2(north, east)
        units = np.stack([np.sin(angles), np.cos(angles)], axis=2)
        displacements = np.linalg.norm(differences, axis=2, keepdims=True) * units

        n_slots = neighbours.shape[1]
        starts = n_slots * np.arange(len(sites))
        offsets = np.arange(n_slots)
        return Table(neighbours.ravel(), starts, offsets, displacements, _sectors(displacements))


Neighbours = GridNeighbours | PointNeighbours
