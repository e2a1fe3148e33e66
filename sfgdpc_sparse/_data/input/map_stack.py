"""A lazy array whose maps lie one by one in files, as GRIB messages and TIFF bands do.

The array's leading dimensions (time, level, band …) are those of a *table*, which holds the number
of the map at each place. Its other dimensions are those of a map. `tabulate_maps` makes the table,
and `map_stack` the array.
"""

import math
from collections.abc import Hashable
from typing import Any, Protocol

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from ..._base.types import Array

# In a table, a place that no map fills. It reads as NaN.
NO_MAP = -1
# A source is asked for about so many values at once, which bounds the temporary memory.
_BATCH_VALUES = 1 << 24


class MapSource(Hashable, Protocol):
    """A file, or a part of one, that holds maps under keys of its own."""

    def read(self, keys: list[Any], window: tuple[slice, ...]) -> Array:
        """Return the `window` of each of these maps, stacked. No file is left open."""


def tabulate_maps(
    columns: dict[str, Any], n_maps: int, *, sort: bool = True
) -> tuple[dict[str, Array], Array]:
    """Return the labels along each dimension, and the table of the maps' numbers.

    `columns` gives, for each dimension, the label of every map. The distinct labels are sorted,
    or else stand in the order of their first appearance. Of two maps for one place, the table
    holds only one.
    """
    labels = {}
    indices = []
    for dim, column in columns.items():
        distinct, first_seen, index = np.unique(column, return_index=True, return_inverse=True)
        if not sort:
            order = np.argsort(first_seen)
            distinct = distinct[order]
            index = np.argsort(order)[index]
        labels[dim] = distinct
        indices.append(index)
    table = np.full([len(distinct) for distinct in labels.values()], NO_MAP)
    table[tuple(indices)] = np.arange(n_maps) if columns else 0
    return labels, table


def map_stack(
    maps: list[tuple[MapSource, Any]], table: Array, map_shape: tuple[int, ...], dtype: Any
) -> Any:
    """Return lazy data for an xarray Variable, of the shape ``table.shape + map_shape``.

    Each of `maps` is a source and a key in it. `table` holds indices into `maps`, or `NO_MAP`.
    """
    return indexing.LazilyIndexedArray(_MapStack(maps, table, map_shape, dtype))


class _MapStack(BackendArray):
    """The array behind `map_stack`. It reads only the maps, and the box, that are asked for."""

    def __init__(
        self,
        maps: list[tuple[MapSource, Any]],
        table: Array,
        map_shape: tuple[int, ...],
        dtype: Any,
    ) -> None:
        self._maps = maps
        self._table = table
        self.shape = table.shape + map_shape
        self.dtype = np.dtype(dtype)

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        """Return the values for an integer, a slice or an array of indices along each axis."""
        picks = [np.arange(size)[entry] for size, entry in zip(self.shape, key, strict=True)]
        indices = [np.atleast_1d(pick) for pick in picks]
        values = np.full([len(index) for index in indices], np.nan, self.dtype)
        if values.size:
            depth = self._table.ndim
            self._fill(values, self._table[np.ix_(*indices[:depth])], indices[depth:])
        # An integer drops its axis.
        return values.reshape([pick.size for pick in picks if pick.ndim])

    def _fill(self, values: Array, table: Array, map_indices: list[Array]) -> None:
        """Read into `values` the maps of this part of the table, at these rows and columns."""
        # A source reads a box, from which the rows and columns are then picked.
        window = tuple(slice(int(index.min()), int(index.max()) + 1) for index in map_indices)
        within_window = np.ix_(*(index - index.min() for index in map_indices))
        fills_window = all((np.diff(index) == 1).all() for index in map_indices)
        window_size = math.prod(side.stop - side.start for side in window)
        batch_size = max(1, _BATCH_VALUES // window_size)
        for source, entries in self._by_source(table).items():
            for start in range(0, len(entries), batch_size):
                batch = entries[start : start + batch_size]
                keys = [key for _, key in batch]
                for (place, _), box in zip(batch, source.read(keys, window), strict=True):
                    values[place] = box if fills_window else box[within_window]

    def _by_source(self, table: Array) -> dict[MapSource, list[tuple[Any, Any]]]:
        """Return, for each source, the place in `table` and the key of each map that it holds."""
        entries: dict[MapSource, list[tuple[Any, Any]]] = {}
        for place, number in np.ndenumerate(table):
            if number != NO_MAP:
                source, key = self._maps[number]
                entries.setdefault(source, []).append((place, key))
        return entries
