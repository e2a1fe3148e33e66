"""How every kernel is compiled."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from typing import Any, TypeVar, get_origin

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.types import unliteral
from numpy.typing import NDArray

from .caching import KernelCache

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


@contextmanager
def _jit_enabled() -> Iterator[None]:
    with global_compiler_lock:
        disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = disabled


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Numba makes millions of objects, and searching them for garbage takes a tenth of its time."""
    with global_compiler_lock:
        collecting = gc.isenabled()
        try:
            gc.disable()
            yield
        finally:
            if collecting:
                gc.enable()


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    """Kernels use vector and BLAS instructions that Python cannot run, so they are compiled even
    under NUMBA_DISABLE_JIT, which a host may set for its own coverage."""
    with _jit_enabled():
        compiled = numba.njit(no_cfunc_wrapper=True, **options)(function)
    # Numba would compile a kernel anew for each constant that another kernel passes to it.
    template = compiled.get_call_template
    compiled.get_call_template = lambda kinds, named: template(tuple(map(unliteral, kinds)), named)
    compiled.compile = _collector_paused()(compiled.compile)
    if numba.config.DISABLE_JIT:
        compiled.compile = _jit_enabled()(compiled.compile)
    return compiled


def _compile(function: _Function, freedoms: set[str], nogil: bool = True) -> _Function:
    """A kernel that returns a tuple can be called only from Python."""
    compiled = _jit(function, nogil=nogil, error_model="numpy", fastmath=freedoms)
    with suppress(RuntimeError):
        compiled._cache = KernelCache(function)  # noqa: SLF001  (Numba has no public way)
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
    """A step of other kernels. Apart, it would be compiled once alone and again in each caller."""
    return _jit(function, inline="always")
