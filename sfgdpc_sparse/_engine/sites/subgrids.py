"""Subgrids: grids of sites whose windows reach no other subgrid.

With a spacing of d, they are ``grid[a::d, b::d]`` of each field. The paper's model has one.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np

from ..._base.derived import Deriving
from ..._base.threads import ThreadPool
from ..._base.types import Array
from .lattice import Lattice
from .windows import (
    Neighbourhood,
    Windows,
    design_offsets,
    given_windows,
    joint_windows,
    point_windows,
    shared_neighbourhood,
)

_Result = TypeVar("_Result")
Label = tuple[int, ...]
# A grid without a mask or weights has at most this many kinds of subgrid.
_FEW_GROUPS = 4


class Subgrid(NamedTuple):
    """`label` is (field, a, b). `sites` are its numbers in the lattice, or None if it is that."""

    label: Label
    lattice: Lattice
    sites: Array | None


def split(lattice: Lattice, first: Label = (0, 0, 0)) -> Iterator[Subgrid]:
    """The subgrids that have sites. Labels count from `first`."""
    if lattice.spacing == (1, 1) and lattice.kept.ndim == 2:
        if lattice.n_sites:
            yield Subgrid(first, lattice, None)
        return
    numbers = lattice.to_grid(np.arange(lattice.n_sites, dtype=np.int32), -1)
    numbers, (down, across) = numbers.reshape(-1, *lattice.shape), lattice.spacing
    counts = len(numbers), *np.minimum(lattice.spacing, lattice.shape)
    for field, row, col in product(*map(range, counts)):
        cells = numbers[field, row::down, col::across]
        if len(sites := cells[kept := cells >= 0]):
            weights = lattice.weights[sites] if len(lattice.weights) else lattice.weights
            subgrid = replace(
                lattice, kept=np.ascontiguousarray(kept), weights=weights, spacing=(1, 1)
            )
            yield Subgrid((first[0] + field, first[1] + row, first[2] + col), subgrid, sites)


class SubgridGroup(Deriving):
    """`count` subgrids with the same lattice, and so the same score matrix.

    Their sites follow one another, subgrid by subgrid, in `rows` of the data. A group that is one of
    many `varied` ones shares no windows with other fits, and keeps none if it is `frugal`.
    """

    def __init__(
        self,
        lattice: Lattice,
        count: int = 1,
        start: int = 0,
        varied: bool = False,
        frugal: bool = False,
    ) -> None:
        super().__init__()
        self.lattice, self.count, self.varied, self._frugal = lattice, count, varied, frugal
        self.rows = slice(start, start + count * lattice.n_sites)

    def keeps(self, radii: tuple[int, ...]) -> bool:
        """The windows of varied subgrids can outweigh the data, above all for several components."""
        return not self.varied or not (self._frugal or (len(radii) > 1 and self.rows.stop > 1e5))

    def windows(self, radii: tuple[int, ...]) -> Windows:
        """For components of these radii together."""
        return self.derived(_windows, radii) if self.keeps(radii) else _windows(self, radii)


def _windows(group: SubgridGroup, radii: tuple[int, ...]) -> Windows:
    lattice, radius = group.lattice, radii[0]
    if len(radii) > 1:
        return joint_windows([group.windows((radius,)) for radius in radii])
    if radius and lattice.places is not None:
        return point_windows(lattice, design_offsets(radius))
    if radius and lattice.table is not None:
        return given_windows(lattice)
    return (Neighbourhood if group.varied or lattice.listed else shared_neighbourhood)(
        lattice, radius
    )


class Subgrids:
    """Subgrids in groups. Arrays over their sites are *packed*: in the order of `members`."""

    def __init__(self, source: Lattice | Sequence[Subgrid], frugal: bool = False) -> None:
        alike: dict[tuple[object, ...], list[Subgrid]] = {}
        for subgrid in split(source) if isinstance(source, Lattice) else source:
            grid = subgrid.lattice
            alike.setdefault((grid.shape, grid.kept.tobytes(), grid.weights.tobytes()), []).append(
                subgrid
            )
        self.members = [subgrid for group in alike.values() for subgrid in group]
        self.varied = len(alike) > _FEW_GROUPS
        self.groups, self.n_sites = list[SubgridGroup](), 0
        for group in alike.values():
            self.groups.append(
                SubgridGroup(group[0].lattice, len(group), self.n_sites, self.varied, frugal)
            )
            self.n_sites = self.groups[-1].rows.stop
        self.weights = concatenated([subgrid.lattice.weights for subgrid in self.members])
        orders = [subgrid.sites for subgrid in self.members if subgrid.sites is not None]
        self._order = concatenated(orders) if orders else None
        if self._order is not None:  # views, so that the numbers are held once
            self.members = [one._replace(sites=self._order[rows]) for one, rows in self.with_rows()]
        largest = max((group.rows.stop - group.rows.start for group in self.groups), default=0)
        self.side_by_side = 2 * largest <= self.n_sites

    def pack(self, values: Array) -> Array:
        """Reorder the lattice's sites, which run along the first axis."""
        return values if self._order is None else values.take(self._order, axis=0)

    def unpack(self, values: Array) -> Array:
        if self._order is None:
            return values
        unpacked = np.empty_like(values)
        unpacked[self._order] = values
        return unpacked

    def with_rows(self) -> Iterator[tuple[Subgrid, slice]]:
        start = 0
        for subgrid in self.members:
            yield subgrid, slice(start, start := start + subgrid.lattice.n_sites)

    def weighted_sum(self, values: Array) -> Array:
        return self.weights @ values if len(self.weights) else values.sum(axis=0)

    def spread(
        self, threads: ThreadPool, work: Callable[[SubgridGroup, ThreadPool], _Result]
    ) -> list[_Result]:
        """Work on every group, with the threads that it may use."""
        if self.side_by_side:
            alone = ThreadPool()
            return threads.map(lambda group: work(group, alone), self.groups)
        return [work(group, threads) for group in self.groups]


def concatenated(parts: list[Array]) -> Array:
    """Join the rows of several subgrids or fields. A single part is not copied."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts or [np.empty(0)])
