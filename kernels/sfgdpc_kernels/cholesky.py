"""LAPACK's dense and banded Cholesky, in place and without the GIL."""

import numpy as np

from .compilation import Array, kernel
from .lapack import LOWER, dpbtrf, dpbtrs, dpotrf


@kernel
def factor_dense(matrix: Array) -> bool:
    """Overwrite the upper triangle with U, where A = UᵀU. False if A is not positive definite."""
    info = np.zeros(1, np.int32)
    dpotrf((LOWER, len(matrix), matrix, len(matrix), info))
    return info[0] == 0


@kernel
def factor_band(band: Array) -> bool:
    """Factor the matrix whose entry (i + d, i) is ``band[i, d]``."""
    info = np.zeros(1, np.int32)
    size, width = band.shape
    dpbtrf((LOWER, size, width - 1, band, width, info))
    return info[0] == 0


@kernel
def solve_band(band: Array, vector: Array) -> None:
    """Overwrite `vector` with the solution for a factored band."""
    info = np.zeros(1, np.int32)
    size, width = band.shape
    dpbtrs((LOWER, size, width - 1, 1, band, width, vector, size, info))
