"""Fields X, split into their pooled curves RX and their detail D = X − PRX.

P interpolates from the nodes of a coarse grid to the sites, and R = (PᵀP)⁻¹Pᵀ: see `sites.pooling`.
The detail is as large as the data, so it is never formed. A pooled fit needs only its products,
and those follow from sums over the sites, which take one pass.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..._base.exceptions import InputError
from ..._base.threads import ThreadPool, blas_threads
from ..._base.types import Array
from ..sites.curve_products import added_products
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
    detail : (m, m) array or LinearOperator
        DᵀWD. It is an operator if the curves are streamed.
    detail_squares : (m,) array
        Its diagonal.
    """

    def __init__(self, pools: list[Pooling], sums: list[Sums], curves: Array, share: float) -> None:
        fields = list(zip(pools, sums, strict=True))
        moments = np.vstack([pool.moments(field) for pool, field in fields])
        moments *= share
        masses = [pool.mass(field) for pool, field in fields]
        self.mass = share * sparse.csr_array(sparse.block_diag(masses))
        self.weights = moments[:, -1].copy()
        detail_moments = moments[:, :-1]
        detail_moments -= self.mass @ curves
        self._detail_moments = detail_moments  # PᵀWD

        # With X = PY + D for the pooled curves Y, DᵀWD = XᵀWX − YᵀPᵀWPY − YᵀPᵀWD − DᵀWPY.
        products = added_products([field.products for field in sums])
        of_data = products.operator(sums[0].unit, sums[0].shift)
        mass = self.mass

        def multiply(vectors: Array) -> Array:
            on_nodes = curves @ vectors
            of_pooled = curves.T @ (mass @ on_nodes + detail_moments @ vectors)
            return share * (of_data @ vectors) - of_pooled - detail_moments.T @ on_nodes

        if isinstance(of_data, LinearOperator):
            self.detail = LinearOperator(of_data.shape, multiply, matmat=multiply, dtype=float)
        else:
            self.detail = share * of_data
            self.detail -= curves.T @ (mass @ curves + detail_moments)
            self.detail -= detail_moments.T @ curves
        self.detail_squares = (
            share * products.squares
            - self.smooth_squares(curves)
            - 2 * _column_dots(curves, detail_moments)
        )

    def smooth_squares(self, smooth: Array) -> Array:
        """Return each column's weighted sum of squares in the field P·smooth."""
        return _column_dots(smooth, self.mass @ smooth)

    def squares(self, smooth: Array, axes: Array) -> Array:
        """Return the same for the field P·smooth + D(I − AAᵀ), which lacks the detail along `axes`.

        `smooth` has a curve for each node. The columns of the (m, k) `axes` A are orthonormal or 0.
        """
        moments = self._detail_moments
        mixed = _column_dots(smooth, moments) - _column_dots((moments @ axes).T @ smooth, axes.T)
        along = self.detail @ axes
        removed = _column_dots((2 * along - axes @ (axes.T @ along)).T, axes.T)
        return self.smooth_squares(smooth) + 2 * mixed + self.detail_squares - removed

    def of(self, smooth: Array, axes: Array) -> Array:
        """Return the whole matrix of products, of which `squares` is the diagonal."""
        kept = np.eye(len(axes)) - axes @ axes.T
        mixed = smooth.T @ self._detail_moments @ kept
        return smooth.T @ (self.mass @ smooth) + mixed + mixed.T + kept @ (self.detail @ kept)


def _column_dots(left: Array, right: Array) -> Array:
    """Return the diagonal of leftᵀ·right."""
    return np.einsum("ij,ij->j", left, right)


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
        site_counts = [sums.total_weight for sums in plain]
        if not all(site_counts):
            raise InputError("every site is missing")
        self.n_sites = round(sum(site_counts))

        # The fields' sums can be added once they are about the same origin.
        unit, origin = common_origin(plain)
        totals = np.zeros(len(unit) + 1)
        squares = np.zeros(len(unit))
        for sums in weighted:
            rescaled = sums.rescaled(unit, origin)
            totals += rescaled.totals
            squares += rescaled.products.squares
        del rescaled
        share = self.n_sites / totals[-1]  # it brings the weights to a mean of 1
        mean = totals[:-1] / totals[-1]
        squares = np.maximum(share * squares - self.n_sites * mean**2, 0)
        shift = np.array([unit, origin, mean])
        self.scale = Scale.of(shift, squares, self.n_sites, center=center, standardize=standardize)

        working_unit = unit / self.scale.factors
        working_origin = (origin + mean) * self.scale.factors
        plain = [sums.rescaled(working_unit, working_origin) for sums in plain]

        self.pools = [Pooling(nodes, sums) for sums in plain]
        self.curves = np.vstack(
            [pool.pooled(sums) for pool, sums in zip(self.pools, plain, strict=True)]
        )
        self.plain = Products(self.pools, plain, self.curves, share=1.0)
        self.weighted = self.plain
        if has_weights:
            weighted = [sums.rescaled(working_unit, working_origin) for sums in weighted]
            self.weighted = Products(self.pools, weighted, self.curves, share=share)
        self.total = float(self.weighted.squares(self.curves, np.empty((len(mean), 0))).sum())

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
