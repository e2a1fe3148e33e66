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
class Goal:
    """‖b − Ax‖ ≤ `residual`·‖b‖, or an error whose energy is at most `slack` of the solution's."""

    residual: float
    slack: float = 0.0


def _energy_left(gains: list[float]) -> float:
    """The error's energy is the sum of all gains still to come, so the last few steps' gains
    measure what it was before them (Hestenes and Stiefel, 1952). Slow solves look further back.
    """
    return sum(gains[-1 - len(gains) // 4 :]) if gains else np.inf


@dataclass(frozen=True)
class Outcome:
    steps: int
    residual: float
    converged: bool


def conjugate_gradients(
    system: System,
    preconditioner: Preconditioner,
    solution: Array,
    goal: Goal,
    max_steps: int,
) -> Outcome:
    """Improve `solution` in place until it meets either part of the goal.

    On an ill-conditioned system rounding alone leaves about ε‖A‖‖x‖, in a direct solve too, so
    that is also accepted. Each direction is made conjugate explicitly (the flexible variant),
    since a preconditioner in single precision is not exactly linear.
    """
    size = float(np.linalg.norm(system.rhs))
    if size == 0:
        solution[:] = 0
        return Outcome(0, 0.0, converged=True)
    residual, direction, image = (np.empty_like(solution) for _ in range(3))
    steps, previous, gains, enough = 0, np.inf, list[float](), 0.0
    while True:
        norm, length = krylov.residual_in_place(
            system.rhs, solution, system.multiply(solution, residual)
        )
        target = max(goal.residual * size, EPSILON * system.norm * length)
        # A residual near the right side's own size is no solution, however large x has grown.
        if norm <= target < 1e-3 * size or (
            enough and _energy_left(gains) <= enough and norm < 1e-3 * size
        ):
            return Outcome(steps, norm / size, converged=True)
        if steps >= max_steps or not norm < 0.5 * previous:
            return Outcome(steps, norm / size, converged=False)
        previous, curvature = norm, 0.0
        enough = goal.slack and goal.slack * float(solution @ system.rhs)
        gains.clear()
        while steps < max_steps and 0.8 * target < norm < np.inf:
            if curvature:
                krylov.next_direction(preconditioner.solve(residual), direction, image, curvature)
            else:
                direction[:] = preconditioner.solve(residual)
            curvature, norm, gain = krylov.advance(
                solution, residual, direction, system.multiply(direction, image)
            )
            steps += 1
            gains.append(gain)
            if enough and _energy_left(gains) <= enough:
                break
