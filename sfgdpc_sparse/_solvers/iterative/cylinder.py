"""The exact inverse of a full grid's score matrix, if its left and right edges were joined.

On a torus the FFT inverts the interior stencil, and forces on the seam between the top and the
bottom cut that open.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import fft

from ..._conventions.types import Array
from ..._grid.neighbourhood import Neighbourhood
from ..._runtime.team import Team
from ..direct.minimum_norm import SINGULAR_BELOW
from ..matrix.score_matrix import ScoreMatrix
from ..matrix.stencils import StencilLayout
from .seam import Axis, Seam, among_lines


class Axes:
    """A grid's two axes, and the classes of its rows at their lines and then at their middles."""

    def __init__(self, neighbourhood: Neighbourhood) -> None:
        shape = neighbourhood.lattice.shape
        self.down, self.across = pair = [Axis(size, neighbourhood.radius) for size in shape]
        places = np.ix_(*(np.append(axis.lines, axis.size // 2) for axis in pair))
        self.classes = neighbourhood.derived(StencilLayout).classes.reshape(shape)[places]
        self.down_turns = np.exp(2j * np.pi * np.outer(self.down.lines, fft.fftfreq(shape[0])))
        self.across_turns = self.across.turns(self.across.lines)


class Cylinder:
    """Raises LinAlgError if the torus is singular. `ends` is the seam between top and bottom."""

    def __init__(self, axes: Axes, matrix: ScoreMatrix, team: Team) -> None:
        self._axes, self._team = axes, team
        down, across, width = axes.down, axes.across, len(axes.down.taps)
        self._rows = rows = matrix.table[axes.classes].reshape(*axes.classes.shape, width, width)
        half = down.taps.T @ rows[-1, -1]
        halves = np.array([np.hstack([half.real, sign * half.imag]) for sign in (-1, 1)])
        symbols = halves @ np.vstack([across.taps.real, across.taps.imag])
        if not symbols.min() > SINGULAR_BELOW * matrix.norm:
            raise np.linalg.LinAlgError
        self._inverses = inverses = np.reciprocal(symbols, out=symbols)
        self.ends, self.sides = team.map(
            lambda seam: Seam(*seam, team),
            [
                (across, down, rows[:, -1], inverses),
                (down, across, rows[-1].swapaxes(1, 2), inverses.swapaxes(1, 2)),
            ],
        )

    def corner_change(self) -> Array:
        """What the true matrix adds beyond both seams' changes, where they cross."""
        rows = self._rows
        extra = rows[:-1, :-1] - rows[:-1, -1:] - rows[-1:, :-1] + rows[-1, -1]
        extra = among_lines(among_lines(extra.swapaxes(1, 2)).transpose(2, 3, 0, 1))
        return extra.transpose(2, 0, 3, 1).reshape(len(extra) ** 2, -1)

    @cached_property
    def _gains(self) -> Array:
        """The inverse eigenvalues, for each real and imaginary part of a 2-D real FFT."""
        (rising, falling), n_rows = self._inverses, self._axes.down.size
        gains = np.empty((n_rows, rising.shape[1]), complex)
        np.multiply(rising, 1 + 1j, out=gains[: len(rising)])
        np.multiply(falling[n_rows - len(rising) : 0 : -1], 1 + 1j, out=gains[len(rising) :])
        return gains.view(float)

    def solve(self, vector: Array, side_forces: Callable[[Array], Array] | None = None) -> Array:
        """``side_forces(values)`` adds forces on the side lines, given the solution's values
        there without them."""
        axes, workers = self._axes, self._team.size
        down, across = axes.down, axes.across
        waves = fft.rfft2(vector.reshape(down.size, across.size), workers=workers)
        torus = (waves.view(float) * self._gains).view(complex)
        ends = (axes.down_turns @ torus).T * (across.phase / down.size)[:, None]
        reaction, forces = self.ends.reaction(ends), np.zeros((down.size, len(down.lines)))
        if side_forces is not None:
            sides = fft.ifft(torus @ (axes.across_turns * across.weights).T, axis=0).real
            found = side_forces(down.spectrum(sides) + self.sides.reached_by(reaction))
            reaction = self.ends.reaction(ends + self.ends.reached_by(found))
            forces = down.values(found)
        left = np.hstack([axes.down_turns.T.conj(), fft.fft(forces, axis=0)])
        right = np.vstack([reaction.T / across.phase, axes.across_turns.conj()])
        waves += np.matmul(left, right, out=torus)
        waves.view(float)[:] *= self._gains
        columns = fft.ifft(waves, axis=0, overwrite_x=True, workers=workers)
        return fft.irfft(columns, across.size, overwrite_x=True, workers=workers).ravel()
