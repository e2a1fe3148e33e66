"""The score system's matrix as a table of its distinct rows."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sfgdpc_kernels import assembly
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
        assembly.fill_values(stencils, self.classes, self.indptr, self.taps, values)


class StencilLayout:
    """Which sites have equal rows. Away from edges and coasts all do, so that assembly costs q²
    additions for each class of rows and a copy for each site."""

    def __init__(self, neighbourhood: Neighbourhood) -> None:
        lattice, radius = neighbourhood.lattice, neighbourhood.radius
        self.lattice, self.radius, self.width = lattice, radius, 4 * radius + 1
        self.index, self.stride = neighbourhood.index, neighbourhood.stride
        self.positions = neighbourhood.positions
        self._site_classes = labels = neighbourhood.classes
        if len(lattice.weights):
            levels = np.unique(lattice.weights, return_inverse=True)[1]
            pairs = levels * len(neighbourhood.steps) + labels
            labels = np.unique(pairs, return_inverse=True)[1].astype(np.int32)
        self.classes, examples = neighbourhood.classify(lattice.to_grid(labels, MASKED))
        self._examples = self.positions[examples]
        self._chains = assembly.slots_by_step(neighbourhood.steps, radius)
        self._slot_taps = neighbourhood.steps[..., 0] * self.width + neighbourhood.steps[..., 1]
        span = np.arange(-2 * radius, 2 * radius + 1)
        self.reach = (span[:, None] * self.stride + span).ravel()
        self.rows = (self.index, self.positions, self.classes, self.reach)
        self.coupled = self._fill(np.ones((neighbourhood.n_slots,) * 2), np.empty(0)) > 0

    def assemble(self, gram: Array) -> "Stencils":
        return Stencils(self, self._fill(gram, self.lattice.weights))

    def _fill(self, gram: Array, weights: Array) -> Array:
        table = np.empty((len(self._examples), self.width**2))
        assembly.fill_stencils(
            self.index,
            self.stride,
            self._site_classes,
            self._chains,
            self._slot_taps,
            weights,
            self.radius,
            gram,
            self._examples,
            table,
        )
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
        indptr = assembly.count_entries(self.rows, self.coupled, order, rank, upper)
        columns, taps = assembly.list_entries(self.rows, self.coupled, order, rank, upper, indptr)
        return Pattern(order, self.classes[order], indptr, columns, taps)


def whole_pattern(neighbourhood: Neighbourhood) -> Pattern:
    return neighbourhood.plan(StencilLayout).pattern(np.arange(neighbourhood.n_sites), upper=False)


class Stencils:
    """One normal matrix. `norm` is its largest absolute row sum."""

    def __init__(self, layout: StencilLayout, table: Array) -> None:
        self.layout, self.table = layout, table
        self.norm = float(np.abs(table).sum(axis=1).max())

    def shifted(self, shift: float) -> "Stencils":
        """A + shift·I."""
        table = self.table.copy()
        table[:, table.shape[1] // 2] += shift
        return Stencils(self.layout, table)

    def to_csr(self, pattern: Pattern) -> sparse.csr_array:
        values = np.empty(len(pattern.taps))
        pattern.fill(self.table, values)
        kind = np.int32 if len(values) < 2**31 else np.int64
        structure = pattern.columns.astype(kind), pattern.indptr.astype(kind)
        return sparse.csr_array((values, *structure), shape=(len(pattern.order),) * 2)
