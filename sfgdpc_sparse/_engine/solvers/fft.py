"""The rim: the sites near edges and coasts, which the FFT gets wrong and a factor solves exactly.

An edge's effect spreads inwards as the interior stencil's Green's function does, so the rim should
be as wide as that reaches.

Precondition with the FFT of the interior stencil, and an exact solve on the rim and coasts.

Precondition with the FFT: widen its rim while that pays, and leave once a factor is cheaper.
"""

import math
from collections.abc import Iterator
from typing import TypeGuard

import numpy as np
from scipy import fft, ndimage

from sfgdpc_kernels.krylov import from_cells, to_cells

from ..._base.floats import EPSILON
from ..._base.threads import ThreadPool
from ..._base.types import Array
from ..sites.windows import Neighbourhood, Windows
from .factor import Cost
from .matrix import ScoreMatrix, StencilLayout, product_seconds
from .minimum_norm import SINGULAR_BELOW
from .multifrontal import FrontalFactor, GridTree
from .record import SolveRecord
from .route import (
    FEWEST_SLACK_SITES,
    TYPICAL_STEPS,
    FactorOptions,
    Preconditioner,
    kept_factor_seconds,
    step_overhead,
)

Widths = tuple[int, int]
# A rim's factor grows with the square of its width, and beyond the last it no longer pays.
_WIDTHS = (8, 16, 24, 32, 48, 64)
_WAVES = 128


def narrowest_rim(neighbourhood: Neighbourhood) -> Widths:
    """Within 2k of an edge or a coast, the matrix's rows differ from the interior stencil."""
    return 2 * neighbourhood.radius, 2 * neighbourhood.radius


def _flags(neighbourhood: Neighbourhood, widths: Widths) -> Array:
    lattice = neighbourhood.lattice
    modes = "constant", "wrap" if lattice.periodic else "constant"
    inside = ndimage.minimum_filter(lattice.kept, [2 * width + 1 for width in widths], mode=modes)
    return ~inside[lattice.kept]


def rim_share(neighbourhood: Neighbourhood, widths: Widths) -> float:
    return float(_flags(neighbourhood, widths).mean())


class Rim:
    """The sites within `widths` rows and columns of an edge or a coast."""

    def __init__(self, neighbourhood: Neighbourhood, widths: Widths) -> None:
        flags = _flags(neighbourhood, widths)
        self.widths, self.sites = widths, np.flatnonzero(flags)
        self.tree = GridTree(neighbourhood, flags)
        self.strips = neighbourhood.derived(StencilLayout).strips(self.sites)
        self.cost = FrontalFactor.cost(self.tree, np.float32)


def _tails(stencil: Array, edge_length: int) -> Array:
    """For waves along an edge, how many still reach each distance from it down the first axis.

    Each counts with the square of what is left of its Green's function there.
    """
    span, depth = np.arange(len(stencil)) - len(stencil) // 2, 8 * _WIDTHS[-1]
    down = np.exp(2j * np.pi * np.outer(fft.fftfreq(depth), span))
    along = np.exp(1j * np.pi * np.outer(span, (np.arange(_WAVES) + 0.5) / _WAVES))
    symbol = (down @ stencil @ along).real
    green = np.abs(fft.ifft(1 / np.maximum(symbol, EPSILON * symbol.max()), axis=0)[: depth // 4])
    envelope = np.maximum.accumulate(green[::-1], axis=0)[::-1]
    return edge_length * np.square(envelope / green[0]).mean(axis=1)


class GreenDecay:
    """How far a matrix's Green's function reaches along each axis."""

    def __init__(self, matrix: ScoreMatrix) -> None:
        stencil, lattice = matrix.interior_stencil(), matrix.windows.lattice
        open_ring = lattice.periodic and lattice.kept.all()
        self._tails = (
            _tails(stencil, lattice.shape[1]),
            _tails(stencil.T, 0 if open_ring else lattice.shape[0]),
        )

    def along(self, axis: int, width: int) -> float:
        return float(self._tails[axis][min(width, len(self._tails[axis]) - 1)])

    def beyond(self, widths: Widths) -> float:
        """About how many waves a rim lets through; never less than one."""
        return 1 + self.along(0, widths[0]) + self.along(1, widths[1])


def wider_rims(widths: Widths, reach: GreenDecay) -> Iterator[Widths]:
    """Ever wider rims. An axis that lets through far less than the other is left as it is."""
    while True:
        through = [reach.along(axis, widths[axis]) for axis in (0, 1)]
        down, across = (
            next((wider for wider in _WIDTHS if wider > width), width)
            if waves > max(1, max(through) / 8)
            else width
            for width, waves in zip(widths, through, strict=True)
        )
        if (down, across) == widths:
            return
        yield (widths := (down, across))


# Rounding costs a preconditioner only in proportion to the square root of the condition number.
_SINGLE_PRECISION_CONDITION = 1e9
_THREADED_CELLS = 1 << 16


class Torus:
    """The periodic grid on which the FFT inverts the interior stencil."""

    def __init__(self, neighbourhood: Neighbourhood) -> None:
        lattice, radius = neighbourhood.lattice, neighbourhood.radius
        n_rows, n_cols = (fft.next_fast_len(n, real=True) for n in lattice.shape)
        self.shape = n_rows, lattice.shape[1] if lattice.periodic else n_cols
        rows, cols = np.nonzero(lattice.kept)
        self.cells = (rows * self.shape[1] + cols).astype(np.int32)
        span = np.arange(-2 * radius, 2 * radius + 1)
        self._down = np.exp(2j * np.pi * np.outer(fft.fftfreq(self.shape[0]), span))
        waves = np.exp(2j * np.pi * np.outer(span, fft.rfftfreq(self.shape[1])))
        self._across = np.vstack([waves.real, -waves.imag])

    def symbol(self, matrix: ScoreMatrix) -> Array:
        """The interior stencil's eigenvalues, as two thin matrix products."""
        half = self._down @ matrix.interior_stencil()
        return np.hstack([half.real, half.imag]) @ self._across


class SpectralPreconditioner:
    """The symmetric form would solve on the rim before and after the FFT. Once a start has no
    residual there, conjugate gradients keep it so, and the first solve can be left out."""

    def __init__(self, neighbourhood: Neighbourhood, rim: Rim, threads: ThreadPool) -> None:
        self._torus, self.rim, self._threads = neighbourhood.derived(Torus), rim, threads
        self._layout = neighbourhood.derived(StencilLayout)
        self._rim_factor = FrontalFactor(rim.tree, threads, np.float32)
        self._workers = threads.size if math.prod(self._torus.shape) >= _THREADED_CELLS else 1
        self._guess, self._image = np.empty((2, neighbourhood.n_sites))
        self._correction = np.empty(neighbourhood.n_sites, np.float32)
        self._grid = self._scale = np.empty(0)

    @staticmethod
    def cost(neighbourhood: Neighbourhood, rim: Rim) -> Cost:
        cells = neighbourhood.lattice.kept.size
        transforms = 5e-5 + 8e-10 * cells * math.log2(cells)
        return Cost(
            analyse=rim.cost.analyse,
            factor=rim.cost.factor + 4e-9 * cells,
            solve=2 * rim.cost.solve + transforms + product_seconds(neighbourhood) / 2,
            memory=rim.cost.memory + 60 * cells,
        )

    def prepare(self, matrix: ScoreMatrix) -> bool:
        """Set up for a matrix; False if it looks singular inside or on the rim."""
        symbol = self._torus.symbol(matrix)
        lowest, highest = symbol.min(), symbol.max()
        if not lowest > SINGULAR_BELOW * highest or not self._rim_factor.factorise(matrix):
            return False
        precision = np.float32 if highest < _SINGLE_PRECISION_CONDITION * lowest else np.float64
        self._inverse = np.reciprocal(symbol, dtype=precision)
        if self._grid.dtype != precision or not self._grid.size:
            self._grid = np.zeros(self._torus.shape, precision)
        if len(self._layout.lattice.weights):  # smooth weights act as a diagonal scaling
            diagonal = matrix.table[:, matrix.table.shape[1] // 2]
            if not diagonal.min() > 0:
                return False
            scales = np.sqrt((matrix.loading_gram.trace() + matrix.diagonal_shift) / diagonal)
            self._scale = scales[self._layout.classes]
        self._matrix = matrix
        return True

    def settle_rim(self, rhs: Array, solution: Array) -> Array:
        """Change `solution` on the rim so that it leaves no residual there."""
        rim = self.rim.sites
        self._layout.multiply(
            self._matrix.table, solution, self._threads, self._image, self.rim.strips
        )
        self._correction[rim] = rhs[rim] - self._image[rim]
        self._rim_factor.solve_in_place(self._correction)
        solution[rim] += self._correction[rim]
        return solution

    def solve(self, vector: Array) -> Array:
        cells, torus = self._torus.cells, self._torus.shape
        to_cells(vector, cells, self._scale, self._grid.ravel())
        spectrum = fft.rfft2(self._grid, workers=self._workers)
        spectrum *= self._inverse
        spectrum = fft.ifft(spectrum, axis=0, overwrite_x=True, workers=self._workers)
        smooth = fft.irfft(spectrum, torus[1], overwrite_x=True, workers=self._workers)
        from_cells(smooth.ravel(), cells, self._scale, self._guess)
        return self.settle_rim(vector, self._guess)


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

    def __init__(
        self, windows: Windows, count: int, threads: ThreadPool, factors: FactorOptions
    ) -> None:
        self._count, self._threads, self._factors = count, threads, factors
        self._costly, self._unreviewed_steps, self._n_updates = False, 0, 0
        self._rims: dict[Widths, Rim] = {}
        self._spectral: SpectralPreconditioner | None = None
        if suits_fft(windows):
            self._neighbourhood, self._overhead = windows, count * step_overhead(windows)
            self._other = factors.estimate.for_subgrids(count)
            self._begin(first_rim(windows))

    def _begin(self, rim: Rim) -> None:
        """What a narrower rim wasted says nothing of this one."""
        self._spectral = SpectralPreconditioner(self._neighbourhood, rim, self._threads)
        self._own, self._wasted, self._usual_steps = self._cost(rim), 0.0, 0.0

    def _cost(self, rim: Rim) -> Cost:
        return SpectralPreconditioner.cost(self._neighbourhood, rim).for_subgrids(self._count)

    def _seconds(self, cost: Cost, steps: float) -> float:
        return cost.factor + steps * (cost.solve + self._overhead)

    def _better_rim(self, rim: Rim, matrix: ScoreMatrix) -> Rim:
        """Widen by steps, for as long as the steps saved would pay for the larger factor."""
        neighbourhood, reach, best = self._neighbourhood, GreenDecay(matrix), rim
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

    def preconditioners(
        self, matrix: ScoreMatrix, related: bool, record: SolveRecord
    ) -> Iterator[Preconditioner]:
        """A solve that drags on far beyond the usual is interrupted once to review the rim."""
        if self._spectral is None:
            return
        if self._usual_steps > TYPICAL_STEPS and self._unreviewed_steps >= _STEPS_BETWEEN_REVIEWS:
            if self._usual_steps > 4 * TYPICAL_STEPS:  # a factor is in question, so look closely
                self._other = self._factors.cost.for_subgrids(self._count)
            self._review_rim(self._spectral, matrix)
        price = self._other.analyse + self._other.factor
        if not (self._wasted > price / 2 and self._factors.fits) and self._spectral.prepare(matrix):
            limit = TYPICAL_STEPS + int(price / (self._own.solve + self._overhead))
            patience = max(_STEPS_BETWEEN_REVIEWS, int(3 * self._usual_steps))
            yield self._preconditioner(min(limit, patience))
            if patience < limit:
                self._usual_steps = limit
                self._review_rim(self._spectral, matrix)
                self._usual_steps = 0
                if self._spectral.prepare(matrix):
                    yield self._preconditioner(limit)
            if not self._factors.fits:
                self._costly = True
                yield self._preconditioner(_LAST_RESORT_STEPS)
        self.release()

    def _preconditioner(self, limit: int) -> Preconditioner:
        spectral = self._spectral
        assert spectral is not None
        return Preconditioner(
            spectral.solve, limit, costly=self._costly, settle=spectral.settle_rim
        )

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
