"""Limit the threads of BLAS and OpenMP for the length of a call, then put them back.

Spread GIL-free work over threads.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the scan below finds it)
from threadpoolctl import ThreadpoolController

from . import cgroups


def _symbol(library: Any, name: str) -> Any:
    """A function of the library, under any of the names that its builds give it."""
    names = (f"{before}{name}{after}" for before in ("", "scipy_") for after in ("", "64_", "_64"))
    return next(
        (getattr(library.dynlib, one) for one in names if hasattr(library.dynlib, one)), None
    )


def _counts_by_thread(library: Any) -> bool:
    if library.internal_api == "mkl":
        return _symbol(library, "MKL_Set_Num_Threads_Local") is not None
    on_openmp = library.internal_api == "openblas" and library.threading_layer == "openmp"
    return on_openmp and _symbol(library, "omp_set_num_threads") is not None


def _set_shared_count(library: Any, count: int) -> None:
    # From 3.8, threadpoolctl ignores all Python threads but the first that sets OpenBLAS's count.
    (_symbol(library, "openblas_set_num_threads") or library.set_num_threads)(count)


class _BlasLimit:
    """Where a count holds for the whole process, overlapping calls share the lowest asked."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.libraries: list[Any] | None = None
        self.shared: list[Any] = []
        self.by_thread: list[Any] = []
        self.requests: list[int] = []
        self.originals: dict[str, int] = {}

    def loaded(self) -> list[Any]:
        with self.lock:
            if self.libraries is None:
                self.libraries = ThreadpoolController().lib_controllers
                blas = [library for library in self.libraries if library.user_api == "blas"]
                self.by_thread = [library for library in blas if _counts_by_thread(library)]
                self.shared = [library for library in blas if library not in self.by_thread]
            return self.libraries

    def apply(self) -> None:
        self.loaded()
        for library in self.shared:
            current = library.num_threads
            original = self.originals.setdefault(library.filepath, current)
            if (wanted := min([original, *self.requests])) != current:
                _set_shared_count(library, wanted)
        if not self.requests:
            self.originals.clear()

    def after_fork(self) -> None:
        self.lock = threading.RLock()
        if self.requests:
            self.requests = []
            self.apply()


_limit = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_limit.after_fork)


def native_libraries() -> list[Any]:
    """threadpoolctl's handles on the BLAS and OpenMP libraries in this process."""
    return _limit.loaded()


def rescan_libraries() -> None:
    """Bring a library that has just been loaded under the limit."""
    with _limit.lock:
        _limit.libraries = None
        _limit.apply()


@contextmanager
def own_blas_threads(count: int) -> Iterator[None]:
    """Limit the libraries that count for each thread: MKL, and OpenBLAS built on OpenMP."""
    with ExitStack() as undo:
        for library in _limit.by_thread:
            if library.internal_api == "mkl":
                setter = _symbol(library, "MKL_Set_Num_Threads_Local")
                undo.callback(setter, setter(min(count, library.num_threads)))
            else:  # more than one would wait for a team that `serial_openmp` denies it
                setter = _symbol(library, "omp_set_num_threads")
                undo.callback(setter, _symbol(library, "omp_get_max_threads")())
                setter(1)
        yield


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    with _limit.lock:
        requests = _limit.requests
        requests.append(count)
        _limit.apply()
    try:
        with own_blas_threads(count):
            yield
    finally:
        with _limit.lock:
            requests.remove(count)
            _limit.apply()


@contextmanager
def serial_openmp() -> Iterator[None]:
    """Run this thread's OpenMP regions serially.

    CHOLMOD names its team size in its pragmas, which overrides `omp_set_num_threads`; allowing no
    active level does hold it back.
    """
    runtimes = [
        library.dynlib
        for library in native_libraries()
        if library.user_api == "openmp" and hasattr(library.dynlib, "omp_set_max_active_levels")
    ]
    levels = [runtime.omp_get_max_active_levels() for runtime in runtimes]
    try:
        for runtime in runtimes:
            runtime.omp_set_max_active_levels(0)
        yield
    finally:
        for runtime, level in zip(runtimes, levels, strict=True):
            runtime.omp_set_max_active_levels(level)


_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def usable_cores() -> int:
    """The cores that this process may use, by its affinity and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(min(cores or 1, cgroups.core_quota()))


class Abandoned(Exception):
    """Ends a thread's work because another thread of its team failed or was interrupted."""


class ThreadPool:
    """The calling thread and ``size - 1`` helpers. One caller at a time.

    Callers cut work into pieces that do not depend on `size`, and results come back in order,
    so the number of threads never changes a bit of the answer.
    """

    def __init__(self, size: int = 1) -> None:
        self.size = size
        self._failed = threading.Event()
        self._helpers: ThreadPoolExecutor | None = None
        self._process = os.getpid()

    def __reduce__(self) -> tuple[Any, ...]:
        return ThreadPool, (self.size,)

    def raise_if_abandoned(self) -> None:
        """Long pieces of work call this, so that Ctrl-C stops the helpers too."""
        if self._failed.is_set():
            raise Abandoned

    def map(self, work: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
        pieces = list(items)
        if self.size == 1 or len(pieces) < 2:
            return [work(piece) for piece in pieces]
        if self._helpers is None or self._process != os.getpid():  # threads die in a fork
            self._helpers = ThreadPoolExecutor(self.size - 1, thread_name_prefix="sfgdpc")
            self._process = os.getpid()
        results: list[Any] = [None] * len(pieces)
        queue = iter(range(len(pieces)))

        def drain() -> None:
            try:
                for number in queue:
                    self.raise_if_abandoned()
                    results[number] = work(pieces[number])
            except Abandoned:
                pass
            except BaseException:
                self._failed.set()
                raise

        def help_out() -> None:
            with own_blas_threads(1):
                drain()

        self._failed.clear()
        helpers = [self._helpers.submit(help_out) for _ in range(min(self.size, len(pieces)) - 1)]
        try:
            drain()
            for helper in helpers:
                helper.result()
        except BaseException:
            self._failed.set()
            wait(helpers)
            raise
        return results

    def close(self) -> None:
        if self._helpers is not None:
            self._helpers.shutdown()
            self._helpers = None
