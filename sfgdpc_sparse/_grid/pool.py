"""Pooling R, from a field's sites to the nodes of a coarse grid, and the interpolation P back.

P is bilinear, and R = (PᵀP)⁻¹Pᵀ is least squares. So RP = I, and the detail X − PRX is orthogonal
to all that P can make. Both depend on the mask alone.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._conventions.types import Array
from .lattice import Lattice
from .nodes import Nodes, Sums

# A cell determines its corners if the least eigenvalue of its mass is this share of its sites. A
# full cell has 1/36.
_DETERMINED = 1e-3


def rounded(values: Array) -> Array:
    """To 2⁻²⁶, for values of about unit size. How sums were shared out then leaves no trace."""
    return np.round(values * 2.0**26) / 2.0**26


def node_weights(shares: Array) -> Array:
    """With a mean of 1. Nodes of open sea differ by next to nothing, and are made equal, since the
    solvers work once for all rows that are alike."""
    usual = np.median(shares)
    shares = np.where(np.abs(shares - usual) < 5e-4 * usual, usual, shares)
    return rounded(shares / shares.mean())


def _ties(
    corners: Array, mass: Array, active: list[int], n_nodes: int
) -> tuple[Array, sparse.csr_array]:
    """The nodes that are kept, and every node's value as a mean of theirs.

    A node that few sites touch would swing widely, so it follows its neighbours, as in the extended
    splines of Höllig, Reif and Wipper (2001). An island that has none shares one node.
    """
    counts, own = np.round(mass.sum(axis=(1, 2))), mass[:, active][:, :, active]
    sound = rounded(np.linalg.eigvalsh(own)[:, 0] / counts) >= _DETERMINED
    leader = np.full(n_nodes, -1)
    leader[corners[sound]] = corners[sound]
    alone = np.flatnonzero((leader[corners] < 0).all(axis=1))
    for cell in alone[np.argsort(-counts[alone], kind="stable")]:
        if (leader[nodes := corners[cell]] < 0).all():
            leader[nodes] = nodes[rounded(mass[cell].sum(axis=1) / counts[cell]).argmax()]
    kept, led = leader == np.arange(n_nodes), np.flatnonzero(leader >= 0)
    followers, guides = (
        np.repeat(corners[~sound], 4, axis=1).ravel(),
        np.tile(corners[~sound], 4).ravel(),
    )
    shares = np.repeat(counts[~sound], 16) * ((leader[followers] < 0) & (leader[guides] >= 0))
    shares /= np.maximum(np.bincount(followers, shares, n_nodes), 1)[followers]
    places = (
        np.append(led, followers),
        (np.cumsum(kept) - 1)[leader[np.append(led, guides)]].clip(0),
    )
    return kept, sparse.csr_array(
        (np.append(np.ones(len(led)), shares), places), (n_nodes, kept.sum())
    )


class Pool:
    """For one field, from the unweighted `sums` of all of it. `kept` is the grid of its nodes."""

    def __init__(self, nodes: Nodes, sums: Sums) -> None:
        (n_rows, n_cols), (down, across) = nodes.cells, nodes.pooled
        self.nodes, self._shape = nodes, (n_rows + 1, n_cols + 1)
        shape = n_rows + down, n_cols + (across and not nodes.periodic)
        rows, cols = np.indices(self._shape)
        numbers = np.minimum(rows, shape[0] - 1) * shape[1] + cols % shape[1]
        self._occupied = np.nonzero(self._whole(sums.mass, sums, 0).any(axis=(2, 3)))
        row, col = (axis[:, None] for axis in self._occupied)
        steps = np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1])
        self._corners = (row + steps[0]) * self._shape[1] + col + steps[1]
        corners = numbers[row + down * steps[0], col + across * steps[1]]
        active = [n for n in range(4) if (down or n < 2) and (across or n % 2 == 0)]
        kept, ties = _ties(corners, self._masses(sums), active, shape[0] * shape[1])
        self.kept, self._ties = kept.reshape(shape), ties[numbers.ravel()]
        options = {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": 0.0,
            "options": {"SymmetricMode": True},
        }
        self._factor = splu(sparse.csc_array(self.mass(sums)), **options)

    def _whole(self, part: Array, sums: Sums, more: int) -> Array:
        after = np.add(self.nodes.cells, more) - sums.first - part.shape[:2]
        return np.pad(part, [*zip(sums.first, after, strict=True), *[(0, 0)] * (part.ndim - 2)])

    def _masses(self, sums: Sums) -> Array:
        return self._whole(sums.mass, sums, 0)[self._occupied]

    def mass(self, sums: Sums) -> sparse.csr_array:
        """PᵀWP."""
        places = np.repeat(self._corners, 4, axis=1).ravel(), np.tile(self._corners, 4).ravel()
        whole = sparse.csr_array((self._masses(sums).ravel(), places), (self._ties.shape[0],) * 2)
        return self._ties.T @ whole @ self._ties

    def moments(self, sums: Sums) -> Array:
        """PᵀW(x, 1)."""
        return self._ties.T @ self._whole(sums.moments, sums, 1).reshape(self._ties.shape[0], -1)

    def pooled(self, sums: Sums) -> Array:
        """Rx."""
        return np.ascontiguousarray(self._factor.solve(self.moments(sums)[:, :-1]))

    def pooled_values(self, sums: Sums) -> Array:
        """R of the values themselves."""
        return (self.pooled(sums) + sums.shift) * sums.unit

    def on_nodes(self, values: Array) -> Array:
        """The kept nodes' rows at every corner of a cell, where the kernels interpolate them."""
        return (self._ties @ values).reshape(*self._shape, -1)

    def lattice(self, fine: Lattice) -> Lattice:
        """The coarse grid, without weights."""
        boundary = "clamp" if fine.places else fine.boundary
        return Lattice(self.kept, boundary, self.nodes.periodic)
