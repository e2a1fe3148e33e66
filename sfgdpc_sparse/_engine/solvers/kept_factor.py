"""The route that preconditions with an earlier update's Cholesky factor.

As the loadings move on, the factor grows stale and each solve takes more steps. The route
refreshes it when that is cheaper than going on. The factor is stored in single precision.
"""

from collections.abc import Iterator

import numpy as np

from ..._base.memory import return_freed
from ..._base.threads import ThreadPool
from ..sites.windows import Windows
from .factor import Factor, factorise_if_regular
from .matrix import ScoreMatrix
from .multifrontal import FrontalFactor
from .record import SolveRecord
from .route import LARGE_SYSTEM_SITES, FactorOptions, Preconditioner, step_overhead

# The step limit of a fresh factor, which usually needs two or three.
_FRESH_STEPS = 25
# A factorisation in single precision takes this share of the time. It is tried on large grids, for
# as long as it needs no more than so many steps.
_SINGLE_PRECISION_SHARE = 0.55
_SINGLE_PRECISION_STEPS = 6
# Each refresh lowers the steps expected of a stale factor by this factor, in the hope that the
# loadings have slowed. Otherwise a reuse that once failed would never be tried again.
_OPTIMISM = 0.7


class KeptFactorRoute:
    """The `Route` that keeps a factor. It counts all costs in steps of conjugate gradients.

    Attributes
    ----------
    _refresh_cost
        What a factorisation costs.
    _steps
        The steps of each solve since the last refresh.
    _first_reuse_steps
        The steps expected of the first solve with a stale factor.
    _single_precision
        Whether the factor is worked out in single precision, and not only stored so.
    """

    name = "kept-factor"

    def __init__(
        self, windows: Windows, n_rhs: int, threads: ThreadPool, factors: FactorOptions
    ) -> None:
        self._windows = windows
        self._n_rhs = n_rhs
        self._threads = threads
        self._factors = factors
        self._factor: Factor | None = None
        self._refresh_cost = 0.0
        self._steps: list[int] = []
        self._first_reuse_steps = np.inf
        self._single_precision = windows.n_sites >= LARGE_SYSTEM_SITES

    def preconditioners(
        self, matrix: ScoreMatrix, related: bool, record: SolveRecord
    ) -> Iterator[Preconditioner]:
        """Yield the stale factor, if it is worth a try, and then fresh ones."""
        if self._factor is None:
            self._build_factor(related)
        elif related and not self._refresh_is_due():
            # A solve that has cost half as much again as a refresh is given up.
            step_limit = 3 + int(1.5 * self._refresh_cost)
            yield Preconditioner(self._factor.solve, step_limit, costly=True)
        if self._factor is not None:
            yield from self._refresh(self._factor, matrix, record)

    def observe(self, steps: int, converged: bool) -> None:
        self._steps.append(steps)
        if len(self._steps) == 2:
            self._first_reuse_steps = steps

    def release(self) -> None:
        self._factor = None

    def _build_factor(self, related: bool) -> None:
        """Allocate the factor, unless it is beyond the budget."""
        if self._windows.n_sites >= LARGE_SYSTEM_SITES:
            return_freed()
        self._factor = self._factors.build(self._threads, np.float32)
        if not isinstance(self._factor, FrontalFactor):
            self._single_precision = False
        self._update_refresh_cost()
        # After another route, the loadings have had time to slow down.
        self._first_reuse_steps = self._refresh_cost if related else np.inf

    def _update_refresh_cost(self) -> None:
        cost = self._factors.cost.for_right_hand_sides(self._n_rhs)
        step_seconds = cost.solve + self._n_rhs * step_overhead(self._windows)
        factor_seconds = cost.factor
        if self._single_precision:
            factor_seconds *= _SINGLE_PRECISION_SHARE
        self._refresh_cost = (factor_seconds + cost.solve) / step_seconds

    def _refresh_is_due(self) -> bool:
        """Return whether the next solve would cost more than the mean since the last refresh.

        That mean includes the refresh itself, and this is the point at which it stops falling.
        """
        steps = self._steps
        if not steps:
            return True
        if len(steps) == 1:
            expected = self._first_reuse_steps
        else:
            growth = max(0, steps[-1] - steps[-2])
            expected = steps[-1] + growth / 2
        mean_cost = (self._refresh_cost + sum(steps)) / len(steps)
        return expected > mean_cost

    def _refresh(
        self, factor: Factor, matrix: ScoreMatrix, record: SolveRecord
    ) -> Iterator[Preconditioner]:
        """Yield factors of this matrix: in single precision until that once fails, then double."""
        record.note_factor(factor.entries)
        self._first_reuse_steps = min(self._first_reuse_steps, 2 * self._refresh_cost) * _OPTIMISM
        self._steps = []
        if self._single_precision:
            assert isinstance(factor, FrontalFactor)
            if factor.factorise(matrix, np.float32):
                yield Preconditioner(factor.solve, _SINGLE_PRECISION_STEPS, costly=True)
            self._single_precision = False
            self._steps = []
            self._update_refresh_cost()
            record.note_factor(factor.entries)
        if factorise_if_regular(factor, matrix, self._windows.n_sites):
            yield Preconditioner(factor.solve, _FRESH_STEPS, proves_regular=True, costly=True)
