"""Precondition with the FFT, until a kept factor would have been cheaper."""

from collections.abc import Iterator

from ..._grid.neighbourhood import Neighbourhood
from ..direct.factor import Cost
from ..matrix.stencils import ScoreMatrix
from ..record import SolveRecord
from .factor_options import TYPICAL_STEPS, kept_factor_seconds
from .route import Offer, Setting, step_overhead
from .spectral import SpectralPreconditioner, rim_flags

# On smaller grids, or mostly rim, a kept factor of the whole system is the cheaper route.
_FEWEST_SITES, _LARGEST_RIM_SHARE = 4096, 0.4
# The FFT gets so many steps only when no factor fits.
_LAST_RESORT_STEPS = 20_000


def suits_fft(neighbourhood: Neighbourhood) -> bool:
    if neighbourhood.radius == 0 or neighbourhood.n_sites < _FEWEST_SITES:
        return False
    return float(neighbourhood.derived(rim_flags).mean()) < _LARGEST_RIM_SHARE


class SwitchRule:
    """Stay with the FFT until it has wasted half of what a change to a kept factor would cost."""

    def __init__(self, spectral: Cost, factor: Cost, overhead: float) -> None:
        self._setup, self._step = spectral.factor, spectral.solve + overhead
        self._factor, self._factor_step = factor.factor, factor.solve + overhead
        self._price = factor.analyse + factor.factor
        self._wasted, self._n_updates = 0.0, 0

    @property
    def step_limit(self) -> int:
        return TYPICAL_STEPS + int(self._price / self._step)

    def observe(self, steps: int) -> None:
        self._n_updates += 1
        other = kept_factor_seconds(self._factor, self._factor_step, self._n_updates)
        self._wasted = max(0, self._wasted + self._setup + steps * self._step - other)

    @property
    def due(self) -> bool:
        return self._wasted > self._price / 2


class FftRoute:
    """Once it has been left, it is not taken again."""

    name = "fft"

    def __init__(self, setting: Setting) -> None:
        neighbourhood, count = setting.neighbourhood, setting.count
        self._factors, self._costly = setting.factors, False
        self._spectral: SpectralPreconditioner | None = None
        if suits_fft(neighbourhood):
            self._spectral = SpectralPreconditioner(neighbourhood, setting.team)
            self._rule = SwitchRule(
                SpectralPreconditioner.cost(neighbourhood).for_sheets(count),
                self._factors.estimate.for_sheets(count),
                count * step_overhead(neighbourhood),
            )

    def offers(self, matrix: ScoreMatrix, related: bool, record: SolveRecord) -> Iterator[Offer]:
        spectral = self._spectral
        if spectral is None:
            return
        if not (self._rule.due and self._factors.fits) and spectral.prepare(matrix):
            yield Offer(
                spectral, self._rule.step_limit, costly=self._costly, settle=spectral.settle_rim
            )
            if not self._factors.fits:
                yield Offer(spectral, _LAST_RESORT_STEPS, costly=True, settle=spectral.settle_rim)
        self.release()

    def observe(self, steps: int, converged: bool) -> None:
        if converged:
            self._rule.observe(steps)
            self._costly |= steps > 2 * TYPICAL_STEPS

    def release(self) -> None:
        self._spectral = None
