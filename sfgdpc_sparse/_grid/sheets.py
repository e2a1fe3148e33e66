"""Sheets: grids of sites whose windows reach no other sheet.

With a spacing of d, they are ``grid[a::d, b::d]`` of each field. The paper's model has one.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np

from .._conventions.types import Array
from .._runtime.derived import Deriving
from .._runtime.team import Team
from .lattice import Lattice
from .neighbourhood import Neighbourhood, recent_neighbourhoods

_Result = TypeVar("_Result")
Label = tuple[int, ...]
# A grid without a mask or weights has at most this many kinds of sheet.
_FEW_GROUPS = 4


class Sheet(NamedTuple):
    """`label` is (field, a, b). `sites` are its numbers in the lattice, or None if it is that."""

    label: Label
    lattice: Lattice
    sites: Array | None


def split(lattice: Lattice, first: Label = (0, 0, 0)) -> Iterator[Sheet]:
    """The sheets that have sites. Labels count from `first`."""
    if lattice.spacing == (1, 1) and lattice.kept.ndim == 2:
        if lattice.n_sites:
            yield Sheet(first, lattice, None)
        return
    numbers = lattice.to_grid(np.arange(lattice.n_sites, dtype=np.int32), -1)
    numbers, (down, across) = numbers.reshape(-1, *lattice.shape), lattice.spacing
    counts = len(numbers), *np.minimum(lattice.spacing, lattice.shape)
    for field, row, col in product(*map(range, counts)):
        own = numbers[field, row::down, col::across]
        if len(sites := own[kept := own >= 0]):
            weights = lattice.weights[sites] if len(lattice.weights) else lattice.weights
            sheet = Lattice(np.ascontiguousarray(kept), lattice.boundary, lattice.periodic, weights)
            yield Sheet((first[0] + field, first[1] + row, first[2] + col), sheet, sites)


class SheetGroup(Deriving):
    """`count` sheets with the same lattice, and so the same score matrix.

    Their sites follow one another, sheet by sheet, in `rows` of the data.
    """

    def __init__(
        self,
        lattice: Lattice,
        count: int = 1,
        start: int = 0,
        windows: Callable[["SheetGroup", int], Neighbourhood] | None = None,
    ) -> None:
        super().__init__()
        self.lattice, self.count, self._windows = lattice, count, windows or _shared
        self.rows = slice(start, start + count * lattice.n_sites)

    def neighbourhood(self, radius: int) -> Neighbourhood:
        return self._windows(self, radius)


def _recent(group: SheetGroup, radius: int) -> Neighbourhood:
    return recent_neighbourhoods.get(group.lattice, radius)


def _new(group: SheetGroup, radius: int) -> Neighbourhood:
    return Neighbourhood(group.lattice, radius)


def _shared(group: SheetGroup, radius: int) -> Neighbourhood:
    return group.derived(_recent, radius)


def _own(group: SheetGroup, radius: int) -> Neighbourhood:
    return group.derived(_new, radius)


class Sheets:
    """Sheets in groups. Arrays over their sites are *packed*: in the order of `members`.

    `frugal` makes the windows of `varied` sheets anew at each use: they can outweigh the data.
    """

    def __init__(self, source: Lattice | Sequence[Sheet], frugal: bool = False) -> None:
        alike: dict[tuple[object, ...], list[Sheet]] = {}
        for sheet in split(source) if isinstance(source, Lattice) else source:
            own = sheet.lattice
            alike.setdefault((own.shape, own.kept.tobytes(), own.weights.tobytes()), []).append(
                sheet
            )
        self.members = [sheet for group in alike.values() for sheet in group]
        self.varied = len(alike) > _FEW_GROUPS
        windows = _shared if not self.varied else _new if frugal else _own
        self.groups, self.n_sites = list[SheetGroup](), 0
        for group in alike.values():
            self.groups.append(SheetGroup(group[0].lattice, len(group), self.n_sites, windows))
            self.n_sites = self.groups[-1].rows.stop
        self.weights = _joined([sheet.lattice.weights for sheet in self.members])
        orders = [sheet.sites for sheet in self.members if sheet.sites is not None]
        self._order = _joined(orders) if orders else None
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

    def with_rows(self) -> Iterator[tuple[Sheet, slice]]:
        start = 0
        for sheet in self.members:
            yield sheet, slice(start, start := start + sheet.lattice.n_sites)

    def weighted_sum(self, values: Array) -> Array:
        return self.weights @ values if len(self.weights) else values.sum(axis=0)

    def spread(self, team: Team, work: Callable[[SheetGroup, Team], _Result]) -> list[_Result]:
        """Work on every group, with the threads that it may use."""
        if self.side_by_side:
            alone = Team()
            return team.map(lambda group: work(group, alone), self.groups)
        return [work(group, team) for group in self.groups]


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts or [np.empty(0)])
