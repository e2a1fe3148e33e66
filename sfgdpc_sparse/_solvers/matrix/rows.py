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
        self.size = self.graph.shape[0]
        self._uses = np.append(0, np.bincount(flat).cumsum()), np.argsort(flat, kind="stable")
        self._pattern = self.graph.indptr.astype(np.int64), self.graph.indices.astype(np.int32)
        rows = np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.graph.indptr))
        self._diagonal = np.flatnonzero(rows == self._pattern[1])
        self._chunks = [(windows.n_maps * a, windows.n_maps * b) for a, b in windows.chunks]

    @staticmethod
    def memory(windows: Windows) -> float:
        return 30 * windows.graph.nnz

    def assemble(self, coupling: Array, shift: float) -> Array:
        values = np.empty(self.graph.nnz)
        tables.assemble_rows(
            self._table, self._uses, self._pattern, self._weights, coupling, values
        )
        values[self._diagonal] += shift
        return values[None]

    def norm(self, table: Array) -> float:
        return float(np.add.reduceat(np.abs(table[0]), self._pattern[0][:-1]).max())

    def multiply(self, table: Array, vector: Array, team: Team, out: Array) -> None:
        column, images = vector.reshape(-1, 1), out.reshape(-1, 1)
        team.map(
            lambda rows: tables.multiply_rows(
                self._pattern, table[0], column, *rows, images[rows[0] :]
            ),
            self._chunks,
        )

    def half_projection(self, table: Array, basis: Array, start: int, stop: int) -> Array:
        images = np.empty((stop - start, basis.shape[1]))
        tables.multiply_rows(self._pattern, table[0], basis, start, stop, images)
        return basis[start:stop].T @ images / 2

    def pattern(self, order: Array, upper: bool) -> Pattern:
        arrays = np.arange(1, self.graph.nnz + 1, dtype=np.int32), *self._pattern[::-1]
        entries = sparse.csr_array(arrays, shape=self.graph.shape)[order][:, order]
        entries = sparse.csr_array(sparse.triu(entries, format="csr")) if upper else entries
        entries.sort_indices()
        structure = entries.indptr.astype(np.int64), entries.indices.astype(np.int32)
        return Pattern(order, np.zeros(self.size, np.int32), *structure, entries.data - 1)
