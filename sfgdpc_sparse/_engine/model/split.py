"""Fields X, split into their pooled curves RX and their detail D = X − PRX.

P interpolates from the nodes of a coarse grid to the sites, and R = (PᵀP)⁻¹Pᵀ: see `sites.pooling`.
The detail is as large as the data, so it is never formed. A pooled fit needs only its products,
and those follow from sums over the sites, which take one pass.

The last row and column of a `Sums.products`, and the last column of its moments, belong to a
column of ones beside the curves. So they hold the curves' sums and the sum of the weights.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..._base.exceptions import InputError
from ..._base.threads import ThreadPool, blas_threads
from ..._base.types import Array
from ..sites.pooling import Corner, Nodes, Pooling, Sums, common_origin
from .scale import Scale

# A field's sums without weights, and with them. If it has no weights, they are the same object.
FieldSums = tuple[Sums, Sums]


def field_sums(
    nodes: Nodes, values: Array, weights: Array | None, threads: ThreadPool, corner: Corner = (0, 0)
) -> FieldSums:
    """Return the sums of the (rows, columns, m) part of a field that begins at `corner`."""
    with blas_threads(1):
        plain = nodes.sums(values, None, threads, corner)
        weighted = plain if weights is None else nodes.sums(values, weights, threads, corner)
    return plain, weighted


class Products:
    """The inner products of the interpolation P and the detail D, for one set of weights W.

    They come from each field's pool and sums, and from the pooled `curves` RX. W is `share` times
    the weights in those sums.

    Attributes
    ----------
    mass : (nodes, nodes) sparse array
        PᵀWP.
    weights : (nodes,) array
        PᵀW1, the weight of the sites around each node.
    detail : (m, m) array
        DᵀWD.
    """

    def __init__(self, pools: list[Pooling], sums: list[Sums], curves: Array, share: float) -> None:
        fields = list(zip(pools, sums, strict=True))
        moments = share * np.vstack([pool.moments(field) for pool, field in fields])
        masses = [pool.mass(field) for pool, field in fields]
        self.mass = share * sparse.csr_array(sparse.block_diag(masses))
        self.weights = moments[:, -1]
        data_moments = moments[:, :-1]  # PᵀWX
        data_products = share * np.sum([field.products[:-1, :-1] for field in sums], axis=0)  # XᵀWX
        self._detail_moments = data_moments - self.mass @ curves  # PᵀWD
        self.detail = data_products - curves.T @ data_moments - self._detail_moments.T @ curves

    def of(self, smooth: Array, kept: Array) -> Array:
        """Return YᵀWY for the field Y = P·smooth + D·kept.

        `smooth` has a curve for each node, and the (m, m) matrix `kept` says what Y keeps of D.
        """
        mixed = smooth.T @ self._detail_moments @ kept
        return smooth.T @ (self.mass @ smooth) + mixed + mixed.T + kept.T @ self.detail @ kept


class Split:
    """The pooled curves and the detail of one or more fields, in working units.

    Attributes
    ----------
    n_sites : int
        The number of sites in all the fields.
    scale : Scale
        The working units.
    pools : list of Pooling
        Each field's P and R.
    curves : (nodes, m) array
        The pooled curves RX of all the fields, one after another.
    plain, weighted : Products
        The inner products without the sites' weights, and with them.
    total : float
        The weighted ‖X‖².
    """

    def __init__(
        self, nodes: Nodes, fields: Sequence[FieldSums], center: bool, standardize: bool
    ) -> None:
        plain = [sums for sums, _ in fields]
        weighted = [sums for _, sums in fields]
        has_weights = weighted[0] is not plain[0]
        site_counts = [sums.products[-1, -1] for sums in plain]
        if not all(site_counts):
            raise InputError("every site is missing")
        self.n_sites = round(sum(site_counts))

        # The fields' sums can be added once they are about the same origin.
        unit, origin = common_origin(plain)
        products = np.sum([sums.rescaled(unit, origin).products for sums in weighted], axis=0)
        total_weight = products[-1, -1]
        share = self.n_sites / total_weight  # it brings the weights to a mean of 1
        mean = products[-1, :-1] / total_weight
        squares = np.maximum(share * products.diagonal()[:-1] - self.n_sites * mean**2, 0)
        shift = np.array([unit, origin, mean])
        self.scale = Scale.of(shift, squares, self.n_sites, center=center, standardize=standardize)

        working_unit = unit / self.scale.factors
        working_origin = (origin + mean) * self.scale.factors
        plain = [sums.rescaled(working_unit, working_origin) for sums in plain]
        weighted = [sums.rescaled(working_unit, working_origin) for sums in weighted]

        self.pools = [Pooling(nodes, sums) for sums in plain]
        self.curves = np.vstack(
            [pool.pooled(sums) for pool, sums in zip(self.pools, plain, strict=True)]
        )
        self.plain = Products(self.pools, plain, self.curves, share=1.0)
        self.weighted = self.plain
        if has_weights:
            self.weighted = Products(self.pools, weighted, self.curves, share=share)
        self.total = float(np.trace(self.weighted.of(self.curves, np.eye(len(mean)))))

    def pooled_map(self, by_field: Sequence[Sums]) -> Array:
        """Return Rf at all fields' nodes, given the sums of a map f in each field."""
        fields = zip(self.pools, by_field, strict=True)
        return np.vstack([pool.pooled_values(sums) for pool, sums in fields])[:, 0]

    def on_nodes(self, rows: Array) -> list[Array]:
        """Lay out rows that are in the order of `curves` on each field's grid of nodes."""
        ends = np.cumsum([pool.kept.sum() for pool in self.pools])
        fields = zip(self.pools, np.split(rows, ends[:-1]), strict=True)
        return [pool.on_nodes(field_rows) for pool, field_rows in fields]

    def centred(self, rows: Array) -> tuple[Array, float]:
        """Return values at the nodes, shifted so that P·rows has mean 0, and then ‖P·rows‖².

        Neither uses the sites' weights.
        """
        rows = rows - self.plain.weights @ rows / self.n_sites
        return rows, float(np.vdot(rows, self.plain.mass @ rows))
