"""The route that preconditions with the FFT, and with an exact solve along edges and coasts.

Far from edges and coasts, every row of the matrix is the interior stencil, which the FFT inverts
as if the grid were a torus. Near them that is wrong, so a Cholesky factor then solves exactly in a
*boundary layer*. `SpectralPreconditioner` makes these two steps.

An edge's effect spreads inwards as the interior stencil's Green's function does, so the layer
should be as wide as that reaches, which `GreenDecay` measures. `FftRoute` starts with the narrowest
layer, widens it while that pays, and gives way once a kept factor would be cheaper.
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
    LARGE_SYSTEM_SITES,
    TYPICAL_STEPS,
    FactorOptions,
    Preconditioner,
    kept_factor_seconds,
    step_overhead,
)

# A boundary layer's width in rows, and in columns.
Widths = tuple[int, int]

# On smaller grids, or with more of the sites in the layer, a kept factor is the cheaper route.
_FEWEST_SITES = 4096
_LARGEST_LAYER_SHARE = 0.4

# A layer's factor grows with the square of its width, and beyond the last it no longer pays.
_WIDTHS = (8, 16, 24, 32, 48, 64)
# The Green's function is sampled at so many waves along an edge.
_SAMPLED_WAVES = 128
# An axis is not widened if the other leaks this many times as much.
_LEAK_RATIO = 8
# A wider layer is taken only if it brings a solve's modelled time below this share.
_WORTHWHILE_SHARE = 0.9
# Steps that the layer must have cost since its last review, before it gets another.
_STEPS_BETWEEN_REVIEWS = 40

# Up to this condition number the FFT runs in single precision. Rounding costs a preconditioner only
# in proportion to the square root of that number.
_SINGLE_PRECISION_CONDITION = 1e9
# An FFT of fewer cells is not worth sharing among threads.
_THREADED_CELLS = 1 << 16

# The FFT gets so many steps only when no factor fits.
_LAST_RESORT_STEPS = 20_000
# Where solves may end early, a kept factor takes half the steps and lasts twice as long.
_LARGE_GRID_ADVANTAGE = 2


class BoundaryLayer:
    """The sites within `widths` rows and columns of an edge or a coast.

    Attributes
    ----------
    sites
        Their numbers, in order.
    tree
        The elimination tree of the matrix's rows and columns at those sites.
    strips
        Those rows, as `StencilLayout.multiply` takes them.
    cost
        The cost of their factor, in single precision.
    """

    def __init__(self, neighbourhood: Neighbourhood, widths: Widths) -> None:
        in_layer = _in_layer(neighbourhood, widths)
        self.widths = widths
        self.sites = np.flatnonzero(in_layer)
        self.tree = GridTree(neighbourhood, in_layer)
        self.strips = neighbourhood.derived(StencilLayout).strips(self.sites)
        self.cost = FrontalFactor.cost(self.tree, np.float32)


def _in_layer(neighbourhood: Neighbourhood, widths: Widths) -> Array:
    """Return, for each site, whether it lies in the layer of these widths."""
    lattice = neighbourhood.lattice
    sizes = [2 * width + 1 for width in widths]
    column_mode = "wrap" if lattice.periodic else "constant"
    interior = ndimage.minimum_filter(lattice.kept, sizes, mode=("constant", column_mode))
    return ~interior[lattice.kept]


def _layer_share(neighbourhood: Neighbourhood, widths: Widths) -> float:
    return float(_in_layer(neighbourhood, widths).mean())


def _narrowest_widths(neighbourhood: Neighbourhood) -> Widths:
    """Return 2k for both axes: that near an edge or a coast, rows differ from the interior's."""
    return 2 * neighbourhood.radius, 2 * neighbourhood.radius


def narrowest_layer(neighbourhood: Neighbourhood) -> BoundaryLayer:
    return neighbourhood.derived(BoundaryLayer, _narrowest_widths(neighbourhood))


def suits_fft(windows: Windows) -> TypeGuard[Neighbourhood]:
    """Return whether the windows are those of a large grid that is mostly interior."""
    if not isinstance(windows, Neighbourhood):
        return False
    if windows.radius == 0 or windows.n_sites < _FEWEST_SITES:
        return False
    return windows.derived(_layer_share, _narrowest_widths(windows)) < _LARGEST_LAYER_SHARE


class GreenDecay:
    """How fast the interior stencil's Green's function decays away from an edge, along each axis.

    An edge of n cells carries n waves, each of which decays inwards at its own rate. The *leak* at
    a distance is the number of waves that get so far, each counted with the square of what is left
    of it. What leaks through the boundary layer costs steps of conjugate gradients.
    """

    def __init__(self, matrix: ScoreMatrix) -> None:
        stencil = matrix.interior_stencil()
        lattice = matrix.windows.lattice
        n_rows, n_cols = lattice.shape
        has_no_sides = lattice.periodic and lattice.kept.all()
        side_length = 0 if has_no_sides else n_rows
        self._leaks = (
            _leak_by_distance(stencil, n_cols),
            _leak_by_distance(stencil.T, side_length),
        )

    def leak(self, axis: int, width: int) -> float:
        """Return the leak through a layer that is `width` cells wide along this axis."""
        leaks = self._leaks[axis]
        return float(leaks[min(width, len(leaks) - 1)])

    def total_leak(self, widths: Widths) -> float:
        """Return about how many waves a layer lets through; never less than one."""
        return 1 + self.leak(0, widths[0]) + self.leak(1, widths[1])


def _leak_by_distance(stencil: Array, edge_length: int) -> Array:
    """Return the leak at each distance from an edge, down the stencil's first axis."""
    # The sampled axis is periodic, so it is made long, and only its first quarter is used.
    period = 8 * _WIDTHS[-1]
    offsets = np.arange(len(stencil)) - len(stencil) // 2
    half_cycles_along = (np.arange(_SAMPLED_WAVES) + 0.5) / _SAMPLED_WAVES
    down = np.exp(2j * np.pi * np.outer(fft.fftfreq(period), offsets))
    along = np.exp(1j * np.pi * np.outer(offsets, half_cycles_along))
    eigenvalues = (down @ stencil @ along).real
    eigenvalues = np.maximum(eigenvalues, EPSILON * eigenvalues.max())
    green = np.abs(fft.ifft(1 / eigenvalues, axis=0)[: period // 4])  # (distance, wave)
    # It may oscillate, so each distance takes the largest value from there on.
    amplitude = np.maximum.accumulate(green[::-1], axis=0)[::-1]
    return edge_length * np.square(amplitude / green[0]).mean(axis=1)


def wider_widths(widths: Widths, decay: GreenDecay) -> Iterator[Widths]:
    """Yield the widths of ever wider layers.

    An axis is left as it is if it leaks at most one wave, or far less than the other.
    """
    while True:
        rows, cols = widths
        leak_down = decay.leak(0, rows)
        leak_across = decay.leak(1, cols)
        tolerable = max(1, max(leak_down, leak_across) / _LEAK_RATIO)
        if leak_down > tolerable:
            rows = _next_width(rows)
        if leak_across > tolerable:
            cols = _next_width(cols)
        if (rows, cols) == widths:
            return
        widths = (rows, cols)
        yield widths


def _next_width(width: int) -> int:
    """Return the first of `_WIDTHS` beyond this width, or the width itself if there is none."""
    return min((wider for wider in _WIDTHS if wider > width), default=width)


class Torus:
    """The periodic grid on which the FFT inverts the interior stencil.

    Attributes
    ----------
    shape
        The grid's, padded to lengths at which the FFT is fast. Periodic columns are not padded.
    cells
        (N,): where each site stands in the flattened torus.
    """

    def __init__(self, neighbourhood: Neighbourhood) -> None:
        lattice = neighbourhood.lattice
        n_rows, n_cols = lattice.shape
        n_rows = fft.next_fast_len(n_rows, real=True)
        if not lattice.periodic:
            n_cols = fft.next_fast_len(n_cols, real=True)
        self.shape = (n_rows, n_cols)
        rows, cols = np.nonzero(lattice.kept)
        self.cells = (rows * n_cols + cols).astype(np.int32)

        offsets = np.arange(-2 * neighbourhood.radius, 2 * neighbourhood.radius + 1)
        self._down = np.exp(2j * np.pi * np.outer(fft.fftfreq(n_rows), offsets))
        across = np.exp(2j * np.pi * np.outer(offsets, fft.rfftfreq(n_cols)))
        self._across = np.vstack([across.real, -across.imag])

    def eigenvalues(self, matrix: ScoreMatrix) -> Array:
        """Return the eigenvalues of the interior stencil S, laid out as a 2-D real FFT.

        They are Σ S[d, d′] cos(ωd + ω′d′), which two thin matrix products give.
        """
        summed_down = self._down @ matrix.interior_stencil()
        return np.hstack([summed_down.real, summed_down.imag]) @ self._across


class SpectralPreconditioner:
    """An approximate inverse: solve on the torus, then correct exactly in the boundary layer.

    The symmetric form would solve in the layer both before and after the FFT. But once a start has
    no residual there, conjugate gradients keep it so, and the first solve can be left out. So a
    start must first pass through `correct_in_layer`.
    """

    def __init__(
        self, neighbourhood: Neighbourhood, layer: BoundaryLayer, threads: ThreadPool
    ) -> None:
        self.layer = layer
        self._threads = threads
        self._torus = neighbourhood.derived(Torus)
        self._layout = neighbourhood.derived(StencilLayout)
        self._layer_factor = FrontalFactor(layer.tree, threads, np.float32)
        self._workers = threads.size if math.prod(self._torus.shape) >= _THREADED_CELLS else 1
        self._solution, self._image = np.empty((2, neighbourhood.n_sites))
        self._correction = np.empty(neighbourhood.n_sites, np.float32)
        self._grid = np.empty(0)
        self._site_scales = np.empty(0)  # empty without weights

    @staticmethod
    def cost(neighbourhood: Neighbourhood, layer: BoundaryLayer) -> Cost:
        n_cells = neighbourhood.lattice.kept.size
        transforms = 5e-5 + 8e-10 * n_cells * math.log2(n_cells)
        return Cost(
            analyse=layer.cost.analyse,
            # The layer's factor, and the torus's eigenvalues.
            factor=layer.cost.factor + 4e-9 * n_cells,
            # The correction in the layer, the two FFTs, and the product with the layer's rows.
            solve=2 * layer.cost.solve + transforms + product_seconds(neighbourhood) / 2,
            # The layer's factor, and the arrays on the torus.
            memory=layer.cost.memory + 60 * n_cells,
        )

    def prepare(self, matrix: ScoreMatrix) -> bool:
        """Set up for a matrix. Return False if it looks singular on the torus or in the layer."""
        eigenvalues = self._torus.eigenvalues(matrix)
        lowest = eigenvalues.min()
        highest = eigenvalues.max()
        if not lowest > SINGULAR_BELOW * highest or not self._layer_factor.factorise(matrix):
            return False
        precision = np.float32 if highest < _SINGLE_PRECISION_CONDITION * lowest else np.float64
        self._inverse_eigenvalues = np.reciprocal(eigenvalues, dtype=precision)
        if self._grid.dtype != precision or not self._grid.size:
            self._grid = np.zeros(self._torus.shape, precision)
        if len(self._layout.lattice.weights):  # smooth weights act as a diagonal scaling
            diagonal = matrix.table[:, matrix.table.shape[1] // 2]
            if not diagonal.min() > 0:
                return False
            interior_diagonal = matrix.loading_gram.trace() + matrix.diagonal_shift
            self._site_scales = np.sqrt(interior_diagonal / diagonal)[self._layout.classes]
        self._matrix = matrix
        return True

    def solve(self, vector: Array) -> Array:
        """Return about A⁻¹·vector, in an array that the next call overwrites."""
        cells = self._torus.cells
        _, n_cols = self._torus.shape
        to_cells(vector, cells, self._site_scales, self._grid.ravel())
        spectrum = fft.rfft2(self._grid, workers=self._workers)
        spectrum *= self._inverse_eigenvalues
        spectrum = fft.ifft(spectrum, axis=0, overwrite_x=True, workers=self._workers)
        on_torus = fft.irfft(spectrum, n_cols, overwrite_x=True, workers=self._workers)
        from_cells(on_torus.ravel(), cells, self._site_scales, self._solution)
        self.correct_in_layer(vector, self._solution)
        return self._solution

    def correct_in_layer(self, rhs: Array, solution: Array) -> None:
        """Change `solution` in the boundary layer, so that it leaves no residual there."""
        sites = self.layer.sites
        self._layout.multiply(
            self._matrix.table, solution, self._threads, self._image, self.layer.strips
        )
        self._correction[sites] = rhs[sites] - self._image[sites]
        self._layer_factor.solve_in_place(self._correction)
        solution[sites] += self._correction[sites]


class FftRoute:
    """The `Route` of the `SpectralPreconditioner`.

    It keeps count of the time that it loses against a kept factor. Once that is half of what the
    change to such a factor costs, or once its preconditioners fail, it yields nothing more.

    Attributes
    ----------
    _spectral
        The preconditioner, or None if the route is not in use.
    _spectral_cost, _factor_cost
        Its modelled cost and that of a kept factor, for all right-hand sides.
    _step_overhead
        The modelled seconds of a step without its preconditioner, for all right-hand sides.
    _seconds_lost
        What the solves with this layer have cost beyond those with a kept factor.
    _usual_steps
        A moving average of their steps, or 0 before the first.
    """

    name = "fft"

    def __init__(
        self, windows: Windows, n_rhs: int, threads: ThreadPool, factors: FactorOptions
    ) -> None:
        self._n_rhs = n_rhs
        self._threads = threads
        self._factors = factors
        self._costly = False
        self._steps_since_review = 0
        self._n_updates = 0
        self._seconds_lost = 0.0
        self._usual_steps = 0.0
        self._layers: dict[Widths, BoundaryLayer] = {}
        self._spectral: SpectralPreconditioner | None = None
        if suits_fft(windows):
            self._neighbourhood = windows
            self._step_overhead = n_rhs * step_overhead(windows)
            self._factor_cost = factors.estimate.for_right_hand_sides(n_rhs)
            self._use_layer(narrowest_layer(windows))

    def preconditioners(
        self, matrix: ScoreMatrix, related: bool, record: SolveRecord
    ) -> Iterator[Preconditioner]:
        if self._spectral is None:
            return
        if self._usual_steps > TYPICAL_STEPS and self._steps_since_review >= _STEPS_BETWEEN_REVIEWS:
            if self._usual_steps > 4 * TYPICAL_STEPS:  # a factor is in question, so look closely
                self._factor_cost = self._factors.cost.for_right_hand_sides(self._n_rhs)
            self._review_layer(matrix, self._usual_steps)

        switch_seconds = self._factor_cost.analyse + self._factor_cost.factor
        factor_is_better = self._seconds_lost > switch_seconds / 2 and self._factors.fits
        if factor_is_better or not self._spectral.prepare(matrix):
            self.release()
            return

        # One solve may cost as much as a change to a kept factor. If it drags on far beyond the
        # usual, it is interrupted once to review the layer.
        step_seconds = self._spectral_cost.solve + self._step_overhead
        step_limit = TYPICAL_STEPS + int(switch_seconds / step_seconds)
        patience = max(_STEPS_BETWEEN_REVIEWS, int(3 * self._usual_steps))
        yield self._preconditioner(min(step_limit, patience))
        if patience < step_limit:
            self._review_layer(matrix, step_limit)
            self._usual_steps = 0
            if self._spectral.prepare(matrix):
                yield self._preconditioner(step_limit)
        if not self._factors.fits:
            self._costly = True
            yield self._preconditioner(_LAST_RESORT_STEPS)
        self.release()

    def observe(self, steps: int, converged: bool) -> None:
        if not converged:
            return
        self._n_updates += 1
        factor_step = self._factor_cost.solve + self._step_overhead
        with_factor = kept_factor_seconds(self._factor_cost.factor, factor_step, self._n_updates)
        if self._neighbourhood.n_sites >= LARGE_SYSTEM_SITES:
            with_factor /= _LARGE_GRID_ADVANTAGE
        with_fft = self._solve_seconds(self._spectral_cost, steps)
        self._seconds_lost = max(0, self._seconds_lost + with_fft - with_factor)

        if steps > 2 * TYPICAL_STEPS:
            self._costly = True
        earlier_steps = self._usual_steps or steps
        self._usual_steps = 0.6 * earlier_steps + 0.4 * steps
        self._steps_since_review += steps

    def release(self) -> None:
        self._spectral = None
        self._layers = {}

    def _preconditioner(self, step_limit: int) -> Preconditioner:
        spectral = self._spectral
        assert spectral is not None
        return Preconditioner(
            spectral.solve, step_limit, costly=self._costly, adjust_start=spectral.correct_in_layer
        )

    def _use_layer(self, layer: BoundaryLayer) -> None:
        """Change to this layer, and start the counts anew: a narrower one's say nothing of it."""
        self._spectral = SpectralPreconditioner(self._neighbourhood, layer, self._threads)
        self._spectral_cost = self._cost_with(layer)
        self._seconds_lost = 0.0
        self._usual_steps = 0.0

    def _review_layer(self, matrix: ScoreMatrix, steps: float) -> None:
        """Widen the layer if that pays, given that a solve with the present one takes `steps`."""
        assert self._spectral is not None
        self._steps_since_review = 0
        best = self._best_layer(self._spectral.layer, matrix, steps)
        if best is not self._spectral.layer:
            self._use_layer(best)

    def _best_layer(
        self, present: BoundaryLayer, matrix: ScoreMatrix, steps: float
    ) -> BoundaryLayer:
        """Try ever wider layers, for as long as the steps saved would pay for the larger factor."""
        decay = GreenDecay(matrix)
        # Steps beyond the first grow about as the square root of the leak.
        scale = (steps - 1) / math.sqrt(decay.total_leak(present.widths))

        def seconds(layer: BoundaryLayer) -> float:
            expected_steps = 1 + scale * math.sqrt(decay.total_leak(layer.widths))
            return self._solve_seconds(self._cost_with(layer), expected_steps)

        best = present
        for widths in wider_widths(present.widths, decay):
            if self._neighbourhood.derived(_layer_share, widths) >= _LARGEST_LAYER_SHARE:
                break
            if widths not in self._layers:
                self._layers[widths] = BoundaryLayer(self._neighbourhood, widths)
            wider = self._layers[widths]
            if wider.cost.memory > self._factors.budget or seconds(wider) > seconds(best):
                break
            best = wider
        return best if seconds(best) < _WORTHWHILE_SHARE * seconds(present) else present

    def _cost_with(self, layer: BoundaryLayer) -> Cost:
        cost = SpectralPreconditioner.cost(self._neighbourhood, layer)
        return cost.for_right_hand_sides(self._n_rhs)

    def _solve_seconds(self, cost: Cost, steps: float) -> float:
        """Return the modelled seconds to prepare a preconditioner, and take `steps` with it."""
        return cost.factor + steps * (cost.solve + self._step_overhead)
