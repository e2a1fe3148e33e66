"""Use fitted components: from scores to a field, and from a field to scores."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from ..._base.exceptions import InputError
from ..._base.floats import power_of_two
from ..._base.threads import ThreadPool, blas_threads
from ..._base.types import Array
from ..sites.lattice import Lattice
from ..sites.pooling import Nodes, Pool, node_weights
from ..sites.subgrids import Subgrids, concatenated
from ..sites.weightless import filled_for_pooling
from ..solvers.choice import SolverPlan
from .blocks import Block, Blocks, LocalBlocks, PerBlock
from .components import Component, Fit
from .correction import best_scores
from .design import Design
from .principal import leading_sign
from .updates import Workspace, add_fitted, by_group


def fitted_rows(
    lattice: Lattice, components: Sequence[Component], scores: Sequence[Array], cores: int = 1
) -> Array:
    """The kept sites' (N, m) coefficients that the components give for their `scores`."""
    if lattice.pooled:
        return concatenated(
            [
                _pooled_rows(one, components, [f[at] for f in scores], cores)
                for one, at in lattice.fields()
            ]
        )
    subgrids, fitted = Subgrids(lattice), np.zeros((lattice.n_sites, len(components[0].intercept)))
    with blas_threads(1):
        for part, field in zip(components, scores, strict=True):
            add_fitted(subgrids, subgrids.pack(field), part.coefficients, fitted, ThreadPool())
    return subgrids.unpack(fitted)


def synthesise(
    lattice: Lattice, components: Sequence[Component], scores: Sequence[Array], cores: int = 1
) -> Array:
    """`fitted_rows` on the grid."""
    fitted = fitted_rows(lattice, components, scores, cores)
    return (
        fitted.reshape(*lattice.kept.shape, -1) if lattice.kept.all() else lattice.to_grid(fitted)
    )


def least_squares_scores(
    fit: Fit, data: Array, lattice: Lattice, solver: str, cores: int
) -> list[Array]:
    """Raw scores for the kept sites' `data`: in turn, or all at once if they were refitted."""
    if lattice.pooled:
        return list(
            concatenated(
                [_pooled_scores(fit, data[at], one, solver, cores) for one, at in lattice.fields()]
            ).T
        )

    def in_loss_units(rows: Array) -> Array:
        return fit.whitened(rows) * fit.column_weights

    subgrids, ridge, scores = Subgrids(lattice), float(fit.params.get("ridge", 0)), list[Array]()
    with closing(ThreadPool(cores)) as threads, blas_threads(1):
        residual = subgrids.pack(in_loss_units(data))
        together = (fit.params.get("refit") or fit.gains is not None) and len(fit.components) > 1
        for parts in [fit.components] if together else [[part] for part in fit.components]:
            plans = tuple(
                SolverPlan.choose(subgrids, part.chosen.radius, ridge, solver) for part in parts
            )
            intercept = np.sum([part.intercept for part in parts], axis=0)
            coefficients = in_loss_units(np.vstack([*(part.loadings for part in parts), intercept]))
            raw, _ = best_scores(Block(subgrids, residual), Workspace(plans, threads), coefficients)
            if not together:
                add_fitted(subgrids, raw, -coefficients, residual, threads)
            scores += list(subgrids.unpack(raw).reshape(len(raw), -1).T)
    return scores


def _nodes(lattice: Lattice) -> Nodes:
    return Nodes.over(lattice.shape, lattice.pooling, lattice.periodic, lattice.places)


def _pooled(nodes: Nodes, grid: Array, threads: ThreadPool) -> tuple[Pool, Array]:
    """One field's pool, and R of its (n1, n2, k) values."""
    pool = Pool(nodes, sums := nodes.sums(grid, None, threads))
    return pool, pool.pooled_values(sums)


def _pooled_rows(
    lattice: Lattice, components: Sequence[Component], scores: list[Array], cores: int
) -> Array:
    """α + P F(Rf) B + (f − PRf) bᵀ."""
    maps = lattice.to_grid(np.column_stack(scores))
    details = np.array([part.detail for part in components])
    with closing(ThreadPool(cores)) as threads, blas_threads(1):
        pool, coarse = _pooled(_nodes(lattice), maps, threads)
        smooth = fitted_rows(pool.lattice(lattice), components, list(coarse.T)) - coarse @ details
        rebuilt = pool.nodes.rebuilt(pool.on_nodes(smooth), maps, details, threads)
    return rebuilt.reshape(lattice.n_sites, -1) if lattice.kept.all() else rebuilt[lattice.kept]


def _pooled_scores(fit: Fit, data: Array, lattice: Lattice, solver: str, cores: int) -> Array:
    nodes = _nodes(lattice)
    shares = lattice.weight_grid()
    with closing(ThreadPool(cores)) as threads, blas_threads(1):
        grid = filled_for_pooling(nodes, lattice.to_grid(data), shares, threads)
        pool, curves = _pooled(nodes, grid, threads)
        weights = pool.moments(pool.nodes.sums(grid[..., :1], shares, threads))[:, -1]
        coarse = replace(pool.lattice(lattice), weights=node_weights(weights))
        scores = np.column_stack(least_squares_scores(fit, curves, coarse, solver, cores))
        loss = fit.whitened(np.eye(data.shape[1])) * fit.column_weights
        directions = loss @ np.linalg.pinv(
            np.array([part.detail for part in fit.components]) @ loss, 1e-12
        )
        smooth = pool.on_nodes(scores - curves @ directions)
        return pool.nodes.rebuilt(smooth, grid, directions, threads)[lattice.kept]


def in_original_basis(components: list[Component], gram_root: Array) -> list[Component]:
    """Express components of ``coefficients @ gram_root`` in the coefficients themselves."""
    inverse, turned = np.linalg.inv(gram_root), []
    for part in components:
        loadings = part.loadings @ inverse
        sign = leading_sign(loadings[0])
        scores, intercept = sign * part.scores, part.intercept @ inverse
        detail = None if part.detail is None else sign * part.detail @ inverse
        turned.append(
            replace(
                part, scores=scores, loadings=sign * loadings, intercept=intercept, detail=detail
            )
        )
    return turned


def _power_sums(block: Block, scores: Array, coefficients: Array, threads: ThreadPool) -> Array:
    return np.sum(
        by_group(block.subgrids, threads, Design.fitted_sums, (scores,), coefficients), axis=0
    )


def amplification(blocks: Blocks, scores: PerBlock, loadings: Array, threads: ThreadPool) -> float:
    """‖B‖ over the root mean square norm of the centred fitted curves; 1 if they are all zero.

    The mean divides by N − 1, as the scores' spread does, so radius 0 gives exactly 1.
    """
    loadings = loadings / power_of_two(np.abs(loadings).max())
    coefficients = np.vstack([loadings, np.zeros(loadings.shape[1])])
    sums, squares = np.sum(blocks.collect(_power_sums, scores, coefficients, threads), axis=0)
    variance = (squares - sums**2 / blocks.n_sites).sum() / (blocks.n_sites - 1)
    return float(np.linalg.norm(loadings) / np.sqrt(variance)) if variance > 0 else 1.0


def amplification_of(fit: Fit, part: Component) -> float:
    """Worked out again for a fit from a file or pickle that does not hold it."""
    if part.amplification is not None:
        return part.amplification
    subgrids = Subgrids(fit.lattice)
    blocks = LocalBlocks(Block(subgrids, np.empty((subgrids.n_sites, 0))))
    loadings = fit.whitened(part.loadings)
    with blas_threads(1):
        return amplification(blocks, PerBlock([subgrids.pack(part.scores)]), loadings, ThreadPool())


def neighbour_table(fit: Fit, radius: int) -> Array:
    """ν for the sites as the user gave them, within each field. A masked site lists only itself."""
    if fit.lattice.pooled:
        raise InputError("with pooling, a window holds blocks, so there is no table of neighbours_")
    lattice, axis = fit.lattice, fit.lattice.kept.ndim - 2
    places = np.arange(np.prod(lattice.shape)).reshape(lattice.shape)
    places = np.broadcast_to(fit.oriented(places), lattice.kept.shape)
    subgrids, tables = Subgrids(lattice), []
    numbers = subgrids.pack(places[lattice.kept])
    for group in subgrids.groups:
        table = group.windows((radius,)).table()
        tables.append(
            numbers[group.rows].reshape(group.count, -1)[:, table].reshape(-1, table.shape[1])
        )
    grid = np.repeat(places[..., None], tables[0].shape[1], axis=-1)
    grid[lattice.kept] = subgrids.unpack(np.concatenate(tables))
    return fit.stored(grid, axis).reshape(*grid.shape[:axis], -1, grid.shape[-1])
