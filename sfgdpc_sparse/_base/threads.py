"""Decide which threads run: those of our own pool, and those that native libraries start.

`ThreadPool` spreads work that releases the GIL over threads. BLAS and OpenMP would start threads of
their own beneath those, which crowds the cores and can change the bits of a result. So
`blas_threads` and `serial_openmp` limit them for the length of a block, and then put back what the
host program had set.

Some BLAS libraries have one thread count for the whole process, which `_BlasLimit` manages. Others
have one for each calling thread, which `_limit_this_thread` sets.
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

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


# Our own threads


def usable_cores() -> int:
    """Return how many cores this process may use, by its affinity and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(min(cores or 1, cgroups.core_quota()))


class Abandoned(Exception):
    """Ends a thread's work because another thread of its pool failed or was interrupted."""


class ThreadPool:
    """The calling thread and ``size - 1`` helper threads. It serves one caller at a time.

    Callers cut work into pieces that do not depend on `size`, and results come back in order,
    so the number of threads never changes a bit of the answer.
    """

    def __init__(self, size: int = 1) -> None:
        self.size = size
        self._failed = threading.Event()
        self._helpers: ThreadPoolExecutor | None = None
        self._process_id = os.getpid()

    def __reduce__(self) -> tuple[Any, ...]:
        return ThreadPool, (self.size,)

    def map(self, work: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
        """Return ``work(item)`` for each item, in order. Each free thread takes the next item.

        If one raises, no more are begun, and the error is passed on once all threads have stopped.
        """
        pieces = list(items)
        if self.size == 1 or len(pieces) < 2:
            return [work(piece) for piece in pieces]
        executor = self._executor()
        results: list[Any] = [None] * len(pieces)
        queue = iter(range(len(pieces)))  # shared by all threads

        def drain_queue() -> None:
            try:
                for number in queue:
                    self.raise_if_abandoned()
                    results[number] = work(pieces[number])
            except Abandoned:
                pass
            except BaseException:
                self._failed.set()
                raise

        def run_helper() -> None:
            with _limit_this_thread(1):
                drain_queue()

        self._failed.clear()
        helpers = []
        try:
            for _ in range(min(self.size, len(pieces)) - 1):
                helpers.append(executor.submit(run_helper))
            drain_queue()
            for helper in helpers:
                helper.result()
        except BaseException:
            self._failed.set()
            wait(helpers)
            raise
        return results

    def raise_if_abandoned(self) -> None:
        """Raise `Abandoned` if another thread has failed.

        Long pieces of work call this, so that Ctrl-C stops the helpers too.
        """
        if self._failed.is_set():
            raise Abandoned

    def close(self) -> None:
        """End the helper threads. A later `map` starts others."""
        if self._helpers is not None:
            self._helpers.shutdown()
            self._helpers = None

    def _executor(self) -> ThreadPoolExecutor:
        """Return the helpers' executor. It is made at first use, and anew in a forked process."""
        if self._helpers is None or self._process_id != os.getpid():  # threads die in a fork
            self._helpers = ThreadPoolExecutor(self.size - 1, thread_name_prefix="sfgdpc")
            self._process_id = os.getpid()
        return self._helpers


# The threads of native libraries


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Let BLAS use at most `count` threads within the block. Blocks may overlap, on any threads."""
    with _limit.lock:
        requests = _limit.requests  # held here, since a fork replaces the list
        requests.append(count)
        _limit.apply()
    try:
        with _limit_this_thread(count):
            yield
    finally:
        with _limit.lock:
            requests.remove(count)
            _limit.apply()


@contextmanager
def serial_openmp() -> Iterator[None]:
    """Run this thread's OpenMP regions serially within the block.

    CHOLMOD names its number of threads in its pragmas, which overrides `omp_set_num_threads`.
    Allowing no active level of parallelism does hold it back.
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


def native_libraries() -> list[Any]:
    """Return threadpoolctl's handles on the BLAS and OpenMP libraries in this process."""
    return _limit.scan_once()


def rescan_libraries() -> None:
    """Bring a library that has just been loaded under the limit."""
    with _limit.lock:
        _limit.libraries = None
        _limit.apply()


class _BlasLimit:
    """The process's BLAS libraries, and the limit on those that have one count for all threads.

    While calls of `blas_threads` overlap, the lowest count that any asked for holds.

    Attributes
    ----------
    libraries : list or None
        All BLAS and OpenMP libraries; None until they have been scanned for.
    shared, by_thread : list
        The BLAS libraries with one count for the process, and those with one for each thread.
    requests : list of int
        The counts of the calls that are under way.
    originals : dict
        The count of each shared library before the first of those calls, by its path.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.libraries: list[Any] | None = None
        self.shared: list[Any] = []
        self.by_thread: list[Any] = []
        self.requests: list[int] = []
        self.originals: dict[str, int] = {}

    def scan_once(self) -> list[Any]:
        """Find and sort the libraries, unless that has been done, and return them all."""
        with self.lock:
            if self.libraries is None:
                self.libraries = ThreadpoolController().lib_controllers
                blas = [library for library in self.libraries if library.user_api == "blas"]
                self.by_thread = [library for library in blas if _counts_by_thread(library)]
                self.shared = [library for library in blas if library not in self.by_thread]
            return self.libraries

    def apply(self) -> None:
        """Set each shared library to the lowest request, but never above its original count."""
        self.scan_once()
        for library in self.shared:
            current = library.num_threads
            original = self.originals.setdefault(library.filepath, current)
            wanted = min([original, *self.requests])
            if wanted != current:
                _set_shared_count(library, wanted)
        if not self.requests:
            self.originals.clear()

    def after_fork(self) -> None:
        """Drop the lock and the requests in a child process, where their threads do not exist."""
        self.lock = threading.RLock()
        if self.requests:
            self.requests = []
            self.apply()


_limit = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_limit.after_fork)


@contextmanager
def _limit_this_thread(count: int) -> Iterator[None]:
    """Within the block, limit this thread in the libraries that have a count for each thread."""
    with ExitStack() as undo:
        for library in _limit.by_thread:
            if library.internal_api == "mkl":
                set_count = _symbol(library, "MKL_Set_Num_Threads_Local")
                previous = set_count(min(count, library.num_threads))
                undo.callback(set_count, previous)
            else:
                set_count = _symbol(library, "omp_set_num_threads")
                previous = _symbol(library, "omp_get_max_threads")()
                undo.callback(set_count, previous)
                # With more, OpenBLAS would wait for threads that `serial_openmp` denies it.
                set_count(1)
        yield


def _counts_by_thread(library: Any) -> bool:
    """Return whether a BLAS has a count for each thread, as MKL and OpenBLAS on OpenMP do."""
    if library.internal_api == "mkl":
        return _symbol(library, "MKL_Set_Num_Threads_Local") is not None
    on_openmp = library.internal_api == "openblas" and library.threading_layer == "openmp"
    return on_openmp and _symbol(library, "omp_set_num_threads") is not None


def _set_shared_count(library: Any, count: int) -> None:
    # From 3.8, threadpoolctl ignores all Python threads but the first that sets OpenBLAS's count.
    set_count = _symbol(library, "openblas_set_num_threads") or library.set_num_threads
    set_count(count)


def _symbol(library: Any, name: str) -> Any:
    """Return a function of the library, under any of the names that its builds give it, or None."""
    for prefix in ("", "scipy_"):
        for suffix in ("", "64_", "_64"):
            function = getattr(library.dynlib, f"{prefix}{name}{suffix}", None)
            if function is not None:
                return function
    return None
