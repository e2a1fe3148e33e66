"""What a solver did, counted as it goes."""

from dataclasses import dataclass, field


@dataclass
class SolveRecord:
    routes: list[str] = field(default_factory=list)
    worst_residual: float = 0.0
    cg_steps: int = 0
    factorisations: int = 0
    factor_entries: int = 0

    def note(self, route: str, residual: float) -> None:
        """Record one solve and its true residual ‖b − Ax‖ / ‖b‖."""
        if route not in self.routes:
            self.routes.append(route)
        self.worst_residual = max(self.worst_residual, residual)
