"""Preconditioned conjugate gradients that end on a checked true residual."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sfgdpc_kernels import krylov

from ..._base.floats import EPSILON
from ..._base.types import Array
from .route import Preconditioner


def energy_left(gains: list[Any]) -> Any:
    """The error's energy is the sum of all gains still to come, so the last few steps' gains
    measure what it was before them (Hestenes and Stiefel, 1952). Slow solves look further back.
    """
    return sum(gains[-1 - len(gains) // 4 :]) if gains else np.inf


def conjugate_gradients(
    multiply: Callable[[Array, Array], Array],
    matrix_norm: float,
    preconditioner: Preconditioner,
    rhs: Array,
    solution: Array,
    goal: tuple[float, float],
) -> tuple[int, float, bool]:
    """Improve `solution` in place. Returns the steps, the relative residual, and whether either
    part of the `goal` was met: that residual, or the error's energy as a share of the solution's.

    ``multiply(vector, out)`` applies the matrix. Where the preconditioner is its inverse but for
    rounding, a step's slope is the error's energy, even once noise keeps the step from gaining it.

    On an ill-conditioned system rounding alone leaves about ε‖A‖‖x‖, in a direct solve too, so
    that is also accepted. Each direction is made conjugate explicitly (the flexible variant),
    since a preconditioner in single precision is not exactly linear.
    """
    size = float(np.linalg.norm(rhs))
    if size == 0:
        solution[:] = 0
        return 0, 0.0, True
    if preconditioner.settle is not None:
        preconditioner.settle(rhs, solution)
    residual, direction, image = (np.empty_like(solution) for _ in range(3))
    steps, previous, gains, enough = 0, np.inf, list[float](), 0.0
    while True:
        norm, length = krylov.residual_in_place(rhs, solution, multiply(solution, residual))
        target = max(goal[0] * size, EPSILON * matrix_norm * length)
        # A residual near the right side's own size is no solution, however large x has grown.
        if norm <= target < 1e-3 * size or (
            enough and energy_left(gains) <= enough and norm < 1e-3 * size
        ):
            return steps, norm / size, True
        if steps >= preconditioner.step_limit or not norm < 0.5 * previous:
            return steps, norm / size, False
        previous, curvature = norm, 0.0
        enough = goal[1] and goal[1] * float(solution @ rhs)
        gains.clear()
        if preconditioner.aim is not None:
            preconditioner.aim(target, enough)
        while steps < preconditioner.step_limit and 0.8 * target < norm < np.inf:
            if curvature:
                krylov.next_direction(
                    preconditioner.precondition(residual), direction, image, curvature
                )
            else:
                direction[:] = preconditioner.precondition(residual)
            curvature, norm, slope, gain = krylov.advance(
                solution, residual, direction, multiply(direction, image)
            )
            steps += 1
            gains.append(max(gain, abs(slope)) if preconditioner.inverse else gain)
            if enough and energy_left(gains) <= enough:
                break
