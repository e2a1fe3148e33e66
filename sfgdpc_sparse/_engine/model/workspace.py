"""The designs and solvers that a block keeps from one update to the next."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..._base.floats import power_of_two
from ..._base.threads import ThreadPool
from ..._base.types import Array
from ..sites.subgrids import SubgridGroup, Subgrids
from ..sites.windows import slot_ranges
from ..solvers.choice import SolverPlan
from ..solvers.joint import joint_shifted_inverse
from ..solvers.minimum_norm import Operator
from ..solvers.record import SolveRecord
from .dense_reference import DenseDesign, DenseSolver
from .design import BaseDesign, Design

_Result = TypeVar("_Result")


class Workspace:
    """A design and a solver for each group of a block's subgrids, made when first needed.

    It serves one component, whose scores are (N,), or p together, whose scores are (N, p). It stays
    beside its block. What it keeps only saves time, so a pickled copy starts empty.

    Attributes
    ----------
    plans : tuple of SolverPlan
        One for each component.
    threads : ThreadPool
        The threads that the block may use.
    dense : bool
        Whether the dense reference does the work.
    joint : bool
        Whether there are several components.
    radii : tuple of int
        Each component's radius.
    slot_ranges : list of slice
        Each component's rows of the coefficients.
    """

    def __init__(self, plans: tuple[SolverPlan, ...], threads: ThreadPool) -> None:
        self.plans = plans
        self.threads = threads
        self.dense = plans[0].name == "dense"
        self.joint = len(plans) > 1
        self.radii = tuple(plan.radius for plan in plans)
        self.slot_ranges = slot_ranges([plan.n_slots for plan in plans])
        self._subgrids: Subgrids | None = None
        self._designs: dict[SubgridGroup, BaseDesign] = {}
        self._solvers: dict[SubgridGroup, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Workspace, (self.plans, self.threads)

    def map_designs(
        self, subgrids: Subgrids, work: Callable[[BaseDesign], _Result]
    ) -> list[_Result]:
        """Return ``work(design)`` for each group of the subgrids, perhaps from several threads."""
        if subgrids is not self._subgrids:
            self._subgrids = subgrids
            self._designs = {}
            self._solvers = {}

        def work_on_group(group: SubgridGroup, threads: ThreadPool) -> _Result:
            return work(self._design(group, threads))

        return subgrids.map_groups(self.threads, work_on_group)

    def _design(self, group: SubgridGroup, threads: ThreadPool) -> BaseDesign:
        """Return the group's design, which is kept only if the group keeps its windows."""
        if group in self._designs:
            return self._designs[group]
        design_type = DenseDesign if self.dense else Design
        design = design_type(group, self.radii, threads)
        if group.keeps(self.radii):
            self._designs[group] = design
        return design

    def solver(self, design: BaseDesign) -> Any:
        """Return the solver for the design's score matrices, which may reuse its earlier work."""
        group = design.group
        if group not in self._solvers:
            if isinstance(design, Design):
                solver: Any = self.plans[0].build(design.windows, group.count, design.threads)
            else:
                solver = DenseSolver()
            self._solvers[group] = solver
        return self._solvers[group]

    def shifted_inverse(self, design: BaseDesign, matrix: Any, record: SolveRecord) -> Operator:
        """Return a function that applies (A + δI)⁻¹ to rows, for a δ as small as can be."""
        if self.joint and not self.dense:
            return joint_shifted_inverse(matrix, design.threads, record)
        return self.solver(design).shifted_inverse(matrix, record)

    def unit_loadings(self, coefficients: Array) -> tuple[Any, Array]:
        """Return each component's unit, and the loadings divided by those units.

        Solvers square the loadings, which must therefore be of about unit size. One component's
        unit is a power of two, and is a scalar. The units of several are an array of their
        loadings' norms, so that all have the same ridge.
        """
        if not self.joint:
            unit = power_of_two(np.abs(coefficients[:-1]).max())
            return unit, coefficients[:-1] / unit
        units = []
        scaled = []
        for slots in self.slot_ranges:
            loadings = coefficients[slots]
            units.append(_norm(loadings) or 1.0)
            scaled.append(loadings / units[-1])
        return np.array(units), np.vstack(scaled)

    def matrix_terms(self, loadings: Array) -> tuple[Array, float]:
        """Return the loading Gram matrix of the products β_r · β_s, and the ridge's λ‖B‖².

        The loadings of several components must be their `unit_loadings`, of which each ‖B‖ is 1.
        """
        loading_gram = loadings @ loadings.T
        squared_norm = 1.0 if self.joint else float(loading_gram.trace())
        return loading_gram, self.plans[0].ridge * squared_norm


def _norm(loadings: Array) -> float:
    """Return the Frobenius norm, even if the squares would overflow or underflow."""
    size = power_of_two(np.abs(loadings).max())
    return float(size * np.linalg.norm(loadings / size))
