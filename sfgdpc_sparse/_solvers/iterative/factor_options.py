"""Which factor the iterative solver keeps between updates, and its direct last resort."""

from functools import cached_property

import numpy as np

from ..._grid.neighbourhood import Neighbourhood
from ..._grid.table import Windows
from ..._runtime.team import Team
from ..direct.banded import BandedFactor
from ..direct.cholmod import CholmodFactor
from ..direct.factor import Cost, Factor
from ..direct.front_tree import FrontTree
from ..direct.frontal import FrontalFactor
from ..direct.general import general_factor

# Steps that a solve takes with a kept factor that is refreshed at the best rate.
TYPICAL_STEPS = 7


def kept_factor_seconds(factor: float, step: float, n_updates: int) -> float:
    """The cost of an update with a kept factor, which lasts longer as the loadings settle."""
    return factor / (1 + n_updates / 4) + TYPICAL_STEPS * step


class FactorOptions:
    """A band where it is narrow, if `budget` bytes allow; else a grid's fronts, or a table's
    general sparse factor."""

    def __init__(self, windows: Windows, budget: float) -> None:
        self._windows, self.budget = windows, budget
        band = BandedFactor.cost(windows, np.float32)
        other = (
            FrontalFactor.estimate(windows)
            if isinstance(windows, Neighbourhood)
            else CholmodFactor.cost(windows)
        )
        seconds = [kept_factor_seconds(cost.factor, cost.solve, 30) for cost in (band, other)]
        self._banded = seconds[0] <= seconds[1] and band.memory <= budget
        self._fronts = not self._banded and isinstance(windows, Neighbourhood)
        self.estimate = band if self._banded else other

    @cached_property
    def cost(self) -> Cost:
        """Closer than `estimate`, since it builds the tree and sees which fronts are shared."""
        if not self._fronts:
            return self.estimate
        return FrontalFactor.cost(self._windows.derived(FrontTree), np.float32)

    @property
    def fits(self) -> bool:
        return self.cost.memory <= self.budget

    def build(self, team: Team, precision: type[np.floating]) -> Factor | None:
        """None if it does not fit."""
        if self._banded:
            return BandedFactor(self._windows, precision)
        if not self._fronts:
            return general_factor(self._windows) if self.fits else None
        tree = self._windows.derived(FrontTree)
        fits = FrontalFactor.cost(tree, precision).memory <= self.budget
        return FrontalFactor(tree, team, precision) if fits else None
