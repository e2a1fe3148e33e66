"""LAPACK's dense Cholesky without the GIL, and the rounding of any Cholesky factor for storage."""

import numpy as np

from .bfloat import write
from .compilation import Array, inlined, kernel
from .lapack import LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED, pocon, potrf, trsm

# Smaller entries of a factor are dropped. A product of two larger ones is still a normal number.
_NEGLIGIBLE_SINGLE = 1e-15
_NEGLIGIBLE_DOUBLE = 1e-100


@kernel
def factor_dense(matrix: Array) -> bool:
    """Overwrite A's upper triangle with U, where A = UᵀU. Return whether A is positive definite."""
    info = np.zeros(1, np.int32)
    potrf((LOWER, len(matrix), matrix, len(matrix), info))
    return info[0] == 0


@inlined
def solve_dense(factor: Array, rhs: Array) -> None:
    """Overwrite the (n, m) matrix `rhs` with A⁻¹·rhs, given A's factor from `factor_dense`."""
    n, m = rhs.shape
    trsm((RIGHT, LOWER, TRANSPOSED, NON_UNIT, m, n, 1.0, factor, n, rhs, m))
    trsm((RIGHT, LOWER, PLAIN, NON_UNIT, m, n, 1.0, factor, n, rhs, m))


@kernel
def solve_small(matrix: Array, rhs: Array) -> tuple[Array, float]:
    """Return A⁻¹·rhs for a semidefinite A, and an estimate of A's reciprocal condition.

    Only the upper triangle is read. If Cholesky fails, the estimate is 0 and nothing is solved.
    """
    factor = matrix.copy()
    solution = rhs.copy()
    n = len(rhs)
    if not factor_dense(factor):
        return solution, 0.0
    # The largest entry lies on the diagonal, so n times that bounds the 1-norm.
    norm = 0.0
    for row in range(n):
        norm = max(norm, n * matrix[row, row])
    rcond = np.zeros(1)
    info = np.zeros(1, np.int32)
    pocon((LOWER, n, factor, n, norm, rcond, np.empty(3 * n), np.empty(n, np.int32), info))
    solve_dense(factor, solution)
    return solution, rcond[0]


@kernel
def round_factor(exact: Array, rounded: Array) -> None:
    """Copy a flat factor to the precision of `rounded`, with zeros for its negligible entries.

    They would lead to subnormal numbers, which are slow. A factor's entries fall off exponentially
    with distance, so there can be many. The two arrays may be the same.
    """
    negligible = _NEGLIGIBLE_DOUBLE if rounded.itemsize == 8 else _NEGLIGIBLE_SINGLE
    for place in range(len(exact)):
        write(rounded, place, exact[place] if abs(exact[place]) > negligible else 0.0)
