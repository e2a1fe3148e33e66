"""The coarse grid of a pooled fit: where the sites stand among its nodes, and sums over them.

Pooling R, from a field's sites to the nodes of a coarse grid, and the interpolation P back.

P is bilinear, and R = (PᵀP)⁻¹Pᵀ is least squares. So RP = I, and the detail X − PRX is orthogonal
to all that P can make. Both depend on the mask alone.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sfgdpc_kernels import pooling as kernels

from ..._base import memory
from ..._base.floats import power_of_two
from ..._base.longitudes import widest_gap
from ..._base.superlu import SYMMETRIC_LU
from ..._base.threads import ThreadPool
from ..._base.types import Array
from .arrays import whole_curves
from .lattice import Lattice
from .points import PlacedSites

_STRIP_SITES, _PROBED_SITES = 1 << 16, 1 << 12
Corner = tuple[int, ...]


def _along(places: Array, length: float, width: float) -> tuple[Array, int]:
    """Cells of about that width share the length evenly, so that none is a sliver."""
    count = max(1, round(length / width))
    return np.clip(np.nan_to_num(places) * (count / (length or 1)), 0, count * (1 - 1e-15)), count


def laid_flat(places: PlacedSites) -> tuple[Array, Array, Array, bool]:
    """North and east from the points' corner, in steps; the map's size; and whether it wraps."""
    points, step, wraps = places.points, np.full(2, places.step), False
    north, east = (
        np.where(np.isfinite(points.x + points.y), axis, np.nan)[places.order]
        for axis in (points.y, points.x)
    )
    if points.spherical:
        step = np.rad2deg(step) / [1, max(np.nanmean(np.cos(np.deg2rad(north))), 1e-3)]
        ring = np.unique(east[np.isfinite(east)] % 360)
        gap = widest_gap(ring)
        wraps = bool(gap.width < min(4 * step[1], 90))
        east = (east % 360 - (0 if wraps else ring[gap.after])) % 360
    north, east = (
        (north - np.nanmin(north)) / step[0],
        (east - (0 if wraps else np.nanmin(east))) / step[1],
    )
    return (
        north,
        east,
        np.array([np.nanmax(north), 360 / step[1] if wraps else np.nanmax(east)]),
        wraps,
    )


class Sums(NamedTuple):
    """What `kernels.gather` adds up, for the nodes from `first` on and x = curve / unit − shift."""

    first: Corner
    mass: Array
    moments: Array
    products: Array
    unit: Array
    shift: Array

    def about(self, unit: Array, shift: Array) -> "Sums":
        change = np.diag(np.append(ratio := self.unit / unit, 1))
        change[-1, :-1] = self.shift * ratio - shift
        return Sums(
            self.first,
            self.mass,
            self.moments @ change,
            change.T @ self.products @ change,
            unit,
            shift,
        )


def common_origin(parts: Iterable[Sums]) -> tuple[Array, Array]:
    """A unit and shift that suit them all."""
    parts = list(parts)
    filled = [part for part in parts if part.products[-1, -1]] or parts
    unit = np.max([part.unit for part in filled], axis=0)
    return unit, filled[0].shift * (filled[0].unit / unit)


def _origin(values: Array) -> tuple[Array, Array]:
    """Powers of two, and one of the curves, so that squares neither overflow nor cancel."""
    step = max(1, math.isqrt(values[..., 0].size // _PROBED_SITES))
    for sample in (values[::step, ::step], values):
        if len(curves := sample[np.isfinite(sample[..., 0])].astype(float)) and curves.any():
            sizes = np.abs(curves := np.nan_to_num(curves, posinf=0, neginf=0)).max(axis=0)
            unit = np.array([power_of_two(size or sizes.max()) for size in sizes])
            return unit, curves[0] / unit
    return np.ones(values.shape[2]), np.zeros(values.shape[2])


@dataclass(frozen=True, eq=False)
class Nodes:
    """They are the corners of `cells`, and the sites stand at `rows` and `cols` among them.

    Along an axis that is not `pooled`, each site is on a node. Where the columns wrap, the last
    node is the first again.
    """

    rows: Array
    cols: Array
    cells: tuple[int, int]
    pooled: tuple[bool, bool]
    periodic: bool

    @classmethod
    def over(
        cls,
        shape: tuple[int, ...],
        pooling: tuple[int, int],
        periodic: bool,
        places: PlacedSites | None = None,
    ) -> Self:
        if places is not None:
            north, east, size, periodic = laid_flat(places)
            (rows, n_rows), (cols, n_cols) = map(_along, (north, east), size, pooling)
            memory.require(
                500 * n_rows * n_cols,
                f"a grid of {n_rows} x {n_cols} blocks over the points",
                "a larger pooling",
            )
            return cls(rows, cols[:, None], (n_rows, n_cols), (True, True), periodic)
        pooled = min(pooling[0], shape[0]) > 1, min(pooling[1], shape[1]) > 1
        (rows, n_rows), (cols, n_cols) = (
            _along(np.arange(n) + 0.5, n, width) if joined else (np.arange(float(n)), n)
            for n, width, joined in zip(shape, pooling, pooled, strict=False)
        )
        return cls(rows, cols[None], (n_rows, n_cols), pooled, periodic)

    def by_strips(
        self, shape: tuple[int, ...], corner: Corner, threads: ThreadPool, work: Callable[..., Any]
    ) -> list[Any]:
        """``work(strip, rows, cols, window)`` for strips of a part of the grid that begins at
        `corner`. The window is of the nodes that the strip touches."""
        rows = self.rows[corner[0] : corner[0] + shape[0]]
        cols = self.cols[:, corner[1] : corner[1] + shape[1]]
        cols = np.broadcast_to(cols if len(cols) == 1 else cols[corner[0] :][: shape[0]], shape[:2])

        def on(strip: slice) -> Any:
            down, across = rows[strip], cols[strip][: 1 if len(self.cols) == 1 else None]
            top, left = int(down.min()), int(across.min())
            window = slice(top, int(down.max()) + 2), slice(left, int(across.max()) + 2)
            return work(
                strip, down - top, np.broadcast_to(across - left, (len(down), shape[1])), window
            )

        step = max(1, _STRIP_SITES // shape[1])
        return threads.map(on, [slice(top, top + step) for top in range(0, shape[0], step)])

    def sums(
        self, values: Array, weights: Array | None, threads: ThreadPool, corner: Corner = (0, 0)
    ) -> Sums:
        """Of (rows, columns, m) curves, which must each be whole or absent."""
        (unit, shift), depth = _origin(values), values.shape[2] + 1

        def gather(strip: slice, rows: Array, cols: Array, window: tuple[slice, slice]) -> Sums:
            n_rows, n_cols = (side.stop - side.start for side in window)
            sums = (
                np.zeros((n_rows - 1, n_cols - 1, 4, 4)),
                np.zeros((n_rows, n_cols, depth)),
                np.zeros((depth, depth)),
            )
            shares = np.empty((0, 0)) if weights is None else np.ascontiguousarray(weights[strip])
            if kernels.gather(as_floats(values[strip]), rows, cols, shares, shift, 1 / unit, *sums):
                whole_curves(values, corner)
            return Sums((window[0].start, window[1].start), *sums, unit, shift)

        return added(self.by_strips(values.shape, corner, threads, gather))

    def rebuilt(
        self,
        smooth: Array,
        maps: Array,
        details: Array,
        threads: ThreadPool,
        corner: Corner = (0, 0),
    ) -> Array:
        """The values on the nodes interpolated, plus (rows, columns, p) `maps` times `details`."""
        out, details = np.empty((*maps.shape[:2], smooth.shape[2])), np.ascontiguousarray(details)

        def rebuild(strip: slice, rows: Array, cols: Array, window: tuple[slice, slice]) -> None:
            part, nodes = np.ascontiguousarray(maps[strip], float), smooth[window].copy()
            kernels.rebuild(part, rows, cols, nodes, details, out[strip])

        self.by_strips(maps.shape, corner, threads, rebuild)
        return out


def as_floats(strip: Array) -> Array:
    return strip if strip.dtype in (np.float32, np.float64) else strip.astype(float)


def added(parts: list[Sums]) -> Sums:
    origin, first = common_origin(parts), np.min([part.first for part in parts], axis=0)
    cells = np.max([np.add(part.first, part.mass.shape[:2]) for part in parts], axis=0) - first
    depth = len(parts[0].products)
    arrays = np.zeros((*cells, 4, 4)), np.zeros((*cells + 1, depth)), np.zeros((depth, depth))
    for part in (part.about(*origin) for part in parts if part.products[-1, -1]):
        top, left = part.first - first
        for total, term in zip(arrays[:2], (part.mass, part.moments), strict=True):
            total[top : top + len(term), left : left + term.shape[1]] += term
        arrays[2][:] += part.products
    return Sums(tuple(first.tolist()), *arrays, *origin)


# A cell determines its corners if the least eigenvalue of its mass is this share of its sites. A
# full cell has 1/36.
_DETERMINED = 1e-3


def rounded(values: Array) -> Array:
    """To 2⁻²⁶, for values of about unit size. How sums were shared out then leaves no trace."""
    return np.round(values * 2.0**26) / 2.0**26


def node_weights(shares: Array) -> Array:
    """With a mean of 1. Nodes of open sea differ by next to nothing, and are made equal, since the
    solvers work once for all rows that are alike."""
    usual = np.median(shares)
    shares = np.where(np.abs(shares - usual) < 5e-4 * usual, usual, shares)
    return rounded(shares / shares.mean())


def _ties(
    corners: Array, mass: Array, active: list[int], n_nodes: int
) -> tuple[Array, sparse.csr_array]:
    """The nodes that are kept, and every node's value as a mean of theirs.

    A node that few sites touch would swing widely, so it follows its neighbours, as in the extended
    splines of Höllig, Reif and Wipper (2001). An island that has none shares one node.
    """
    counts, own = np.round(mass.sum(axis=(1, 2))), mass[:, active][:, :, active]
    sound = rounded(np.linalg.eigvalsh(own)[:, 0] / counts) >= _DETERMINED
    leader = np.full(n_nodes, -1)
    leader[corners[sound]] = corners[sound]
    alone = np.flatnonzero((leader[corners] < 0).all(axis=1))
    for cell in alone[np.argsort(-counts[alone], kind="stable")]:
        if (leader[nodes := corners[cell]] < 0).all():
            leader[nodes] = nodes[rounded(mass[cell].sum(axis=1) / counts[cell]).argmax()]
    kept, led = leader == np.arange(n_nodes), np.flatnonzero(leader >= 0)
    followers, guides = (
        np.repeat(corners[~sound], 4, axis=1).ravel(),
        np.tile(corners[~sound], 4).ravel(),
    )
    shares = np.repeat(counts[~sound], 16) * ((leader[followers] < 0) & (leader[guides] >= 0))
    shares /= np.maximum(np.bincount(followers, shares, n_nodes), 1)[followers]
    places = (
        np.append(led, followers),
        (np.cumsum(kept) - 1)[leader[np.append(led, guides)]].clip(0),
    )
    return kept, sparse.csr_array(
        (np.append(np.ones(len(led)), shares), places), (n_nodes, kept.sum())
    )


class Pool:
    """For one field, from the unweighted `sums` of all of it. `kept` is the grid of its nodes."""

    def __init__(self, nodes: Nodes, sums: Sums) -> None:
        (n_rows, n_cols), (down, across) = nodes.cells, nodes.pooled
        self.nodes, self._shape = nodes, (n_rows + 1, n_cols + 1)
        shape = n_rows + down, n_cols + (across and not nodes.periodic)
        rows, cols = np.indices(self._shape)
        numbers = np.minimum(rows, shape[0] - 1) * shape[1] + cols % shape[1]
        self._occupied = np.nonzero(self._whole(sums.mass, sums, 0).any(axis=(2, 3)))
        row, col = (axis[:, None] for axis in self._occupied)
        steps = np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1])
        self._corners = (row + steps[0]) * self._shape[1] + col + steps[1]
        corners = numbers[row + down * steps[0], col + across * steps[1]]
        active = [n for n in range(4) if (down or n < 2) and (across or n % 2 == 0)]
        kept, ties = _ties(corners, self._masses(sums), active, shape[0] * shape[1])
        self.kept, self._ties = kept.reshape(shape), ties[numbers.ravel()]
        self._factor = splu(sparse.csc_array(self.mass(sums)), **SYMMETRIC_LU)

    def _whole(self, part: Array, sums: Sums, more: int) -> Array:
        after = np.add(self.nodes.cells, more) - sums.first - part.shape[:2]
        return np.pad(part, [*zip(sums.first, after, strict=True), *[(0, 0)] * (part.ndim - 2)])

    def _masses(self, sums: Sums) -> Array:
        return self._whole(sums.mass, sums, 0)[self._occupied]

    def mass(self, sums: Sums) -> sparse.csr_array:
        """PᵀWP."""
        places = np.repeat(self._corners, 4, axis=1).ravel(), np.tile(self._corners, 4).ravel()
        whole = sparse.csr_array((self._masses(sums).ravel(), places), (self._ties.shape[0],) * 2)
        return self._ties.T @ whole @ self._ties

    def moments(self, sums: Sums) -> Array:
        """PᵀW(x, 1)."""
        return self._ties.T @ self._whole(sums.moments, sums, 1).reshape(self._ties.shape[0], -1)

    def pooled(self, sums: Sums) -> Array:
        """Rx."""
        return np.ascontiguousarray(self._factor.solve(self.moments(sums)[:, :-1]))

    def pooled_values(self, sums: Sums) -> Array:
        """R of the values themselves."""
        return (self.pooled(sums) + sums.shift) * sums.unit

    def on_nodes(self, values: Array) -> Array:
        """The kept nodes' rows at every corner of a cell, where the kernels interpolate them."""
        return (self._ties @ values).reshape(*self._shape, -1)

    def lattice(self, fine: Lattice) -> Lattice:
        """The coarse grid, without weights."""
        boundary = "clamp" if fine.places else fine.boundary
        return Lattice(self.kept, boundary, self.nodes.periodic)
