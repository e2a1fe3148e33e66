"""Precondition with the FFT of the interior stencil, and an exact solve on the rim and coasts."""

import math

import numpy as np
from scipy import fft

from sfgdpc_kernels.krylov import from_cells, to_cells

from ..._conventions.types import Array
from ..._grid.neighbourhood import Neighbourhood
from ..._runtime.team import Team
from ..direct.factor import Cost
from ..direct.frontal import FrontalFactor
from ..direct.minimum_norm import SINGULAR_BELOW
from ..matrix.score_matrix import ScoreMatrix, product_seconds
from ..matrix.stencils import StencilLayout
from .rim import Rim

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

    def __init__(self, neighbourhood: Neighbourhood, rim: Rim, team: Team) -> None:
        self._torus, self.rim, self._team = neighbourhood.derived(Torus), rim, team
        self._layout = neighbourhood.derived(StencilLayout)
        self._rim_factor = FrontalFactor(rim.tree, team, np.float32)
        self._workers = team.size if math.prod(self._torus.shape) >= _THREADED_CELLS else 1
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
            scales = np.sqrt((matrix.coupling.trace() + matrix.shift) / diagonal)
            self._scale = scales[self._layout.classes]
        self._matrix = matrix
        return True

    def settle_rim(self, rhs: Array, solution: Array) -> Array:
        """Change `solution` on the rim so that it leaves no residual there."""
        rim = self.rim.sites
        self._layout.multiply(
            self._matrix.table, solution, self._team, self._image, self.rim.strips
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
