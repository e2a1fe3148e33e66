"""The score system's matrix row by row, for any table of neighbours."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sfgdpc_kernels import csr, tables

from ..._conventions.types import Array
from ..._grid.table import Windows
from ..._runtime.team import Team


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


class RowLayout:
    """No two rows are taken to be alike, so the one stencil is all of the CSR values."""

    SECONDS = 1e-9

    def __init__(self, windows: Windows) -> None:
        self._table, self._weights = windows.table(), windows.lattice.weights
        self.graph, flat = windows.graph, self._table.ravel()
        sites, slots = np.divmod(np.argsort(flat, kind="stable"), windows.n_slots)
        self._uses = (
            np.append(0, np.bincount(flat).cumsum()),
            sites.astype("i4"),
            slots.astype("i4"),
        )
        self.csr = self.graph.indptr.astype(np.int64), self.graph.indices.astype("i4", copy=False)
        self._chunks = [(windows.n_maps * a, windows.n_maps * b) for a, b in windows.chunks]

    @staticmethod
    def memory(windows: Windows) -> float:
        return 30 * windows.graph.nnz

    def assemble(self, coupling: Array, shift: float, team: Team) -> Array:
        values = np.empty(self.graph.nnz)
        terms = self._table, self._uses, self.csr, self._weights, coupling, float(shift)
        team.map(lambda rows: tables.assemble_rows(*terms, *rows, values), self._chunks)
        return values[None]

    def norm(self, table: Array, team: Team) -> float:
        return max(
            team.map(
                lambda rows: tables.largest_row_sum(self.csr[0], table[0], *rows), self._chunks
            )
        )

    def multiply(self, table: Array, vector: Array, team: Team, out: Array) -> None:
        team.map(
            lambda rows: tables.multiply_rows(self.csr, table[0], vector, *rows, out), self._chunks
        )

    def half_projection(self, table: Array, basis: Array, start: int, stop: int) -> Array:
        return basis[start:stop].T @ tables.half_images(self.csr, table[0], basis, start, stop)

    def pattern(self, order: Array, upper: bool) -> Pattern:
        arrays = np.arange(1, self.graph.nnz + 1, dtype=np.int32), *self.csr[::-1]
        entries = sparse.csr_array(arrays, shape=self.graph.shape)[order][:, order]
        entries = sparse.csr_array(sparse.triu(entries, format="csr")) if upper else entries
        entries.sort_indices()
        structure = entries.indptr.astype(np.int64), entries.indices.astype(np.int32)
        return Pattern(order, np.zeros(len(order), np.int32), *structure, entries.data - 1)
