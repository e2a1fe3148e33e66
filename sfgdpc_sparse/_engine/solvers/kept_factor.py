"""Precondition with an earlier update's Cholesky factor, and refresh it when that pays."""

from collections.abc import Iterator

import numpy as np

from ..._base.memory import return_freed
from ..._base.threads import ThreadPool
from ..sites.windows import Windows
from .factor import Factor, factorise_if_regular
from .matrix import ScoreMatrix
from .multifrontal import FrontalFactor
from .record import SolveRecord
from .route import FEWEST_SLACK_SITES, FactorOptions, Preconditioner, step_overhead

# A fresh factor needs two or three steps.
_FRESH_STEPS = 25
# A factorisation in single precision takes this share of the time. It is tried on large grids, for
# as long as it needs no more than so many steps.
_SINGLE_SHARE, _SINGLE_STEPS = 0.55, 6


class KeptFactorRoute:
    """`_price` is that of a factorisation, in steps, and `_steps` are those since the last."""

    name = "kept-factor"

    def __init__(
        self, windows: Windows, count: int, threads: ThreadPool, factors: FactorOptions
    ) -> None:
        self._windows, self._count, self._threads, self._factors = windows, count, threads, factors
        self._factor: Factor | None = None
        self._steps: list[int] = []
        self._single = windows.n_sites >= FEWEST_SLACK_SITES

    def _set_price(self) -> None:
        cost = self._factors.cost.for_subgrids(self._count)
        step = cost.solve + self._count * step_overhead(self._windows)
        self._price = (cost.factor * (_SINGLE_SHARE if self._single else 1) + cost.solve) / step

    def _due(self) -> bool:
        """Once the next update would cost more than the mean since the last refresh, which is when
        that mean stops falling."""
        steps = self._steps
        if len(steps) < 2:
            return not steps or self._first_stale > self._price + steps[0]
        expected = steps[-1] + max(0, steps[-1] - steps[-2]) / 2
        return expected > (self._price + sum(steps)) / len(steps)

    def preconditioners(
        self, matrix: ScoreMatrix, related: bool, record: SolveRecord
    ) -> Iterator[Preconditioner]:
        if self._factor is None:
            if self._windows.n_sites >= FEWEST_SLACK_SITES:
                return_freed()
            self._factor = self._factors.build(self._threads, np.float32)
            self._single &= isinstance(self._factor, FrontalFactor)
            self._set_price()
            # After another route, the loadings have had time to slow down.
            self._first_stale = self._price if related else np.inf
        elif related and not self._due():
            yield Preconditioner(self._factor.solve, 3 + int(1.5 * self._price), costly=True)
        if self._factor is not None:
            record.note_factor(self._factor.entries)
            # Without a new count, hope that the loadings have slowed, so that reuse is tried again.
            self._first_stale, self._steps = min(self._first_stale, 2 * self._price) * 0.7, []
            if self._single:
                assert isinstance(self._factor, FrontalFactor)
                if self._factor.factorise(matrix, np.float32):
                    yield Preconditioner(self._factor.solve, _SINGLE_STEPS, costly=True)
                self._single, self._steps = False, []
                self._set_price()
                record.note_factor(self._factor.entries)
            if factorise_if_regular(self._factor, matrix, self._windows.n_sites):
                yield Preconditioner(self._factor.solve, _FRESH_STEPS, fresh=True, costly=True)

    def observe(self, steps: int, converged: bool) -> None:
        self._steps.append(steps)
        if len(self._steps) == 2:
            self._first_stale = steps

    def release(self) -> None:
        self._factor = None
