"""What a route is: a way to precondition the score system, and a rule for when to use it.

To add one, write a class with these methods and list it in `solver.ROUTES`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

from ..._conventions.types import Array
from ..._grid.table import Windows
from ..._runtime.team import Team
from ..matrix.score_matrix import ScoreMatrix, product_seconds
from ..record import SolveRecord
from .conjugate_gradients import Preconditioner
from .factor_options import FactorOptions

# Smaller systems are always solved in full, which costs them little.
FEWEST_SLACK_SITES = 50_000


def step_overhead(windows: Windows) -> float:
    """Modelled seconds of one step of conjugate gradients, less its preconditioner."""
    return product_seconds(windows) + 2e-5 + 4e-9 * windows.n_sites


@dataclass(frozen=True)
class RouteContext:
    """What every route is built from. Each solve has `count` right-hand sides."""

    windows: Windows
    count: int
    team: Team
    factors: FactorOptions


@dataclass(frozen=True)
class Offer:
    """A preconditioner that is ready, and the steps that it is worth.

    `fresh` says that it is a factor of this very matrix, which it has shown to be regular.
    `costly` says that good starting points are worth extra memory. ``settle(rhs, start)``
    adjusts a starting point in place, if the preconditioner needs that.
    """

    preconditioner: Preconditioner
    step_limit: int
    fresh: bool = False
    costly: bool = False
    settle: Callable[[Array, Array], object] | None = None


class Route(Protocol):
    """Routes decide by counts and modelled costs, never the clock, so a fit is reproducible."""

    name: str

    def __init__(self, context: RouteContext) -> None: ...

    def offers(self, matrix: ScoreMatrix, related: bool, record: SolveRecord) -> Iterator[Offer]:
        """Each further offer is asked for only if the one before it failed.

        `related` says that the matrix is near the last one.
        """

    def observe(self, steps: int, converged: bool) -> None:
        """How the last offer fared."""

    def release(self) -> None:
        """Free what can be rebuilt, to make room for a direct solve."""
