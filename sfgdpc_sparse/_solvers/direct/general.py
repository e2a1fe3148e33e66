"""The general sparse factor: CHOLMOD's, for which SciPy's SuperLU stands in on what is no grid."""

from typing import Any

import numpy as np
import psutil
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

from sfgdpc_kernels.tables import factor_size

from ..._conventions.types import Array
from ..._grid.neighbourhood import Neighbourhood
from ..._grid.table import Windows
from ..matrix.score_matrix import ScoreMatrix
from . import cholmod
from .factor import Cost, Factor
from .front_tree import has_tree, tree_size

_SYMMETRIC_LU: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
}
# Supernodes are stored as rectangles, so a factor takes more room than its entries.
_PADDING = 1.3


class SuperLuFactor(Factor):
    """Without pivoting, LU of a symmetric matrix is Cholesky's, with the pivots on U's diagonal."""

    name, entries = "superlu", 0

    def factorise(self, matrix: ScoreMatrix) -> bool:
        try:
            self._factor = splu(sparse.csc_array(matrix.to_csr().T), **_SYMMETRIC_LU)
        except RuntimeError:  # a pivot is exactly zero
            return False
        self.entries = self._factor.nnz
        symmetric = np.array_equal(self._factor.perm_r, self._factor.perm_c)
        return symmetric and bool((self._factor.U.diagonal() > 0).all())

    def solve(self, vector: Array) -> Array:
        return self._factor.solve(vector)


def has_general_factor(windows: Windows) -> bool:
    return cholmod.cholmod_installed() or not isinstance(windows, Neighbourhood)


def require_general_factor(windows: Windows) -> None:
    if not has_general_factor(windows):
        raise ImportError(f"solver 'cholmod' needs scikit-sparse. {cholmod.INSTALL_HINT}")


def _factor_size(windows: Windows) -> tuple[float, float]:
    """Entries and flops. A table's are counted: a tree has a wide band, and yet no fill."""
    if has_tree(windows):
        return windows.derived(tree_size)
    graph = windows.graph
    if cholmod.cholmod_installed():
        order = cholmod.cholmod_order(windows)
    else:  # an incomplete factor gives SuperLU's order away cheaply
        dominant = sparse.csc_array(graph + graph.nnz * sparse.identity(graph.shape[0]))
        order = np.argsort(spilu(dominant, drop_tol=1, fill_factor=1, **_SYMMETRIC_LU).perm_c)
    indptr, columns, order = (a.astype(np.int64) for a in (graph.indptr, graph.indices, order))
    return factor_size(indptr, columns, order, psutil.virtual_memory().total / 8)


def general_cost(windows: Windows) -> Cost:
    (entries, flops), taps = windows.derived(_factor_size), windows.n_sites * windows.row_length
    slow = cholmod.cholmod_installed() and cholmod.cholmod_blas() == "reference"
    return Cost(
        analyse=2e-8 * taps,
        factor=1e-8 * entries + (4e-10 if slow else 2e-11) * flops + 3e-7 * windows.n_sites,
        solve=1.6e-9 * entries + 1e-7 * windows.n_sites,
        memory=8 * _PADDING * entries + 16 * taps,
    )


def general_factor(windows: Windows) -> Factor:
    if not cholmod.cholmod_installed():
        return SuperLuFactor()
    return cholmod.CholmodFactor(windows, int(windows.derived(_factor_size)[0]))
