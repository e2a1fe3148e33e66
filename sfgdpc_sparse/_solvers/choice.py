"""Choose a solver by modelled cost, within the memory available."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

from sfgdpc_kernels.lanes import LANES

from .._conventions.types import Array
from .._grid.neighbourhood import Neighbourhood
from .._grid.table import Windows
from .._runtime.memory import describe_bytes
from .._runtime.team import Team, usable_cores
from .direct.banded import BandedFactor
from .direct.cholmod import CholmodFactor, cholmod_installed, require_cholmod
from .direct.envelope import EnvelopeSolver
from .direct.general import general_factor
from .direct.solver import DirectSolver
from .iterative.solver import IterativeSolver
from .matrix.score_matrix import row_length
from .matrix.stencils import StencilLayout
from .record import SolveRecord
from .request import Request

SOLVERS = ("auto", "iterative", "cholmod", "banded", "dense")
_FACTORS: dict[str, type[BandedFactor] | type[CholmodFactor]] = {
    "banded": BandedFactor,
    "cholmod": CholmodFactor,
}
# Over many different sheets, the other solvers lose about this much to their set-up and to the GIL.
_SET_UP_PENALTY = 2


class Solver(Protocol):
    def solve(self, matrix: Any, rhs: Array, request: Request, record: SolveRecord) -> Array:
        """A⁺b for each row b of `rhs`."""


@dataclass(frozen=True)
class Demand:
    """Systems to solve: the largest, with `count` right-hand sides, and others like it, which
    bring the sites of all distinct matrices to `copies` times its own.

    `varied` says that there are many, and `long_steps` that they move too far for a factor to last.
    """

    windows: Windows
    count: int = 1
    copies: float = 1.0
    varied: bool = False
    long_steps: bool = False

    @property
    def of_sheets(self) -> bool:
        return self.count * self.copies > 1

    @property
    def envelope(self) -> bool:
        """Whether a band is ours, which is fastest on small grids, or LAPACK's."""
        small = self.of_sheets or (self.long_steps and self.windows.radius > 0)
        return small and isinstance(self.windows, Neighbourhood)


@dataclass(frozen=True)
class Choice:
    """The bytes that a solver needs and those that it may take, both over all the systems.

    `spare` is the difference, for each site of a distinct matrix.
    """

    name: str
    memory: float
    budget: float
    envelope: bool = False
    long_steps: bool = False
    spare: float = 0.0

    def blas_threads(self, cores: int) -> int:
        """Threaded BLAS pays only in large factorisations; the rest share out their own work."""
        large = self.name == "dense" or (self.name == "cholmod" and self.memory > 1e9)
        return cores if large else 1

    def build(self, windows: Windows, count: int, team: Team) -> Solver:
        """Any but "dense", which belongs to the reference model."""
        if self.name == "banded" and self.envelope:
            return EnvelopeSolver(team, self.long_steps)
        if self.name == "iterative":
            return IterativeSolver(windows, count, team, self.spare * windows.n_sites)
        factor = BandedFactor(windows) if self.name == "banded" else general_factor(windows)
        return DirectSolver(factor, team, self.long_steps)


def _memory(name: str, demand: Demand, budget: float) -> float:
    windows, count, copies = demand.windows, demand.count, demand.copies
    n_sites, at_once = windows.n_sites, min(copies, usable_cores() if copies > 1 else 1)
    if name == "dense":
        return 8 * n_sites * (at_once * n_sites + 6 * count * copies * windows.n_slots)
    vectors = (60 + 40 * count) * n_sites
    if name == "banded" and demand.envelope:
        return copies * vectors + at_once * EnvelopeSolver.cost(windows).memory
    layout = (
        StencilLayout.memory(windows)
        if isinstance(windows, Neighbourhood)
        else 30 * n_sites * row_length(windows)
    )
    shared = copies * (vectors + layout)
    if name != "iterative":
        return shared + copies * _FACTORS[name].cost(windows).memory
    if shared > budget:  # a closer estimate would itself build the stencils
        return shared
    return shared + copies * sum(IterativeSolver.least_memory(windows, count))


def direct_solvers(windows: Windows, count: int = 1) -> dict[str, float]:
    """The installed direct solvers and their modelled seconds for an update, cheapest first."""
    names = (
        ["banded", "cholmod"]
        if cholmod_installed() or windows.lattice.table is not None
        else ["banded"]
    )
    costs = {name: _FACTORS[name].cost(windows) for name in names}
    seconds = {name: cost.factor + (1 + count) * cost.solve for name, cost in costs.items()}
    return dict(sorted(seconds.items(), key=lambda entry: entry[1]))


def _by_cost(demand: Demand) -> list[str]:
    windows, count = demand.windows, demand.count
    if windows.radius == 0:  # the matrix is diagonal
        return ["banded"]
    seconds = direct_solvers(windows, count)
    seconds["iterative"] = IterativeSolver.least_seconds(windows, count, demand.long_steps)
    if demand.envelope:
        cost = EnvelopeSolver.cost(windows)
        seconds["banded"] = cost.factor + math.ceil(count / LANES) * cost.solve
        seconds["banded"] /= _SET_UP_PENALTY if demand.varied else 1
    return sorted(seconds, key=seconds.__getitem__)


def choose_solver(solver: str, demand: Demand, budget: float) -> Choice:
    """Resolve `solver`, or raise MemoryError before anything large is allocated."""
    windows = demand.windows

    def needs(name: str) -> float:
        return _memory(name, demand, budget)

    if solver == "cholmod" and windows.lattice.table is None:  # a table has SuperLU to stand in
        require_cholmod()
    names = _by_cost(demand) if solver == "auto" else [solver]
    for name in names:
        if (memory := needs(name)) <= budget:
            spare = (budget - memory) / (demand.copies * windows.n_sites)
            return Choice(name, memory, budget, demand.envelope, demand.long_steps, spare)
    advice = next((f"solver='{name}', " for name in _by_cost(demand) if needs(name) <= budget), "")
    n_rows, n_cols = windows.lattice.shape
    grid = "sheets of {}×{}" if demand.of_sheets else "a {}×{} grid"
    grid = grid if windows.lattice.table is None else "a table of {} sites"
    raise MemoryError(
        f"solver '{solver}' needs about {describe_bytes(min(map(needs, names)))} for "
        f"{grid.format(n_rows, n_cols)} at radius {windows.radius}, and "
        f"{describe_bytes(max(budget, 0))} of memory is available. "
        f"Use {advice}a smaller radius, a larger spacing, a coarser grid or a smaller region."
    )
