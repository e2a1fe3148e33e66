"""Rearrange a chunked grid into blocks of whole subgrids, and back.

A *folded* array has the axes (row within a subgrid, the subgrid's first row, column within a subgrid, its
first column, value), padded with NaN. Dask's rechunking then does all the moving.
"""

import math
from dataclasses import dataclass
from itertools import accumulate, product
from typing import Any

import dask.array as da
import numpy as np

from .._base.types import Array

# A block is a few hundredths of a worker's memory, and even a small field gives several.
_BLOCK_VALUES, _FEWEST_BLOCKS = 1 << 22, 8


def _even_parts(total: int, count: int) -> tuple[int, ...]:
    return tuple(total * (n + 1) // count - total * n // count for n in range(count))


def _runs(total: int, length: int) -> tuple[int, ...]:
    return tuple(min(length, total - start) for start in range(0, total, length))


def _fold(grid: Array, spacing: tuple[int, int]) -> Array:
    n_rows, n_cols = (-(-grid.shape[axis] // spacing[axis]) for axis in (0, 1))
    padded = np.full((n_rows * spacing[0], n_cols * spacing[1], grid.shape[2]), np.nan, grid.dtype)
    padded[: len(grid), : grid.shape[1]] = grid
    return padded.reshape(n_rows, spacing[0], n_cols, spacing[1], -1)


def _unfold(folded: Array) -> Array:
    return folded.reshape(folded.shape[0] * folded.shape[1], folded.shape[2] * folded.shape[3], -1)


@dataclass(frozen=True)
class Share:
    """One block's subgrids, from the label `first` on. Together they are a grid of `shape`, which
    the `spacing` splits into just those subgrids."""

    first: tuple[int, int]
    spacing: tuple[int, int]
    shape: tuple[int, int]
    subgrid_shape: tuple[int, int]

    def grid(self, folded: Array) -> Array:
        return _unfold(folded)[: self.shape[0], : self.shape[1]]

    def folded(self, grid: Array) -> Array:
        folded = _fold(grid, self.spacing)
        missing = np.subtract(self.subgrid_shape, folded.shape[0:3:2])
        widths = (0, missing[0]), (0, 0), (0, missing[1]), (0, 0), (0, 0)
        return np.pad(folded, widths, constant_values=np.nan)


class Folding:
    """How a field of `shape` (n1, n2, m) is shared among blocks."""

    def __init__(self, shape: tuple[int, ...], spacing: tuple[int, int]) -> None:
        self._shape = shape[0], shape[1]
        self._spacing = down, across = min(spacing[0], shape[0]), min(spacing[1], shape[1])
        self._subgrid_shape = -(-shape[0] // down), -(-shape[1] // across)
        wanted = max(_FEWEST_BLOCKS, math.ceil(math.prod(shape) / _BLOCK_VALUES))
        self._firsts = (
            _even_parts(down, min(down, wanted)),
            _even_parts(across, min(across, math.ceil(wanted / down))),
        )
        cells = max(1, _BLOCK_VALUES // (shape[2] * down * across))
        width = min(self._subgrid_shape[1], math.isqrt(cells))
        self._tile = max(1, cells // width), width

    def shares(self) -> list[Share]:
        def along(axis: int) -> list[tuple[int, int, int]]:
            counts, size, step = self._firsts[axis], self._shape[axis], self._spacing[axis]
            return [
                (first, count, sum(len(range(a, size, step)) for a in range(first, first + count)))
                for first, count in zip(accumulate(counts, initial=0), counts, strict=False)
            ]

        pairs = product(along(0), along(1))
        return [
            Share((a[0], b[0]), (a[1], b[1]), (a[2], b[2]), self._subgrid_shape) for a, b in pairs
        ]

    def _tiles(self, depth: int) -> tuple[tuple[int, ...], ...]:
        rows, cols = (_runs(self._subgrid_shape[axis], self._tile[axis]) for axis in (0, 1))
        return rows, (self._spacing[0],), cols, (self._spacing[1],), (depth,)

    def tiled(self, grid: Any) -> Any:
        """`grid` in chunks that begin on a subgrid's first row and column, with whole curves."""
        return grid.rechunk((*np.multiply(self._tile, self._spacing).tolist(), -1), method="tasks")

    def blocks(self, grid: Any) -> list[Any]:
        """A delayed folded block for each share."""
        tiles = self._tiles(grid.shape[2])
        folded = da.blockwise(
            _fold,
            "racbm",
            self.tiled(grid),
            "rcm",
            spacing=self._spacing,
            new_axes={"a": tiles[1], "b": tiles[3]},
            adjust_chunks={"r": tiles[0], "c": tiles[2]},
            meta=np.empty((0,) * 5, grid.dtype),
        )
        shared = folded.rechunk((-1, self._firsts[0], -1, self._firsts[1], -1), method="tasks")
        return list(shared.to_delayed().ravel())

    def grid(self, blocks: list[Any], depth: int) -> Any:
        """The (n1, n2, depth) Dask array of delayed folded blocks."""
        n_rows, n_cols = self._subgrid_shape
        parts = [
            da.from_delayed(
                block, (n_rows, share.spacing[0], n_cols, share.spacing[1], depth), float
            )
            for block, share in zip(blocks, self.shares(), strict=True)
        ]
        step, tiles = len(self._firsts[1]), self._tiles(depth)
        rows = [da.concatenate(parts[n : n + step], axis=3) for n in range(0, len(parts), step)]
        whole = da.blockwise(
            _unfold,
            "rcm",
            da.concatenate(rows, axis=1).rechunk(tiles, method="tasks"),
            "racbm",
            concatenate=True,
            adjust_chunks={
                "r": lambda count: count * self._spacing[0],
                "c": lambda count: count * self._spacing[1],
            },
            meta=np.empty((0, 0, 0)),
        )
        return whole[: self._shape[0], : self._shape[1]]
