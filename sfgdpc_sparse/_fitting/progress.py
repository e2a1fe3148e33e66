"""Show how a fit is going."""

import threading

from tqdm import tqdm


class ProgressBar:
    """A count of score updates on standard error; how many there will be is not known."""

    def __init__(self, shown: bool) -> None:
        self._lock = threading.Lock()
        self._bar = tqdm(desc="fitting", unit=" updates", leave=False) if shown else None

    def updated(self, component: int, radius: int) -> None:
        if self._bar is not None:
            with self._lock:
                self._bar.set_description_str(f"component {component}, radius {radius}", False)
                self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
