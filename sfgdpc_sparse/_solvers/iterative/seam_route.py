"""Solve a full rectangle by the FFT, with forces on its edges that make the answer exact."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeGuard

import numpy as np

from ..._grid.neighbourhood import Neighbourhood
from ..._grid.table import Windows
from ..._runtime.memory import return_freed
from ..._runtime.team import Team
from ..matrix.score_matrix import ScoreMatrix
from ..record import SolveRecord
from .cylinder import Axes, Cylinder
from .route import FactorOptions, Offer
from .sides import Sides, room_for_directions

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

    def __init__(self, windows: Windows, count: int, team: Team, factors: FactorOptions) -> None:
        self._team, self._costly = team, False
        self._axes = Axes(windows) if suits_seams(windows) else None
        self._room = np.empty(0) if self._axes is None else room_for_directions(self._axes)

    def offers(self, matrix: ScoreMatrix, related: bool, record: SolveRecord) -> Iterator[Offer]:
        if self._axes is not None:
            with suppress(np.linalg.LinAlgError):
                yield self._offer(Cylinder(self._axes, matrix, self._team), matrix)
            self.release()
            return_freed()

    def _offer(self, cylinder: Cylinder, matrix: ScoreMatrix) -> Offer:
        offer = Offer(cylinder.solve, _MOST_STEPS, costly=self._costly, inverse=True)
        if matrix.windows.lattice.periodic:
            return offer
        sides = Sides(cylinder, self._room)
        solve = partial(cylinder.solve, side_forces=sides.forces)
        return replace(offer, precondition=solve, aim=sides.aim)

    def observe(self, steps: int, converged: bool) -> None:
        """The better the start, the less there is for rounding to spoil."""
        self._costly |= steps > _MOST_STEPS // 2

    def release(self) -> None:
        self._axes, self._room = None, np.empty(0)
