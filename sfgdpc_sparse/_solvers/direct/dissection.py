"""Geometric nested dissection: cut a box of the grid by a separator 2k wide, and recurse."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..._conventions.types import Array
from ..._grid.lattice import Lattice
from ..._grid.neighbourhood import Neighbourhood

_LEAF_SITES = 32


class Box(NamedTuple):
    top: int
    left: int
    height: int
    width: int

    @property
    def window(self) -> tuple[slice, slice]:
        return slice(self.top, self.top + self.height), slice(self.left, self.left + self.width)


def cut(height: int, width: int, radius: int, ring: bool, n_sites: int) -> tuple[Box, list[Box]]:
    """A box's separator and its parts, relative to its corner. A leaf is all separator.

    A `ring` is a box whose columns wrap: one cut down its seam opens it, unless it is so tall
    that a cut around it is cheaper.
    """
    gap, whole = 2 * radius, Box(0, 0, height, width)
    if n_sites <= _LEAF_SITES or max(height, width) < gap + 3:
        return whole, []
    if ring and width > gap and height < 2 * width:
        return Box(0, 0, height, gap), [Box(0, gap, height, width - gap)]
    if width >= height and not ring:
        first = (width - gap) // 2
        rest = Box(0, first + gap, height, width - first - gap)
        return Box(0, first, height, gap), [Box(0, 0, height, first), rest]
    first = (height - gap) // 2
    rest = Box(first + gap, 0, height - first - gap, width)
    return Box(first, 0, gap, width), [Box(0, 0, first, width), rest]


def cut_through_land(present: Array, radius: int) -> tuple[Box, list[Box]]:
    """The cut of a masked box, along either axis, with the fewest sites for the sites it parts."""
    gap, options = 2 * radius, []
    for axis in (0, 1):
        before = np.concatenate([[0], np.cumsum(present.sum(axis=1 - axis))])
        firsts = np.arange(1, len(before) - 1 - gap)
        if len(firsts):
            one, other = before[firsts], before[-1] - before[firsts + gap]
            ratios = (before[-1] - one - other + 1) / (one * other.astype(float) + 1)
            options.append((ratios.min(), axis, int(firsts[ratios.argmin()])))
    (_, axis, first), (height, width) = min(options), present.shape
    if axis == 1:
        rest = Box(0, first + gap, height, width - first - gap)
        return Box(0, first, height, gap), [Box(0, 0, height, first), rest]
    rest = Box(first + gap, 0, height - first - gap, width)
    return Box(first, 0, gap, width), [Box(0, 0, first, width), rest]


def is_ring(lattice: Lattice, radius: int, width: int) -> bool:
    return lattice.periodic and radius > 0 and width == lattice.shape[1]


def dissection_order(neighbourhood: Neighbourhood) -> Array:
    """The kept sites, with every separator after the parts that it separates."""
    lattice, radius = neighbourhood.lattice, neighbourhood.radius
    n_cols = lattice.shape[1]

    @cache
    def order(height: int, width: int) -> Array:
        separator, parts = cut(
            height, width, radius, is_ring(lattice, radius, width), height * width
        )
        rows, cols = np.mgrid[separator.window]
        inner = [order(part.height, part.width) + part.top * n_cols + part.left for part in parts]
        return np.concatenate([*inner, (rows * n_cols + cols).ravel()])

    sites = lattice.to_grid(np.arange(lattice.n_sites), -1).ravel()[order(*lattice.shape)]
    order.cache_clear()
    return sites[sites >= 0]


def dissection_size(neighbourhood: Neighbourhood) -> tuple[float, float]:
    """The entries of the Cholesky factor and the flops to compute it, from the geometry alone."""
    lattice, gap = neighbourhood.lattice, 2 * neighbourhood.radius

    @cache
    def size(height: int, width: int, up: int, down: int, left: int, right: int) -> Array:
        ring = is_ring(lattice, neighbourhood.radius, width)
        separator, parts = cut(height, width, neighbourhood.radius, ring, height * width)
        pivots = separator.height * separator.width if gap else 1
        border = (height + up + down) * (width + left + right) - height * width
        total = np.array(
            [
                pivots * (pivots / 2 + border),
                pivots * (pivots**2 / 3 + pivots * border + border**2),
            ]
        )
        for part in parts:
            total += size(
                part.height,
                part.width,
                gap if part.top else up,
                gap if part.top + part.height < height else down,
                gap if part.left else left,
                gap if part.left + part.width < width or (ring and part.left) else right,
            )
        return total

    entries, flops = size(*lattice.shape, 0, 0, 0, 0)
    share = lattice.n_sites / lattice.kept.size
    return entries * share + lattice.n_sites, flops * share**1.5
