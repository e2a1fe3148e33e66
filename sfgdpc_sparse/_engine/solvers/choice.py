"""Choose a component's solver by modelled cost, within the memory available.

`SolverPlan.choose` makes the choice before a fit starts, from the time and memory that `_Workload`
models for each solver. The plan then builds one solver for each distinct matrix.
"""

import math
from dataclasses import dataclass
from typing import Self

from sfgdpc_kernels.lanes import LANES

from ..._base import memory
from ..._base.threads import ThreadPool, usable_cores
from ..sites.subgrids import Subgrids
from ..sites.windows import Neighbourhood, Windows
from .banded import BandedFactor, EnvelopeSolver
from .factor import DirectSolver
from .general import general_cost, general_factor, has_general_factor, require_general_factor
from .iterative import IterativeSolver
from .matrix import layout_type

SOLVERS = ("auto", "iterative", "cholmod", "banded", "dense")
_FACTOR_COSTS = {"banded": BandedFactor.cost, "cholmod": general_cost}
# Over many different subgrids, all solvers but `EnvelopeSolver` lose about this factor to their
# set-up and to the GIL.
_SET_UP_PENALTY = 2
# CHOLMOD gains from threaded BLAS once its plan needs more bytes than this.
_THREADED_CHOLMOD_BYTES = 1e9


@dataclass(frozen=True)
class SolverPlan:
    """How the score systems of one component, at one radius, are to be solved.

    Attributes
    ----------
    radius, n_slots, ridge
        The component's window and ridge.
    asked
        The solver that the user asked for, which may be "auto".
    name
        The solver that was chosen.
    memory
        The bytes that it needs.
    budget
        The bytes that were available.
    factor_budget_per_site
        The bytes that the iterative solver may give its factor, for each site of a matrix.
    envelope
        Whether a band is summed anew at each update, by `EnvelopeSolver`, so that nothing is kept.
    long_steps
        Whether the loadings move too far in an update for a factor to last.
    side_by_side
        Whether threads share out whole subgrids.
    """

    radius: int
    n_slots: int
    ridge: float
    asked: str
    name: str
    memory: float
    budget: float
    factor_budget_per_site: float
    envelope: bool
    long_steps: bool
    side_by_side: bool

    @classmethod
    def choose(
        cls,
        subgrids: Subgrids,
        radius: int,
        ridge: float,
        solver: str,
        reserved: float = 0,
        long_steps: bool = False,
    ) -> Self:
        """Return the plan for this `solver`, or for the fastest that fits if it is "auto".

        Raise MemoryError if none fits beside the `reserved` bytes.
        """
        workload = _Workload(subgrids, radius, long_steps=long_steps)
        budget = memory.available_bytes() - reserved
        if solver == "cholmod":
            require_general_factor(workload.windows)
        candidates = workload.solvers_by_speed() if solver == "auto" else [solver]
        name = workload.first_that_fits(candidates, budget)
        if name is None:
            raise MemoryError(_describe_shortage(workload, solver, candidates, budget))

        factor_budget = workload.factor_budget(budget) if name == "iterative" else 0.0
        return cls(
            radius=radius,
            n_slots=workload.windows.n_slots,
            ridge=ridge,
            asked=solver,
            name=name,
            memory=workload.bytes_needed(name, budget),
            budget=budget,
            factor_budget_per_site=factor_budget / workload.windows.n_sites,
            envelope=workload.envelope,
            long_steps=long_steps,
            side_by_side=subgrids.side_by_side,
        )

    def blas_threads(self, cores: int) -> int:
        """Return how many of the `cores` BLAS should use.

        Threaded BLAS pays only in large factorisations. The other solvers share out their own work.
        """
        large_cholmod = self.name == "cholmod" and self.memory > _THREADED_CHOLMOD_BYTES
        large = self.name == "dense" or large_cholmod
        return cores if large and not self.side_by_side else 1

    def build(
        self, windows: Windows, n_rhs: int, threads: ThreadPool
    ) -> EnvelopeSolver | IterativeSolver | DirectSolver:
        """Return a solver for the matrices on these windows, with `n_rhs` right-hand sides each.

        The plan must not be for "dense", whose solver belongs to the reference model.
        """
        if self.name == "banded" and self.envelope:
            return EnvelopeSolver(threads, avoid_dense=self.long_steps)
        if self.name == "iterative":
            factor_budget = self.factor_budget_per_site * windows.n_sites
            return IterativeSolver(windows, n_rhs, threads, factor_budget)
        factor = BandedFactor(windows) if self.name == "banded" else general_factor(windows)
        return DirectSolver(factor, threads, avoid_dense=self.long_steps)


def direct_solvers(windows: Windows, n_rhs: int = 1) -> dict[str, float]:
    """Return the installed direct solvers and their modelled seconds an update, cheapest first."""
    names = list(_FACTOR_COSTS) if has_general_factor(windows) else ["banded"]
    n_solves = 1 + n_rhs  # one is the test for singularity
    seconds = {}
    for name in names:
        cost = _FACTOR_COSTS[name](windows)
        seconds[name] = cost.factor + n_solves * cost.solve
    return dict(sorted(seconds.items(), key=lambda entry: entry[1]))


class _Workload:
    """The systems of one update, modelled as copies of the largest, and what solvers need for them.

    Attributes
    ----------
    windows
        Those of the largest subgrid.
    n_matrices
        How many copies of its matrix have as many sites as all the distinct matrices together. It
        need not be a whole number.
    n_rhs
        The mean number of right-hand sides of a matrix.
    has_subgrids
        Whether there is more than one system.
    envelope
        Whether "banded" means `EnvelopeSolver`.
    """

    def __init__(self, subgrids: Subgrids, radius: int, *, long_steps: bool) -> None:
        largest = max(subgrids.groups, key=lambda group: (group.lattice.n_sites, group.count))
        n_sites = largest.lattice.n_sites
        self.radius = radius
        self.windows = largest.windows((radius,))
        self.n_matrices = sum(group.lattice.n_sites for group in subgrids.groups) / n_sites
        self.n_rhs = max(1, round(subgrids.n_sites / self.n_matrices / n_sites))
        self.has_subgrids = self.n_rhs * self.n_matrices > 1
        keeps_nothing = self.has_subgrids or (long_steps and radius > 0)
        self.envelope = keeps_nothing and isinstance(self.windows, Neighbourhood)
        self._long_steps = long_steps
        self._varied = subgrids.varied
        self._n_at_once = min(self.n_matrices, usable_cores())

    def solvers_by_speed(self) -> list[str]:
        """Return the solvers among which "auto" chooses, fastest first."""
        if self.windows.radius == 0:  # the matrix is diagonal
            return ["banded"]
        seconds = direct_solvers(self.windows, self.n_rhs)
        seconds["iterative"] = IterativeSolver.least_seconds(
            self.windows, self.n_rhs, long_steps=self._long_steps
        )
        if self.envelope:
            cost = EnvelopeSolver.cost(self.windows)
            seconds["banded"] = cost.factor + math.ceil(self.n_rhs / LANES) * cost.solve
            if self._varied:
                seconds["banded"] /= _SET_UP_PENALTY
        return sorted(seconds, key=lambda name: seconds[name])

    def first_that_fits(self, names: list[str], budget: float) -> str | None:
        """Return the first of these solvers that needs at most `budget` bytes, if any does."""
        for name in names:
            if self.bytes_needed(name, budget) <= budget:
                return name
        return None

    def bytes_needed(self, name: str, budget: float) -> float:
        """Return the least memory with which a solver can work.

        The iterative solver's depends on the `budget`, by which it selects its kind of factor.
        """
        windows = self.windows
        if name == "dense":
            # For each site: a row of each matrix in hand, and six arrays of the design's width.
            matrix_rows = self._n_at_once * windows.n_sites
            design_rows = 6 * self.n_rhs * self.n_matrices * windows.n_slots
            return 8 * windows.n_sites * (matrix_rows + design_rows)
        if name == "banded" and self.envelope:
            bands = self._n_at_once * EnvelopeSolver.cost(windows).memory
            return self.n_matrices * self._vector_bytes() + bands

        system_bytes = self._system_bytes()
        if name != "iterative":
            return system_bytes + self.n_matrices * _FACTOR_COSTS[name](windows).memory
        if system_bytes > budget:  # a closer estimate would itself build the stencils
            return system_bytes
        working_bytes = IterativeSolver.working_memory(windows, self.n_rhs)
        factor_bytes = IterativeSolver.least_factor_memory(windows, self.factor_budget(budget))
        return system_bytes + self.n_matrices * (working_bytes + factor_bytes)

    def factor_budget(self, budget: float) -> float:
        """Return the bytes of the `budget` that are left for each iterative solver's factor."""
        per_solver = (budget - self._system_bytes()) / self.n_matrices
        return per_solver - IterativeSolver.working_memory(self.windows, self.n_rhs)

    def _vector_bytes(self) -> float:
        """Return the bytes of the vectors that go with one matrix, whichever the solver."""
        bytes_per_site = 60 + 40 * self.n_rhs
        return bytes_per_site * self.windows.n_sites

    def _system_bytes(self) -> float:
        """Return the bytes of all the matrices and their vectors, without any solver."""
        matrix_bytes = layout_type(self.windows).memory(self.windows)
        return self.n_matrices * (self._vector_bytes() + matrix_bytes)


def _describe_shortage(workload: _Workload, asked: str, tried: list[str], budget: float) -> str:
    """Return the message for when none of the solvers that were `tried` fits in the `budget`."""
    alternative = workload.first_that_fits(workload.solvers_by_speed(), budget)
    other_solver = "" if alternative is None else f"solver='{alternative}', "
    needed = min(workload.bytes_needed(name, budget) for name in tried)
    subgrids_of = "subgrids of " if workload.has_subgrids else ""
    return (
        f"solver '{asked}' needs about {memory.describe_bytes(needed)} for "
        f"{subgrids_of}{workload.windows.lattice} at radius {workload.radius}, and "
        f"{memory.describe_bytes(max(budget, 0))} of memory is available. "
        f"Use {other_solver}a smaller radius, a larger spacing, a coarser grid or a smaller region."
    )
