"""Find the optional scikit-sparse, which brings CHOLMOD and its copy of METIS."""

import ctypes
import os
from functools import cache
from typing import Any

from scipy import sparse

from ..._base.threads import rescan_libraries
from ..._base.types import Array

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


@cache
def import_cholmod() -> Any:
    """Return scikit-sparse's module, or None if it is not installed."""
    try:
        from sksparse import cholmod
    except ImportError:
        return None
    rescan_libraries()
    return cholmod


def cholmod_installed() -> bool:
    return import_cholmod() is not None


@cache
def cholmod_blas() -> str:
    """Return the name of CHOLMOD's BLAS, from the symbols of the library that gives it dgemm."""
    try:
        linked = ctypes.CDLL(import_cholmod().__file__)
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


def is_modern() -> bool:
    """Return whether scikit-sparse has the interface of 0.5, and not that of 0.4."""
    return hasattr(import_cholmod(), "CholeskyFactor")


def analysed(lower: sparse.csc_array, ordering: str, mode: str, use_long: bool) -> Any:
    """Return CHOLMOD's symbolic factor of the symmetric matrix with this `lower` triangle."""
    cholmod = import_cholmod()
    if is_modern():
        return cholmod.CholeskyFactor(lower, lower=True, order=ordering, supernodal_mode=mode)
    return cholmod.analyze(lower, mode=mode, ordering_method=ordering, use_long=use_long)


def order_of(symbolic: Any) -> Array:
    """Return the order in which a symbolic factor eliminates the rows."""
    return symbolic.get_perm() if is_modern() else symbolic.P()


def metis_order(graph: sparse.csr_array) -> Array | None:
    """Return METIS's nested dissection of a symmetric pattern, or None if METIS is not there."""
    if not cholmod_installed():
        return None
    arrays = graph.data.astype(float), graph.indices.astype("i8"), graph.indptr.astype("i8")
    try:
        symbolic = analysed(sparse.csc_array(arrays), "metis", "simplicial", use_long=True)
    except import_cholmod().CholmodError:  # CHOLMOD can be built without it
        return None
    return order_of(symbolic)
