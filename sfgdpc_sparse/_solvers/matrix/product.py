"""Multiply by the normal matrix without storing it."""

import numpy as np

from sfgdpc_kernels.product import multiply_runs

from ..._conventions.types import Array
from ..._grid.neighbourhood import Neighbourhood
from ..._runtime.team import Team
from .stencils import ScoreMatrix, StencilLayout

_STRIP_CELLS = 1 << 16


def product_seconds(neighbourhood: Neighbourhood) -> float:
    return 5e-6 + neighbourhood.n_sites * (2e-9 + 7e-11 * (4 * neighbourhood.radius + 1) ** 2)


class Product:
    """Some sites' rows of the matrix, as runs that share a stencil, in strips of the grid."""

    def __init__(self, neighbourhood: Neighbourhood, sites: Array | None = None) -> None:
        self._layout = layout = neighbourhood.derived(StencilLayout)
        chosen = np.arange(neighbourhood.n_sites) if sites is None else sites
        positions, classes = layout.positions[chosen], layout.classes[chosen]
        breaks = (np.diff(positions) != 1) | (np.diff(classes) != 0)
        starts = np.flatnonzero(np.concatenate([[True], breaks]))
        lengths = np.diff(starts, append=len(chosen))
        runs = np.column_stack([chosen[starts], positions[starts], lengths, classes[starts]])
        cells = len(layout.index)
        n_strips = -(-cells // max(_STRIP_CELLS, 3 * layout.width * layout.stride))
        strips = runs[:, 1] * n_strips // cells
        self._strips = np.split(runs, np.flatnonzero(np.diff(strips)) + 1)

    def __call__(self, matrix: ScoreMatrix, vector: Array, team: Team, out: Array) -> Array:
        layout, table = self._layout, matrix.table
        team.map(
            lambda runs: multiply_runs(
                table, layout.width, layout.index, layout.stride, runs, vector, out
            ),
            self._strips,
        )
        return out
