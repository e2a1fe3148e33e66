"""LAPACK's dense Cholesky, in place and without the GIL."""

import numpy as np

from .compilation import Array, inlined, kernel
from .lapack import LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED, pocon, potrf, trsm


@kernel
def factor_dense(matrix: Array) -> bool:
    """Overwrite the upper triangle with U, where A = UᵀU. False if A is not positive definite."""
    info = np.zeros(1, np.int32)
    potrf((LOWER, len(matrix), matrix, len(matrix), info))
    return info[0] == 0


@inlined
def solve_dense(factor: Array, rhs: Array) -> None:
    """Overwrite the matrix `rhs` with the solution, given what `factor_dense` left."""
    n, m = rhs.shape
    trsm((RIGHT, LOWER, TRANSPOSED, NON_UNIT, m, n, 1.0, factor, n, rhs, m))
    trsm((RIGHT, LOWER, PLAIN, NON_UNIT, m, n, 1.0, factor, n, rhs, m))


@kernel
def solve_small(matrix: Array, rhs: Array) -> tuple[Array, float]:
    """Solve with the upper triangle of a semidefinite matrix, and estimate its reciprocal
    condition, which is 0 if Cholesky fails."""
    factor, solution, n = matrix.copy(), rhs.copy(), len(rhs)
    if not factor_dense(factor):
        return solution, 0.0
    norm = 0.0
    for row in range(n):
        norm = max(norm, n * matrix[row, row])
    rcond, info = np.zeros(1), np.zeros(1, np.int32)
    pocon((LOWER, n, factor, n, norm, rcond, np.empty(3 * n), np.empty(n, np.int32), info))
    solve_dense(factor, solution)
    return solution, rcond[0]


@kernel
def round_factor(exact: Array, rounded: Array) -> None:
    """Copy a factor to `rounded`'s precision, dropping what would become a slow subnormal number.

    A factor's entries fall off exponentially with distance, so there can be many.
    """
    negligible = 1e-15 if rounded.itemsize == 4 else 1e-100
    for place in range(len(exact)):
        rounded[place] = exact[place] if abs(exact[place]) > negligible else 0.0
