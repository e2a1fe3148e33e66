"""Use fitted components.

`fitted_rows` and `fitted_grid` go from scores to curves, and `least_squares_scores` goes back. In a
pooled fit, each splits a field in two, and calls itself for the coarse grid; P and R are then those
of `sites.pooling`. The other functions describe a component, or change its basis.
"""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from ..._base.exceptions import InputError
from ..._base.floats import power_of_two
from ..._base.threads import ThreadPool, blas_threads
from ..._base.types import Array
from ..sites.lattice import Lattice
from ..sites.pooling import Nodes, Pooling, node_weights
from ..sites.subgrids import Subgrids, concatenated
from ..sites.weightless import filled_for_pooling
from ..solvers.choice import SolverPlan
from .blocks import Block, Blocks, LocalBlocks, PerBlock
from .components import Component, Fit
from .correction import best_scores
from .design import Design
from .principal import leading_sign
from .updates import add_fitted, map_designs
from .workspace import Workspace

# Singular values of the details' loadings count as zero below this share of the largest.
_DETAIL_RCOND = 1e-12


# From scores to curves.


def fitted_rows(
    lattice: Lattice, components: Sequence[Component], scores: Sequence[Array], cores: int = 1
) -> Array:
    """Return the kept sites' (N, m) curves Σ F(f)·C, given the (N,) scores f of each component."""
    if lattice.pooled:
        by_field = []
        for field, sites in lattice.fields():
            field_scores = [values[sites] for values in scores]
            by_field.append(_pooled_fitted_rows(field, components, field_scores, cores))
        return concatenated(by_field)

    subgrids = Subgrids(lattice, cores=cores)
    fitted = np.zeros((lattice.n_sites, len(components[0].intercept)))
    with blas_threads(1):
        for component, values in zip(components, scores, strict=True):
            coefficients = component.coefficients
            add_fitted(subgrids, subgrids.pack(values), coefficients, fitted, ThreadPool())
    return subgrids.unpack(fitted)


def fitted_grid(
    lattice: Lattice, components: Sequence[Component], scores: Sequence[Array], cores: int = 1
) -> Array:
    """Return the curves of `fitted_rows` on the grid, with NaN where there is no site."""
    fitted = fitted_rows(lattice, components, scores, cores)
    if lattice.kept.all():  # this needs no copy
        return fitted.reshape(*lattice.kept.shape, -1)
    return lattice.to_grid(fitted)


def _pooled_fitted_rows(
    lattice: Lattice, components: Sequence[Component], scores: list[Array], cores: int
) -> Array:
    """Return Σ α + P·F(Rf)·B + (f − PRf)·bᵀ for one field, where b is the detail's loading.

    It is computed as P·(α + F(Rf)·B − Rf·bᵀ) + f·bᵀ, which interpolates only once.
    """
    maps = lattice.to_grid(np.column_stack(scores))
    details = np.array([component.detail for component in components])
    with closing(ThreadPool(cores)) as threads, blas_threads(1):
        pool, coarse_scores = _pool_field(_nodes_over(lattice), maps, threads)
        smooth = fitted_rows(pool.lattice(lattice), components, list(coarse_scores.T))
        smooth = smooth - coarse_scores @ details
        rebuilt = pool.nodes.interpolate(pool.on_nodes(smooth), maps, details, threads)
    return rebuilt.reshape(lattice.n_sites, -1) if lattice.kept.all() else rebuilt[lattice.kept]


def _nodes_over(lattice: Lattice) -> Nodes:
    return Nodes.over(lattice.shape, lattice.pooling, lattice.periodic, lattice.places)


def _pool_field(nodes: Nodes, grid: Array, threads: ThreadPool) -> tuple[Pooling, Array]:
    """Return the pool of one field of (n1, n2, k) values, and R times those values."""
    sums = nodes.sums(grid, None, threads)
    pool = Pooling(nodes, sums)
    return pool, pool.pooled_values(sums)


# From curves to scores.


def least_squares_scores(
    fit: Fit, data: Array, lattice: Lattice, solver: str, cores: int
) -> list[Array]:
    """Return each component's (N,) raw scores that best rebuild the kept sites' (N, m) `data`.

    They are found as the components were fitted: all at once after a refit, and otherwise each from
    what those before it leave.
    """
    if lattice.pooled:
        by_field = [
            _pooled_scores(fit, data[sites], field, solver, cores)
            for field, sites in lattice.fields()
        ]
        return list(concatenated(by_field).T)

    subgrids = Subgrids(lattice, cores=cores)
    ridge = float(fit.params.get("ridge", 0))
    # Choosing the number of components, which leaves `gains`, refits them too.
    refitted = fit.params.get("refit") or fit.gains is not None
    together = refitted and len(fit.components) > 1
    stages = [fit.components] if together else [[component] for component in fit.components]

    scores: list[Array] = []
    with closing(ThreadPool(cores)) as threads, blas_threads(1):
        residual = subgrids.pack(_in_loss_units(fit, data))
        for components in stages:
            radii = [component.chosen.radius for component in components]
            plans = tuple(SolverPlan.choose(subgrids, radius, ridge, solver) for radius in radii)
            coefficients = _in_loss_units(fit, _joint_coefficients(components))
            raw, _ = best_scores(Block(subgrids, residual), Workspace(plans, threads), coefficients)
            if not together:
                add_fitted(subgrids, raw, -coefficients, residual, threads)
            scores.extend(subgrids.unpack(raw).reshape(len(raw), -1).T)
    return scores


def _in_loss_units(fit: Fit, rows: Array) -> Array:
    """Return curves in the units in which the fit's loss is a plain sum of squares."""
    return fit.whitened(rows) * fit.column_weights


def _joint_coefficients(components: Sequence[Component]) -> Array:
    """Return all the components' loadings, and then the sum of their intercepts."""
    loadings = [component.loadings for component in components]
    intercept = np.sum([component.intercept for component in components], axis=0)
    return np.vstack([*loadings, intercept])


def _pooled_scores(fit: Fit, data: Array, lattice: Lattice, solver: str, cores: int) -> Array:
    """Return the (N, p) scores P·g + (X − PRX)·V of one field X, for a pooled fit.

    g are the coarse scores of the pooled curves RX, and V is from `_detail_directions`.
    """
    nodes = _nodes_over(lattice)
    weights = lattice.weight_grid()
    with closing(ThreadPool(cores)) as threads, blas_threads(1):
        grid = filled_for_pooling(nodes, lattice.to_grid(data), weights, threads)
        pool, coarse_curves = _pool_field(nodes, grid, threads)
        # The last column of any weighted moments is PᵀW1, so one value of each curve suffices.
        weight_by_node = pool.moments(nodes.sums(grid[..., :1], weights, threads))[:, -1]
        coarse = replace(pool.lattice(lattice), weights=node_weights(weight_by_node))
        coarse_scores = least_squares_scores(fit, coarse_curves, coarse, solver, cores)
        directions = _detail_directions(fit)
        smooth = pool.on_nodes(np.column_stack(coarse_scores) - coarse_curves @ directions)
        return nodes.interpolate(smooth, grid, directions, threads)[lattice.kept]


def _detail_directions(fit: Fit) -> Array:
    """Return the (m, p) matrix that takes a site's detail to the scores that best rebuild it."""
    details = _in_loss_units(fit, np.array([component.detail for component in fit.components]))
    directions = fit.column_weights[:, None] * np.linalg.pinv(details, rcond=_DETAIL_RCOND)
    return directions if fit.gram_root is None else fit.gram_root @ directions


# Describing components.


def in_original_basis(
    components: list[Component], gram_root: Array, *, keep_signs: bool = False
) -> list[Component]:
    """Return components of the data X, given those that were fitted to X·`gram_root`.

    Unless `keep_signs`, each one's sign is chosen again, since another entry of its loading may now
    be the largest.
    """
    inverse = np.linalg.inv(gram_root)
    converted = []
    for component in components:
        loadings = component.loadings @ inverse
        sign = 1.0 if keep_signs else leading_sign(loadings[0])
        detail = None if component.detail is None else sign * component.detail @ inverse
        converted.append(
            replace(
                component,
                scores=sign * component.scores,
                loadings=sign * loadings,
                intercept=component.intercept @ inverse,
                detail=detail,
            )
        )
    return converted


def amplification(blocks: Blocks, scores: PerBlock, loadings: Array, threads: ThreadPool) -> float:
    """Return the factor by which a component magnifies an error in its scores.

    It is ‖B‖ over the root mean square norm of the centred fitted curves, or 1 if they are zero.
    The mean divides by N − 1, as the scores' spread does, so radius 0 gives exactly 1.
    """
    loadings = loadings / power_of_two(np.abs(loadings).max())
    coefficients = np.vstack([loadings, np.zeros(loadings.shape[1])])
    sums, squares = np.sum(blocks.collect(_fitted_sums, scores, coefficients, threads), axis=0)
    variance = (squares - sums**2 / blocks.n_sites).sum() / (blocks.n_sites - 1)
    return float(np.linalg.norm(loadings) / np.sqrt(variance)) if variance > 0 else 1.0


def _fitted_sums(block: Block, scores: Array, coefficients: Array, threads: ThreadPool) -> Array:
    """Return a block's column sums of FC and of its squares, as a (2, m) array."""

    def sums(design: Design) -> Array:
        return design.fitted_sums(design.select_scores(scores), coefficients)

    return np.sum(map_designs(block.subgrids, len(coefficients) - 1, threads, sums), axis=0)


def amplification_of(fit: Fit, part: Component) -> float:
    """Return the amplification of a fit's component. An old file or pickle may not hold it."""
    if part.amplification is not None:
        return part.amplification
    subgrids = Subgrids(fit.lattice)
    no_data = np.empty((subgrids.n_sites, 0))
    blocks = LocalBlocks(Block(subgrids, no_data))
    scores = PerBlock([subgrids.pack(part.scores)])
    loadings = fit.whitened(part.loadings)
    with blas_threads(1):
        return amplification(blocks, scores, loadings, ThreadPool())


def neighbour_table(fit: Fit, radius: int) -> Array:
    """Return the paper's ν: the (n1·n2, q) table of the site in each slot of each site's window.

    Sites are numbered as the user gave them, and a stack has a table for each field. A masked site
    lists only itself.
    """
    lattice = fit.lattice
    if lattice.pooled:
        raise InputError("with pooling, a window holds blocks, so there is no table of neighbours_")
    # This is the user's number for each cell of the fitted grid.
    numbers = np.arange(np.prod(lattice.shape)).reshape(lattice.shape)
    numbers = np.broadcast_to(fit.oriented(numbers), lattice.kept.shape)

    subgrids = Subgrids(lattice)
    packed_numbers = subgrids.pack(numbers[lattice.kept])
    tables = []
    for group in subgrids.groups:
        table = group.windows((radius,)).table()
        by_subgrid = packed_numbers[group.rows].reshape(group.count, -1)
        tables.append(by_subgrid[:, table].reshape(-1, table.shape[1]))

    n_slots = tables[0].shape[1]
    grid = np.repeat(numbers[..., None], n_slots, axis=-1)
    grid[lattice.kept] = subgrids.unpack(np.concatenate(tables))
    stack_shape = lattice.kept.shape[:-2]
    return fit.stored(grid, first_axis=len(stack_shape)).reshape(*stack_shape, -1, n_slots)
