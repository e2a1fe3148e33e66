"""The general sparse factor: CHOLMOD's, for which SciPy's SuperLU stands in on what is no grid."""

from typing import NamedTuple

import numpy as np
import psutil
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

from sfgdpc_kernels.tables import factor_size

from ..._base.superlu import SYMMETRIC_LU
from ..._base.types import Array
from ..sites.windows import Neighbourhood, Windows
from . import cholmod
from .factor import Cost, Factor
from .matrix import ScoreMatrix
from .multifrontal import has_tree, largest_front, tree_size

# Supernodes are stored as rectangles, so a factor takes more room than its entries.
_PADDING = 1.3
# For each entry of L: SuperLU holds U too, grows both by copying, and is asked for a copy of U.
_SUPERLU_BYTES = 50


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


def has_general_factor(windows: Windows) -> bool:
    return cholmod.cholmod_installed() or not isinstance(windows, Neighbourhood)


def require_general_factor(windows: Windows) -> None:
    if not has_general_factor(windows):
        raise ImportError(f"solver 'cholmod' needs scikit-sparse. {cholmod.INSTALL_HINT}")


class _FactorSize(NamedTuple):
    """`longest` is the number of entries in the factor's longest column."""

    entries: float
    flops: float
    longest: float


def _factor_size(windows: Windows) -> _FactorSize:
    """A table's factor is counted: a tree has a wide band, and yet no fill."""
    if has_tree(windows):
        return _FactorSize(*windows.derived(tree_size), largest_front(windows))
    graph = windows.graph
    if cholmod.cholmod_installed():
        order = cholmod.cholmod_order(windows)
    else:  # an incomplete factor gives SuperLU's order away cheaply
        dominant = sparse.csc_array(graph + graph.nnz * sparse.identity(graph.shape[0]))
        order = np.argsort(spilu(dominant, drop_tol=1, fill_factor=1, **SYMMETRIC_LU).perm_c)
    indptr, columns, order = (a.astype(np.int64) for a in (graph.indptr, graph.indices, order))
    return _FactorSize(*factor_size(indptr, columns, order, psutil.virtual_memory().total / 8))


def _factor_bytes(size: _FactorSize) -> float:
    """Return the memory that the factorisation takes at its peak."""
    if not cholmod.cholmod_installed():
        return _SUPERLU_BYTES * size.entries
    # CHOLMOD stores the triangle of its largest supernode as a square, and updates it through
    # another. That is little beside a sparse factor, and several times a dense one.
    padded = max(_PADDING * size.entries, size.entries + size.longest**2 / 2)
    return 8 * (padded + size.longest**2)


def general_cost(windows: Windows) -> Cost:
    size = windows.derived(_factor_size)
    taps = windows.n_sites * windows.row_length
    slow = cholmod.cholmod_installed() and cholmod.cholmod_blas() == "reference"
    flop_seconds = 4e-10 if slow else 2e-11
    return Cost(
        analyse=2e-8 * taps,
        factor=1e-8 * size.entries + flop_seconds * size.flops + 3e-7 * windows.n_sites,
        solve=1.6e-9 * size.entries + 1e-7 * windows.n_sites,
        memory=_factor_bytes(size) + 16 * taps,
    )


def general_factor(windows: Windows) -> Factor:
    if not cholmod.cholmod_installed():
        return SuperLuFactor()
    return cholmod.CholmodFactor(windows, int(windows.derived(_factor_size).entries))
