"""Which factor the iterative solver keeps between updates, and its direct last resort."""

from functools import cached_property

import numpy as np

from ..._grid.neighbourhood import Neighbourhood
from ..._runtime.team import Team
from ..direct.banded import BandedFactor
from ..direct.factor import Cost, Factor
from ..direct.front_tree import FrontTree
from ..direct.frontal import FrontalFactor

# Steps that a solve takes with a kept factor that is refreshed at the best rate.
TYPICAL_STEPS = 7


def kept_factor_seconds(factor: float, step: float, n_updates: int) -> float:
    """The cost of an update with a kept factor, which lasts longer as the loadings settle."""
    return factor / (1 + n_updates / 4) + TYPICAL_STEPS * step


class FactorOptions:
    """A band on thin or small grids and fronts elsewhere, if `budget` bytes allow."""

    def __init__(self, neighbourhood: Neighbourhood, budget: float) -> None:
        self._neighbourhood, self.budget = neighbourhood, budget
        band = BandedFactor.cost(neighbourhood, np.float32)
        fronts = FrontalFactor.estimate(neighbourhood)
        seconds = [kept_factor_seconds(cost.factor, cost.solve, 30) for cost in (band, fronts)]
        self._banded = seconds[0] <= seconds[1] and band.memory <= budget
        self.estimate = band if self._banded else fronts

    @cached_property
    def cost(self) -> Cost:
        """Closer than `estimate`, since it builds the tree and sees which fronts are shared."""
        if self._banded:
            return self.estimate
        return FrontalFactor.cost(self._neighbourhood.derived(FrontTree), np.float32)

    @property
    def fits(self) -> bool:
        return self.cost.memory <= self.budget

    def build(self, team: Team, precision: type[np.floating]) -> Factor | None:
        """None if it does not fit."""
        if self._banded:
            return BandedFactor(self._neighbourhood, precision)
        tree = self._neighbourhood.derived(FrontTree)
        fits = FrontalFactor.cost(tree, precision).memory <= self.budget
        return FrontalFactor(tree, team, precision) if fits else None
