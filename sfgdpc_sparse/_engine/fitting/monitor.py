"""What watches a fit: it holds the state, shows progress, saves, and may ask for a stop.

After each update, the fit gives a `Progress` to its `Monitor`. That passes it to a `Display` and to
the user's callback, and now and then writes the `FitState` to a `Store`. The clock decides only
when to show and to save, so no result depends on it.
"""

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
from ..._base.stages import QUIET_SECONDS, SECONDS_BETWEEN_LINES
from .state import FitState

# Given a number of components and the NMSE that they leave of the curves that are being fitted, it
# returns the NMSE of the user's field. The two differ if those curves are pooled.
FieldNmse = Callable[[int, float], float]

# A kill loses about this much work.
_SECONDS_BETWEEN_SAVES = 15.0
# Saving takes at most this share of the time.
_LARGEST_SHARE = 0.01
# After a save has failed, the next waits so many times as long as usual.
_RETRY_FACTOR = 20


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
    """Shows progress on standard error, from `delay` seconds after the first update.

    A terminal gets one line that is rewritten. Anything else, such as a log, gets a plain line now
    and then, and one whenever a descent converges.
    """

    def __init__(self, delay: float) -> None:
        self._delay = delay
        self._start = time.monotonic()
        self._first_update = math.inf
        self._n_updates = 0
        self._bar: tqdm | None = None
        # When a log is next due a line, for each component and radius.
        self._next_line: dict[tuple[int, int], float] = {}

    def show(self, progress: Progress) -> None:
        now = time.monotonic()
        self._n_updates += 1
        self._first_update = min(self._first_update, now)
        if now < self._first_update + self._delay or sys.stderr is None:
            return
        elapsed = tqdm.format_interval(now - self._start)
        line = f"{progress} [{self._n_updates} updates in {elapsed}]"
        key = (progress.component, progress.radius)
        if sys.stderr.isatty():
            self._rewrite(line)
        elif now >= self._next_line.get(key, now) or progress.gain <= progress.tol:
            self._next_line[key] = now + SECONDS_BETWEEN_LINES
            print(line, file=sys.stderr, flush=True)

    def _rewrite(self, line: str) -> None:
        if self._bar is None:
            self._bar = tqdm(desc=line, bar_format="{desc}", leave=False)
        self._bar.set_description_str(line, refresh=False)
        self._bar.update()  # tqdm redraws only a few times a second

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class Store(Protocol):
    """Where the state of one fit is saved."""

    @property
    def lasting(self) -> bool:
        """Whether even a short fit is saved at its end."""

    def load(self) -> FitState | None:
        """Return the state that was last saved, or None if there is none."""

    def save(self, state: FitState) -> None:
        """Replace the saved state."""


def _same_nmse(_count: int, nmse: float) -> float:
    return nmse


class Monitor:
    """Holds a fit's state, and hears of each update. Use it as a context around the whole fit.

    It is safe to call from several threads, and the callback hears from one at a time.

    Parameters
    ----------
    callback : callable or None
        It receives each `Progress`. The fit stops once it returns a true value.
    store : Store or None
        Where the state is loaded from, and saved to.
    seed : int or None
        The seed of a fit that does not resume.
    shown : bool or None
        Whether to show progress. With None, only a long fit does.
    field_nmse : callable, optional
        See `FieldNmse`. By default, the curves that are fitted are the field's own.

    Attributes
    ----------
    state : FitState
        Where the fit stands.
    stopped : bool
        Whether the callback has asked for a stop.
    """

    def __init__(
        self,
        callback: Callable[[Progress], Any] | None,
        store: Store | None,
        seed: int | None,
        shown: bool | None,
        field_nmse: FieldNmse | None = None,
    ) -> None:
        saved = None if store is None else store.load()
        self.state = saved or FitState.new(seed)
        self.stopped = False
        self.field_nmse = field_nmse or _same_nmse
        self._callback = callback
        self._store = store
        self._lock = threading.Lock()
        self._display = None if shown is False else Display(0 if shown else QUIET_SECONDS)
        self._start = time.monotonic()
        self._next_save = self._start + _SECONDS_BETWEEN_SAVES

    def updated(self, progress: Progress) -> None:
        """Show an update and pass it to the callback. Save the state if it is time, or a stop."""
        n_components = progress.component or len(self.state.components)  # a refit is component 0
        progress = replace(progress, nmse=self.field_nmse(n_components, progress.nmse))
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
                    self._next_save = time.monotonic() + _RETRY_FACTOR * _SECONDS_BETWEEN_SAVES
                    warnings.warn(f"no checkpoint was saved: {error}", stacklevel=1)

    def _save(self) -> None:
        """Save the state, unless the fit has not begun or was stopped, and plan the next save."""
        start = time.monotonic()
        if self._store is not None and not self.stopped and self.state.components:
            self._store.save(self.state)
        spent = time.monotonic() - start
        self._next_save = start + max(_SECONDS_BETWEEN_SAVES, spent / _LARGEST_SHARE)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        """Save after Ctrl-C. Save a long fit too, in case its result cannot be written."""
        if self._display is not None:
            self._display.close()
        was_long = time.monotonic() > self._start + _SECONDS_BETWEEN_SAVES
        if failure is not None and issubclass(failure, KeyboardInterrupt):
            self._save()
        elif was_long or (self._store is not None and self._store.lasting):
            with suppress(OSError):  # must not hide the result, or the first failure
                self._save()
