"""Show which stage of a long task is running, even while that stage reports nothing itself."""

import sys
import threading
import time
from typing import Self

from tqdm import tqdm

# Unless progress is asked for or refused, it shows once the work has run this long.
QUIET_SECONDS = 15.0
# A log gets a line this often. A terminal's one line is redrawn every second.
SECONDS_BETWEEN_LINES = 30.0


class StageDisplay:
    """Shows a text and the time taken on standard error, from a thread of its own.

    Use it as a context, and call `show` as each stage begins. With `shown=None`, it stays quiet
    unless the work takes long.
    """

    def __init__(self, shown: bool | None) -> None:
        self._is_off = shown is False or sys.stderr is None
        self._delay = 0.0 if shown else QUIET_SECONDS
        self._start = time.monotonic()
        self._text = ""
        self._bar: tqdm | None = None
        self._lock = threading.Lock()
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._repeat, daemon=True)

    def show(self, text: str) -> None:
        """Say that this stage has begun."""
        self._text = text
        self._draw()

    def _draw(self) -> None:
        elapsed = time.monotonic() - self._start
        if self._is_off or elapsed < self._delay or not self._text:
            return
        line = f"{self._text} [{tqdm.format_interval(elapsed)}]"
        with self._lock:
            if not sys.stderr.isatty():
                print(line, file=sys.stderr, flush=True)
            elif self._bar is None:
                self._bar = tqdm(desc=line, bar_format="{desc}", leave=False)
            else:
                self._bar.set_description_str(line)

    def _repeat(self) -> None:
        period = 1.0 if sys.stderr.isatty() else SECONDS_BETWEEN_LINES
        wait = self._delay or period
        while not self._ended.wait(wait):
            self._draw()
            wait = period

    def __enter__(self) -> Self:
        if not self._is_off:
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        if not self._is_off:
            self._thread.join()
        if self._bar is not None:
            self._bar.close()
