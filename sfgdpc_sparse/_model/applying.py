"""Use fitted components: from scores to a field, and from a field to scores."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from .._conventions.types import Array
from .._grid.lattice import Lattice
from .._grid.sheets import Sheets
from .._runtime.native_threads import blas_threads
from .._runtime.team import Team
from .._solvers.choice import Method
from .blocks import Block, LocalBlocks, PerBlock
from .components import Component, Fit
from .errors import amplification
from .principal import leading_sign
from .updates import Workspace, add_fitted, solve_scores


def fitted_rows(
    lattice: Lattice, components: Sequence[Component], scores: Sequence[Array]
) -> Array:
    """The kept sites' (N, m) coefficients that the components give for their `scores`."""
    sheets, fitted = Sheets(lattice), np.zeros((lattice.n_sites, len(components[0].intercept)))
    with blas_threads(1):
        for part, field in zip(components, scores, strict=True):
            add_fitted(sheets, sheets.pack(field), part.coefficients, fitted, Team())
    return sheets.unpack(fitted)


def synthesise(lattice: Lattice, components: Sequence[Component], scores: Sequence[Array]) -> Array:
    """`fitted_rows` on the grid."""
    fitted = fitted_rows(lattice, components, scores)
    return (
        fitted.reshape(*lattice.kept.shape, -1) if lattice.kept.all() else lattice.to_grid(fitted)
    )


def least_squares_scores(
    fit: Fit, data: Array, lattice: Lattice, solver: str, cores: int
) -> list[Array]:
    """Raw scores for the kept sites' `data`: in turn, or all at once if they were refitted."""

    def in_loss_units(rows: Array) -> Array:
        return fit.whitened(rows) * fit.column_weights

    sheets, ridge, scores = Sheets(lattice), float(fit.params.get("ridge", 0)), list[Array]()
    with closing(Team(cores)) as team, blas_threads(1):
        residual = sheets.pack(in_loss_units(data))
        together = (fit.params.get("refit") or fit.gains is not None) and len(fit.components) > 1
        for parts in [fit.components] if together else [[part] for part in fit.components]:
            methods = tuple(
                Method.choose(sheets, part.chosen.radius, ridge, solver) for part in parts
            )
            intercept = np.sum([part.intercept for part in parts], axis=0)
            coefficients = in_loss_units(np.vstack([*(part.loadings for part in parts), intercept]))
            raw, _ = solve_scores(Block(sheets, residual), Workspace(methods, team), coefficients)
            if not together:
                add_fitted(sheets, raw, -coefficients, residual, team)
            scores += list(sheets.unpack(raw).reshape(len(raw), -1).T)
    return scores


def in_original_basis(components: list[Component], gram_root: Array) -> list[Component]:
    """Express components of ``coefficients @ gram_root`` in the coefficients themselves."""
    inverse, turned = np.linalg.inv(gram_root), []
    for part in components:
        loadings = part.loadings @ inverse
        sign = leading_sign(loadings[0])
        scores, intercept = sign * part.scores, part.intercept @ inverse
        turned.append(replace(part, scores=scores, loadings=sign * loadings, intercept=intercept))
    return turned


def amplification_of(fit: Fit, part: Component) -> float:
    """Worked out again for a fit from a file or pickle that does not hold it."""
    if part.amplification is not None:
        return part.amplification
    sheets = Sheets(fit.lattice)
    blocks = LocalBlocks(Block(sheets, np.empty((sheets.n_sites, 0))))
    loadings = fit.whitened(part.loadings)
    with blas_threads(1):
        return amplification(blocks, PerBlock([sheets.pack(part.scores)]), loadings, Team())


def neighbour_table(fit: Fit, radius: int) -> Array:
    """ν for the sites as the user gave them, within each field. A masked site lists only itself."""
    lattice, axis = fit.lattice, fit.lattice.kept.ndim - 2
    places = np.arange(np.prod(lattice.shape)).reshape(lattice.shape)
    places = np.broadcast_to(fit.oriented(places), lattice.kept.shape)
    sheets, tables = Sheets(lattice), []
    numbers = sheets.pack(places[lattice.kept])
    for group in sheets.groups:
        table = group.windows((radius,)).table()
        tables.append(
            numbers[group.rows].reshape(group.count, -1)[:, table].reshape(-1, table.shape[1])
        )
    grid = np.repeat(places[..., None], tables[0].shape[1], axis=-1)
    grid[lattice.kept] = sheets.unpack(np.concatenate(tables))
    return fit.stored(grid, axis).reshape(*grid.shape[:axis], -1, grid.shape[-1])
