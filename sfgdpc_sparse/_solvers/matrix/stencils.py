"""A regular grid's score matrix, as a table of its distinct rows."""

from typing import Any

import numpy as np

from sfgdpc_kernels import assembly, csr, subspace
from sfgdpc_kernels.product import multiply_runs
from sfgdpc_kernels.windows import MASKED

from ..._conventions.types import Array
from ..._grid.neighbourhood import Neighbourhood
from ..._runtime.derived import Deriving
from ..._runtime.team import Team
from .rows import Pattern

_STRIP_CELLS = 1 << 16


def _row_classes(neighbourhood: Neighbourhood) -> tuple[Array, Array]:
    lattice, labels = neighbourhood.lattice, neighbourhood.classes
    if len(lattice.weights):
        levels = np.unique(lattice.weights, return_inverse=True)[1]
        pairs = levels * len(neighbourhood.steps) + labels
        labels = np.unique(pairs, return_inverse=True)[1].astype(np.int32)
    return neighbourhood.classify(lattice.to_grid(labels, MASKED))


class StencilLayout(Deriving):
    """Which sites have equal rows. Away from edges and coasts all do, so that assembly costs q²
    additions for each class of rows and a copy for each site."""

    SECONDS = 7e-11  # for each entry, in a product

    def __init__(self, neighbourhood: Neighbourhood) -> None:
        super().__init__()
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

    def assemble(self, coupling: Array, shift: float, team: Team) -> Array:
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

    def norm(self, table: Array, team: Team) -> float:
        return assembly.largest_row_sum(table)

    def multiply(
        self, table: Array, vector: Array, team: Team, out: Array, strips: Any = None
    ) -> None:
        """All rows of the product, or those of some `strips`."""
        team.map(
            lambda runs: multiply_runs(
                table, self.width, self.index, self.stride, runs, vector, out
            ),
            strips or self.derived(StencilLayout.strips),
        )

    def strips(self, sites: Array | None = None) -> list[Array]:
        """Some sites' rows of the matrix, as runs that share a stencil, in strips of the grid."""
        chosen = np.arange(len(self.positions)) if sites is None else sites
        positions, classes = self.positions[chosen], self.classes[chosen]
        breaks = (np.diff(positions) != 1) | (np.diff(classes) != 0)
        starts = np.flatnonzero(np.concatenate([[True], breaks]))
        lengths = np.diff(starts, append=len(chosen))
        runs = np.column_stack([chosen[starts], positions[starts], lengths, classes[starts]])
        cells = len(self.index)
        n_strips = -(-cells // max(_STRIP_CELLS, 3 * self.width * self.stride))
        strips = runs[:, 1] * n_strips // cells
        return np.split(runs, np.flatnonzero(np.diff(strips)) + 1)

    def half_projection(self, table: Array, basis: Array, start: int, stop: int) -> Array:
        return subspace.half_projection(self.rows, table, basis, start, stop)
