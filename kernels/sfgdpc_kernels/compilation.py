"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numpy.typing import NDArray

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])


def _compile(function: _Function, freedoms: set[str], nogil: bool = True) -> _Function:
    options = {"nogil": nogil, "error_model": "numpy", "fastmath": freedoms}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def kernel(function: _Function) -> _Function:
    """Compile on first call, release the GIL, and cache on disk where a folder is writable.

    Kernels are serial: Numba's own thread pools either abort when two threads enter at once or
    do not survive a fork, so callers spread kernels over ordinary threads instead.
    """
    return _compile(function, {"contract"})


def brief_kernel(function: _Function) -> _Function:
    """A summing kernel that keeps the GIL: on small grids, getting it back takes far longer than
    the kernel does."""
    return _compile(function, {"contract", "reassoc"}, nogil=False)


def summing_kernel(function: _Function) -> _Function:
    """A kernel whose sums may be regrouped, in one fixed way, so that they vectorise."""
    return _compile(function, {"contract", "reassoc"})
