"""Rearrange a chunked grid into blocks of whole subgrids, and back.

With a spacing of (d1, d2), the subgrid labelled (a, b) is ``grid[a::d1, b::d2]``. Every chunk of
the grid thus holds a little of every subgrid, while a worker needs all of a few subgrids.

A *folded* array gives the labels axes of their own. It is padded with NaN, and

    folded[r, a, c, b, :] = grid[r·d1 + a, c·d2 + b, :].

A *tile* is a chunk that is cut along r and c. It is folded or unfolded by a mere reshape. A *block*
is a chunk that is cut along a and b, and so holds whole subgrids. Dask's rechunking from the one to
the other does all the moving.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from .._base.types import Array

# A block or a tile of so many values is a few hundredths of a worker's memory.
_BLOCK_VALUES = 1 << 22
# Even a small field is cut into this many blocks, if it has the subgrids for them.
_FEWEST_BLOCKS = 8


@dataclass(frozen=True)
class BlockLayout:
    """The subgrids that one block holds: a rectangle of labels.

    Unfolded, they interleave into a smaller grid, of which they are again the subgrids.

    Attributes
    ----------
    first : (int, int)
        The first of the labels (a, b).
    spacing : (int, int)
        How many labels there are each way, which is the spacing of the smaller grid.
    shape : (int, int)
        The shape of the smaller grid.
    subgrid_shape : (int, int)
        The shape of the field's largest subgrid, to which every folded block is padded.
    """

    first: tuple[int, int]
    spacing: tuple[int, int]
    shape: tuple[int, int]
    subgrid_shape: tuple[int, int]

    def grid(self, folded: Array) -> Array:
        """Return the smaller grid that a folded block holds, without its padding."""
        return _unfold(folded)[: self.shape[0], : self.shape[1]]

    def folded(self, grid: Array) -> Array:
        """Return the folded block of values on the smaller grid. It is the inverse of `grid`."""
        folded = _fold(grid, self.spacing)
        missing_rows = self.subgrid_shape[0] - folded.shape[0]
        missing_cols = self.subgrid_shape[1] - folded.shape[2]
        padding = ((0, missing_rows), (0, 0), (0, missing_cols), (0, 0), (0, 0))
        return np.pad(folded, padding, constant_values=np.nan)


class Folding:
    """How a field of `shape` (n1, n2, m) is cut into tiles, and shared among blocks."""

    def __init__(self, shape: tuple[int, ...], spacing: tuple[int, int]) -> None:
        n_rows, n_cols, m = shape
        down = min(spacing[0], n_rows)
        across = min(spacing[1], n_cols)
        self._shape = (n_rows, n_cols)
        self._spacing = (down, across)
        self._subgrid_shape = (math.ceil(n_rows / down), math.ceil(n_cols / across))

        # The blocks' chunks along a and b. They cut b only if a has too few labels.
        n_blocks = max(_FEWEST_BLOCKS, math.ceil(math.prod(shape) / _BLOCK_VALUES))
        self._row_label_chunks = _even_parts(down, min(down, n_blocks))
        self._col_label_chunks = _even_parts(across, min(across, math.ceil(n_blocks / down)))

        # The tiles' sides along r and c: square, unless the subgrids are too narrow for that.
        tile_area = max(1, _BLOCK_VALUES // (m * down * across))
        self._tile_width = min(self._subgrid_shape[1], math.isqrt(tile_area))
        self._tile_height = max(1, tile_area // self._tile_width)

    def layouts(self) -> list[BlockLayout]:
        """Return each block's share of the subgrids, in row-major order."""
        row_runs = _label_runs(self._row_label_chunks, self._shape[0], self._spacing[0])
        col_runs = _label_runs(self._col_label_chunks, self._shape[1], self._spacing[1])
        return [
            BlockLayout(
                first=(rows.first, cols.first),
                spacing=(rows.n_labels, cols.n_labels),
                shape=(rows.n_cells, cols.n_cells),
                subgrid_shape=self._subgrid_shape,
            )
            for rows in row_runs
            for cols in col_runs
        ]

    def blocks(self, grid: Any) -> list[Any]:
        """Return a delayed folded block for each share, from an (n1, n2, depth) Dask array."""
        down, across = self._spacing
        tile_sides = (self._tile_height * down, self._tile_width * across, -1)
        tiles = grid.rechunk(tile_sides, method="tasks")
        r_chunks, a_chunks, c_chunks, b_chunks, _ = self._folded_tile_chunks(grid.shape[2])
        folded_tiles = da.blockwise(
            _fold,
            "racbm",
            tiles,
            "rcm",
            spacing=self._spacing,
            new_axes={"a": a_chunks, "b": b_chunks},
            adjust_chunks={"r": r_chunks, "c": c_chunks},
            meta=np.empty((0, 0, 0, 0, 0), grid.dtype),
        )
        block_chunks = (-1, self._row_label_chunks, -1, self._col_label_chunks, -1)
        blocks = folded_tiles.rechunk(block_chunks, method="tasks")
        return list(blocks.to_delayed().ravel())

    def grid(self, blocks: list[Any], depth: int) -> Any:
        """Return the (n1, n2, depth) Dask array made of a delayed folded block for each share."""
        down, across = self._spacing
        folded_tiles = self._joined(blocks, depth).rechunk(
            self._folded_tile_chunks(depth), method="tasks"
        )
        padded = da.blockwise(
            _unfold,
            "rcm",
            folded_tiles,
            "racbm",
            concatenate=True,
            adjust_chunks={"r": lambda height: height * down, "c": lambda width: width * across},
            meta=np.empty((0, 0, 0)),
        )
        return padded[: self._shape[0], : self._shape[1]]

    def _joined(self, blocks: list[Any], depth: int) -> Any:
        """Return the folded Dask array whose chunks are the delayed `blocks`."""
        height, width = self._subgrid_shape
        arrays = []
        for block, layout in zip(blocks, self.layouts(), strict=True):
            shape = (height, layout.spacing[0], width, layout.spacing[1], depth)
            arrays.append(da.from_delayed(block, shape, float))
        blocks_per_row = len(self._col_label_chunks)
        rows = [
            da.concatenate(arrays[start : start + blocks_per_row], axis=3)
            for start in range(0, len(arrays), blocks_per_row)
        ]
        return da.concatenate(rows, axis=1)

    def _folded_tile_chunks(self, depth: int) -> tuple[tuple[int, ...], ...]:
        """Return the Dask chunks of a folded array that is cut into tiles."""
        down, across = self._spacing
        r_chunks = _parts_of_length(self._subgrid_shape[0], self._tile_height)
        c_chunks = _parts_of_length(self._subgrid_shape[1], self._tile_width)
        return r_chunks, (down,), c_chunks, (across,), (depth,)


class _LabelRun(NamedTuple):
    """Consecutive labels along one axis, and how many rows or columns of the grid have them."""

    first: int
    n_labels: int
    n_cells: int


def _label_runs(label_chunks: tuple[int, ...], length: int, spacing: int) -> list[_LabelRun]:
    """Return the run of labels in each of the `label_chunks`, on an axis of that `length`."""
    runs = []
    first = 0
    for n_labels in label_chunks:
        labels = range(first, first + n_labels)
        n_cells = sum(len(range(label, length, spacing)) for label in labels)
        runs.append(_LabelRun(first, n_labels, n_cells))
        first += n_labels
    return runs


def _even_parts(total: int, count: int) -> tuple[int, ...]:
    """Return `count` whole numbers that add up to `total`, and differ by at most 1."""
    return tuple(total * (n + 1) // count - total * n // count for n in range(count))


def _parts_of_length(total: int, length: int) -> tuple[int, ...]:
    """Return numbers that add up to `total`. All but the last are `length`."""
    return tuple(min(length, total - start) for start in range(0, total, length))


def _fold(grid: Array, spacing: tuple[int, int]) -> Array:
    """Return the folded array of a grid, or of a tile, padded with NaN."""
    n_rows, n_cols, depth = grid.shape
    down, across = spacing
    height = math.ceil(n_rows / down)
    width = math.ceil(n_cols / across)
    padded = np.full((height * down, width * across, depth), np.nan, grid.dtype)
    padded[:n_rows, :n_cols] = grid
    return padded.reshape(height, down, width, across, -1)


def _unfold(folded: Array) -> Array:
    """Return the grid of a folded array, with its padding."""
    height, down, width, across, _ = folded.shape
    return folded.reshape(height * down, width * across, -1)
