"""Divide a lattice into subgrids, whose windows reach no other subgrid.

With a spacing of d, the subgrids are ``grid[a::d, b::d]`` of each field. The paper's model has one.
Each has its own system for the scores, and all share the loadings.

`split` finds each `Subgrid`. Those with the same shape, mask and weights have the same matrix, and
form a `SubgridGroup`. `Subgrids` holds all groups, and orders the sites so that each group's data
is one range of rows.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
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
    given_windows,
    joint_windows,
    point_windows,
    shared_neighbourhood,
    slot_offsets,
)

_Result = TypeVar("_Result")
# (field, a, b) names the subgrid ``grid[a::d, b::d]`` of that field.
Label = tuple[int, ...]

# A grid without a mask or weights has at most this many groups, which differ only in shape.
_FEW_GROUPS = 4
# Varied groups keep the windows of several components only within this many first sites.
_MOST_SITES_WITH_JOINT_WINDOWS = 100_000


class Subgrid(NamedTuple):
    """One subgrid of a lattice.

    Attributes
    ----------
    label : (field, a, b)
        Its field, and the row and column at which it begins.
    lattice : Lattice
        Its own lattice, whose spacing is 1.
    sites : array or None
        The numbers of its sites in the whole lattice; None if it is the whole lattice.
    """

    label: Label
    lattice: Lattice
    sites: Array | None


def split(lattice: Lattice, first: Label = (0, 0, 0)) -> Iterator[Subgrid]:
    """Yield the lattice's subgrids that have sites. Their labels count from `first`."""
    if lattice.spacing == (1, 1) and lattice.kept.ndim == 2:
        if lattice.n_sites:
            yield Subgrid(first, lattice, sites=None)
        return
    numbers = lattice.to_grid(np.arange(lattice.n_sites, dtype=np.int32), fill=-1)
    numbers = numbers.reshape(-1, *lattice.shape)
    row_spacing, col_spacing = lattice.spacing
    first_rows = range(min(row_spacing, lattice.shape[0]))
    first_cols = range(min(col_spacing, lattice.shape[1]))
    for field, row, col in product(range(len(numbers)), first_rows, first_cols):
        cells = numbers[field, row::row_spacing, col::col_spacing]
        kept = cells >= 0
        sites = cells[kept]
        if not len(sites):
            continue
        weights = lattice.weights[sites] if len(lattice.weights) else lattice.weights
        subgrid = replace(lattice, kept=np.ascontiguousarray(kept), weights=weights, spacing=(1, 1))
        label = first[0] + field, first[1] + row, first[2] + col
        yield Subgrid(label, subgrid, sites)


class SubgridGroup(Deriving):
    """Subgrids with the same lattice, and so with the same windows and score matrix.

    Attributes
    ----------
    lattice : Lattice
        The lattice of each one.
    count : int
        How many subgrids there are.
    rows : slice
        The rows of the packed data that hold their sites, subgrid by subgrid, from `start` on.
    varied : bool
        Whether this is one of many groups. Such a group shares no windows with other fits, and if
        it is also `frugal`, it keeps none for itself.
    cores : int
        How many threads may look for the windows of points.
    """

    def __init__(
        self,
        lattice: Lattice,
        count: int = 1,
        start: int = 0,
        varied: bool = False,
        frugal: bool = False,
        cores: int = 1,
    ) -> None:
        super().__init__()
        self.lattice = lattice
        self.count = count
        self.rows = slice(start, start + count * lattice.n_sites)
        self.varied = varied
        self.cores = cores
        self._frugal = frugal

    def keeps(self, radii: tuple[int, ...]) -> bool:
        """Return whether the windows for these radii are kept, rather than built for each use.

        The windows of varied groups can outweigh the data, above all for several components.
        """
        if not self.varied:
            return True
        if self._frugal:
            return False
        return len(radii) <= 1 or self.rows.stop <= _MOST_SITES_WITH_JOINT_WINDOWS

    def windows(self, radii: tuple[int, ...]) -> Windows:
        """Return one subgrid's windows, for components of these radii that are fitted together."""
        if self.keeps(radii):
            return self.derived(_build_windows, radii)
        return _build_windows(self, radii)


def _build_windows(group: SubgridGroup, radii: tuple[int, ...]) -> Windows:
    if len(radii) > 1:
        return joint_windows([group.windows((radius,)) for radius in radii])
    lattice = group.lattice
    radius = radii[0]
    if radius and lattice.places is not None:
        return point_windows(lattice, slot_offsets(radius), group.cores)
    if radius and lattice.table is not None:
        return given_windows(lattice)
    # At radius 0 a window is the site itself, so listed sites can pass for a grid.
    if group.varied or lattice.listed:
        return Neighbourhood(lattice, radius)
    return shared_neighbourhood(lattice, radius)


class Subgrids:
    """The subgrids of a lattice, or some given ones, sorted into groups.

    Arrays over their sites are *packed*: they run subgrid by subgrid, in the order of `members`.
    `frugal` saves memory by letting varied groups keep no windows. The windows of points are found
    on up to `cores` threads.

    Attributes
    ----------
    members : list of Subgrid
        All subgrids, group by group.
    groups : list of SubgridGroup
    n_sites : int
        The number of sites in all of them.
    weights : (n_sites,) array
        The packed weights. It is empty if all are 1.
    varied : bool
        Whether there are more groups than a grid without a mask or weights can have.
    side_by_side : bool
        Whether threads take whole groups. They do if no group has more than half of the sites.
    """

    def __init__(
        self, source: Lattice | Sequence[Subgrid], frugal: bool = False, cores: int = 1
    ) -> None:
        grouped = _group_alike(split(source) if isinstance(source, Lattice) else source)
        self.varied = len(grouped) > _FEW_GROUPS
        self.members: list[Subgrid] = []
        self.groups: list[SubgridGroup] = []
        self.n_sites = 0
        for alike in grouped:
            group = SubgridGroup(
                alike[0].lattice,
                count=len(alike),
                start=self.n_sites,
                varied=self.varied,
                frugal=frugal,
                cores=cores if len(grouped) == 1 else 1,  # several groups may run side by side
            )
            self.members += alike
            self.groups.append(group)
            self.n_sites = group.rows.stop
        self.weights = concatenated([subgrid.lattice.weights for subgrid in self.members])

        # The lattice's number for each packed site; None if the two orders are the same.
        self._order: Array | None = None
        site_numbers = [subgrid.sites for subgrid in self.members if subgrid.sites is not None]
        if site_numbers:
            self._order = concatenated(site_numbers)
            # The members get views of it, so that the numbers are held once.
            self.members = [
                subgrid._replace(sites=self._order[rows]) for subgrid, rows in self.with_rows()
            ]

        largest = max((group.rows.stop - group.rows.start for group in self.groups), default=0)
        self.side_by_side = 2 * largest <= self.n_sites

    def pack(self, values: Array) -> Array:
        """Reorder the first axis of `values` from the lattice's order of sites to the packed."""
        return values if self._order is None else values.take(self._order, axis=0)

    def unpack(self, values: Array) -> Array:
        """Undo `pack`."""
        if self._order is None:
            return values
        unpacked = np.empty_like(values)
        unpacked[self._order] = values
        return unpacked

    def with_rows(self) -> Iterator[tuple[Subgrid, slice]]:
        """Yield each subgrid, and the rows of a packed array that hold its sites."""
        start = 0
        for subgrid in self.members:
            stop = start + subgrid.lattice.n_sites
            yield subgrid, slice(start, stop)
            start = stop

    def weighted_sum(self, values: Array) -> Array:
        """Return the weighted sum of packed `values` over the sites."""
        return self.weights @ values if len(self.weights) else values.sum(axis=0)

    def map_groups(
        self, threads: ThreadPool, work: Callable[[SubgridGroup, ThreadPool], _Result]
    ) -> list[_Result]:
        """Return ``work(group, pool)`` for each group, where `pool` has the threads it may use.

        Either the groups run side by side on one thread each, or one at a time on all `threads`.
        """
        if self.side_by_side:
            single_thread = ThreadPool()
            return threads.map(lambda group: work(group, single_thread), self.groups)
        return [work(group, threads) for group in self.groups]


def _group_alike(subgrids: Iterable[Subgrid]) -> list[list[Subgrid]]:
    """Group the subgrids that have the same shape, mask and weights, in order of appearance."""
    groups: dict[tuple[object, ...], list[Subgrid]] = {}
    for subgrid in subgrids:
        lattice = subgrid.lattice
        key = lattice.shape, lattice.kept.tobytes(), lattice.weights.tobytes()
        groups.setdefault(key, []).append(subgrid)
    return list(groups.values())


def concatenated(parts: list[Array]) -> Array:
    """Join the rows of several subgrids or fields. A single part is not copied."""
    if not parts:
        return np.empty(0)
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
