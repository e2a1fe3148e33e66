"""Choose a solver by modelled cost, within the memory available."""

from dataclasses import dataclass
from typing import Any, Protocol

from .._conventions.types import Array
from .._grid.neighbourhood import Neighbourhood
from .._runtime.memory import describe_bytes
from .._runtime.team import Team
from .direct.banded import BandedFactor
from .direct.cholmod import CholmodFactor, cholmod_installed, require_cholmod
from .direct.solver import DirectSolver
from .iterative.solver import IterativeSolver
from .matrix.stencils import StencilLayout
from .record import SolveRecord

SOLVERS = ("auto", "iterative", "cholmod", "banded", "dense")
_FACTORS: dict[str, type[BandedFactor] | type[CholmodFactor]] = {
    "banded": BandedFactor,
    "cholmod": CholmodFactor,
}


class Solver(Protocol):
    def solve(self, matrix: Any, rhs: Array, follows: bool, record: SolveRecord) -> Array:
        """A⁺b for each row b of `rhs`. `follows` vouches that A is one update on from the last."""


@dataclass(frozen=True)
class Choice:
    """A solver for some right-hand sides: the bytes that it needs, and those that it may take."""

    name: str
    memory: float
    budget: float

    def blas_threads(self, cores: int) -> int:
        """Threaded BLAS pays only in large factorisations; the rest share out their own work."""
        large = self.name == "dense" or (self.name == "cholmod" and self.memory > 1e9)
        return cores if large else 1

    def build(self, neighbourhood: Neighbourhood, count: int, team: Team) -> Solver:
        """Any but "dense", which belongs to the reference model."""
        if self.name != "iterative":
            return DirectSolver(_FACTORS[self.name](neighbourhood), team)
        spare = self.budget - self.memory + IterativeSolver.least_memory(neighbourhood, count)[1]
        return IterativeSolver(neighbourhood, count, team, spare)


def _memory(name: str, neighbourhood: Neighbourhood, count: int, budget: float) -> float:
    n_sites = neighbourhood.n_sites
    if name == "dense":
        return 8 * n_sites * (n_sites + 6 * count * neighbourhood.n_slots)
    shared = (60 + 40 * count) * n_sites + StencilLayout.memory(neighbourhood)
    if name != "iterative":
        return shared + _FACTORS[name].cost(neighbourhood).memory
    if shared > budget:  # a closer estimate would itself build the stencils
        return shared
    return shared + sum(IterativeSolver.least_memory(neighbourhood, count))


def direct_solvers(neighbourhood: Neighbourhood, count: int = 1) -> dict[str, float]:
    """The installed direct solvers and their modelled seconds for an update, cheapest first."""
    names = ["banded", "cholmod"] if cholmod_installed() else ["banded"]
    costs = {name: _FACTORS[name].cost(neighbourhood) for name in names}
    seconds = {name: cost.factor + (1 + count) * cost.solve for name, cost in costs.items()}
    return dict(sorted(seconds.items(), key=lambda entry: entry[1]))


def _by_cost(neighbourhood: Neighbourhood, count: int, long_steps: bool = False) -> list[str]:
    if neighbourhood.radius == 0:  # the matrix is diagonal
        return ["banded"]
    seconds = direct_solvers(neighbourhood, count)
    seconds["iterative"] = IterativeSolver.least_seconds(neighbourhood, count, long_steps)
    return sorted(seconds, key=seconds.__getitem__)


def choose_solver(
    solver: str, neighbourhood: Neighbourhood, count: int, budget: float, long_steps: bool = False
) -> Choice:
    """Resolve `solver`, or raise MemoryError before anything large is allocated.

    `long_steps` says that the matrix will move too far for a factor to last.
    """

    def needs(name: str) -> float:
        return _memory(name, neighbourhood, count, budget)

    if solver == "cholmod":
        require_cholmod()
    names = _by_cost(neighbourhood, count, long_steps) if solver == "auto" else [solver]
    for name in names:
        if (memory := needs(name)) <= budget:
            return Choice(name, memory, budget)
    fitting = (name for name in _by_cost(neighbourhood, count) if needs(name) <= budget)
    advice = next((f"solver='{name}', " for name in fitting), "")
    n_rows, n_cols = neighbourhood.lattice.shape
    raise MemoryError(
        f"solver '{solver}' needs about {describe_bytes(min(map(needs, names)))} for a "
        f"{n_rows}×{n_cols} grid at radius {neighbourhood.radius}, and "
        f"{describe_bytes(max(budget, 0))} of memory is available. "
        f"Use {advice}a smaller radius, a coarser grid or a smaller region."
    )
