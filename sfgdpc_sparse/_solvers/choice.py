"""Choose a solver by modelled cost, within the memory available."""

from dataclasses import dataclass

from .._neighbourhood import Neighbourhood
from .._runtime.memory import describe_bytes
from .._runtime.team import Team
from .banded import BandedFactor
from .cholmod import CholmodFactor, cholmod_installed, require_cholmod
from .dense import DenseReference
from .direct import DirectSolver
from .record import SolveRecord
from .sparse_engine import SparseEngine

SOLVERS = ("auto", "cholmod", "banded", "dense")
_FACTORS: dict[str, type[BandedFactor] | type[CholmodFactor]] = {
    "banded": BandedFactor,
    "cholmod": CholmodFactor,
}

Engine = DenseReference | SparseEngine


@dataclass(frozen=True)
class Choice:
    """A solver for one neighbourhood, and the bytes that it needs."""

    name: str
    neighbourhood: Neighbourhood
    memory: float

    def blas_threads(self, cores: int) -> int:
        """Threaded BLAS pays only in large factorisations; the rest share out their own work."""
        large = self.name == "dense" or (self.name == "cholmod" and self.memory > 1e9)
        return cores if large else 1

    def build(self, team: Team) -> Engine:
        neighbourhood, record = self.neighbourhood, SolveRecord()
        if self.name == "dense":
            return DenseReference(neighbourhood.lattice, neighbourhood.radius)
        system = DirectSolver(neighbourhood, _FACTORS[self.name](neighbourhood), team, record)
        return SparseEngine(neighbourhood, system, team, record)


def _memory(name: str, neighbourhood: Neighbourhood) -> float:
    n_sites = neighbourhood.n_sites
    if name == "dense":
        return 8 * n_sites * (n_sites + 6 * neighbourhood.n_slots)
    return 100 * n_sites + _FACTORS[name].cost(neighbourhood).memory


def _direct_solvers(neighbourhood: Neighbourhood) -> list[str]:
    """The installed direct solvers, cheapest first."""
    costs = {
        name: _FACTORS[name].cost(neighbourhood)
        for name in _FACTORS
        if name == "banded" or cholmod_installed()
    }
    return sorted(costs, key=lambda name: costs[name].factor + 2 * costs[name].solve)


def choose_solver(solver: str, neighbourhood: Neighbourhood, budget: float) -> Choice:
    """Resolve `solver`, or raise MemoryError before anything large is allocated."""
    if solver == "cholmod":
        require_cholmod()
    names = _direct_solvers(neighbourhood) if solver == "auto" else [solver]
    for name in names:
        if (memory := _memory(name, neighbourhood)) <= budget:
            return Choice(name, neighbourhood, memory)
    needed = min(_memory(name, neighbourhood) for name in names)
    smaller = [
        name for name in _direct_solvers(neighbourhood) if _memory(name, neighbourhood) <= budget
    ]
    advice = f"Use solver='{smaller[0]}', a" if smaller else "Use a"
    n_rows, n_cols = neighbourhood.lattice.shape
    raise MemoryError(
        f"solver '{solver}' needs about {describe_bytes(needed)} for a {n_rows}×{n_cols} grid at "
        f"radius {neighbourhood.radius}, and {describe_bytes(max(budget, 0))} of memory is "
        f"available. {advice} smaller radius, a coarser grid or a smaller region."
    )
