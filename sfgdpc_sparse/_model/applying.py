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
from .components import Component, Fit
from .design import add_fitted
from .principal import leading_sign
from .score_update import Method, ScoreUpdate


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
    return fitted.reshape(*lattice.shape, -1) if lattice.kept.all() else lattice.to_grid(fitted)


def least_squares_scores(
    fit: Fit, data: Array, lattice: Lattice, solver: str, cores: int
) -> list[Array]:
    """Each component's raw scores for what the ones before it leave of the kept sites' `data`."""

    def in_loss_units(rows: Array) -> Array:
        return (rows if fit.gram_root is None else rows @ fit.gram_root) * fit.column_weights

    sheets, scores = Sheets(lattice), []
    with closing(Team(cores)) as team, blas_threads(1):
        residual = sheets.pack(in_loss_units(data))
        for part in fit.components:
            method = Method.choose(sheets, part.chosen.radius, 0.0, solver)
            coefficients = in_loss_units(part.coefficients)
            raw, _ = ScoreUpdate(sheets, method, team).solve(residual, coefficients, follows=False)
            add_fitted(sheets, raw, -coefficients, residual, team)
            scores.append(sheets.unpack(raw))
    return scores


def in_original_basis(fit: Fit, gram_root: Array) -> Fit:
    """Express a fit of ``coefficients @ gram_root`` in the coefficients themselves."""
    inverse, components = np.linalg.inv(gram_root), []
    for part in fit.components:
        loadings = part.loadings @ inverse
        sign = leading_sign(loadings[0])
        scores, intercept = sign * part.scores, part.intercept @ inverse
        components.append(
            replace(part, scores=scores, loadings=sign * loadings, intercept=intercept)
        )
    return replace(fit, components=components, gram_root=gram_root)


def nmse_in_metric(fit: Fit, field: Array, root: Array | None, center: bool) -> list[float]:
    """Cumulative NMSE of the fitted `field` with errors measured as ``residual @ root``."""
    lattice = fit.lattice
    residual = field[lattice.kept].astype(np.float64)
    size = np.abs(residual).max() or 1

    def squares(rows: Array) -> float:
        measured = (rows if root is None else rows @ root) / size
        return float(lattice.weighted_sum(np.einsum("ij,ij->i", measured, measured)))

    with blas_threads(1):
        mean = lattice.weighted_sum(residual) / len(residual) if center else 0
        reference, errors = squares(residual - mean), []
        for part in fit.components:
            residual -= fitted_rows(lattice, [part], [part.scores])
            errors.append(squares(residual) / reference if part.nmse else 0.0)
    return errors
