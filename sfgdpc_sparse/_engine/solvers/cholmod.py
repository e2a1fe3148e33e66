"""CHOLMOD's supernodal Cholesky, through scikit-sparse 0.4 or 0.5.

Both versions read the lower triangle of a CSC matrix, which is our upper CSR triangle, and both
hold the GIL throughout. Supernodal mode matters twice: 0.4's simplicial mode is LDLᵀ and accepts
an indefinite matrix.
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
_TUNED_BLAS = {
    "openblas_get_config": "OpenBLAS",
    "MKL_Get_Version": "MKL",
    "bli_info_get_version_str": "BLIS",
    "flexiblas_get_version": "FlexiBLAS",
    "appleblas_dgeadd": "Accelerate",
}


@cache
def _import_cholmod() -> Any:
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
    """The BLAS that CHOLMOD calls, known by the symbols of the library that gives it dgemm."""
    try:
        linked = ctypes.CDLL(_import_cholmod().__file__)
        # dli_fname, dli_fbase, dli_sname, dli_saddr
        found = (ctypes.c_char_p * 4)()
        ctypes.CDLL(None).dladdr(linked.dgemm_, found)
        provider = ctypes.CDLL(os.fsdecode(found[0] or b"?"))
    except (OSError, AttributeError, TypeError):
        return "unknown"
    names = (name for symbol, name in _TUNED_BLAS.items() if hasattr(provider, symbol))
    return next(names, "reference")


class _Analysis:
    """The permuted pattern and its symbolic factor, which every numeric factor copies."""

    def __init__(self, windows: Windows) -> None:
        if has_tree(windows):
            order, ordering = elimination_order(windows), "natural"
            # This leaves room for the padding and for a low estimate.
            wide = windows.derived(tree_size)[0] > 2**29
        else:  # CHOLMOD finds one
            order, ordering = np.arange(windows.n_maps * windows.n_sites), "default"
            wide = True
        self.pattern = layout_of(windows).pattern(order, upper=True)
        kind = np.int64 if wide else np.int32
        self._columns = self.pattern.columns.astype(kind, copy=False)
        self._indptr = self.pattern.indptr.astype(kind, copy=False)
        cholmod = _import_cholmod()
        self.modern = hasattr(cholmod, "CholeskyFactor")
        if self.modern:
            self.symbolic = cholmod.CholeskyFactor(
                self.matrix(), lower=True, order=ordering, supernodal_mode="supernodal"
            )
        else:
            self.symbolic = cholmod.analyze(
                self.matrix(), mode="supernodal", ordering_method=ordering, use_long=wide
            )

    def matrix(self) -> sparse.csc_array:
        arrays = np.ones(len(self._columns)), self._columns, self._indptr
        return sparse.csc_array(arrays, shape=(len(self.pattern.order),) * 2)


def cholmod_order(windows: Windows) -> Array:
    analysis = windows.derived(_Analysis)
    return analysis.symbolic.get_perm() if analysis.modern else analysis.symbolic.P()


class CholmodFactor(Factor):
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
