"""How a fit is going, and its display on standard error."""

import sys
import time
from dataclasses import dataclass

from tqdm import tqdm

from .._conventions.public import public

_SECONDS_BETWEEN_LINES = 30.0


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
        ``standardize=True`` it is an estimate, from the loss of the standardised columns.
    gain : float
        The relative fall in the loss that the stopping rule compares with `tol`.
    tol : float
        The fit at this radius ends once `gain` is at most this.
    on_sample : bool
        Whether these figures are of a sample of sheets, and not yet of the whole field.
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

    def __init__(self) -> None:
        self._bar, self._count = None, 0
        if sys.stderr.isatty():
            self._bar = tqdm(bar_format="{desc} [{n} updates in {elapsed}]", leave=False)
        self._start, self._due = time.monotonic(), dict[tuple[int, int], float]()

    def show(self, progress: Progress) -> None:
        self._count += 1
        if self._bar is not None:
            self._bar.set_description_str(str(progress), False)
            self._bar.update()
            return
        now, key = time.monotonic(), (progress.component, progress.radius)
        if now >= self._due.get(key, now) or progress.gain <= progress.tol:
            self._due[key] = now + _SECONDS_BETWEEN_LINES
            spent = tqdm.format_interval(now - self._start)
            print(f"{progress} [{self._count} updates in {spent}]", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
