"""The interface between the iterative solver and its routes, and what the routes share.

A *route* is a way to precondition the score system, and a rule for when to use it. `Route` says
what one must do, and `Preconditioner` is what it hands to the solver. `FactorOptions` says which
Cholesky factor is at hand, for the routes that use one or compare themselves with one.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ..._base.threads import ThreadPool
from ..._base.types import Array
from ..sites.windows import Windows
from .banded import BandedFactor
from .factor import Cost, Factor
from .general import general_cost, general_factor
from .matrix import ScoreMatrix, product_seconds
from .minimum_norm import Operator
from .multifrontal import FrontalFactor, has_tree, tree_of
from .record import SolveRecord

# From this size a solve may end on its energy tolerance. Smaller systems are always solved in full,
# which costs them little.
LARGE_SYSTEM_SITES = 50_000
# Steps that a solve takes with a kept factor that is refreshed at the best rate.
TYPICAL_STEPS = 7
# Kinds of factor are compared at this update of a fit.
_TYPICAL_UPDATE = 30
# Seconds of each update. Less does not repay building the tree, and compiling its kernels.
_FRONTS_MUST_SAVE = 1e-3


@dataclass(frozen=True)
class Preconditioner:
    """An approximate inverse that is ready for one matrix, and how conjugate gradients may use it.

    Attributes
    ----------
    apply
        Returns about A⁻¹r for a residual r. It may overwrite the array that it returned last.
    step_limit
        The steps after which the solver should give up on it.
    proves_regular
        Whether it is a factor of this very matrix, which has passed the test for singularity.
    is_inverse
        Whether it is this very matrix's inverse, though rounding may spoil it.
    costly
        Whether solves cost so much that better starting points are worth extra memory.
    adjust_start
        If it needs a special starting point, ``adjust_start(rhs, start)`` makes one in place.
    set_tolerances
        If it has an inner iteration, ``set_tolerances(residual, energy)`` tells that which norm of
        the residual, and which energy of the error, are small enough.
    """

    apply: Operator
    step_limit: int
    proves_regular: bool = False
    is_inverse: bool = False
    costly: bool = False
    adjust_start: Callable[[Array, Array], object] | None = None
    set_tolerances: Callable[[float, float], None] | None = None


class Route(Protocol):
    """A source of preconditioners for the successive matrices of one fit.

    It decides by counts and modelled costs, never by the clock, so that a fit is reproducible.

    Attributes
    ----------
    name
        What a solve by this route records. Results store it, so it must not change.
    """

    name: str

    def __init__(
        self, windows: Windows, n_rhs: int, threads: ThreadPool, factors: "FactorOptions"
    ) -> None:
        """Prepare for matrices on these windows, each with `n_rhs` right-hand sides."""

    def preconditioners(
        self, matrix: ScoreMatrix, related: bool, record: SolveRecord
    ) -> Iterator[Preconditioner]:
        """Yield the preconditioners to try on this matrix: none, if the route does not suit it.

        The solver stops at the first that converges, so the code after a ``yield`` runs only if
        that preconditioner failed. `related` says that the matrix is close to the last one. Any
        factorisations are noted in `record`.
        """

    def observe(self, steps: int, converged: bool) -> None:
        """Take note of how the preconditioner that was yielded last has fared."""

    def release(self) -> None:
        """Free the route's large arrays, since a direct solve needs the memory."""


def step_overhead(windows: Windows) -> float:
    """Return the modelled seconds of one step of conjugate gradients, less its preconditioner."""
    calls = 2e-5
    vector_updates = 4e-9 * windows.n_sites
    return product_seconds(windows) + calls + vector_updates


def kept_factor_seconds(factor_seconds: float, step_seconds: float, n_updates: int) -> float:
    """Return the modelled seconds of an update with a kept factor, `n_updates` into a fit."""
    lifetime = 1 + n_updates / 4  # in updates: a factor lasts longer as the loadings settle
    return factor_seconds / lifetime + TYPICAL_STEPS * step_seconds


class FactorOptions:
    """The choice of the iterative solver's Cholesky factor, which is built only when needed.

    It is a band, if that is narrow and within the budget. Otherwise it is the multifrontal factor,
    or the general sparse factor for windows that cannot be dissected.

    Attributes
    ----------
    budget
        The bytes that the factor may take.
    is_frontal
        Whether it is the multifrontal factor.
    estimate
        The cost of the chosen factor in single precision, found without building a grid's tree.
    """

    def __init__(self, windows: Windows, budget: float) -> None:
        self._windows = windows
        self.budget = budget
        band = BandedFactor.cost(windows, np.float32)
        dissected = FrontalFactor.estimate(windows) if has_tree(windows) else general_cost(windows)
        band_seconds = kept_factor_seconds(band.factor, band.solve, _TYPICAL_UPDATE)
        dissected_seconds = kept_factor_seconds(dissected.factor, dissected.solve, _TYPICAL_UPDATE)
        band_is_fast = band_seconds <= dissected_seconds + _FRONTS_MUST_SAVE
        self._banded = band_is_fast and band.memory <= budget
        self.is_frontal = not self._banded and has_tree(windows)
        self.estimate = band if self._banded else dissected

    @cached_property
    def cost(self) -> Cost:
        """A closer cost than `estimate`: this builds the tree, and sees which fronts are shared."""
        if not self.is_frontal:
            return self.estimate
        return FrontalFactor.cost(tree_of(self._windows), np.float32)

    @property
    def fits(self) -> bool:
        """Whether the factor, in single precision, is within the budget."""
        return self.cost.memory <= self.budget

    def build(self, threads: ThreadPool, precision: type[np.number]) -> Factor | None:
        """Return a factor that is ready to factorise, or None if it is beyond the budget."""
        if self._banded:
            return BandedFactor(self._windows, precision)
        if not self.is_frontal:
            return general_factor(self._windows) if self.fits else None
        tree = tree_of(self._windows)
        fits = FrontalFactor.cost(tree, precision).memory <= self.budget
        return FrontalFactor(tree, threads, precision) if fits else None
