"""Choose a solver by modelled cost, within the memory available."""

from dataclasses import dataclass

from .._neighbourhood import Neighbourhood
from .._runtime.memory import describe_bytes
from .._runtime.team import Team
from .banded import BandedFactor
from .cholmod import CholmodFactor, cholmod_installed, require_cholmod
from .dense import DenseReference
from .direct import DirectSolver
from .iterative import IterativeSolver
from .record import SolveRecord
from .sparse_engine import SparseEngine, SystemSolver
from .stencils import StencilLayout

SOLVERS = ("auto", "iterative", "cholmod", "banded", "dense")
_FACTORS: dict[str, type[BandedFactor] | type[CholmodFactor]] = {
    "banded": BandedFactor,
    "cholmod": CholmodFactor,
}


@dataclass(frozen=True)
class Choice:
    """A solver for one neighbourhood: the bytes that it needs, and those that it may take."""

    name: str
    neighbourhood: Neighbourhood
    memory: float
    budget: float

    def blas_threads(self, cores: int) -> int:
        """Threaded BLAS pays only in large factorisations; the rest share out their own work."""
        large = self.name == "dense" or (self.name == "cholmod" and self.memory > 1e9)
        return cores if large else 1

    def build(self, team: Team) -> DenseReference | SparseEngine:
        neighbourhood, record = self.neighbourhood, SolveRecord()
        if self.name == "dense":
            return DenseReference(neighbourhood.lattice, neighbourhood.radius)
        system: SystemSolver
        if self.name == "iterative":
            spare = self.budget - self.memory + IterativeSolver.least_memory(neighbourhood)[1]
            system = IterativeSolver(neighbourhood, team, record, spare)
        else:
            system = DirectSolver(neighbourhood, _FACTORS[self.name](neighbourhood), team, record)
        return SparseEngine(neighbourhood, system, team, record)


def _memory(name: str, neighbourhood: Neighbourhood, budget: float) -> float:
    n_sites = neighbourhood.n_sites
    if name == "dense":
        return 8 * n_sites * (n_sites + 6 * neighbourhood.n_slots)
    shared = 100 * n_sites + StencilLayout.memory(neighbourhood)
    if name != "iterative":
        return shared + _FACTORS[name].cost(neighbourhood).memory
    if shared > budget:  # a closer estimate would itself build the stencils
        return shared
    return shared + sum(IterativeSolver.least_memory(neighbourhood))


def direct_solvers(neighbourhood: Neighbourhood) -> dict[str, float]:
    """The installed direct solvers and their modelled seconds for an update, cheapest first."""
    names = ["banded", "cholmod"] if cholmod_installed() else ["banded"]
    costs = {name: _FACTORS[name].cost(neighbourhood) for name in names}
    seconds = {name: cost.factor + 2 * cost.solve for name, cost in costs.items()}
    return dict(sorted(seconds.items(), key=lambda entry: entry[1]))


def _by_cost(neighbourhood: Neighbourhood, long_steps: bool = False) -> list[str]:
    if neighbourhood.radius == 0:  # the matrix is diagonal
        return ["banded"]
    seconds = direct_solvers(neighbourhood)
    seconds["iterative"] = IterativeSolver.least_seconds(neighbourhood, long_steps)
    return sorted(seconds, key=seconds.__getitem__)


def choose_solver(
    solver: str, neighbourhood: Neighbourhood, budget: float, long_steps: bool = False
) -> Choice:
    """Resolve `solver`, or raise MemoryError before anything large is allocated.

    `long_steps` says that the loadings will move too far for a factor to last.
    """
    if solver == "cholmod":
        require_cholmod()
    names = _by_cost(neighbourhood, long_steps) if solver == "auto" else [solver]
    for name in names:
        if (memory := _memory(name, neighbourhood, budget)) <= budget:
            return Choice(name, neighbourhood, memory, budget)
    needed = min(_memory(name, neighbourhood, budget) for name in names)
    fitting = (
        name for name in _by_cost(neighbourhood) if _memory(name, neighbourhood, budget) <= budget
    )
    advice = next((f"solver='{name}', " for name in fitting), "")
    n_rows, n_cols = neighbourhood.lattice.shape
    raise MemoryError(
        f"solver '{solver}' needs about {describe_bytes(needed)} for a {n_rows}×{n_cols} grid at "
        f"radius {neighbourhood.radius}, and {describe_bytes(max(budget, 0))} of memory is "
        f"available. Use {advice}a smaller radius, a coarser grid or a smaller region."
    )
