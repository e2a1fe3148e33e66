"""How every kernel is compiled."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, get_origin

import numba
from numpy.typing import NDArray

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])


def _interruptible(compiled: Any) -> Any:
    """Numba runs Python code to wrap each returned array. Inside a tuple it overlooks a Ctrl-C
    that lands there, which then surfaces as the cause of a SystemError."""

    @wraps(compiled.py_func)
    def call(*arguments: Any) -> Any:
        try:
            return compiled(*arguments)
        except SystemError as error:
            cause = error.__cause__
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            if isinstance(cause, KeyboardInterrupt):
                raise cause from None
            raise

    return call


def _compile(function: _Function, freedoms: set[str], nogil: bool = True) -> _Function:
    """A kernel that returns a tuple can be called only from Python."""
    options = {"nogil": nogil, "error_model": "numpy", "fastmath": freedoms}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        compiled = numba.njit(**options)(function)
    returns_tuple = get_origin(function.__annotations__["return"]) is tuple
    return _interruptible(compiled) if returns_tuple else compiled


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


def exact_kernel(function: _Function) -> _Function:
    """A kernel that rounds every operation as it is written."""
    return _compile(function, set())


def inlined(function: _Function) -> _Function:
    """A step of other kernels that is too short to be worth a call."""
    return numba.njit(inline="always")(function)
