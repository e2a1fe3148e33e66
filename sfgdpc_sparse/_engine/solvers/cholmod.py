"""CHOLMOD's supernodal Cholesky factor, through the optional scikit-sparse 0.4 or 0.5.

Both versions read the lower triangle of a CSC matrix, which is our upper CSR triangle, and both
hold the GIL throughout. Supernodal mode is not only faster: 0.4's simplicial mode is LDLᵀ, and
would accept an indefinite matrix.
"""

import ctypes
import os
import warnings
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from ..._base.floats import EPSILON
from ..._base.threads import rescan_libraries, serial_openmp
from ..._base.types import Array
from ..sites.windows import Windows
from .factor import Factor
from .matrix import ScoreMatrix, layout_of
from .multifrontal import elimination_order, has_tree, tree_size

INSTALL_HINT = (
    "On Debian or Ubuntu: apt-get install libsuitesparse-dev libopenblas0-pthread, then "
    'pip install "scikit-sparse==0.4.16" (0.5 needs SuiteSparse 7.4 or later), or '
    'pip install ".[cholmod]" in a clone of sfgdpc-sparse. '
    "With conda: conda install -c conda-forge scikit-sparse."
)
# A symbol by which each tuned BLAS is known.
_TUNED_BLAS = {
    "openblas_get_config": "OpenBLAS",
    "MKL_Get_Version": "MKL",
    "bli_info_get_version_str": "BLIS",
    "flexiblas_get_version": "FlexiBLAS",
    "appleblas_dgeadd": "Accelerate",
}
# A larger factor gets 64-bit indices. This leaves room for its padding, and for a low estimate.
_MOST_ENTRIES_FOR_INT32 = 2**29


@cache
def _import_cholmod() -> Any:
    """Return scikit-sparse's module, or None if it is not installed."""
    try:
        from sksparse import cholmod
    except ImportError:
        return None
    rescan_libraries()
    return cholmod


def cholmod_installed() -> bool:
    return _import_cholmod() is not None


@cache
def cholmod_blas() -> str:
    """Return the name of CHOLMOD's BLAS, from the symbols of the library that gives it dgemm."""
    try:
        linked = ctypes.CDLL(_import_cholmod().__file__)
        # C's Dl_info: four pointers, of which the first is the library's path.
        dl_info = (ctypes.c_char_p * 4)()
        ctypes.CDLL(None).dladdr(linked.dgemm_, dl_info)
        provider = ctypes.CDLL(os.fsdecode(dl_info[0] or b"?"))
    except (OSError, AttributeError, TypeError):
        return "unknown"
    for symbol, name in _TUNED_BLAS.items():
        if hasattr(provider, symbol):
            return name
    return "reference"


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
        cholmod = _import_cholmod()
        self.modern = hasattr(cholmod, "CholeskyFactor")
        if self.modern:
            self.symbolic = cholmod.CholeskyFactor(
                self.matrix(), lower=True, order=ordering, supernodal_mode="supernodal"
            )
        else:
            self.symbolic = cholmod.analyze(
                self.matrix(), mode="supernodal", ordering_method=ordering, use_long=use_long
            )

    def matrix(self) -> sparse.csc_array:
        """Return a matrix of ones with this pattern, to be filled with values."""
        ones = np.ones(len(self._columns))
        size = len(self.pattern.order)
        return sparse.csc_array((ones, self._columns, self._indptr), shape=(size, size))


def cholmod_order(windows: Windows) -> Array:
    """Return the permutation that CHOLMOD applies to the pattern that it is given."""
    analysis = windows.derived(_Analysis)
    return analysis.symbolic.get_perm() if analysis.modern else analysis.symbolic.P()


class CholmodFactor(Factor):
    """CHOLMOD's factor. `entries` is the caller's count of its size, for records and messages."""

    name = "cholmod"

    def __init__(self, windows: Windows, entries: int) -> None:
        self._analysis = windows.derived(_Analysis)
        self._matrix = self._analysis.matrix()
        self._factor = self._analysis.symbolic.copy()
        self.entries = entries

    def factorise(self, matrix: ScoreMatrix) -> bool:
        cholmod = _import_cholmod()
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
                action="ignore", category=_import_cholmod().CholmodWarning
            ):
                solution[order] = self._factor.solve(vector[order])
        return solution
