"""The decorators that make a function a kernel.

A kernel is compiled on its first call, and cached on disk where a folder is writable. It divides by
zero as NumPy does, without raising. The decorators differ in how freely the compiler may round:

==============  ====================  =============  ================
Decorator       Fuses multiply-adds   Regroups sums  Releases the GIL
==============  ====================  =============  ================
exact_kernel    no                    no             yes
kernel          yes                   no             yes
summing_kernel  yes                   yes            yes
brief_kernel    yes                   yes            no
==============  ====================  =============  ================

An `inlined` function is a step of other kernels, and rounds as its caller does.

Kernels are serial. Numba's own thread pools either abort when two threads enter at once or do not
survive a fork, so callers spread kernels over ordinary threads instead.

Numba has no public way to do some of this, so three attributes of its dispatcher (the object that
`numba.njit` returns) are replaced: `get_call_template`, `compile` and `_cache`. Each is left alone
if Numba lacks it, at the cost of more time spent compiling. Only NUMBA_DISABLE_JIT needs `compile`.
"""

import gc
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar, get_origin

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.types import unliteral
from numpy.typing import NDArray

from .caching import cache_for

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Make a kernel that may fuse a multiplication with an addition, but keeps their order."""
    return _make_kernel(function, fastmath={"contract"})


def exact_kernel(function: _Function) -> _Function:
    """Make a kernel that rounds every operation as it is written."""
    return _make_kernel(function, fastmath=set())


def summing_kernel(function: _Function) -> _Function:
    """Make a kernel whose sums may be regrouped, in one fixed way, so that they vectorise."""
    return _make_kernel(function, fastmath={"contract", "reassoc"})


def brief_kernel(function: _Function) -> _Function:
    """Make a summing kernel that keeps the GIL.

    On small grids, getting the GIL back takes far longer than such a kernel does.
    """
    return _make_kernel(function, fastmath={"contract", "reassoc"}, nogil=False)


def inlined(function: _Function) -> _Function:
    """Make a step that is copied into each kernel that calls it.

    As a kernel of its own, it would be compiled once alone and again in each caller. Numba counts
    a reference to each array that a step is given, and does not always optimise that away. So after
    changing a step of a hot loop, look for NRT_incref in its kernel's `inspect_llvm()`.
    """
    return _dispatcher(function, inline="always")


def _make_kernel(function: _Function, fastmath: set[str], nogil: bool = True) -> _Function:
    """Return the function as a cached kernel, with these of LLVM's fast-math flags.

    A kernel that is annotated to return a tuple gets a Python wrapper. It can then be called only
    from Python, and only with positional arguments.
    """
    dispatcher = _dispatcher(function, nogil=nogil, error_model="numpy", fastmath=fastmath)
    _attach_cache(dispatcher, function)
    returns_tuple = get_origin(function.__annotations__["return"]) is tuple
    return _interruptible(dispatcher) if returns_tuple else dispatcher


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    """Return Numba's dispatcher for the function, with no cache.

    Kernels use vector and BLAS instructions that Python cannot run, so they are compiled even
    under NUMBA_DISABLE_JIT, which a host may set for its own coverage.
    """
    with _jit_enabled():
        dispatcher = numba.njit(no_cfunc_wrapper=True, **options)(function)
    if hasattr(dispatcher, "get_call_template"):
        dispatcher.get_call_template = _without_literals(dispatcher.get_call_template)
    if hasattr(dispatcher, "compile"):
        dispatcher.compile = _collector_paused()(dispatcher.compile)
        if numba.config.DISABLE_JIT:
            dispatcher.compile = _jit_enabled()(dispatcher.compile)
        dispatcher.compile = _interrupts_deferred()(dispatcher.compile)
    return dispatcher


def _attach_cache(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Give the dispatcher our cache, or none. Numba's own can serve outdated code."""
    if hasattr(dispatcher, "_cache"):
        cache = cache_for(function)
        if cache is not None:
            dispatcher._cache = cache  # noqa: SLF001  (Numba has no public way)


def _without_literals(get_call_template: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap the method that types a call from another kernel, so that it sees no constants.

    Numba gives each constant a type of its own, and would compile the callee anew for each.
    """

    def get_general_template(argument_types: Any, keyword_types: Any) -> Any:
        positional = tuple(unliteral(kind) for kind in argument_types)
        named = {name: unliteral(kind) for name, kind in dict(keyword_types).items()}
        return get_call_template(positional, named)

    return get_general_template


def _interruptible(dispatcher: Any) -> Any:
    """Wrap a kernel that returns a tuple, so that Ctrl-C always raises KeyboardInterrupt.

    Numba runs Python code to wrap each returned array. Inside a tuple it overlooks a Ctrl-C that
    lands there, which then surfaces as the cause of a SystemError.
    """

    @wraps(dispatcher.py_func)
    def call(*arguments: Any) -> Any:
        try:
            return dispatcher(*arguments)
        except SystemError as error:
            cause = error.__cause__
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            if isinstance(cause, KeyboardInterrupt):
                raise cause from None
            raise

    call.dispatcher = dispatcher  # type: ignore[attr-defined]
    return call


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Hold back the Python handlers of Ctrl-C and SIGTERM until the block ends.

    An exception at the wrong moment leaves LLVM's lock held, and any other thread that then needs a
    kernel waits for ever. Only the main thread runs such handlers.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    arrived: list[int] = []
    numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if callable(signal.getsignal(n))]
    handlers = {n: signal.signal(n, lambda number, _: arrived.append(number)) for n in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for arrival in arrived:
            signal.raise_signal(arrival)


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """Override NUMBA_DISABLE_JIT, while no other thread can compile."""
    with global_compiler_lock:
        disabled = numba.config.DISABLE_JIT
        numba.config.DISABLE_JIT = 0
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = disabled


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Pause the garbage collector, while no other thread can compile.

    Numba makes millions of objects, and searching them for garbage takes a tenth of its time.
    """
    with global_compiler_lock:
        collecting = gc.isenabled()
        try:
            gc.disable()
            yield
        finally:
            if collecting:
                gc.enable()
