"""A lazy array whose maps lie one by one in files, as GRIB messages and TIFF bands do."""

from collections.abc import Hashable
from typing import Any, Protocol

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from ..._base.types import Array

_BATCH_VALUES = 1 << 24


class MapSource(Hashable, Protocol):
    def read(self, keys: list[Any], window: tuple[slice, ...]) -> Array:
        """That part of each of those maps. It opens its file, and closes it again."""


class _MapStack(BackendArray):
    def __init__(
        self, maps: list[tuple[MapSource, Any]], table: Array, shape: tuple[int, ...], dtype: Any
    ) -> None:
        self._maps, self._table = maps, table
        self.shape, self.dtype = table.shape + shape, np.dtype(dtype)

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        picks = [np.arange(size)[entry] for size, entry in zip(self.shape, key, strict=True)]
        lines, depth = list(map(np.atleast_1d, picks)), self._table.ndim
        values = np.full([len(line) for line in lines], np.nan, self.dtype)
        wanted: dict[MapSource, list[tuple[Any, Any]]] = {}
        for place, number in np.ndenumerate(self._table[np.ix_(*lines[:depth])]):
            if number >= 0 and values.size:
                wanted.setdefault(self._maps[number][0], []).append((place, self._maps[number][1]))
        for source, entries in wanted.items():
            window = tuple(slice(int(line.min()), int(line.max()) + 1) for line in lines[depth:])
            inner = np.ix_(*(line - line.min() for line in lines[depth:]))
            whole = all((np.diff(line) == 1).all() for line in lines[depth:])
            step = max(
                1, _BATCH_VALUES // int(np.prod([side.stop - side.start for side in window]))
            )
            for start in range(0, len(entries), step):
                places, keys = zip(*entries[start : start + step], strict=True)
                for place, page in zip(places, source.read(list(keys), window), strict=True):
                    values[place] = page if whole else page[inner]
        return values.reshape([pick.size for pick in picks if pick.ndim])


def map_stack(
    maps: list[tuple[MapSource, Any]], table: Array, shape: tuple[int, ...], dtype: Any
) -> Any:
    """`table` has the number among `maps` of each map of that `shape`, or −1 for none."""
    return indexing.LazilyIndexedArray(_MapStack(maps, table, shape, dtype))


def tabled(
    columns: dict[str, Any], count: int, sort: bool = True
) -> tuple[dict[str, Array], Array]:
    """For `count` maps with a value in each column: the values, and the table of maps."""
    found = {name: np.unique(values, return_inverse=True) for name, values in columns.items()}
    for name, (values, places) in () if sort else found.items():
        order = np.argsort(np.unique(places, return_index=True)[1])
        found[name] = values[order], np.argsort(order)[places]
    table = np.full([len(values) for values, _ in found.values()], -1)
    table[tuple(places for _, places in found.values())] = np.arange(count) if found else 0
    return {name: values for name, (values, _) in found.items()}, table
