"""The best sparse factor for a table that is no grid: CHOLMOD's, or else SciPy's SuperLU."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..._conventions.types import Array
from ..._grid.table import Windows
from ..matrix.score_matrix import ScoreMatrix
from .cholmod import SYMMETRIC_LU, CholmodFactor, cholmod_installed
from .factor import Factor


class SuperLuFactor(Factor):
    """Without pivoting, LU of a symmetric matrix is Cholesky's, with the pivots on U's diagonal."""

    name, entries = "superlu", 0

    def factorise(self, matrix: ScoreMatrix) -> bool:
        try:
            self._factor = splu(sparse.csc_array(matrix.to_csr().T), **SYMMETRIC_LU)
        except RuntimeError:  # a pivot is exactly zero
            return False
        self.entries = self._factor.nnz
        symmetric = np.array_equal(self._factor.perm_r, self._factor.perm_c)
        return symmetric and bool((self._factor.U.diagonal() > 0).all())

    def solve(self, vector: Array) -> Array:
        return self._factor.solve(vector)


def general_factor(windows: Windows) -> Factor:
    return CholmodFactor(windows) if cholmod_installed() else SuperLuFactor()
