"""The two-loop recursion of limited-memory BFGS (Nocedal, 1980)."""

import numpy as np

from .cholesky import factor_dense, solve_dense
from .compilation import Array, kernel, summing_kernel

# This share of the metric's trace is added to its diagonal, since the design may lack rank.
_DIAGONAL_SHIFT = 1e-14


@summing_kernel
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for entry in range(len(left)):
        total += left[entry] * right[entry]
    return total


@kernel
def bfgs_step(steps: Array, changes: Array, gradient: Array, metric: Array) -> tuple[Array, bool]:
    """Return the step −H·gradient for the L-BFGS inverse Hessian H, and whether it was found.

    `gradient` is (p, m). The rows of `steps` and `changes` are the earlier steps s and the changes
    y in the gradient, flat and oldest first; there must be at least one pair.

    H starts from γM⁻¹, where the (p, p) `metric` M acts on each column of the gradient, and
    γ = sᵀy / yᵀM⁻¹y for the newest pair. No step is found if M cannot be factored.
    """
    factor = metric.copy()
    step = -gradient
    trace = 0.0
    for row in range(len(factor)):
        trace += factor[row, row]
    for row in range(len(factor)):
        factor[row, row] += _DIAGONAL_SHIFT * trace
    if not factor_dense(factor):
        return step, False

    flat = step.ravel()
    alphas = np.empty(len(steps))
    for pair in range(len(steps) - 1, -1, -1):
        alphas[pair] = _dot(steps[pair], flat) / _dot(steps[pair], changes[pair])
        for entry in range(len(flat)):
            flat[entry] -= alphas[pair] * changes[pair, entry]

    solved_change = changes[-1].copy()
    solve_dense(factor, solved_change.reshape(step.shape))
    solve_dense(factor, step)
    flat *= _dot(steps[-1], changes[-1]) / _dot(changes[-1], solved_change)

    for pair in range(len(steps)):
        beta = _dot(changes[pair], flat) / _dot(steps[pair], changes[pair])
        multiple = alphas[pair] - beta
        for entry in range(len(flat)):
            flat[entry] += multiple * steps[pair, entry]
    return step, True
