"""The options of a solve, and the record of what the solvers did."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from sfgdpc_kernels.krylov import worst_residual

from ..._base.types import Array


class SolveOptions(NamedTuple):
    """What a caller knows of a system, and asks of its solution.

    Attributes
    ----------
    follows
        Whether the matrix is one update on from the last that this solver saw.
    energy_tol
        An iterative solve may end once the error e of its solution x has eᵀAe ≤ energy_tol · xᵀAx.
    strict
        Whether to raise `IllConditioned` if the least-norm solution would not solve the system.
    """

    follows: bool = False
    energy_tol: float = 0.0
    strict: bool = False


EXACT = SolveOptions()


@dataclass
class SolveRecord:
    """The work and the accuracy of some solves.

    Checkpoints store the names of this class and of its fields, so those must not change.

    Attributes
    ----------
    routes
        The names of the routes that gave solutions, in the order of their first use.
    worst_residual
        The largest true residual ‖b − Ax‖ / ‖b‖.
    cg_steps
        The number of steps of conjugate gradients.
    factorisations
        The number of factorisations, including those that failed.
    factor_entries
        The number of entries in the largest factor.
    """

    routes: list[str] = field(default_factory=list)
    worst_residual: float = 0.0
    cg_steps: int = 0
    factorisations: int = 0
    factor_entries: int = 0

    @classmethod
    def total(cls, records: Iterable[Self]) -> Self:
        """Return one record of all the solves in `records`."""
        total = cls()
        for record in records:
            for route in record.routes:
                total.note(route, record.worst_residual)
            total.cg_steps += record.cg_steps
            total.factorisations += record.factorisations
            total.factor_entries = max(total.factor_entries, record.factor_entries)
        return total

    def note(self, route: str, residual: float) -> None:
        """Record one solve and its true residual ‖b − Ax‖ / ‖b‖."""
        if route not in self.routes:
            self.routes.append(route)
        self.worst_residual = max(self.worst_residual, residual)

    def note_solutions(self, route: str, rhs: Array, images: Array) -> None:
        """Record one solve, given the rows b of `rhs` and the rows Ax of `images`."""
        self.note(route, worst_residual(rhs, images))

    def note_factor(self, entries: int) -> None:
        """Record one factorisation."""
        self.factorisations += 1
        self.factor_entries = max(self.factor_entries, entries)
