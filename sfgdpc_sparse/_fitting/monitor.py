"""What watches a fit: it holds the state, shows progress, saves, and may ask for a stop."""

import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol, Self

from .progress import Display, Progress
from .state import FitState

# A kill loses about this much, and saving takes at most this share of the time.
_SECONDS_BETWEEN_SAVES, _LARGEST_SHARE = 15.0, 0.01


class Store(Protocol):
    @property
    def lasting(self) -> bool:
        """Whether even a short fit is saved at its end."""

    def load(self) -> FitState | None: ...

    def save(self, state: FitState) -> None: ...


class Monitor:
    """The fit stops once `callback` returns a true value. It is safe to call from several threads,
    and the callback hears from one at a time."""

    def __init__(
        self,
        callback: Callable[[Progress], Any] | None,
        store: Store | None,
        seed: int | None,
        shown: bool,
    ) -> None:
        self._callback, self._store = callback, store
        self.state = (self._store and self._store.load()) or FitState.new(seed)
        self.stopped, self._lock = False, threading.Lock()
        self._display = Display() if shown else None
        self._start = time.monotonic()
        self._next_save = self._start + _SECONDS_BETWEEN_SAVES

    def updated(self, progress: Progress) -> None:
        with self._lock:
            if self._display is not None:
                self._display.show(progress)
            if self._callback is not None and not self.stopped and self._callback(progress):
                self._save()  # what follows only tidies up, and a later run must not start there
                self.stopped = True
            elif time.monotonic() > self._next_save:
                try:
                    self._save()
                except OSError as error:  # the fit is worth more than its checkpoint
                    self._next_save = time.monotonic() + 20 * _SECONDS_BETWEEN_SAVES
                    warnings.warn(f"no checkpoint was saved: {error}", stacklevel=1)

    def _save(self) -> None:
        start = time.monotonic()
        if self._store is not None and not self.stopped and self.state.components:
            self._store.save(self.state)
        spent = time.monotonic() - start
        self._next_save = start + max(_SECONDS_BETWEEN_SAVES, spent / _LARGEST_SHARE)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        """A long fit is saved at its end too, in case its result cannot be written."""
        if self._display is not None:
            self._display.close()
        long = time.monotonic() > self._start + _SECONDS_BETWEEN_SAVES
        if failure is not None and issubclass(failure, KeyboardInterrupt):
            self._save()
        elif long or (self._store is not None and self._store.lasting):
            with suppress(OSError):  # must not hide the result, or the first failure
                self._save()
