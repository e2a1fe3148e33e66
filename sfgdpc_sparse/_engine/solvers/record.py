"""What a caller asks of a solve, and the count of what the solvers did."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from sfgdpc_kernels.krylov import worst_residual

from ..._base.types import Array


class SolveOptions(NamedTuple):
    """`follows` vouches that the matrix is one update on from the last.

    An iterative solve may end once the error e of its solution x has eᵀAe ≤ `energy_tol` · xᵀAx.
    A `strict` solve raises `IllConditioned` where the least-norm solution would not solve the
    system.
    """

    follows: bool = False
    energy_tol: float = 0.0
    strict: bool = False


EXACT = SolveOptions()


@dataclass
class SolveRecord:
    routes: list[str] = field(default_factory=list)
    worst_residual: float = 0.0
    cg_steps: int = 0
    factorisations: int = 0
    factor_entries: int = 0

    @classmethod
    def total(cls, records: Iterable[Self]) -> Self:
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
        """The same for rows b and Ax."""
        self.note(route, worst_residual(rhs, images))

    def note_factor(self, entries: int) -> None:
        self.factorisations += 1
        self.factor_entries = max(self.factor_entries, entries)
