"""The general sparse factor, which serves any pattern, and the model of its cost.

It is CHOLMOD's if scikit-sparse is installed. Otherwise SciPy's SuperLU stands in for points and
tables, but not for grids.
"""

from typing import NamedTuple

import numpy as np
import psutil
from scipy import sparse
from scipy.sparse.linalg import splu

from sfgdpc_kernels.tables import factor_size

from ..._base.superlu import SYMMETRIC_LU, minimum_degree_order
from ..._base.types import Array
from ..sites.windows import Neighbourhood, Windows
from . import cholmod, scikit_sparse
from .factor import Cost, Factor
from .matrix import ScoreMatrix
from .multifrontal import has_tree, largest_front, tree_size

# Supernodes are stored as rectangles, so a factor takes more room than its entries.
_PADDING = 1.3
# For each entry of L: SuperLU holds U too, grows both by copying, and is asked for a copy of U.
_SUPERLU_BYTES = 50


class SuperLuFactor(Factor):
    """SuperLU's factor without pivoting, which is Cholesky's with the pivots on U's diagonal."""

    name = "superlu"
    entries = 0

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
    return scikit_sparse.cholmod_installed() or not isinstance(windows, Neighbourhood)


def require_general_factor(windows: Windows) -> None:
    if not has_general_factor(windows):
        raise ImportError(f"solver 'cholmod' needs scikit-sparse. {scikit_sparse.INSTALL_HINT}")


class _FactorSize(NamedTuple):
    """A factor's entries, the flops to compute it, and the entries of its longest column."""

    entries: float
    flops: float
    longest_column: float


def _factor_size(windows: Windows) -> _FactorSize:
    """Return the factor's size: from the nested dissection if there is one, or else by counting.

    A table's band would be no guide: a graph that is a tree has a wide band, and yet no fill.
    """
    if has_tree(windows):
        entries, flops = windows.derived(tree_size)
        return _FactorSize(entries, flops, largest_front(windows))
    graph = windows.graph
    if scikit_sparse.cholmod_installed():
        order = cholmod.cholmod_order(windows)
    else:
        order = minimum_degree_order(graph)
    most_entries = psutil.virtual_memory().total / 8  # the count stops once no memory could hold it
    entries, flops, longest_column = factor_size(
        graph.indptr.astype(np.int64),
        graph.indices.astype(np.int64),
        order.astype(np.int64),
        most_entries,
    )
    return _FactorSize(entries, flops, longest_column)


def _factor_bytes(size: _FactorSize) -> float:
    """Return the memory that the factorisation takes at its peak."""
    if not scikit_sparse.cholmod_installed():
        return _SUPERLU_BYTES * size.entries
    # CHOLMOD stores the triangle of its largest supernode as a square, and updates it through
    # another. That is little beside a sparse factor, and several times a dense one.
    padded = max(_PADDING * size.entries, size.entries + size.longest_column**2 / 2)
    return 8 * (padded + size.longest_column**2)


def general_cost(windows: Windows) -> Cost:
    """Return the modelled cost of the general factor."""
    size = windows.derived(_factor_size)
    matrix_entries = windows.n_sites * windows.row_length
    slow_blas = scikit_sparse.cholmod_installed() and scikit_sparse.cholmod_blas() == "reference"
    flop_seconds = 4e-10 if slow_blas else 2e-11
    return Cost(
        # The symbolic analysis.
        analyse=2e-8 * matrix_entries,
        # Moving the entries, the arithmetic, and an overhead for each column.
        factor=1e-8 * size.entries + flop_seconds * size.flops + 3e-7 * windows.n_sites,
        # Reading the factor, and an overhead for each column.
        solve=1.6e-9 * size.entries + 1e-7 * windows.n_sites,
        # The factor, and the matrix with its pattern.
        memory=_factor_bytes(size) + 16 * matrix_entries,
    )


def general_factor(windows: Windows) -> Factor:
    """Return a general factor that is ready to factorise matrices on these windows."""
    if not scikit_sparse.cholmod_installed():
        return SuperLuFactor()
    return cholmod.CholmodFactor(windows, int(windows.derived(_factor_size).entries))
