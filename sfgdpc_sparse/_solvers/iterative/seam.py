"""A torus's seams: the lines within 2k of where a grid's opposite edges would meet.

Only among these does a full grid's matrix differ from the torus's. Away from the corners that
difference is the same all along a seam, so each wave along it has a small system of its own.
A "spectrum" of a seam's lines is (wave, line), scaled so that it keeps their inner product.
"""

from itertools import pairwise, starmap

import numpy as np
from scipy import fft

from sfgdpc_kernels import seams as kernels
from sfgdpc_kernels.lanes import LANES

from ..._conventions.types import Array
from ..._runtime.team import Team

# Fewer are not worth waking a thread for.
_SHARED_WAVES = 100_000


def as_reals(values: Array) -> Array:
    return values.view(float).reshape(*values.shape, 2)


def each_wave(matrices: Array, spectrum: Array) -> Array:
    return (matrices @ spectrum[..., None])[..., 0]


def among_lines(stencils: Array) -> Array:
    """(line, tap, …) as (line, line, …). Taps that lead beyond the lines must be zero."""
    n_lines, width = stencils.shape[:2]
    taps = np.arange(n_lines) - np.arange(n_lines)[:, None] + width // 2
    inside = (taps >= 0) & (taps < width)
    placed = stencils[np.arange(n_lines)[:, None], np.where(inside, taps, 0)]
    placed[~inside] = 0
    return placed


class Axis:
    """One axis of the torus. `lines` are the places on it that are within 2k of its seam."""

    def __init__(self, size: int, radius: int) -> None:
        self.size, self.lines = size, np.arange(-2 * radius, 2 * radius)
        numbers = np.arange(size // 2 + 1)
        self._angles = 2 * np.pi / size * numbers
        self.weights = np.where(2 * numbers % size, 2 / size, 1 / size)
        self.phase = np.sqrt(self.weights) * np.exp(-0.5j * self._angles)
        self.taps = self.turns(np.arange(-2 * radius, 2 * radius + 1))
        self.at_lines = self.waves(self.lines)
        self.after_seam = as_reals(self.at_lines[2 * radius :].T.copy())

    def turns(self, distances: Array) -> Array:
        """exp(iωd), as (distance, wave)."""
        return np.exp(1j * np.outer(distances, self._angles))

    def waves(self, places: Array) -> Array:
        """The real part of ``waves @ spectrum`` gives the values at these places on the axis."""
        return self.turns(places) * self.phase.conj()

    def spectrum(self, values: Array) -> Array:
        return np.ascontiguousarray(fft.rfft(values, axis=0) * self.phase[:, None])

    def values(self, spectrum: Array) -> Array:
        return fft.irfft(spectrum / self.phase[:, None], self.size, axis=0)


class Seam:
    """The lines that run `along` one axis, at the seam of the axis `normal` to them.

    `stencils` are the lines' own and then the interior's. `inverses` are the torus's inverse
    eigenvalues at (ω, ω′) and at (−ω, ω′). Both have the normal axis first. For each wave along
    the lines, `change` is what the true matrix adds to the torus's there, and `green` is the
    torus's response there to forces there.
    """

    def __init__(
        self, along: Axis, normal: Axis, stencils: Array, inverses: Array, team: Team
    ) -> None:
        self.along, self.normal, self._team, lines = along, normal, team, normal.lines
        self._lanes = np.empty((2, -(-inverses.shape[2] // LANES), inverses.shape[1], LANES))
        kernels.even_and_odd(inverses, self._lanes)
        self.taps = among_lines(stencils[:-1] - stencils[-1])
        self.change = np.tensordot(along.taps, self.taps, (0, 2))
        self.green = self.response_by_lag(len(lines) - 1).take(lines[:, None] - lines, axis=1)
        self._factors = np.eye(len(lines)) + self.change @ self.green
        self._pivots = np.empty(self.green.shape[:2], np.int32)
        kernels.factor_each(self._factors, self._pivots)

    def response_by_lag(self, reach: int) -> Array:
        """The torus's, as (wave, distance along the normal axis). Negative ones come last."""
        turns = self.normal.turns(np.arange(reach + 1)) * (self.normal.weights / 2)
        ahead = turns.real.copy() @ self._lanes[0] + 1j * (turns.imag.copy() @ self._lanes[1])
        ahead = ahead.swapaxes(1, 2).reshape(-1, reach + 1)[: len(self.change)]
        return np.hstack([ahead, ahead[:, :0:-1].conj()])

    def reached_by(self, forces: Array) -> Array:
        """The torus's response here to forces on the other seam."""
        out, (even, odd) = np.empty(self.green.shape[:2], complex), self._lanes

        def carry(groups: slice) -> None:
            waves = slice(LANES * groups.start, LANES * groups.stop)
            axes = self.normal.after_seam, self.along.after_seam[waves]
            kernels.carry(as_reals(forces), *axes, even[groups], odd[groups], as_reals(out[waves]))

        n_parts = min(self._team.size, 1 + even.size // _SHARED_WAVES)
        bounds = (len(even) * part // n_parts for part in range(n_parts + 1))
        self._team.map(carry, starmap(slice, pairwise(bounds)))
        return out

    def solve(self, spectrum: Array) -> Array:
        """With I + change · green. Its explicit inverse would leave far more rounding."""
        kernels.solve_each(self._factors, self._pivots, solved := spectrum.copy())
        return solved

    def reaction(self, values: Array) -> Array:
        """The forces that stand in for the change, given the values here without them."""
        return self.solve(-each_wave(self.change, values))
