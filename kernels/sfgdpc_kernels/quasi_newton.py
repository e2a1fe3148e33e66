"""The two-loop recursion of limited-memory BFGS."""

import numpy as np

from .cholesky import factor_dense, solve_dense
from .compilation import Array, kernel, summing_kernel


@summing_kernel
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for entry in range(len(left)):
        total += left[entry] * right[entry]
    return total


@kernel
def bfgs_step(steps: Array, changes: Array, gradient: Array, metric: Array) -> tuple[Array, bool]:
    """The step for rows of earlier `steps` and gradient `changes`, oldest first.

    The first guess at the Hessian is a multiple of `metric`, acting on each column of `gradient`.
    False if that cannot be factored.
    """
    factor, step, trace = metric.copy(), -gradient, 0.0
    for row in range(len(factor)):
        trace += factor[row, row]
    for row in range(len(factor)):
        factor[row, row] += 1e-14 * trace  # the design may lack rank
    if not factor_dense(factor):
        return step, False
    flat, shares = step.ravel(), np.empty(len(steps))
    for pair in range(len(steps) - 1, -1, -1):
        shares[pair] = _dot(steps[pair], flat) / _dot(steps[pair], changes[pair])
        for entry in range(len(flat)):
            flat[entry] -= shares[pair] * changes[pair, entry]
    newest = changes[-1].copy()
    solve_dense(factor, newest.reshape(step.shape))
    solve_dense(factor, step)
    flat *= _dot(steps[-1], changes[-1]) / _dot(changes[-1], newest)
    for pair in range(len(steps)):
        share = shares[pair] - _dot(changes[pair], flat) / _dot(steps[pair], changes[pair])
        for entry in range(len(flat)):
            flat[entry] += share * steps[pair, entry]
    return step, True
