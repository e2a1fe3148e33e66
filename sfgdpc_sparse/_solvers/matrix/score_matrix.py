"""The score system's matrix. A grid lays it out as stencils, and any other table row by row."""

from typing import Any

import numpy as np
from scipy import sparse

from ..._conventions.types import Array
from ..._grid.neighbourhood import Neighbourhood, design_offsets
from ..._grid.table import Windows
from ..._runtime.derived import Deriving
from ..._runtime.team import Team
from .rows import Pattern, RowLayout
from .stencils import StencilLayout


def layout_type(windows: Windows) -> Any:
    return StencilLayout if isinstance(windows, Neighbourhood) else RowLayout


def layout_of(windows: Windows) -> StencilLayout | RowLayout:
    return windows.derived(layout_type(windows))


def product_seconds(windows: Windows) -> float:
    return 5e-6 + windows.n_sites * (2e-9 + layout_type(windows).SECONDS * windows.row_length)


def _whole_pattern(windows: Windows) -> Pattern:
    return layout_of(windows).pattern(np.arange(windows.n_maps * windows.n_sites), upper=False)


class ScoreMatrix(Deriving):
    """A[ν_r(i), ν_s(i)] += w_i · coupling[r, s] over all sites and slots, plus `shift` · I."""

    def __init__(
        self, windows: Windows, coupling: Array, shift: float = 0.0, team: Team | None = None
    ) -> None:
        super().__init__()
        self.team = team or Team()
        self.windows, self.coupling, self.shift = windows, coupling, shift

    @property
    def layout(self) -> StencilLayout | RowLayout:
        return layout_of(self.windows)

    @property
    def table(self) -> Array:
        """The distinct rows, as the layout has them."""
        return self.derived(_table)

    @property
    def norm(self) -> float:
        """The ∞-norm."""
        return self.derived(_norm)

    def multiply(self, vector: Array, team: Team, out: Array) -> Array:
        self.layout.multiply(self.table, vector, team, out)
        return out

    def interior_stencil(self) -> Array:
        """On a grid, the (4k+1)×(4k+1) row of a site of weight 1, far from edges and coasts."""
        radius = self.windows.radius
        offsets, width = design_offsets(radius), 4 * radius + 1
        down, across = (offsets - offsets[:, None] + 2 * radius).T
        stencil = np.bincount((down * width + across).ravel(), self.coupling.ravel())
        stencil[len(stencil) // 2] += self.shift
        return stencil.reshape(width, width)

    def shifted(self, shift: float) -> "ScoreMatrix":
        return ScoreMatrix(self.windows, self.coupling, self.shift + shift, self.team)

    def to_csr(self) -> sparse.csr_array:
        pattern = self.windows.derived(_whole_pattern)
        values = np.empty(len(pattern.taps))
        pattern.fill(self.table, values)
        kind = np.int32 if len(values) < 2**31 else np.int64
        structure = pattern.columns.astype(kind), pattern.indptr.astype(kind)
        return sparse.csr_array((values, *structure), shape=(len(pattern.order),) * 2)


def _table(matrix: ScoreMatrix) -> Array:
    return matrix.layout.assemble(matrix.coupling, matrix.shift, matrix.team)


def _norm(matrix: ScoreMatrix) -> float:
    return matrix.layout.norm(matrix.table, matrix.team)
