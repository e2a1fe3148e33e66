"""The coarse grid of a pooled fit, the pooling R to its nodes, and the interpolation P back.

A coarse grid of cells is laid over a field of N sites. The corners of the cells are its K nodes.

- P, of shape (N, K), interpolates bilinearly from the nodes to the sites.
- R = (PᵀP)⁻¹Pᵀ, of shape (K, N), finds the nodes' values by least squares.

So RP = I, and the *detail* X − PRX of the (N, m) curves X is orthogonal to all that P can make.
P and R depend on the mask alone. See "Pooling" in docs/method.md.

Neither matrix is ever formed. `Nodes` says where each site stands on the coarse grid, and makes one
pass over the curves to add up their `Sums`, such as PᵀP and PᵀX. The sums of strips or chunks of a
field can be `added`. From those of a whole field, `Pooling` chooses the nodes that the sites
determine, and solves for RX.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sfgdpc_kernels import pooling as kernels

from ..._base.exceptions import InputError
from ..._base.floats import power_of_two
from ..._base.superlu import SYMMETRIC_LU
from ..._base.threads import ThreadPool
from ..._base.types import Array
from .arrays import as_floats, complete_curve_mask
from .curve_products import (
    CurveProducts,
    StoredProducts,
    StreamedProducts,
    added_products,
    is_streamed,
)
from .lattice import Lattice
from .points import ListedCells, PlacedSites

# The (row, column) at which a part of a grid begins in the whole.
Corner = tuple[int, ...]

# A thread takes about this many sites at a time.
_STRIP_SITES = 1 << 16
# About this many sites, but no more values than this, are looked at to find the size of the curves.
_PROBED_SITES = 1 << 12
_PROBED_VALUES = 1 << 20
# If a coarse grid has this many times the nodes that its points touch, those are listed instead.
_SPARSE_GRID = 16
# Its nodes are numbered by 64-bit integers.
_MOST_CELLS = 2**61
# The largest position along an axis, as a share of its length. It lies within the last cell.
_JUST_BELOW_ONE = 1 - 1e-15
# A cell determines its corners if the least eigenvalue of its mass matrix, over its number of
# sites, is at least this. A full cell has 1/36.
_LEAST_EIGENVALUE = 1e-3
# Weights of nodes that differ from the median by less than this share of it are made equal.
_EQUAL_WEIGHT_TOLERANCE = 5e-4
# The steps from a cell's top left corner to each of its four, in the order of the kernels.
_CORNER_ROWS = np.array([0, 0, 1, 1])
_CORNER_COLS = np.array([0, 1, 0, 1])


# Sums over the sites


class Sums(NamedTuple):
    """All that a pooled fit needs to know of the curves in a rectangle of cells.

    The curves enter as x = curve / unit − shift, so that their squares neither overflow nor cancel.
    Below, X has the rows x, W holds the sites' weights, and [X 1] is X with a column of ones.

    Attributes
    ----------
    first : (row, column)
        The rectangle's first cell in the coarse grid.
    mass : (rows, columns, 4, 4) array
        Each cell's mass matrix: its term of PᵀWP, between its four corners.
    moments : (rows + 1, columns + 1, m + 1) array
        PᵀW[X 1], at the corners of the cells.
    totals : (m + 1,) array
        1ᵀW[X 1]: the sum of the curves, and then that of the weights.
    products : CurveProducts
        XᵀWX.
    unit, shift : (m,) array
        The scale and the origin of x.
    """

    first: Corner
    mass: Array
    moments: Array
    totals: Array
    products: CurveProducts
    unit: Array
    shift: Array

    @property
    def total_weight(self) -> float:
        """The sum of the weights of the sites with data; without weights, their number."""
        return self.totals[-1]

    def rescaled(self, unit: Array, shift: Array) -> "Sums":
        """Return the same sums for x = curve / `unit` − `shift`."""
        ratio = self.unit / unit
        offset = self.shift * ratio - shift
        if (ratio == 1).all() and not offset.any():
            return self

        def changed(sums: Array) -> Array:
            new = sums * np.append(ratio, 1)
            # Row by row, since for long curves a second temporary would be large.
            for row in np.atleast_2d(new):
                row[..., :-1] += row[..., -1:] * offset
            return new

        return self._replace(
            moments=changed(self.moments),
            totals=changed(self.totals),
            products=self.products.changed(ratio, offset, self.totals),
            unit=unit,
            shift=shift,
        )


def common_origin(parts: Iterable[Sums]) -> tuple[Array, Array]:
    """Return a unit and a shift that suit all the sums: the largest unit, and the first's origin.

    Sums over no data have no say, unless there are no others.
    """
    parts = list(parts)
    with_data = [part for part in parts if part.total_weight] or parts
    unit = np.max([part.unit for part in with_data], axis=0)
    shift = with_data[0].shift * (with_data[0].unit / unit)
    return unit, shift


def added(parts: list[Sums]) -> Sums:
    """Add up the sums of parts of a field, on the smallest rectangle of cells that holds all."""
    if len(parts) == 1:
        return parts[0]
    unit, shift = common_origin(parts)
    first = np.min([part.first for part in parts], axis=0)
    end = np.max([np.add(part.first, part.mass.shape[:2]) for part in parts], axis=0)
    mass, moments = _zeros_on_cells(end - first, m=len(unit))
    totals = np.zeros(len(unit) + 1)
    products = None
    # The origin of sums over no data may be too far away to be rescaled.
    for part in [part for part in parts if part.total_weight] or parts[:1]:
        term = part.rescaled(unit, shift)
        top, left = term.first - first
        _add_at(mass, term.mass, top, left)
        _add_at(moments, term.moments, top, left)
        totals += term.totals
        products = term.products if products is None else added_products([products, term.products])
    assert products is not None
    return Sums(tuple(first.tolist()), mass, moments, totals, products, unit, shift)


def _zeros_on_cells(shape: Any, m: int) -> tuple[Array, Array]:
    """Return the mass and the moments of no sites, for a rectangle of cells of this `shape`."""
    n_rows, n_cols = shape
    return np.zeros((n_rows, n_cols, 4, 4)), np.zeros((n_rows + 1, n_cols + 1, m + 1))


def _add_at(total: Array, term: Array, top: int, left: int) -> None:
    total[top : top + term.shape[0], left : left + term.shape[1]] += term


def _unit_and_shift(values: Array) -> tuple[Array, Array]:
    """Choose the unit and shift for the `Sums` of (rows, columns, m) curves.

    The units are powers of two near the size of each column, and the origin is one of the curves.
    Both come from a sample of the sites, unless that holds nothing but zeros and missing curves.
    """
    n_probed = min(_PROBED_SITES, max(1, _PROBED_VALUES // values.shape[2]))
    stride = max(1, math.isqrt(values[..., 0].size // n_probed))
    for sample in (values[::stride, ::stride], values):
        curves = sample[np.isfinite(sample[..., 0])].astype(float, copy=False)
        if curves.any():
            curves = np.nan_to_num(curves, copy=False, posinf=0, neginf=0)
            sizes = np.maximum(curves.max(axis=0), -curves.min(axis=0))
            unit = np.array([power_of_two(size or sizes.max()) for size in sizes])
            return unit, curves[0] / unit
    m = values.shape[2]
    return np.ones(m), np.zeros(m)


# Where the sites stand on the coarse grid


def _divide_axis(positions: Array, length: float, width: float) -> tuple[Array, int]:
    """Divide an axis into cells of about `width`. Return the positions in cells, and their number.

    The cells share the `length` evenly, so that none is a sliver. Missing positions become 0.
    """
    n_cells = max(1, round(length / width))
    in_cells = np.nan_to_num(positions) * (n_cells / (length or 1))
    return np.clip(in_cells, 0, n_cells * _JUST_BELOW_ONE), n_cells


def _divide_grid_axis(n_sites: int, width: int) -> tuple[Array, int, bool]:
    """Divide an axis of a grid as `_divide_axis` does, and also say whether that pools it.

    Site i stands at i + ½ on a pooled axis. On any other, it stands on node i.
    """
    if min(width, n_sites) <= 1:
        return np.arange(float(n_sites)), n_sites, False
    positions, n_cells = _divide_axis(np.arange(n_sites) + 0.5, n_sites, width)
    return positions, n_cells, True


@dataclass(frozen=True, eq=False)
class Nodes:
    """A coarse grid, and where the sites of an (n1, n2) grid stand among its nodes.

    Positions are counted in cells: a site at 2.25 is a quarter of the way from node 2 to node 3.
    Points count as a grid of one column.

    Points on a track or a coast leave most cells empty. So for points, only the cells that hold
    any are kept, and these are laid side by side in one row. `rows`, `cols` and `cells` describe
    that row, in which a node can appear more than once.

    Attributes
    ----------
    rows : (n1,) array
        The position of each row of sites, down the coarse grid.
    cols : (1, n2) array for a grid, or (n1, 1) array for points
        The position of each site across the coarse grid.
    cells : (int, int)
        The number of rows and columns of cells.
    pooled : (bool, bool)
        Whether the rows and the columns are pooled. If not, each site is on a node of that axis.
    periodic : bool
        Whether the columns wrap, so that the last node of a row is its first again.
    origins : (2, 2, cells + 1) array or None
        For points, the row and the column in the coarse grid of each corner in that row.
    all_cells : (int, int) or None
        For points, the number of rows and columns of cells in the coarse grid.
    """

    rows: Array
    cols: Array
    cells: tuple[int, int]
    pooled: tuple[bool, bool]
    periodic: bool
    origins: Array | None = None
    all_cells: tuple[int, int] | None = None

    @classmethod
    def over(
        cls,
        shape: tuple[int, ...],
        pooling: tuple[int, int],
        periodic: bool,
        places: PlacedSites | None = None,
    ) -> Self:
        """Lay cells of about `pooling` rows and columns over a grid, or over `places` if given.

        On points, `pooling` counts a window's steps, and the positions decide whether it wraps.
        """
        if places is not None:
            return cls._over_points(places, pooling)
        rows, n_rows, rows_pooled = _divide_grid_axis(shape[0], pooling[0])
        cols, n_cols, cols_pooled = _divide_grid_axis(shape[1], pooling[1])
        return cls(
            rows=rows,
            cols=cols[None],
            cells=(n_rows, n_cols),
            pooled=(rows_pooled, cols_pooled),
            periodic=periodic,
        )

    @classmethod
    def _over_points(cls, places: PlacedSites, pooling: tuple[int, int]) -> Self:
        north, east = places.on_map()
        rows, n_rows = _divide_axis(north, places.box.height, pooling[0])
        cols, n_cols = _divide_axis(east, places.box.width, pooling[1])
        if (n_rows + 1) * (n_cols + 1) > _MOST_CELLS:
            raise InputError(
                f"a grid of {n_rows} x {n_cols} blocks over the points is too large; use a larger "
                "pooling, or look for a site whose position is wrong"
            )
        down, top = np.modf(rows)
        across, left = np.modf(cols)
        # With a spare column, the last cell of one row is not followed by the first of the next.
        numbers = top.astype(np.int64) * (n_cols + 1) + left.astype(np.int64)
        cells, cell_of_site = np.unique(numbers, return_inverse=True)
        # Cells that follow one another share two corners. After any other, a place stays empty.
        upper_corners = np.union1d(cells, cells + 1)
        place = np.searchsorted(upper_corners, cells)[cell_of_site]
        corner_rows, corner_cols = np.divmod(upper_corners, n_cols + 1)
        return cls(
            rows=down,
            cols=np.minimum(place + across, np.nextafter(place + 1.0, 0))[:, None],
            cells=(1, len(upper_corners) - 1),
            pooled=(True, True),
            periodic=bool(places.box.wraps),
            origins=np.array([[corner_rows, corner_rows + 1], [corner_cols, corner_cols]]),
            all_cells=(n_rows, n_cols),
        )

    def corners(self) -> Array:
        """Return the row and the column in the coarse grid of every corner of the `cells`."""
        if self.origins is None:
            return np.indices((self.cells[0] + 1, self.cells[1] + 1))
        return self.origins

    def whole_moments(self, sums: Sums) -> Array:
        """Return the moments at every corner of the `cells`, added over a corner's copies."""
        rows, cols = self.corners()
        moments = _padded(sums.moments, sums.first, rows.shape)
        if self.origins is None:
            return moments
        _, copy_of = np.unique((rows * (cols.max() + 1) + cols).ravel(), return_inverse=True)
        totals = np.zeros((copy_of.max() + 1, moments.shape[2]))
        np.add.at(totals, copy_of, moments.reshape(len(copy_of), -1))
        return totals[copy_of].reshape(moments.shape)

    def by_strips(
        self, shape: tuple[int, ...], corner: Corner, threads: ThreadPool, work: Callable[..., Any]
    ) -> list[Any]:
        """Call ``work(strip, rows, cols, touched)`` for each strip of rows, and return the results.

        The strips cover the part of the grid that has this `shape` and begins at `corner`.

        - `strip` is a slice of the part's rows.
        - `touched` is a pair of slices: the rectangle of nodes around the strip's sites.
        - `rows` and `cols` are the sites' positions, counted from the first of those nodes. There
          is one in `rows` for each row, and one in `cols` for each site.
        """
        n_rows, n_cols = shape[:2]
        part_rows = slice(corner[0], corner[0] + n_rows)
        part_cols = slice(corner[1], corner[1] + n_cols)
        rows_share_cols = len(self.cols) == 1

        def work_on(strip: slice) -> Any:
            rows = self.rows[part_rows][strip]
            if rows_share_cols:
                cols = self.cols[:, part_cols]
            else:
                cols = self.cols[part_rows, part_cols][strip]
            top = int(rows.min())
            left = int(cols.min())
            # A site in cell i touches the nodes i and i + 1.
            touched = slice(top, int(rows.max()) + 2), slice(left, int(cols.max()) + 2)
            site_cols = np.broadcast_to(cols - left, (len(rows), n_cols)).copy()
            return work(strip, rows - top, site_cols, touched)

        height = max(1, _STRIP_SITES // n_cols)
        strips = [slice(top, top + height) for top in range(0, n_rows, height)]
        return threads.map(work_on, strips)

    def sums(
        self, values: Array, weights: Array | None, threads: ThreadPool, corner: Corner = (0, 0)
    ) -> Sums:
        """Return the `Sums` of (rows, columns, m) curves that begin at `corner` of the grid.

        `weights` is a (rows, columns) grid. Raises unless each curve is complete or absent.
        """
        unit, shift = _unit_and_shift(values)

        m = values.shape[2]
        streamed = is_streamed(m, n_sites=len(self.rows) * self.cols.shape[1])

        def gather(strip: slice, rows: Array, cols: Array, touched: tuple[slice, slice]) -> Sums:
            mass, moments = _zeros_on_cells([nodes.stop - nodes.start - 1 for nodes in touched], m)
            with_ones = np.zeros((1 if streamed else m + 1, m + 1))
            curves = as_floats(values[strip])
            strip_weights = (
                np.empty((0, 0)) if weights is None else np.array(weights[strip], order="C")
            )
            n_flawed = kernels.gather(
                curves, rows, cols, strip_weights, shift, 1 / unit, mass, moments, with_ones
            )
            if n_flawed:
                complete_curve_mask(values, corner)  # raises, and names the first such site

            products: CurveProducts
            if streamed:
                # A site's shares in its four corners add up to 1.
                totals = np.append(moments[..., :-1].sum(axis=(0, 1)), with_ones[0, -1])
                products = StreamedProducts(with_ones[0, :-1], [(curves, strip_weights)])
            else:
                totals = with_ones[-1]
                products = StoredProducts(with_ones[:-1, :-1])
            first = touched[0].start, touched[1].start
            return Sums(first, mass, moments, totals, products, unit, shift)

        return added(self.by_strips(values.shape, corner, threads, gather))

    def interpolate(
        self,
        smooth: Array,
        maps: Array,
        details: Array,
        threads: ThreadPool,
        corner: Corner = (0, 0),
    ) -> Array:
        """Return the (rows, columns, m) curves P·smooth + maps·details of a part of the grid.

        `smooth` has m values at every corner of a cell, as `Pooling.on_nodes` gives them. `maps` is
        (rows, columns, p) and begins at `corner`, and `details` is (p, m).
        """
        curves = np.empty((*maps.shape[:2], smooth.shape[2]))
        details = np.ascontiguousarray(details)

        def rebuild(strip: slice, rows: Array, cols: Array, touched: tuple[slice, slice]) -> None:
            strip_maps = np.ascontiguousarray(maps[strip], float)
            node_values = smooth[touched].copy()
            kernels.rebuild(strip_maps, rows, cols, node_values, details, curves[strip])

        self.by_strips(maps.shape, corner, threads, rebuild)
        return curves


# The least-squares problem for the nodes' values


class Pooling:
    """The pooling R of one field, made from the unweighted `sums` of all of it.

    Only the nodes that the sites determine are *kept*, and the others are tied to those. So
    P = P₀T, where P₀ interpolates from all corners of the cells, and the sparse matrix T gives each
    corner's value as a mean of the K kept nodes' values.

    The methods take any `Sums` over the same sites, with or without weights.

    Attributes
    ----------
    nodes : Nodes
        The coarse grid.
    kept : 2-D array of bool
        Which nodes are kept, as one column if they are listed. Arrays over them are in row-major
        order.
    """

    def __init__(self, nodes: Nodes, sums: Sums) -> None:
        self.nodes = nodes
        self._corner_shape = nodes.cells[0] + 1, nodes.cells[1] + 1
        # The rows and columns of the cells that hold sites, and the numbers of their corners.
        self._occupied = np.nonzero(_padded(sums.mass, sums.first, nodes.cells).any(axis=(2, 3)))
        cell_rows = self._occupied[0][:, None]
        cell_cols = self._occupied[1][:, None]
        self._corners = (
            (cell_rows + _CORNER_ROWS) * self._corner_shape[1] + cell_cols + _CORNER_COLS
        )

        # Along an axis that is not pooled, a cell has only the nodes on its near side.
        row_steps = _CORNER_ROWS if nodes.pooled[0] else np.zeros(4, int)
        col_steps = _CORNER_COLS if nodes.pooled[1] else np.zeros(4, int)
        used_corners = np.flatnonzero((row_steps == _CORNER_ROWS) & (col_steps == _CORNER_COLS))
        node_shape, node_at_corner, self._listed = _number_nodes(nodes)
        kept, ties = _ties(
            cell_nodes=node_at_corner[cell_rows + row_steps, cell_cols + col_steps],
            masses=self._cell_masses(sums),
            used_corners=used_corners,
            n_nodes=math.prod(node_shape),
        )
        self.kept = kept.reshape(node_shape)
        self._ties = ties[node_at_corner.ravel()]
        self._factor = splu(sparse.csc_array(self.mass(sums)), **SYMMETRIC_LU)

    def _cell_masses(self, sums: Sums) -> Array:
        """Return the (cells, 4, 4) mass matrices of the cells that hold sites."""
        return _padded(sums.mass, sums.first, self.nodes.cells)[self._occupied]

    def mass(self, sums: Sums) -> sparse.csr_array:
        """Assemble the (K, K) mass matrix PᵀWP."""
        n_corners = self._ties.shape[0]
        entries = self._cell_masses(sums).ravel()
        on_corners = sparse.csr_array((entries, _pairs(self._corners)), (n_corners, n_corners))
        return self._ties.T @ on_corners @ self._ties

    def moments(self, sums: Sums) -> Array:
        """Return PᵀW[X 1], of shape (K, m + 1). Its last column holds the nodes' weights."""
        on_corners = _padded(sums.moments, sums.first, self._corner_shape)
        return self._ties.T @ on_corners.reshape(self._ties.shape[0], -1)

    def pooled(self, sums: Sums) -> Array:
        """Return the (K, m) pooled curves RX, in the unit and shift of the unweighted `sums`."""
        return np.ascontiguousarray(self._factor.solve(self.moments(sums)[:, :-1]))

    def pooled_values(self, sums: Sums) -> Array:
        """Return the (K, m) pooled curves RX, in the curves' own units."""
        return (self.pooled(sums) + sums.shift) * sums.unit

    def on_nodes(self, values: Array) -> Array:
        """Extend the kept nodes' `values` to every corner of a cell, for the kernels to read."""
        return (self._ties @ values).reshape(*self._corner_shape, -1)

    def lattice(self, fine: Lattice) -> Lattice:
        """Return the lattice of the kept nodes, without weights. `fine` gives the boundary rule."""
        if self._listed is not None:
            return Lattice(self.kept, places=self._listed)
        boundary = fine.boundary if fine.places is None else "clamp"
        return Lattice(self.kept, boundary, periodic=self.nodes.periodic)


def _padded(rectangle: Array, first: Corner, shape: tuple[int, ...]) -> Array:
    """Extend the first two axes with zeros to `shape`, so that the `rectangle` is at `first`."""
    if rectangle.shape[:2] == shape:
        return rectangle
    widths = [(0, 0)] * rectangle.ndim
    for axis in (0, 1):
        widths[axis] = first[axis], shape[axis] - first[axis] - rectangle.shape[axis]
    return np.pad(rectangle, widths)


def _pairs(corners: Array) -> tuple[Array, Array]:
    """Return the row and column of each entry of the 4×4 matrices on the (cells, 4) `corners`."""
    return np.repeat(corners, 4, axis=1).ravel(), np.tile(corners, 4).ravel()


def _number_nodes(nodes: Nodes) -> tuple[tuple[int, int], Array, ListedCells | None]:
    """Return the shape of the grid of distinct nodes, and the node at each corner of a cell.

    If points touch few of the nodes, those form one column, and their places are returned too.

    The last column of corners is the first again if the columns wrap. Along an axis that is not
    pooled, no site has a share in the last corners, so they too repeat other nodes.
    """
    n_rows, n_cols = nodes.all_cells or nodes.cells
    rows, cols = nodes.corners()
    if nodes.pooled[0]:
        n_rows += 1
    if nodes.pooled[1] and not nodes.periodic:
        n_cols += 1
    numbers = np.minimum(rows, n_rows - 1) * n_cols + cols % n_cols
    if n_rows * n_cols <= _SPARSE_GRID * numbers.size:
        return (n_rows, n_cols), numbers, None
    touched, place = np.unique(numbers.ravel(), return_inverse=True)
    listed = ListedCells(touched, (n_rows, n_cols), nodes.periodic)
    return (len(touched), 1), place.reshape(numbers.shape), listed


def _ties(
    cell_nodes: Array, masses: Array, used_corners: Array, n_nodes: int
) -> tuple[Array, sparse.csr_array]:
    """Choose the K nodes to keep, and express every node's value as a mean of theirs.

    A node that few sites touch would swing widely, so it follows its neighbours, as in the extended
    splines of Höllig, Reif and Wipper (2001).

    Parameters
    ----------
    cell_nodes : (cells, 4) array
        The nodes at the corners of each cell that holds sites.
    masses : (cells, 4, 4) array
        Those cells' unweighted mass matrices.
    used_corners : array
        Which of the four corners the sites have shares in.

    Returns
    -------
    kept : (n_nodes,) array of bool
    ties : (n_nodes, K) sparse array
        Each row adds up to 1, or to 0 for a node that no site touches.
    """
    # A site's four shares add up to 1, and so do their products.
    site_counts = np.round(masses.sum(axis=(1, 2)))
    used_masses = masses[:, used_corners][:, :, used_corners]
    least_eigenvalues = np.linalg.eigvalsh(used_masses)[:, 0]
    determined = rounded(least_eigenvalues / site_counts) >= _LEAST_EIGENVALUE

    leader = _leaders(cell_nodes, masses, site_counts, determined, n_nodes)
    kept = leader == np.arange(n_nodes)
    with_leader = np.flatnonzero(leader >= 0)
    followers, guides, shares = _neighbour_shares(
        cell_nodes[~determined], site_counts[~determined], leader
    )

    column_of_node = np.cumsum(kept) - 1
    rows = np.append(with_leader, followers)
    cols = column_of_node[leader[np.append(with_leader, guides)]].clip(0)
    entries = np.append(np.ones(len(with_leader)), shares)
    return kept, sparse.csr_array((entries, (rows, cols)), (n_nodes, kept.sum()))


def _leaders(
    cell_nodes: Array, masses: Array, site_counts: Array, determined: Array, n_nodes: int
) -> Array:
    """Return for each node the kept node whose value it takes, or −1 if there is no single one.

    The corners of a `determined` cell are kept, and so lead themselves. A cell with no such corner
    lies on an island. Its corners all take the value of the one in which its sites have the largest
    share. The fullest of these cells go first, and a cell that touches an earlier one is skipped.
    """
    leader = np.full(n_nodes, -1)
    leader[cell_nodes[determined]] = cell_nodes[determined]
    islands = np.flatnonzero((leader[cell_nodes] < 0).all(axis=1))
    for cell in islands[np.argsort(-site_counts[islands], kind="stable")]:
        corners = cell_nodes[cell]
        if (leader[corners] < 0).all():
            mean_shares = rounded(masses[cell].sum(axis=1) / site_counts[cell])
            leader[corners] = corners[mean_shares.argmax()]
    return leader


def _neighbour_shares(
    cell_nodes: Array, site_counts: Array, leader: Array
) -> tuple[Array, Array, Array]:
    """Make each node without a leader a weighted mean of the nodes in its cells that have one.

    Each cell counts by its number of sites. Returns (follower, guide, share) for all 16 pairs of
    corners of each cell. The share is 0 unless the follower lacks a leader and the guide has one.
    """
    followers, guides = _pairs(cell_nodes)
    follows = (leader[followers] < 0) & (leader[guides] >= 0)
    shares = np.where(follows, np.repeat(site_counts, 16), 0.0)
    totals = np.bincount(followers, shares, minlength=len(leader))
    shares /= np.maximum(totals, 1)[followers]
    return followers, guides, shares


def node_weights(shares: Array) -> Array:
    """Return the weights of the coarse fit: the nodes' `shares` PᵀW1, scaled to a mean of 1.

    Nodes far from any mask or edge differ by next to nothing. They are made equal, since the
    solvers work once for all rows that are alike.
    """
    median = np.median(shares)
    shares = np.where(np.abs(shares - median) < _EQUAL_WEIGHT_TOLERANCE * median, median, shares)
    return rounded(shares / shares.mean())


def rounded(values: Array) -> Array:
    """Round values of about unit size to multiples of 2⁻²⁶, which is half of their digits.

    How their sums were shared out among chunks then leaves no trace.
    """
    return np.round(values * 2.0**26) / 2.0**26
