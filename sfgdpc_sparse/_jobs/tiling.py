"""Cut a field into tiles that are filled one by one, each with a halo of the cells around it.

Tiles lie on the ascending grid, and hold whole curves in the order of time. The halo is as wide as
any neighbour can be far, so the result does not depend on where the field was cut. Points are one
tile of one column.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from .._base.exceptions import InputError
from .._base.types import Array
from .._data.input.axes import axis_coordinate
from .._data.input.coordinates import is_angle
from .._data.input.globe import require_full_circle
from .._data.input.subset import as_indexer
from .._engine.gaps.neighbours import WIDEST_REACH
from .._engine.sites.points import Points
from .job import Job

# A tile that has to be read holds about this many values, without its halo.
_TILE_VALUES = 1 << 25
# A smaller tile would spend nearly all its time on its halo.
_SHORTEST_SIDE = WIDEST_REACH


class Tile(NamedTuple):
    """Some `rows` and `cols` of the ascending grid."""

    rows: Array
    cols: Array


@dataclass(frozen=True, eq=False)
class Tiling:
    """The tiles of a job's fields.

    Attributes
    ----------
    orders : dict
        For the rows, the columns and the curve, the stored index of each place in ascending order.
    row_bounds, col_bounds : list of int
        Where each row and each column of tiles begins, and where the last ends.
    periodic : bool
        Whether the columns go round the globe.
    points : Points or None
        The sites in the order of the rows, if they are points.
    """

    orders: dict[str, Array]
    row_bounds: list[int]
    col_bounds: list[int]
    periodic: bool
    points: Points | None

    @classmethod
    def of(cls, job: Job, in_one_piece: bool) -> Self:
        """Return the tiling of a job. A grid in Dask chunks gets tiles of about their size."""
        sites = job.description.sites
        stored_orders = sites.orientation.rows, sites.orientation.cols, job.fields[0].samples
        orders = dict(zip(job.description.field_dims, stored_orders, strict=True))
        points = sites.points
        if points is not None:
            order = sites.orientation.rows
            points = Points(points.x[order], points.y[order], points.spherical)

        n_tile_sites = _TILE_VALUES // len(job.fields[0].samples)
        longest = max(math.isqrt(n_tile_sites), n_tile_sites // min(sites.shape))
        periodic = _goes_round_the_globe(job)
        bounds = []
        for dim, size in zip(sites.dims, sites.shape, strict=True):
            halos_meet = periodic and dim == sites.dims[1] and size <= 2 * WIDEST_REACH
            stays_whole = in_one_piece or points is not None or halos_meet
            chunks = job.data.variable.chunksizes.get(dim, [size])
            side = max(_SHORTEST_SIDE, min(longest, max(chunks)))
            count = 1 if stays_whole else math.ceil(size / side)
            bounds.append([size * number // count for number in range(count + 1)])
        return cls(orders, bounds[0], bounds[1], periodic, points)

    @property
    def shape(self) -> tuple[int, int]:
        return self.row_bounds[-1], self.col_bounds[-1]

    @property
    def row_order(self) -> Array:
        return next(iter(self.orders.values()))

    @property
    def n_samples(self) -> int:
        *_, curve_order = self.orders.values()
        return len(curve_order)

    @property
    def tiles(self) -> list[Tile]:
        """All the tiles, row by row."""
        return [
            Tile(np.arange(*rows), np.arange(*cols))
            for rows in pairwise(self.row_bounds)
            for cols in pairwise(self.col_bounds)
        ]

    def as_blocks(self, by_tile: list[Any]) -> list[list[Any]]:
        """Return something for each of the `tiles` as a list for each row of tiles."""
        width = len(self.col_bounds) - 1
        return [by_tile[start : start + width] for start in range(0, len(by_tile), width)]

    def with_halo(self, tile: Tile) -> tuple[Tile, tuple[slice, slice]]:
        """Return a tile with its halo, and the slices of that which are the tile itself."""
        n_rows, n_cols = self.shape
        top = max(0, tile.rows[0] - WIDEST_REACH)
        rows = np.arange(top, min(n_rows, tile.rows[-1] + 1 + WIDEST_REACH))
        cols = np.arange(tile.cols[0] - WIDEST_REACH, tile.cols[-1] + 1 + WIDEST_REACH)
        if not self.periodic or len(tile.cols) == n_cols:
            cols = cols[(cols >= 0) & (cols < n_cols)]
        first_row = tile.rows[0] - rows[0]
        first_col = tile.cols[0] - cols[0]
        core = np.s_[first_row : first_row + len(tile.rows), first_col : first_col + len(tile.cols)]
        return Tile(rows, cols % n_cols), core

    def stored_indices(self, tile: Tile) -> dict[str, Array]:
        """Return where a tile's rows, columns and samples are stored."""
        places: tuple[Any, ...] = (tile.rows, tile.cols, slice(None))
        return {
            dim: order[at] for (dim, order), at in zip(self.orders.items(), places, strict=True)
        }

    def cut(self, variable: xr.Variable, tile: Tile) -> Any:
        """Return a tile of a variable as (rows, columns, samples): in memory, or as one Dask task.

        Along a dimension that the variable lacks, the length is 1.
        """
        to_read = {}
        to_order = {}
        for dim, indices in self.stored_indices(tile).items():
            if dim in variable.dims:
                # Files are slow to read in any order but their own.
                ascending, places = np.unique(indices, return_inverse=True)
                to_read[dim] = as_indexer(ascending)
                to_order[dim] = as_view_if_possible(places)
        part = variable.isel(to_read)
        if part.chunks is None:
            return part.compute().isel(to_order).set_dims(tuple(self.orders)).values
        chunked = part.isel(to_order).set_dims(tuple(self.orders)).data
        return chunked.rechunk(-1).to_delayed(optimize_graph=False).item()

    def in_stored_order(self, tile: Tile, values: Any) -> tuple[dict[str, Any], xr.Variable]:
        """Return the indexers at which a tile is stored, and its `values` in that order."""
        indexers = {}
        variable = xr.Variable(tuple(self.orders), values)
        for dim, indices in self.stored_indices(tile).items():
            indexers[dim] = as_indexer(np.sort(indices))
            variable = variable.isel({dim: as_view_if_possible(np.argsort(indices))})
        return indexers, variable


def as_view_if_possible(order: Array) -> slice | Array:
    """Return a reordering as a slice, if it changes nothing or reverses."""
    if len(order) > 1 and (np.diff(order) == -1).all():
        return slice(None, None, -1)
    return as_indexer(order)


def _goes_round_the_globe(job: Job) -> bool:
    col_dim = job.description.sites.dims[1]
    longitude = axis_coordinate(job.data, col_dim)
    if longitude is None or not is_angle(longitude) or longitude.size < 3:
        return False
    try:
        require_full_circle(job.data, col_dim)
    except InputError:
        return False
    return True
