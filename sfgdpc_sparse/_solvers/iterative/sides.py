"""Cut a cylinder open: find the forces on its side lines that make it the rectangle.

With W the cylinder's response on those lines, u its values there, and E what the true matrix adds,
the forces solve (I + EW) f = −Eu. Each step takes the least residual over all directions so far.
It guesses the next as if the sides had no ends, or as if there were only corners, in turn.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ..._conventions.types import Array
from .cylinder import Axes, Cylinder
from .seam import each_wave

# How far the corners' own solve reaches along the sides.
_CORNER_ROWS = 16
_MOST_DIRECTIONS = 400
# Rounding keeps a solve from shrinking its residual by more than this.
_ROUNDING = 1e-10


def room_for_directions(axes: Axes) -> Array:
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
