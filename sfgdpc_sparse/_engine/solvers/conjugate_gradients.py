"""Preconditioned conjugate gradients, which check the true residual before they end.

The *energy* of an error e is eᵀAe, and the *gain* of a step is the amount by which it lowers that.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sfgdpc_kernels import krylov

from ..._base.floats import EPSILON
from ..._base.types import Array
from .route import Preconditioner

# A relative residual above this is no solution, however large x has grown.
_LARGEST_RESIDUAL = 1e-3
# The updated residual drifts from the true one, so a cycle aims for this share of the target.
_TARGET_MARGIN = 0.8
# A cycle that leaves this share of the true residual, or more, has stalled.
_STALLED = 0.5


class Outcome(NamedTuple):
    """How an iteration ended. `residual` is the true ‖b − Ax‖ / ‖b‖."""

    steps: int
    residual: float
    converged: bool


def energy_left(gains: list[Any]) -> Any:
    """Estimate the error's energy as the sum of the last quarter of the steps' `gains`.

    That energy is the sum of all gains still to come, so the last few measure what it was before
    them (Hestenes and Stiefel, 1952). A slow solve has more steps, and so looks further back.
    """
    if not gains:
        return np.inf
    n_recent = 1 + len(gains) // 4
    return sum(gains[-n_recent:])


def conjugate_gradients(
    multiply: Callable[[Array, Array], Array],
    matrix_norm: float,
    preconditioner: Preconditioner,
    rhs: Array,
    solution: Array,
    *,
    residual_tol: float,
    energy_tol: float,
) -> Outcome:
    """Improve the `solution` x of Ax = b in place. ``multiply(vector, out)`` applies A.

    The iteration has converged once any of these holds:

    - ‖b − Ax‖ ≤ residual_tol · ‖b‖;
    - ‖b − Ax‖ ≤ ε‖A‖‖x‖, which rounding leaves in a direct solve too;
    - the error's estimated energy is at most energy_tol · xᵀb, unless `energy_tol` is 0.

    It runs in cycles. Each starts from the true residual, and steps until the updated one meets the
    target. It fails at the preconditioner's step limit, or when a cycle stalls. Each direction is
    made conjugate to the last explicitly (the flexible variant), since a preconditioner in single
    precision is not exactly linear.
    """
    rhs_norm = float(np.linalg.norm(rhs))
    if rhs_norm == 0:
        solution[:] = 0
        return Outcome(steps=0, residual=0.0, converged=True)
    if preconditioner.adjust_start is not None:
        preconditioner.adjust_start(rhs, solution)

    residual = np.empty_like(solution)
    direction = np.empty_like(solution)
    image = np.empty_like(solution)  # A·direction
    steps = 0
    previous_norm = np.inf
    gains: list[float] = []
    energy_target = 0.0

    def energy_is_small() -> bool:
        return energy_target != 0 and energy_left(gains) <= energy_target

    while True:
        # Judge the solution by its true residual.
        multiply(solution, residual)
        norm, solution_norm = krylov.residual_in_place(rhs, solution, residual)
        target = max(residual_tol * rhs_norm, EPSILON * matrix_norm * solution_norm)
        largest_norm = _LARGEST_RESIDUAL * rhs_norm
        if norm <= target < largest_norm or (energy_is_small() and norm < largest_norm):
            return Outcome(steps, norm / rhs_norm, converged=True)
        if steps >= preconditioner.step_limit or not norm < _STALLED * previous_norm:
            return Outcome(steps, norm / rhs_norm, converged=False)

        # Run one cycle from it.
        previous_norm = norm
        curvature = 0.0  # dᵀAd of the last direction d, of which there is none yet
        gains.clear()
        if energy_tol:
            energy_target = energy_tol * float(solution @ rhs)
        if preconditioner.set_tolerances is not None:
            preconditioner.set_tolerances(target, energy_target)
        while steps < preconditioner.step_limit and _TARGET_MARGIN * target < norm < np.inf:
            if curvature:
                krylov.next_direction(preconditioner.apply(residual), direction, image, curvature)
            else:
                direction[:] = preconditioner.apply(residual)
            multiply(direction, image)
            curvature, norm, slope, gain = krylov.advance(solution, residual, direction, image)
            steps += 1
            if preconditioner.is_inverse:
                # The slope rᵀA⁻¹r is the error's energy, even if noise spoils the step's gain.
                gain = max(gain, abs(slope))
            gains.append(gain)
            if energy_is_small():
                break
