"""Spread GIL-free work over threads."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

from . import cgroups
from .native_threads import own_blas_threads

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def usable_cores() -> int:
    """The cores that this process may use, by its affinity and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(min(cores or 1, cgroups.core_quota()))


class Abandoned(Exception):
    """Ends a thread's work because another thread of its team failed or was interrupted."""


class Team:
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
        return Team, (self.size,)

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
