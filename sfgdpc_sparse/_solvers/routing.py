"""When to leave the FFT, and when to refresh a kept factor.

Both rules see only step counts and modelled costs, never the clock, so a fit is reproducible.
"""

from .factor import Cost

# Steps that a solve takes with a kept factor that is refreshed at the best rate.
TYPICAL_STEPS = 7


def kept_factor_seconds(factor: float, step: float, n_updates: int) -> float:
    """The cost of an update with a kept factor, which lasts longer as the loadings settle."""
    return factor / (1 + n_updates / 4) + TYPICAL_STEPS * step


class SwitchRule:
    """Stay with the FFT until it has wasted half of what a change to a kept factor would cost."""

    def __init__(self, spectral: Cost, factor: Cost, overhead: float) -> None:
        self._setup, self.step = spectral.factor, spectral.solve + overhead
        self._factor, self._factor_step = factor.factor, factor.solve + overhead
        self._price = factor.analyse + factor.factor
        self._wasted, self._n_updates = 0.0, 0

    @property
    def step_limit(self) -> int:
        return TYPICAL_STEPS + int(self._price / self.step)

    def observe(self, steps: int) -> None:
        self._n_updates += 1
        other = kept_factor_seconds(self._factor, self._factor_step, self._n_updates)
        self._wasted = max(0, self._wasted + self._setup + steps * self.step - other)

    @property
    def due(self) -> bool:
        return self._wasted > self._price / 2


class RefreshRule:
    """Refresh once the next update would cost more than the mean since the last refresh, which
    is when that mean stops falling."""

    def __init__(self, factor: Cost, overhead: float) -> None:
        self.step = factor.solve + overhead
        self._price = (factor.factor + factor.solve) / self.step
        self._steps: list[int] = []
        self._first_stale = float("inf")

    @property
    def step_limit(self) -> int:
        return 3 + int(1.5 * self._price)

    def refreshed(self) -> None:
        # Without a new count, hope that the loadings have slowed, so that reuse is tried again.
        self._first_stale = min(self._first_stale, 2 * self._price) * 0.7
        self._steps = []

    def observe(self, steps: int) -> None:
        self._steps.append(steps)
        if len(self._steps) == 2:
            self._first_stale = steps

    @property
    def due(self) -> bool:
        steps = self._steps
        if len(steps) < 2:
            return not steps or self._first_stale > self._price + steps[0]
        expected = steps[-1] + max(0, steps[-1] - steps[-2]) / 2
        return expected > (self._price + sum(steps)) / len(steps)
