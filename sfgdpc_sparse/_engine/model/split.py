"""Fields split into their pooled curves RX and the detail X − PRX, known by sums alone."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..._base.exceptions import InputError
from ..._base.threads import ThreadPool, blas_threads
from ..._base.types import Array
from ..sites.pooling import Corner, Nodes, Pool, Sums, common_origin
from .scale import Scale

# A field's sums without weights, and with them.
FieldSums = tuple[Sums, Sums]


def field_sums(
    nodes: Nodes, values: Array, weights: Array | None, threads: ThreadPool, corner: Corner = (0, 0)
) -> FieldSums:
    with blas_threads(1):
        plain = nodes.sums(values, None, threads, corner)
        return plain, plain if weights is None else nodes.sums(values, weights, threads, corner)


class Products:
    """In one weighting W: PᵀWP, the nodes' `weights` PᵀW1, and the products of the `detail`."""

    def __init__(self, pools: list[Pool], sums: list[Sums], curves: Array, share: float) -> None:
        moments = share * np.vstack(list(map(Pool.moments, pools, sums)))
        self.mass = share * sparse.csr_array(sparse.block_diag(list(map(Pool.mass, pools, sums))))
        self.weights, self._cross = moments[:, -1], moments[:, :-1] - self.mass @ curves
        whole = share * np.sum([one.products[:-1, :-1] for one in sums], axis=0)
        self.detail = whole - curves.T @ moments[:, :-1] - self._cross.T @ curves

    def of(self, smooth: Array, kept: Array) -> Array:
        """Those of P·`smooth` + detail·`kept`, column by column."""
        mixed = smooth.T @ self._cross @ kept
        return smooth.T @ (self.mass @ smooth) + mixed + mixed.T + kept.T @ self.detail @ kept


class Split:
    """All fields' pooled `curves`, one after another, in the working units of `scale`."""

    def __init__(
        self, nodes: Nodes, fields: Sequence[FieldSums], center: bool, standardize: bool
    ) -> None:
        if not all(plain.products[-1, -1] for plain, _ in fields):
            raise InputError("every site is missing")
        unit, shift = common_origin(plain for plain, _ in fields)
        self.n_sites = n_sites = round(sum(plain.products[-1, -1] for plain, _ in fields))
        products = np.sum([weighted.about(unit, shift).products for _, weighted in fields], axis=0)
        share, mean = n_sites / products[-1, -1], products[-1, :-1] / products[-1, -1]
        squares = np.maximum(share * products.diagonal()[:-1] - n_sites * mean**2, 0)
        self.scale = Scale.of(np.array([unit, shift, mean]), squares, n_sites, center, standardize)
        working = unit / self.scale.factors, (shift + mean) * self.scale.factors
        plain, weighted = (
            [one.about(*working) for one in side] for side in zip(*fields, strict=True)
        )
        self.pools = [Pool(nodes, sums) for sums in plain]
        self.curves = np.vstack(list(map(Pool.pooled, self.pools, plain)))
        self.plain = self.weighted = Products(self.pools, plain, self.curves, 1.0)
        if fields[0][1] is not fields[0][0]:
            self.weighted = Products(self.pools, weighted, self.curves, share)
        self.total = float(np.trace(self.weighted.of(self.curves, np.eye(len(mean)))))

    def pooled_map(self, by_field: Sequence[Sums]) -> Array:
        return np.vstack(list(map(Pool.pooled_values, self.pools, by_field)))[:, 0]

    def on_nodes(self, rows: Array) -> list[Array]:
        ends = np.cumsum([pool.kept.sum() for pool in self.pools])
        return list(map(Pool.on_nodes, self.pools, np.split(rows, ends[:-1])))

    def centred(self, rows: Array) -> tuple[Array, float]:
        """Values at the nodes less the mean of their interpolation, and its sum of squares."""
        rows = rows - self.plain.weights @ rows / self.n_sites
        return rows, float(np.vdot(rows, self.plain.mass @ rows))
