"""The route that preconditions with an earlier update's Cholesky factor.

As the loadings move on, the factor grows stale and each solve takes more steps. The route
refreshes it when that is cheaper than going on. The factor is stored in single precision,
or in 16 bits while that serves.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sfgdpc_kernels.bfloat import BFLOAT

from ..._base.memory import return_freed
from ..._base.threads import ThreadPool
from ..._base.types import Array
from ..sites.windows import Windows
from .factor import Factor, factorise_if_regular
from .matrix import ScoreMatrix
from .multifrontal import FrontalFactor
from .record import SolveRecord
from .route import LARGE_SYSTEM_SITES, FactorOptions, Preconditioner, step_overhead


class _Precision(NamedTuple):
    """The numbers in which a factor is worked out and stored, and what to expect of it.

    A fresh factor that needs more steps than the `step_limit` is given up. Working it out takes
    `time_share` of the modelled time.
    """

    working: type[np.floating]
    stored: type[np.number]
    step_limit: int
    time_share: float


# A fresh factor in this precision usually needs two or three steps.
_FULL = _Precision(np.float64, np.float32, step_limit=25, time_share=1)
# A multifrontal factor that is modelled to take this long has about three million entries.
_COSTLY_SECONDS = 0.03
# It begins with the first of these, and takes the next when one fails.
_CHEAPER = (
    _Precision(np.float32, BFLOAT, step_limit=8, time_share=0.55),
    _Precision(np.float32, np.float32, step_limit=6, time_share=0.55),
)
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
    _precisions
        The precisions that have not failed. The factor is in the first.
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
        may_be_cheaper = factors.is_frontal and factors.estimate.factor >= _COSTLY_SECONDS
        self._precisions = [*_CHEAPER, _FULL] if may_be_cheaper else [_FULL]

    def preconditioners(
        self, matrix: ScoreMatrix, related: bool, record: SolveRecord
    ) -> Iterator[Preconditioner]:
        """Yield the stale factor, if it is worth a try, and then fresh ones."""
        if self._factor is None:
            self._build_factor()
            # After another route, the loadings have had time to slow down.
            self._first_reuse_steps = self._refresh_cost if related else np.inf
        elif related and not self._refresh_is_due():
            # A solve that has cost half as much again as a refresh is given up.
            step_limit = 3 + int(1.5 * self._refresh_cost)
            yield Preconditioner(self._solve, step_limit, costly=True)
        yield from self._refresh(matrix, record)

    def observe(self, steps: int, converged: bool) -> None:
        self._steps.append(steps)
        if len(self._steps) == 2:
            self._first_reuse_steps = steps

    def release(self) -> None:
        self._factor = None

    def _build_factor(self) -> None:
        """Allocate a factor in the present precision, unless it is beyond the budget."""
        self._factor = None
        if self._windows.n_sites >= LARGE_SYSTEM_SITES:
            return_freed()
        precision = self._precisions[0]
        self._factor = self._factors.build(self._threads, precision.stored)

        cost = self._factors.cost.for_right_hand_sides(self._n_rhs)
        step_seconds = cost.solve + self._n_rhs * step_overhead(self._windows)
        self._refresh_cost = (precision.time_share * cost.factor + cost.solve) / step_seconds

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

    def _refresh(self, matrix: ScoreMatrix, record: SolveRecord) -> Iterator[Preconditioner]:
        """Yield factors of this matrix. Each that fails leads to a higher precision, for good."""
        self._first_reuse_steps = min(self._first_reuse_steps, 2 * self._refresh_cost) * _OPTIMISM
        while self._factor is not None:
            record.note_factor(self._factor.entries)
            self._steps = []
            precision = self._precisions[0]
            if precision is _FULL:
                if factorise_if_regular(self._factor, matrix, self._windows.n_sites):
                    yield Preconditioner(
                        self._solve, precision.step_limit, proves_regular=True, costly=True
                    )
                return
            assert isinstance(self._factor, FrontalFactor)
            if self._factor.factorise(matrix, precision.working):
                yield Preconditioner(self._solve, precision.step_limit, costly=True)
            del self._precisions[0]
            self._build_factor()

    def _solve(self, residual: Array) -> Array:
        """Solve with the factor. A preconditioner that held it would keep its memory in use."""
        assert self._factor is not None
        return self._factor.solve(residual)
