"""Sheets: grids of sites whose windows reach no other sheet. The paper's model has one."""

from collections.abc import Callable
from typing import TypeVar

from .._conventions.types import Array
from .._runtime.derived import Deriving
from .._runtime.team import Team
from .lattice import Lattice
from .neighbourhood import Neighbourhood, recent_neighbourhoods

_Result = TypeVar("_Result")


class SheetGroup(Deriving):
    """`count` sheets with the same lattice, and so the same score matrix.

    Their sites follow one another, sheet by sheet, in `rows` of the data.
    """

    def __init__(self, lattice: Lattice, count: int = 1, start: int = 0) -> None:
        super().__init__()
        self.lattice, self.count = lattice, count
        self.rows = slice(start, start + count * lattice.n_sites)

    def neighbourhood(self, radius: int) -> Neighbourhood:
        return self.derived(_neighbourhood, radius)


def _neighbourhood(group: SheetGroup, radius: int) -> Neighbourhood:
    return recent_neighbourhoods.get(group.lattice, radius)


class Sheets:
    """The sheets of a lattice. Arrays over their sites are *packed*: group by group."""

    def __init__(self, lattice: Lattice) -> None:
        self.groups = [SheetGroup(lattice)]
        self.n_sites, self.weights = lattice.n_sites, lattice.weights

    def pack(self, values: Array) -> Array:
        """Reorder the lattice's sites, which run along the first axis."""
        return values

    def unpack(self, values: Array) -> Array:
        return values

    def weighted_sum(self, values: Array) -> Array:
        return self.weights @ values if len(self.weights) else values.sum(axis=0)

    def spread(self, team: Team, work: Callable[[SheetGroup, Team], _Result]) -> list[_Result]:
        """Work on every group, with the threads that it may use."""
        return [work(group, team) for group in self.groups]
