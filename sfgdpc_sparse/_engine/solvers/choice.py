"""Choose a solver by modelled cost, within the memory available."""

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
_COSTS = {"banded": BandedFactor.cost, "cholmod": general_cost}
# Over many different subgrids, the other solvers lose about this much to their set-up and to the GIL.
_SET_UP_PENALTY = 2


def direct_solvers(windows: Windows, count: int = 1) -> dict[str, float]:
    """The installed direct solvers and their modelled seconds for an update, cheapest first."""
    names = list(_COSTS) if has_general_factor(windows) else ["banded"]
    costs = {name: _COSTS[name](windows) for name in names}
    seconds = {name: cost.factor + (1 + count) * cost.solve for name, cost in costs.items()}
    return dict(sorted(seconds.items(), key=lambda entry: entry[1]))


def _by_cost(
    windows: Windows, count: int, envelope: bool, varied: bool, long_steps: bool
) -> list[str]:
    if windows.radius == 0:  # the matrix is diagonal
        return ["banded"]
    seconds = direct_solvers(windows, count)
    seconds["iterative"] = IterativeSolver.least_seconds(windows, count, long_steps)
    if envelope:
        cost = EnvelopeSolver.cost(windows)
        seconds["banded"] = cost.factor + math.ceil(count / LANES) * cost.solve
        seconds["banded"] /= _SET_UP_PENALTY if varied else 1
    return sorted(seconds, key=seconds.__getitem__)


@dataclass(frozen=True)
class SolverPlan:
    """A component's window and ridge, the solver that was `asked` for, and the `name` of its own.

    That needs `memory` bytes of the `budget`, which leaves `spare` for each site of a distinct
    matrix. With `envelope`, a band is summed anew at each update, and nothing is kept.
    `long_steps` move too far for a factor to last. `side_by_side`, threads share out whole subgrids.
    """

    radius: int
    n_slots: int
    ridge: float
    asked: str
    name: str
    memory: float
    budget: float
    spare: float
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
        """Raises MemoryError if no solver fits beside the `reserved` bytes.

        All distinct matrices count as `copies` of the largest, with `count` right-hand sides.
        """
        largest = max(subgrids.groups, key=lambda group: (group.lattice.n_sites, group.count))
        windows, n_sites = largest.windows((radius,)), largest.lattice.n_sites
        copies = sum(group.lattice.n_sites for group in subgrids.groups) / n_sites
        count = max(1, round(subgrids.n_sites / copies / n_sites))
        small = count * copies > 1 or (long_steps and radius > 0)
        envelope = small and isinstance(windows, Neighbourhood)
        budget, at_once = memory.available_bytes() - reserved, min(copies, usable_cores())

        def needs(name: str) -> float:
            if name == "dense":
                return 8 * n_sites * (at_once * n_sites + 6 * count * copies * windows.n_slots)
            vectors = (60 + 40 * count) * n_sites
            if name == "banded" and envelope:
                return copies * vectors + at_once * EnvelopeSolver.cost(windows).memory
            shared = copies * (vectors + layout_type(windows).memory(windows))
            if name != "iterative":
                return shared + copies * _COSTS[name](windows).memory
            if shared > budget:  # a closer estimate would itself build the stencils
                return shared
            room = (budget - shared) / copies
            return shared + copies * sum(IterativeSolver.least_memory(windows, count, room))

        if solver == "cholmod":
            require_general_factor(windows)
        demand = windows, count, envelope, subgrids.varied, long_steps
        for name in (names := _by_cost(*demand) if solver == "auto" else [solver]):
            if (needed := needs(name)) <= budget:
                room = needed, budget, (budget - needed) / (copies * n_sites)
                manner = envelope, long_steps, subgrids.side_by_side
                return cls(radius, windows.n_slots, ridge, solver, name, *room, *manner)
        other = next(
            (f"solver='{name}', " for name in _by_cost(*demand) if needs(name) <= budget), ""
        )
        raise MemoryError(
            f"solver '{solver}' needs about {memory.describe_bytes(min(map(needs, names)))} for "
            f"{'subgrids of ' * (count * copies > 1)}{windows.lattice} at radius {radius}, and "
            f"{memory.describe_bytes(max(budget, 0))} of memory is available. "
            f"Use {other}a smaller radius, a larger spacing, a coarser grid or a smaller region."
        )

    def blas_threads(self, cores: int) -> int:
        """Threaded BLAS pays only in large factorisations; the rest share out their own work."""
        large = self.name == "dense" or (self.name == "cholmod" and self.memory > 1e9)
        return cores if large and not self.side_by_side else 1

    def build(
        self, windows: Windows, count: int, threads: ThreadPool
    ) -> EnvelopeSolver | IterativeSolver | DirectSolver:
        """Any but "dense", which belongs to the reference model."""
        if self.name == "banded" and self.envelope:
            return EnvelopeSolver(threads, self.long_steps)
        if self.name == "iterative":
            return IterativeSolver(windows, count, threads, self.spare * windows.n_sites)
        factor = BandedFactor(windows) if self.name == "banded" else general_factor(windows)
        return DirectSolver(factor, threads, self.long_steps)
