"""What the routes share. A route is a way to precondition the score system, and a rule for when.

It is built from the windows, the number of right-hand sides, a team and the `FactorOptions`. Its
`preconditioners` are asked for one by one, as long as they fail; it may `observe` how the last one fared,
and must `release` what it can rebuild. It decides by counts and modelled costs, never by the clock.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.threads import ThreadPool
from ..._base.types import Array
from ..sites.windows import Windows
from .banded import BandedFactor
from .factor import Cost, Factor
from .general import general_cost, general_factor
from .matrix import product_seconds
from .minimum_norm import Operator
from .multifrontal import FrontalFactor, has_tree, tree_of

# Smaller systems are always solved in full, which costs them little.
FEWEST_SLACK_SITES = 50_000


def step_overhead(windows: Windows) -> float:
    """Modelled seconds of one step of conjugate gradients, less its preconditioner."""
    return product_seconds(windows) + 2e-5 + 4e-9 * windows.n_sites


@dataclass(frozen=True)
class Preconditioner:
    """A preconditioner that is ready, and the steps that it is worth. It may overwrite its last
    result.

    `fresh` says that it is a factor of this very matrix, which it has shown to be regular.
    `costly` says that good starting points are worth extra memory. ``settle(rhs, start)``
    adjusts a starting point in place, if the preconditioner needs that. One that iterates by itself
    hears from ``aim(residual, energy)`` how small an error is enough. An `inverse` is this very
    matrix's, though rounding may spoil it.
    """

    precondition: Operator
    step_limit: int
    fresh: bool = False
    costly: bool = False
    settle: Callable[[Array, Array], object] | None = None
    aim: Callable[[float, float], None] | None = None
    inverse: bool = False


# Steps that a solve takes with a kept factor that is refreshed at the best rate.
TYPICAL_STEPS = 7
# Seconds of each update. Less does not repay building the tree, and compiling its kernels.
_FRONTS_MUST_SAVE = 1e-3


def kept_factor_seconds(factor: float, step: float, n_updates: int) -> float:
    """The cost of an update with a kept factor, which lasts longer as the loadings settle."""
    return factor / (1 + n_updates / 4) + TYPICAL_STEPS * step


class FactorOptions:
    """A band where it is narrow, if `budget` bytes allow; else fronts, or for a given table
    the general sparse factor."""

    def __init__(self, windows: Windows, budget: float) -> None:
        self._windows, self.budget = windows, budget
        band = BandedFactor.cost(windows, np.float32)
        other = FrontalFactor.estimate(windows) if has_tree(windows) else general_cost(windows)
        seconds = [kept_factor_seconds(cost.factor, cost.solve, 30) for cost in (band, other)]
        self._banded = seconds[0] <= seconds[1] + _FRONTS_MUST_SAVE and band.memory <= budget
        self._fronts = not self._banded and has_tree(windows)
        self.estimate = band if self._banded else other

    @cached_property
    def cost(self) -> Cost:
        """Closer than `estimate`, since it builds the tree and sees which fronts are shared."""
        if not self._fronts:
            return self.estimate
        return FrontalFactor.cost(tree_of(self._windows), np.float32)

    @property
    def fits(self) -> bool:
        return self.cost.memory <= self.budget

    def build(self, threads: ThreadPool, precision: type[np.floating]) -> Factor | None:
        """None if it does not fit."""
        if self._banded:
            return BandedFactor(self._windows, precision)
        if not self._fronts:
            return general_factor(self._windows) if self.fits else None
        tree = tree_of(self._windows)
        fits = FrontalFactor.cost(tree, precision).memory <= self.budget
        return FrontalFactor(tree, threads, precision) if fits else None
