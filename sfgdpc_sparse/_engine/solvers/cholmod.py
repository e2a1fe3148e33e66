"""CHOLMOD's supernodal Cholesky factor, through the optional scikit-sparse 0.4 or 0.5.

Both versions read the lower triangle of a CSC matrix, which is our upper CSR triangle, and both
hold the GIL throughout. Supernodal mode is not only faster: 0.4's simplicial mode is LDLᵀ, and
would accept an indefinite matrix.
"""

import warnings

import numpy as np
from scipy import sparse

from ..._base.floats import EPSILON
from ..._base.threads import serial_openmp
from ..._base.types import Array
from ..sites.windows import Windows
from . import scikit_sparse
from .factor import Factor
from .matrix import ScoreMatrix, layout_of
from .multifrontal import elimination_order, has_tree, tree_size

# A larger factor gets 64-bit indices. This leaves room for its padding, and for a low estimate.
_MOST_ENTRIES_FOR_INT32 = 2**29


class _Analysis:
    """The symbolic analysis, which all matrices on the same windows share.

    Attributes
    ----------
    pattern
        The upper triangle, in the order of our nested dissection if the windows have one.
    symbolic
        CHOLMOD's symbolic factor, which every numeric factor copies.
    modern
        Whether scikit-sparse has the interface of 0.5, and not that of 0.4.
    """

    def __init__(self, windows: Windows) -> None:
        if has_tree(windows):
            order = elimination_order(windows)
            ordering = "natural"
            use_long = windows.derived(tree_size).entries > _MOST_ENTRIES_FOR_INT32
        else:  # CHOLMOD finds an order
            order = np.arange(windows.n_maps * windows.n_sites)
            ordering = "default"
            use_long = True
        self.pattern = layout_of(windows).pattern(order, upper=True)
        index_type = np.int64 if use_long else np.int32
        self._columns = self.pattern.columns.astype(index_type, copy=False)
        self._indptr = self.pattern.indptr.astype(index_type, copy=False)
        self.modern = scikit_sparse.is_modern()
        self.symbolic = scikit_sparse.analysed(self.matrix(), ordering, "supernodal", use_long)

    def matrix(self) -> sparse.csc_array:
        """Return a matrix of ones with this pattern, to be filled with values."""
        ones = np.ones(len(self._columns))
        size = len(self.pattern.order)
        return sparse.csc_array((ones, self._columns, self._indptr), shape=(size, size))


def cholmod_order(windows: Windows) -> Array:
    """Return the permutation that CHOLMOD applies to the pattern that it is given."""
    return scikit_sparse.order_of(windows.derived(_Analysis).symbolic)


class CholmodFactor(Factor):
    """CHOLMOD's factor. `entries` is the caller's count of its size, for records and messages."""

    name = "cholmod"

    def __init__(self, windows: Windows, entries: int) -> None:
        self._analysis = windows.derived(_Analysis)
        self._matrix = self._analysis.matrix()
        self._factor = self._analysis.symbolic.copy()
        self.entries = entries

    def factorise(self, matrix: ScoreMatrix) -> bool:
        cholmod = scikit_sparse.import_cholmod()
        self._analysis.pattern.fill(matrix.table, self._matrix.data)
        try:
            with serial_openmp():
                if self._analysis.modern:
                    self._factor.factorize(self._matrix, ldl=False)
                else:
                    self._factor.cholesky_inplace(self._matrix)
        except cholmod.CholmodNotPositiveDefiniteError:
            self._factor = self._analysis.symbolic.copy()
            return False
        except cholmod.CholmodOutOfMemoryError as error:
            raise MemoryError(
                f"CHOLMOD needs more memory than is available for a factor of {self.entries:,} "
                "entries. Use a smaller window, or fewer sites"
            ) from error
        return True

    def solve(self, vector: Array) -> Array:
        order = self._analysis.pattern.order
        solution = np.empty_like(vector)
        if not self._analysis.modern:
            solution[order] = self._factor.solve_A(vector[order])
        elif self._factor.rcond > len(vector) * EPSILON:
            solution[order] = self._factor.solve(vector[order])
        else:
            # 0.5 warns of small pivots, which the caller tests for and handles.
            with warnings.catch_warnings(
                action="ignore", category=scikit_sparse.import_cholmod().CholmodWarning
            ):
                solution[order] = self._factor.solve(vector[order])
        return solution
