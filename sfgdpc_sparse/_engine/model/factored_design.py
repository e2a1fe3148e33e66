"""The QR factor of a finished fit's design matrix, on which modes and projections both rest.

A fit rebuilds its curves as Y = G·C. The *design* G has a row for each site, and these columns:

- for each component, the scores in each slot of its window;
- with pooling, where those slots are P·F(Rf), also each component's detail f − PRf;
- a column of ones.

The *coefficients* C are the matching loadings, and then the sum of the intercepts. G is as large as
the data, and may be very ill-conditioned. `design_triangle` gives R of √W·G = QR without forming G,
and without squaring its condition.
"""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import reduce
from itertools import pairwise

import numpy as np

from ..._base.threads import ThreadPool, blas_threads
from ..._base.types import Array
from ..sites.lattice import Lattice
from ..sites.pooling import Nodes, Pooling
from ..sites.subgrids import SubgridGroup, Subgrids
from .components import Component
from .design import Design
from .loading_update import (
    FEWEST_WHITENED_SITES,
    NO_WHITENER,
    LoadingSums,
    extend_qr,
    triangle_from,
    whitener_for,
)
from .split import field_sums

# In a pooled design, a direction with less than this share of the largest squares is rounding.
_NEGLIGIBLE_SQUARES = 1e-13


# The coefficients


def stacked_coefficients(components: Sequence[Component]) -> Array:
    """Return C, which has a row for each column of the design."""
    loadings = [component.loadings for component in components]
    details = [component.detail for component in components if component.detail is not None]
    intercept = np.sum([component.intercept for component in components], axis=0)
    return np.vstack([*loadings, *details, intercept])


def component_columns(components: Sequence[Component]) -> list[Array]:
    """Return each component's columns of the design: its slots, and then any detail."""
    ends = np.cumsum([0, *(len(component.loadings) for component in components)])
    columns = [np.arange(start, stop) for start, stop in pairwise(ends)]
    if components[0].detail is None:
        return columns
    return [np.append(slots, ends[-1] + number) for number, slots in enumerate(columns)]


def with_coefficients(components: Sequence[Component], coefficients: Array) -> list[Component]:
    """Return the components with the loadings in C. The first gets the whole intercept."""
    changed: list[Component] = []
    for component, columns in zip(components, component_columns(components), strict=True):
        rows = coefficients[columns]
        changed.append(
            replace(
                component,
                loadings=rows[: len(component.loadings)],
                detail=None if component.detail is None else rows[-1],
                intercept=np.zeros(rows.shape[1]) if changed else coefficients[-1],
            )
        )
    return changed


# The factor


def design_triangle(
    lattice: Lattice, components: Sequence[Component], data: Array | None, cores: int
) -> Array:
    """Return [R, QᵀZ] for √W·G = QR, where Z is √W times the (N, m) `data`, if there is any."""
    radii = tuple(component.chosen.radius for component in components)
    scores = np.column_stack([component.scores for component in components])
    if data is None:
        data = np.empty((len(scores), 0))
    with closing(ThreadPool(cores)) as threads, blas_threads(1):
        if not lattice.pooled:
            return _window_triangle(lattice, radii, scores, data, threads)
        by_field = [
            _pooled_triangle(field, radii, scores[sites], data[sites], threads)
            for field, sites in lattice.fields()
        ]
        return reduce(extend_qr, by_field)


def centred(triangle: Array) -> tuple[Array, Array]:
    """Return the weighted means of G's columns, and R of G less those means, given R of G.

    Both leave out the column of ones.
    """
    factor = triangle[:, : len(triangle)]
    _, ones_first = np.linalg.qr(np.roll(factor, 1, axis=1))
    return ones_first[0, 1:] / ones_first[0, 0], ones_first[1:, 1:]


def _window_triangle(
    lattice: Lattice, radii: tuple[int, ...], scores: Array, data: Array, threads: ThreadPool
) -> Array:
    """Return the triangle by shifted Cholesky QR, or else by Householder's slower method."""
    subgrids = Subgrids(lattice, cores=threads.size)
    scores = subgrids.pack(scores)
    data = subgrids.pack(data)

    def sums(curves: Array, whitener: Array) -> LoadingSums:
        def of_group(group: SubgridGroup, group_threads: ThreadPool) -> LoadingSums:
            design = Design(group, radii, group_threads)
            return design.sums(design.select_scores(scores), _curves_of(group, curves), whitener)

        return LoadingSums.total(subgrids.map_groups(threads, of_group))

    def householder(group: SubgridGroup, group_threads: ThreadPool) -> Array:
        design = Design(group, radii, group_threads)
        return design.triangle(design.select_scores(scores), _curves_of(group, data))

    if lattice.n_sites >= FEWEST_WHITENED_SITES:
        whitener = whitener_for(sums(np.empty((len(data), 0)), NO_WHITENER).ftf)
        triangle = triangle_from(sums(data, whitener), whitener) if len(whitener) else None
        if triangle is not None:
            return triangle
    return reduce(extend_qr, subgrids.map_groups(threads, householder))


def _curves_of(group: SubgridGroup, packed: Array) -> Array:
    """Return a group's (subgrids, n, m) curves. Here m may be 0."""
    return packed[group.rows].reshape(group.count, group.lattice.n_sites, packed.shape[1])


def _pooled_triangle(
    lattice: Lattice, radii: tuple[int, ...], scores: Array, data: Array, threads: ThreadPool
) -> Array:
    """Return the triangle of one pooled field, from sums over its sites.

    Only the coarse design F(Rf) is ill-conditioned, and it is small enough to factor as UT. So
    G = H·[T 0; 0 I] with H = [P·U, f − PRf], whose products can safely be formed.
    """
    p = scores.shape[1]
    nodes = Nodes.over(lattice.shape, lattice.pooling, lattice.periodic, lattice.places)
    grid = lattice.to_grid(np.hstack([scores, data]))
    plain, weighted = field_sums(nodes, grid, lattice.weight_grid(), threads)
    pool = Pooling(nodes, plain)
    coarse_scores = np.ascontiguousarray(pool.pooled_values(plain)[:, :p])
    coarse = Design(SubgridGroup(pool.lattice(lattice)), radii, threads)
    basis, coarse_factor = np.linalg.qr(coarse.matrix(coarse_scores.reshape(1, -1)))
    # Like the scores, the columns of U then have a mean square of 1.
    basis *= np.sqrt(len(basis))
    coarse_factor /= np.sqrt(len(basis))

    # The sums are of X = [f, Z]. First come the products of H with X, and then those with itself.
    n_values = grid.shape[2]
    weighted = weighted.rescaled(np.ones(n_values), np.zeros(n_values))
    mass = pool.mass(weighted)  # PᵀWP
    moments = pool.moments(weighted)[:, :-1]  # PᵀWX
    of_scores = weighted.products.operator(weighted.unit, weighted.shift) @ np.eye(n_values, p)
    with_x = np.vstack([basis.T @ moments, of_scores.T - coarse_scores.T @ moments])
    with_p = np.vstack([(mass @ basis).T, (moments[:, :p] - mass @ coarse_scores).T])
    products = np.hstack([with_p @ basis, with_x[:, :p] - with_p @ coarse_scores])

    squares, directions = np.linalg.eigh(products)
    kept = squares > _NEGLIGIBLE_SQUARES * squares[-1]
    roots = np.sqrt(squares[kept])[:, None]
    root = roots * directions[:, kept].T  # any S with SᵀS = HᵀWH
    smooth = root[:, :-p] @ coarse_factor
    projected = directions[:, kept].T @ with_x[:, p:] / roots
    rows = np.hstack([smooth[:, :-1], root[:, -p:], smooth[:, -1:], projected])
    n_columns = smooth.shape[1] + p
    return extend_qr(np.zeros((n_columns, rows.shape[1])), rows)
