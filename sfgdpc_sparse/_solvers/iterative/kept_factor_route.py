"""Precondition with an earlier update's Cholesky factor, and refresh it when that pays."""

from collections.abc import Iterator

import numpy as np

from ..._runtime.memory import return_freed
from ..direct.factor import Cost, Factor, factorise_if_regular
from ..matrix.score_matrix import ScoreMatrix
from ..record import SolveRecord
from .route import FEWEST_SLACK_SITES, Offer, RouteContext, step_overhead

# A fresh factor needs two or three steps.
_FRESH_STEPS = 25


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


class KeptFactorRoute:
    name = "kept-factor"

    def __init__(self, context: RouteContext) -> None:
        self._context = context
        self._factor: Factor | None = None

    def offers(self, matrix: ScoreMatrix, related: bool, record: SolveRecord) -> Iterator[Offer]:
        context = self._context
        if self._factor is None:
            if context.windows.n_sites >= FEWEST_SLACK_SITES:
                return_freed()
            self._factor = context.factors.build(context.team, np.float32)
            overhead = context.count * step_overhead(context.windows)
            self._rule = RefreshRule(context.factors.cost.for_sheets(context.count), overhead)
        elif related and not self._rule.due:
            yield Offer(self._factor, self._rule.step_limit, costly=True)
        if self._factor is not None:
            record.note_factor(self._factor.entries)
            self._rule.refreshed()
            if factorise_if_regular(self._factor, matrix, context.windows.n_sites):
                yield Offer(self._factor, _FRESH_STEPS, fresh=True, costly=True)

    def observe(self, steps: int, converged: bool) -> None:
        self._rule.observe(steps)

    def release(self) -> None:
        self._factor = None
