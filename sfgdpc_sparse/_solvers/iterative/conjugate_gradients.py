"""Preconditioned conjugate gradients that end on a checked true residual."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sfgdpc_kernels import krylov

from ..._conventions.types import EPSILON, Array


class Preconditioner(Protocol):
    def solve(self, vector: Array) -> Array:
        """Roughly A⁻¹·vector, in either precision. The next call may overwrite it."""


@dataclass(frozen=True)
class System:
    """`multiply(vector, out)` applies the matrix, whose norm is `norm`."""

    multiply: Callable[[Array, Array], Array]
    norm: float
    rhs: Array


@dataclass(frozen=True)
class Outcome:
    steps: int
    residual: float
    converged: bool


def conjugate_gradients(
    system: System,
    preconditioner: Preconditioner,
    solution: Array,
    tolerance: float,
    max_steps: int,
) -> Outcome:
    """Improve `solution` in place until ‖b − Ax‖ ≤ tolerance·‖b‖.

    On an ill-conditioned system rounding alone leaves about ε‖A‖‖x‖, in a direct solve too, so
    that is also accepted. Each direction is made conjugate explicitly (the flexible variant),
    since a preconditioner in single precision is not exactly linear.
    """
    size = float(np.linalg.norm(system.rhs))
    if size == 0:
        solution[:] = 0
        return Outcome(0, 0.0, converged=True)
    residual, direction, image = (np.empty_like(solution) for _ in range(3))
    steps, previous = 0, np.inf
    while True:
        norm, length = krylov.residual_in_place(
            system.rhs, solution, system.multiply(solution, residual)
        )
        target = max(tolerance * size, EPSILON * system.norm * length)
        # A residual near the right side's own size is no solution, however large x has grown.
        if norm <= target < 1e-3 * size:
            return Outcome(steps, norm / size, converged=True)
        if steps >= max_steps or not norm < 0.5 * previous:
            return Outcome(steps, norm / size, converged=False)
        previous, curvature = norm, 0.0
        while steps < max_steps and 0.8 * target < norm < np.inf:
            if curvature:
                krylov.turn(preconditioner.solve(residual), direction, image, curvature)
            else:
                direction[:] = preconditioner.solve(residual)
            curvature, norm = krylov.advance(
                solution, residual, direction, system.multiply(direction, image)
            )
            steps += 1
