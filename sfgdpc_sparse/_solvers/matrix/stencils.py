"""The score system's matrix as a table of its distinct rows."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sfgdpc_kernels import assembly, csr
from sfgdpc_kernels.windows import MASKED

from ..._conventions.types import Array
from ..._grid.neighbourhood import Neighbourhood, design_offsets
from ..._runtime.derived import Deriving


@dataclass(frozen=True)
class Pattern:
    """The CSR pattern of the matrix with its sites in `order`, and where each value comes from."""

    order: Array
    classes: Array
    indptr: Array
    columns: Array
    taps: Array

    def fill(self, table: Array, values: Array) -> None:
        csr.fill_values(table, self.classes, self.indptr, self.taps, values)


def _row_classes(neighbourhood: Neighbourhood) -> tuple[Array, Array]:
    lattice, labels = neighbourhood.lattice, neighbourhood.classes
    if len(lattice.weights):
        levels = np.unique(lattice.weights, return_inverse=True)[1]
        pairs = levels * len(neighbourhood.steps) + labels
        labels = np.unique(pairs, return_inverse=True)[1].astype(np.int32)
    return neighbourhood.classify(lattice.to_grid(labels, MASKED))


class StencilLayout:
    """Which sites have equal rows. Away from edges and coasts all do, so that assembly costs q²
    additions for each class of rows and a copy for each site."""

    def __init__(self, neighbourhood: Neighbourhood) -> None:
        lattice, radius = neighbourhood.lattice, neighbourhood.radius
        self.lattice, self.radius, self.width = lattice, radius, 4 * radius + 1
        self.index, self.stride = neighbourhood.index, neighbourhood.stride
        self.positions = neighbourhood.positions
        self.classes, examples = neighbourhood.derived(_row_classes)
        self._examples = self.positions[examples]
        self._chains = assembly.index_slots(neighbourhood.steps, radius)
        span = np.arange(-2 * radius, 2 * radius + 1)
        self.reach = (span[:, None] * self.stride + span).ravel()
        self.rows = (self.index, self.positions, self.classes, self.reach)
        self._uses = assembly.list_uses(
            self.rows, self._examples, neighbourhood.classes, len(neighbourhood.steps), radius
        )
        self.coupled = self._fill(np.ones((neighbourhood.n_slots,) * 2), np.empty(0)) > 0

    @staticmethod
    def memory(neighbourhood: Neighbourhood) -> float:
        """Bytes for the layout and two tables of stencils."""
        taps, q = (4 * neighbourhood.radius + 1) ** 2, neighbourhood.n_slots
        n_stencils = len(neighbourhood.derived(_row_classes)[1])
        return n_stencils * (21 * taps + 8 * q) + 32 * q * len(neighbourhood.steps)

    def assemble(self, coupling: Array, shift: float) -> Array:
        table = self._fill(coupling, self.lattice.weights)
        if shift:
            table[:, table.shape[1] // 2] += shift
        return table

    def _fill(self, coupling: Array, weights: Array) -> Array:
        table = np.empty((len(self._examples), self.width**2))
        halves = assembly.half_stencils(
            self._chains, self._uses, weights, self.radius, coupling, len(table)
        )
        assembly.mirror_stencils(self.rows, self._examples, halves, table)
        n_cols = self.lattice.shape[1]
        if self.lattice.periodic and n_cols < self.width:
            # Taps a whole turn apart are one site: keep the one nearest the centre.
            windows = table.reshape(-1, self.width, self.width)
            first = 2 * self.radius - n_cols // 2
            for col in (*range(first), *range(first + n_cols, self.width)):
                windows[..., first + (col - first) % n_cols] += windows[..., col]
                windows[..., col] = 0
        return table

    def pattern(self, order: Array, upper: bool) -> Pattern:
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order))
        indptr = csr.count_entries(self.rows, self.coupled, order, rank, upper)
        columns, taps = csr.list_entries(self.rows, self.coupled, order, rank, upper, indptr)
        return Pattern(order, self.classes[order], indptr, columns, taps)


def _whole_pattern(neighbourhood: Neighbourhood) -> Pattern:
    return neighbourhood.derived(StencilLayout).pattern(
        np.arange(neighbourhood.n_sites), upper=False
    )


class ScoreMatrix(Deriving):
    """A[ν_r(i), ν_s(i)] += w_i · coupling[r, s] over all sites and slots, plus `shift` · I."""

    def __init__(self, neighbourhood: Neighbourhood, coupling: Array, shift: float = 0.0) -> None:
        super().__init__()
        self.neighbourhood, self.coupling, self.shift = neighbourhood, coupling, shift

    @property
    def layout(self) -> StencilLayout:
        return self.neighbourhood.derived(StencilLayout)

    @property
    def table(self) -> Array:
        """The distinct rows, as stencils."""
        return self.derived(_table)

    @property
    def norm(self) -> float:
        """The ∞-norm."""
        return self.derived(_norm)

    def interior_stencil(self) -> Array:
        """The (4k+1)×(4k+1) row of a site of weight 1 that is far from edges and coasts."""
        radius = self.neighbourhood.radius
        offsets, width = design_offsets(radius), 4 * radius + 1
        down, across = (offsets - offsets[:, None] + 2 * radius).T
        stencil = np.bincount((down * width + across).ravel(), self.coupling.ravel())
        stencil[len(stencil) // 2] += self.shift
        return stencil.reshape(width, width)

    def shifted(self, shift: float) -> "ScoreMatrix":
        return ScoreMatrix(self.neighbourhood, self.coupling, self.shift + shift)

    def to_csr(self) -> sparse.csr_array:
        pattern = self.neighbourhood.derived(_whole_pattern)
        values = np.empty(len(pattern.taps))
        pattern.fill(self.table, values)
        kind = np.int32 if len(values) < 2**31 else np.int64
        structure = pattern.columns.astype(kind), pattern.indptr.astype(kind)
        return sparse.csr_array((values, *structure), shape=(len(pattern.order),) * 2)


def _table(matrix: ScoreMatrix) -> Array:
    return matrix.layout.assemble(matrix.coupling, matrix.shift)


def _norm(matrix: ScoreMatrix) -> float:
    return assembly.largest_row_sum(matrix.table)
