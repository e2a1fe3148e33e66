"""What watches a fit: it holds the state, shows progress, saves, and may ask for a stop."""

import math
import sys
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

from tqdm import tqdm

from ..._base.public import public
from .state import FitState

_SECONDS_BETWEEN_LINES = 30.0
# Unless progress is asked for or refused, a fit shows it this long after its first update.
_QUIET_SECONDS = 15.0


@public()
@dataclass(frozen=True)
class Progress:
    """Where a fit stands after a score update. The `callback` of `SFGDPC.fit` receives one.

    Attributes
    ----------
    component : int
        The component being fitted, counted from 1; or 0 while `refit` fits all together.
    radius : int
        The radius being tried.
    update : int
        Score updates so far at that radius, from the current starting point.
    nmse : float
        The share of the variance that is left, counting the earlier components. With
        ``standardize=True`` it is an estimate, from the loss of the standardised columns. With
        `pooling` it is an estimate too, and a little high.
    gain : float
        The relative fall in the loss that the stopping rule compares with `tol`.
    tol : float
        The fit at this radius ends once `gain` is at most this.
    on_sample : bool
        Whether these figures are of a sample of subgrids, and not yet of the whole field.
    """

    component: int
    radius: int
    update: int
    nmse: float
    gain: float
    tol: float
    on_sample: bool = False

    def __str__(self) -> str:
        where = " (on a sample)" if self.on_sample else ""
        what = f"component {self.component}, radius {self.radius}" if self.component else "refit"
        return (
            f"{what}, update {self.update}{where}: "
            f"NMSE {self.nmse:.6g}, gain {self.gain:.1e} (tol {self.tol:g})"
        )


class Display:
    """One line that a terminal rewrites; elsewhere, as in a log, a plain line now and then."""

    def __init__(self, delay: float) -> None:
        self._bar: tqdm | None = None
        self._count, self._delay, self._first = 0, delay, math.inf
        self._start, self._due = time.monotonic(), dict[tuple[int, int], float]()

    def show(self, progress: Progress) -> None:
        now, key = time.monotonic(), (progress.component, progress.radius)
        self._count, self._first = self._count + 1, min(self._first, now)
        if now < self._first + self._delay or sys.stderr is None:
            return
        line = f"{progress} [{self._count} updates in {tqdm.format_interval(now - self._start)}]"
        if sys.stderr.isatty():
            if self._bar is None:
                self._bar = tqdm(desc=line, bar_format="{desc}", leave=False)
            self._bar.set_description_str(line, False)
            self._bar.update()
        elif now >= self._due.get(key, now) or progress.gain <= progress.tol:
            self._due[key] = now + _SECONDS_BETWEEN_LINES
            print(line, file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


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
        shown: bool | None,
        whole: Callable[[int, float], float] | None = None,
    ) -> None:
        self.whole = whole or (lambda _, nmse: nmse)
        self._callback, self._store = callback, store
        self.state = (self._store and self._store.load()) or FitState.new(seed)
        self.stopped, self._lock = False, threading.Lock()
        self._display = None if shown is False else Display(0 if shown else _QUIET_SECONDS)
        self._start = time.monotonic()
        self._next_save = self._start + _SECONDS_BETWEEN_SAVES

    def updated(self, progress: Progress) -> None:
        count = progress.component or len(self.state.components)
        progress = replace(progress, nmse=self.whole(count, progress.nmse))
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
