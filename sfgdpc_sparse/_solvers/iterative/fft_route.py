"""Precondition with the FFT: widen its rim while that pays, and leave once a factor is cheaper."""

import math
from collections.abc import Iterator
from typing import TypeGuard

from ..._grid.neighbourhood import Neighbourhood
from ..._grid.table import Windows
from ..._runtime.team import Team
from ..direct.factor import Cost
from ..matrix.score_matrix import ScoreMatrix
from ..record import SolveRecord
from .rim import Reach, Rim, Widths, narrowest_rim, rim_share, wider_rims
from .route import (
    FEWEST_SLACK_SITES,
    TYPICAL_STEPS,
    FactorOptions,
    Offer,
    kept_factor_seconds,
    step_overhead,
)
from .spectral import SpectralPreconditioner

# On smaller grids, or mostly rim, a kept factor of the whole system is the cheaper route.
_FEWEST_SITES, _LARGEST_RIM_SHARE = 4096, 0.4
# The FFT gets so many steps only when no factor fits.
_LAST_RESORT_STEPS = 20_000
# Steps that the rim must have cost since its last review, before it gets another.
_STEPS_BETWEEN_REVIEWS = 40
# Where solves may end early, a kept factor takes half the steps and lasts twice as long.
_LARGE_GRID_ADVANTAGE = 2


def first_rim(neighbourhood: Neighbourhood) -> Rim:
    return neighbourhood.derived(Rim, narrowest_rim(neighbourhood))


def suits_fft(neighbourhood: Windows) -> TypeGuard[Neighbourhood]:
    if (
        not isinstance(neighbourhood, Neighbourhood)
        or neighbourhood.radius == 0
        or neighbourhood.n_sites < _FEWEST_SITES
    ):
        return False
    return neighbourhood.derived(rim_share, narrowest_rim(neighbourhood)) < _LARGEST_RIM_SHARE


class FftRoute:
    """It is left for good once it has wasted half of what a change to a kept factor costs."""

    name = "fft"

    def __init__(self, windows: Windows, count: int, team: Team, factors: FactorOptions) -> None:
        self._count, self._team, self._factors = count, team, factors
        self._costly, self._unreviewed_steps, self._n_updates = False, 0, 0
        self._rims: dict[Widths, Rim] = {}
        self._spectral: SpectralPreconditioner | None = None
        if suits_fft(windows):
            self._neighbourhood, self._overhead = windows, count * step_overhead(windows)
            self._other = factors.estimate.for_sheets(count)
            self._begin(first_rim(windows))

    def _begin(self, rim: Rim) -> None:
        """What a narrower rim wasted says nothing of this one."""
        self._spectral = SpectralPreconditioner(self._neighbourhood, rim, self._team)
        self._own, self._wasted, self._usual_steps = self._cost(rim), 0.0, 0.0

    def _cost(self, rim: Rim) -> Cost:
        return SpectralPreconditioner.cost(self._neighbourhood, rim).for_sheets(self._count)

    def _seconds(self, cost: Cost, steps: float) -> float:
        return cost.factor + steps * (cost.solve + self._overhead)

    def _better_rim(self, rim: Rim, matrix: ScoreMatrix) -> Rim:
        """Widen by steps, for as long as the steps saved would pay for the larger factor."""
        neighbourhood, reach, best = self._neighbourhood, Reach(matrix), rim
        # Steps beyond the first grow about as the square root of what the rim lets through.
        scale = (self._usual_steps - 1) / math.sqrt(reach.beyond(rim.widths))

        def seconds(tried: Rim) -> float:
            steps = 1 + scale * math.sqrt(reach.beyond(tried.widths))
            return self._seconds(self._cost(tried), steps)

        for widths in wider_rims(rim.widths, reach):
            if neighbourhood.derived(rim_share, widths) >= _LARGEST_RIM_SHARE:
                break
            wider = self._rims[widths] = self._rims.get(widths) or Rim(neighbourhood, widths)
            if wider.cost.memory > self._factors.budget or seconds(wider) > seconds(best):
                break
            best = wider
        return best if seconds(best) < 0.9 * seconds(rim) else rim

    def _review_rim(self, spectral: SpectralPreconditioner, matrix: ScoreMatrix) -> None:
        self._unreviewed_steps = 0
        if (rim := self._better_rim(spectral.rim, matrix)) is not spectral.rim:
            self._begin(rim)

    def offers(self, matrix: ScoreMatrix, related: bool, record: SolveRecord) -> Iterator[Offer]:
        """A solve that drags on far beyond the usual is interrupted once to review the rim."""
        if self._spectral is None:
            return
        if self._usual_steps > TYPICAL_STEPS and self._unreviewed_steps >= _STEPS_BETWEEN_REVIEWS:
            if self._usual_steps > 4 * TYPICAL_STEPS:  # a factor is in question, so look closely
                self._other = self._factors.cost.for_sheets(self._count)
            self._review_rim(self._spectral, matrix)
        price = self._other.analyse + self._other.factor
        if not (self._wasted > price / 2 and self._factors.fits) and self._spectral.prepare(matrix):
            limit = TYPICAL_STEPS + int(price / (self._own.solve + self._overhead))
            patience = max(_STEPS_BETWEEN_REVIEWS, int(3 * self._usual_steps))
            yield self._offer(min(limit, patience))
            if patience < limit:
                self._usual_steps = limit
                self._review_rim(self._spectral, matrix)
                self._usual_steps = 0
                if self._spectral.prepare(matrix):
                    yield self._offer(limit)
            if not self._factors.fits:
                self._costly = True
                yield self._offer(_LAST_RESORT_STEPS)
        self.release()

    def _offer(self, limit: int) -> Offer:
        spectral = self._spectral
        assert spectral is not None
        return Offer(spectral.solve, limit, costly=self._costly, settle=spectral.settle_rim)

    def observe(self, steps: int, converged: bool) -> None:
        if not converged:
            return
        self._n_updates += 1
        step = self._other.solve + self._overhead
        other = kept_factor_seconds(self._other.factor, step, self._n_updates)
        other /= _LARGE_GRID_ADVANTAGE if self._neighbourhood.n_sites >= FEWEST_SLACK_SITES else 1
        self._wasted = max(0, self._wasted + self._seconds(self._own, steps) - other)
        self._costly |= steps > 2 * TYPICAL_STEPS
        self._usual_steps = 0.6 * (self._usual_steps or steps) + 0.4 * steps
        self._unreviewed_steps += steps

    def release(self) -> None:
        self._spectral, self._rims = None, {}
