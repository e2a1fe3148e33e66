"""A torus's seams: the lines within 2k of where a grid's opposite edges would meet.

Only among these does a full grid's matrix differ from the torus's. Away from the corners that
difference is the same all along a seam, so each wave along it has a small system of its own.
A "spectrum" of a seam's lines is (wave, line), scaled so that it keeps their inner product.

The exact inverse of a full grid's score matrix, if its left and right edges were joined.

On a torus the FFT inverts the interior stencil, and forces on the seam between the top and the
bottom cut that open.

Cut a cylinder open: find the forces on its side lines that make it the rectangle.

With W the cylinder's response on those lines, u its values there, and E what the true matrix adds,
the forces solve (I + EW) f = −Eu. Each step takes the least residual over all directions so far.
It guesses the next as if the sides had no ends, or as if there were only corners, in turn.

Solve a full rectangle by the FFT, with forces on its edges that make the answer exact.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise, starmap
from typing import TypeGuard

import numpy as np
from scipy import fft
from scipy.linalg import lapack, solve_triangular

from sfgdpc_kernels import capacitance as kernels
from sfgdpc_kernels.lanes import LANES

from ..._base.memory import return_freed
from ..._base.threads import ThreadPool
from ..._base.types import Array
from ..sites.windows import Neighbourhood, Windows
from .matrix import ScoreMatrix, StencilLayout
from .minimum_norm import SINGULAR_BELOW
from .record import SolveRecord
from .route import FactorOptions, Preconditioner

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
        self, along: Axis, normal: Axis, stencils: Array, inverses: Array, threads: ThreadPool
    ) -> None:
        self.along, self.normal, self._threads, lines = along, normal, threads, normal.lines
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

        n_parts = min(self._threads.size, 1 + even.size // _SHARED_WAVES)
        bounds = (len(even) * part // n_parts for part in range(n_parts + 1))
        self._threads.map(carry, starmap(slice, pairwise(bounds)))
        return out

    def solve(self, spectrum: Array) -> Array:
        """With I + change · green. Its explicit inverse would leave far more rounding."""
        kernels.solve_each(self._factors, self._pivots, solved := spectrum.copy())
        return solved

    def reaction(self, values: Array) -> Array:
        """The forces that stand in for the change, given the values here without them."""
        return self.solve(-each_wave(self.change, values))


class TorusAxes:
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

    def __init__(self, axes: TorusAxes, matrix: ScoreMatrix, threads: ThreadPool) -> None:
        self._axes, self._threads = axes, threads
        down, across, width = axes.down, axes.across, len(axes.down.taps)
        self._rows = rows = matrix.table[axes.classes].reshape(*axes.classes.shape, width, width)
        half = down.taps.T @ rows[-1, -1]
        halves = np.array([np.hstack([half.real, sign * half.imag]) for sign in (-1, 1)])
        symbols = halves @ np.vstack([across.taps.real, across.taps.imag])
        if not symbols.min() > SINGULAR_BELOW * matrix.norm:
            raise np.linalg.LinAlgError
        self._inverses = inverses = np.reciprocal(symbols, out=symbols)
        self.ends, self.sides = threads.map(
            lambda seam: Seam(*seam, threads),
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
        axes, workers = self._axes, self._threads.size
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


# How far the corners' own solve reaches along the sides.
_CORNER_ROWS = 16
_MOST_DIRECTIONS = 400
# Rounding keeps a solve from shrinking its residual by more than this.
_ROUNDING = 1e-10


def room_for_directions(axes: TorusAxes) -> Array:
    """No more than about 256 bytes for each site, of which little is ever touched."""
    count = min(_MOST_DIRECTIONS, 8 * axes.across.size // len(axes.across.lines))
    return np.empty((4, count, 2 * axes.down.at_lines.size))


def _flat(spectrum: Array) -> Array:
    return spectrum.view(float).ravel()


def _corner_solver(cylinder: Cylinder, corner_change: Array) -> Callable[[Array], Array]:
    """With the part of I + EW that lies in the rows near the top and the bottom."""
    ends, down = cylinder.ends, cylinder.sides.along
    lines, n, margin = down.lines, len(down.lines), len(down.lines) // 2
    half = min(max(_CORNER_ROWS, margin), down.size // 2 - margin)
    rows, wider = np.arange(-half, half), np.arange(-half - margin, half + margin)
    by_lag = ends.response_by_lag(2 * half + margin)
    reached = by_lag.take(wider[:, None] - lines, axis=1)
    reaction = np.stack([ends.solve(ends.change[..., line]) for line in range(n)], axis=2)
    via_ends = reached @ reaction @ reached[:, margin:-margin].conj().swapaxes(1, 2)
    turns = ends.along.turns(np.r_[:n, 1 - n : 0]) * ends.along.weights
    cosines, sines = (
        np.tensordot(part[:n], via_ends.view(float), 1) for part in (turns.real, turns.imag)
    )
    green = (turns @ by_lag).real[:, wider[:, None] - rows]
    green[:n] -= cosines[..., ::2] - sines[..., 1::2]
    green[: n - 1 : -1] -= cosines[1:, :, ::2] + sines[1:, :, 1::2]
    green = green[lines[:, None] - lines].transpose(2, 0, 3, 1).reshape(len(wider) * n, -1)
    taps = cylinder.sides.taps.swapaxes(1, 2).reshape(n, -1)
    system = np.vstack([taps @ green[row * n : (row + n + 1) * n] for row in range(2 * half)])
    system[(half - margin) * n : (half + margin) * n] += corner_change @ green[half * n :][: n * n]
    *factor, singular = lapack.dgetrf(system + np.eye(len(system)))
    if singular:
        raise np.linalg.LinAlgError
    waves = down.waves(rows)
    back = waves.T.conj()
    return lambda spectrum: (
        back @ lapack.dgetrs(*factor, (waves @ spectrum).real.ravel())[0].reshape(-1, n)
    )


class Sides:
    """All solves with one cylinder share their directions. For each, `room` holds the residual
    that it was guessed from, its forces, their response, and an orthonormal basis of their
    (I + EW) f, in which `_triangle` has the coordinates of those. `_softness` is the energy of the
    error that would leave each vector of that basis as its residual."""

    def __init__(self, cylinder: Cylinder, room: Array) -> None:
        self._ends, self._sides = cylinder.ends, cylinder.sides
        self._corner_change = cylinder.corner_change()
        self._guessers = cylinder.sides.solve, _corner_solver(cylinder, self._corner_change)
        self._origins, self._forces, self._responses, self._basis = room
        self._triangle = np.zeros((room.shape[1],) * 2)
        self._softness: list[float] = []
        self._least = self._enough = 0.0

    def aim(self, residual: float, energy: float) -> None:
        """A tenth of either, so that the caller's next step only has to confirm it."""
        self._least, self._enough = residual / 10, energy / 10

    def _spectrum(self, flat: Array) -> Array:
        return flat.view(complex).reshape(self._sides.green.shape[:2])

    def _response(self, forces: Array) -> Array:
        reaction = self._ends.reaction(self._ends.reached_by(forces))
        return each_wave(self._sides.green, forces) + self._sides.reached_by(reaction)

    def _change(self, values: Array) -> Array:
        waves = self._sides.along.at_lines
        corners = (self._corner_change @ (waves @ values).real.ravel()).reshape(len(waves), -1)
        return each_wave(self._sides.change, values) + waves.T.conj() @ corners

    def _weights(self, coordinates: Array) -> Array:
        count = len(coordinates)
        return solve_triangular(self._triangle[:count, :count], coordinates, check_finite=False)

    def _extend(self, residual: Array) -> Array:
        """Add a direction. It is guessed from the part of the residual that is new: while that
        stalls, the whole would give nearly the same guess, and rounding would swamp the rest."""
        count = len(self._softness)
        origin, old = self._origins[count], self._origins[count % 2 : count : 2]
        origin[:] = residual - (old @ residual) @ old
        origin /= np.linalg.norm(origin) or 1
        forces = self._guessers[count % 2](self._spectrum(origin))
        response = self._response(forces)
        self._forces[count], self._responses[count] = _flat(forces), _flat(response)
        new, known, column = self._basis[count], self._basis[:count], self._triangle[:, count]
        new[:], column[:] = _flat(forces + self._change(response)), 0
        for _ in range(2):
            overlaps = known @ new
            new -= overlaps @ known
            column[:count] += overlaps
        column[count] = np.linalg.norm(new) or 1
        new /= column[count]
        weights = self._weights(np.eye(1, count + 1, count)[0])
        self._softness.append(abs(weights @ (self._responses[: count + 1] @ new)))
        return new

    def forces(self, values: Array) -> Array:
        """For a solution on the cylinder that has these `values` on the side lines."""
        residual = -_flat(self._change(values))
        least = max(self._least, _ROUNDING * float(np.linalg.norm(residual)))
        if len(self._softness) > 0.75 * len(self._basis):
            self._softness.clear()
        known = self._basis[: len(self._softness)]
        lengths = list(known @ residual)
        residual -= lengths @ known
        while len(lengths) < len(self._basis) and (size := np.linalg.norm(residual)) > least:
            if len(lengths) > 1 and size**2 * max(self._softness[-4:]) <= self._enough:
                break
            new = self._extend(residual)
            lengths.append(new @ residual)
            residual -= lengths[-1] * new
        return self._spectrum(self._weights(np.array(lengths)) @ self._forces[: len(lengths)])


# On smaller grids, its set-up for each matrix costs more than the other routes' steps.
_FEWEST_SITES = 12_000
# Each step is a whole solve, so more than a few mean that rounding has the upper hand.
_MOST_STEPS = 8


def suits_seams(windows: Windows) -> TypeGuard[Neighbourhood]:
    lattice = windows.lattice
    return (
        isinstance(windows, Neighbourhood)
        and _FEWEST_SITES <= windows.n_sites == lattice.kept.size
        and 0 < 16 * windows.radius <= min(lattice.shape)
        and not len(lattice.weights)
    )


class SeamRoute:
    """Its rounding grows as the square of the condition number, so it fails from about 1e10. It
    is then left for good."""

    name = "seams"

    def __init__(
        self, windows: Windows, count: int, threads: ThreadPool, factors: FactorOptions
    ) -> None:
        self._threads, self._costly = threads, False
        self._axes = TorusAxes(windows) if suits_seams(windows) else None
        self._room = np.empty(0) if self._axes is None else room_for_directions(self._axes)

    def preconditioners(
        self, matrix: ScoreMatrix, related: bool, record: SolveRecord
    ) -> Iterator[Preconditioner]:
        if self._axes is not None:
            with suppress(np.linalg.LinAlgError):
                yield self._preconditioner(Cylinder(self._axes, matrix, self._threads), matrix)
            self.release()
            return_freed()

    def _preconditioner(self, cylinder: Cylinder, matrix: ScoreMatrix) -> Preconditioner:
        preconditioner = Preconditioner(
            cylinder.solve, _MOST_STEPS, costly=self._costly, inverse=True
        )
        if matrix.windows.lattice.periodic:
            return preconditioner
        sides = Sides(cylinder, self._room)
        solve = partial(cylinder.solve, side_forces=sides.forces)
        return replace(preconditioner, precondition=solve, aim=sides.aim)

    def observe(self, steps: int, converged: bool) -> None:
        """The better the start, the less there is for rounding to spoil."""
        self._costly |= steps > _MOST_STEPS // 2

    def release(self) -> None:
        self._axes, self._room = None, np.empty(0)
