"""Limit the threads of BLAS and OpenMP for the length of a call, then put them back."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the scan below finds it)
from threadpoolctl import ThreadpoolController


class _BlasLimit:
    """BLAS thread counts are global, so overlapping calls share one limit: the lowest asked."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.libraries: list[Any] | None = None
        self.requests: list[int] = []
        self.originals: dict[str, int] = {}

    def loaded(self) -> list[Any]:
        with self.lock:
            if self.libraries is None:
                self.libraries = ThreadpoolController().lib_controllers
            return self.libraries

    def apply(self) -> None:
        for library in self.loaded():
            if library.user_api != "blas":
                continue
            current = library.num_threads
            original = self.originals.setdefault(library.filepath, current)
            wanted = min([original, *self.requests])
            # An OpenMP BLAS would wait for a team that `serial_openmp` denies it.
            if self.requests and getattr(library, "threading_layer", "") == "openmp":
                wanted = 1
            if wanted != current:
                library.set_num_threads(wanted)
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
def blas_threads(count: int) -> Iterator[None]:
    with _limit.lock:
        requests = _limit.requests
        requests.append(count)
        _limit.apply()
    try:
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
