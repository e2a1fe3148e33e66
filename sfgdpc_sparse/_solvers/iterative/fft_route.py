"""Precondition with the FFT: widen its rim while that pays, and leave once a factor is cheaper."""

import math
from collections.abc import Iterator
from typing import TypeGuard

from ..._grid.neighbourhood import Neighbourhood
from ..._grid.table import Windows
from ..direct.factor import Cost
from ..matrix.score_matrix import ScoreMatrix
from ..record import SolveRecord
from .factor_options import TYPICAL_STEPS, kept_factor_seconds
from .rim import Reach, Rim, Widths, narrowest_rim, rim_share, wider_rims
from .route import FEWEST_SLACK_SITES, Offer, RouteContext, step_overhead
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


class SwitchRule:
    """Stay with the FFT until it has wasted half of what a change to a kept factor would cost."""

    def __init__(self, spectral: Cost, factor: Cost, overhead: float, large: bool) -> None:
        self._large = large
        self.spectral, self.factor, self._overhead = spectral, factor, overhead
        self._wasted, self._n_updates = 0.0, 0

    def begin_again(self, spectral: Cost) -> None:
        """What a narrower rim wasted says nothing of this one."""
        self.spectral, self._wasted = spectral, 0.0

    def seconds(self, spectral: Cost, steps: float) -> float:
        return spectral.factor + steps * (spectral.solve + self._overhead)

    @property
    def _price(self) -> float:
        return self.factor.analyse + self.factor.factor

    @property
    def step_limit(self) -> int:
        return TYPICAL_STEPS + int(self._price / (self.spectral.solve + self._overhead))

    def observe(self, steps: int) -> None:
        self._n_updates += 1
        step = self.factor.solve + self._overhead
        other = kept_factor_seconds(self.factor.factor, step, self._n_updates)
        other /= _LARGE_GRID_ADVANTAGE if self._large else 1
        self._wasted = max(0, self._wasted + self.seconds(self.spectral, steps) - other)

    @property
    def due(self) -> bool:
        return self._wasted > self._price / 2


class FftRoute:
    """Once it has been left, it is not taken again."""

    name = "fft"

    def __init__(self, context: RouteContext) -> None:
        neighbourhood = context.windows
        self._context, self._costly = context, False
        self._usual_steps, self._unreviewed_steps = 0.0, 0
        self._rims: dict[Widths, Rim] = {}
        self._spectral: SpectralPreconditioner | None = None
        if suits_fft(neighbourhood):
            self._neighbourhood, rim = neighbourhood, first_rim(neighbourhood)
            self._spectral = SpectralPreconditioner(neighbourhood, rim, context.team)
            self._rule = SwitchRule(
                self._cost(rim),
                context.factors.estimate.for_sheets(context.count),
                context.count * step_overhead(neighbourhood),
                neighbourhood.n_sites >= FEWEST_SLACK_SITES,
            )

    def _cost(self, rim: Rim) -> Cost:
        return SpectralPreconditioner.cost(self._neighbourhood, rim).for_sheets(self._context.count)

    def _better_rim(self, rim: Rim, matrix: ScoreMatrix) -> Rim:
        """Widen by steps, for as long as the steps saved would pay for the larger factor."""
        neighbourhood, rule, reach = self._neighbourhood, self._rule, Reach(matrix)
        # Steps beyond the first grow about as the square root of what the rim lets through.
        scale = (self._usual_steps - 1) / math.sqrt(reach.beyond(rim.widths))

        def seconds(tried: Rim) -> float:
            return rule.seconds(
                self._cost(tried), 1 + scale * math.sqrt(reach.beyond(tried.widths))
            )

        best = rim
        for widths in wider_rims(rim.widths, reach):
            if neighbourhood.derived(rim_share, widths) >= _LARGEST_RIM_SHARE:
                break
            if widths not in self._rims:
                self._rims[widths] = Rim(neighbourhood, widths)
            wider = self._rims[widths]
            if wider.cost.memory > self._context.factors.budget or seconds(wider) > seconds(best):
                break
            best = wider
        return best if seconds(best) < 0.9 * seconds(rim) else rim

    def _reviewed(
        self, spectral: SpectralPreconditioner, matrix: ScoreMatrix
    ) -> SpectralPreconditioner:
        context = self._context
        if self._usual_steps <= TYPICAL_STEPS or self._unreviewed_steps < _STEPS_BETWEEN_REVIEWS:
            return spectral
        self._unreviewed_steps = 0
        if self._usual_steps > 4 * TYPICAL_STEPS:  # a factor is in question, so look closely
            self._rule.factor = context.factors.cost.for_sheets(context.count)
        if (rim := self._better_rim(spectral.rim, matrix)) is spectral.rim:
            return spectral
        self._rule.begin_again(self._cost(rim))
        self._usual_steps = 0.0
        self._spectral = SpectralPreconditioner(self._neighbourhood, rim, context.team)
        return self._spectral

    def offers(self, matrix: ScoreMatrix, related: bool, record: SolveRecord) -> Iterator[Offer]:
        if self._spectral is None:
            return
        spectral, factors = self._reviewed(self._spectral, matrix), self._context.factors
        if not (self._rule.due and factors.fits) and spectral.prepare(matrix):
            settle = spectral.settle_rim
            yield Offer(spectral, self._rule.step_limit, costly=self._costly, settle=settle)
            if not factors.fits:
                yield Offer(spectral, _LAST_RESORT_STEPS, costly=True, settle=settle)
        self.release()

    def observe(self, steps: int, converged: bool) -> None:
        if converged:
            self._rule.observe(steps)
            self._costly |= steps > 2 * TYPICAL_STEPS
            self._usual_steps = 0.6 * (self._usual_steps or steps) + 0.4 * steps
            self._unreviewed_steps += steps

    def release(self) -> None:
        self._spectral, self._rims = None, {}
