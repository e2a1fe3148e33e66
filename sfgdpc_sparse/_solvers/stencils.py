"""The score system's matrix as a table of its distinct rows."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sfgdpc_kernels import assembly, csr
from sfgdpc_kernels.windows import MASKED

from .._neighbourhood import Neighbourhood
from .._types import Array


@dataclass(frozen=True)
class Pattern:
    """The CSR pattern of the matrix with its sites in `order`, and where each value comes from."""

    order: Array
    classes: Array
    indptr: Array
    columns: Array
    taps: Array

    def fill(self, stencils: Array, values: Array) -> None:
        csr.fill_values(stencils, self.classes, self.indptr, self.taps, values)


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
        self.classes, examples = neighbourhood.plan(_row_classes)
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
        n_stencils = len(neighbourhood.plan(_row_classes)[1])
        return n_stencils * (21 * taps + 8 * q) + 32 * q * len(neighbourhood.steps)

    def assemble(self, gram: Array) -> "Stencils":
        return Stencils(self, gram, self._fill(gram, self.lattice.weights))

    def _fill(self, gram: Array, weights: Array) -> Array:
        table = np.empty((len(self._examples), self.width**2))
        halves = assembly.half_stencils(
            self._chains, self._uses, weights, self.radius, gram, len(table)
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


def whole_pattern(neighbourhood: Neighbourhood) -> Pattern:
    return neighbourhood.plan(StencilLayout).pattern(np.arange(neighbourhood.n_sites), upper=False)


class Stencils:
    """The normal matrix of the loadings whose products are `gram`. `norm` is its ∞-norm."""

    def __init__(self, layout: StencilLayout, gram: Array, table: Array) -> None:
        self.layout, self.gram, self.table = layout, gram, table
        self.norm = assembly.largest_row_sum(table)

    def shifted(self, shift: float) -> "Stencils":
        """A + shift·I."""
        table = self.table.copy()
        table[:, table.shape[1] // 2] += shift
        return Stencils(self.layout, self.gram, table)

    def to_csr(self, pattern: Pattern) -> sparse.csr_array:
        values = np.empty(len(pattern.taps))
        pattern.fill(self.table, values)
        kind = np.int32 if len(values) < 2**31 else np.int64
        structure = pattern.columns.astype(kind), pattern.indptr.astype(kind)
        return sparse.csr_array((values, *structure), shape=(len(pattern.order),) * 2)
