"""Use fitted components: from scores to a field, and from a field to scores."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from .._design import Design
from .._lattice import Lattice
from .._neighbourhood import recent_neighbourhoods
from .._runtime import memory
from .._runtime.native_threads import blas_threads
from .._runtime.team import Team
from .._solvers.choice import choose_solver
from .._solvers.score_solver import ScoreSolver
from .._types import Array
from .alternation import total_squares
from .deflation import Component, Fit, leading_sign


def synthesise(lattice: Lattice, components: Sequence[Component], scores: Sequence[Array]) -> Array:
    """The (n1, n2, m) field that the components give for the kept sites' `scores`."""
    fitted = np.zeros((lattice.n_sites, len(components[0].intercept)))
    with blas_threads(1):
        for part, field in zip(components, scores, strict=True):
            design = Design(recent_neighbourhoods.get(lattice, part.chosen.radius), Team())
            design.add_fitted(field, np.vstack([part.loadings, part.intercept]), fitted)
    return fitted.reshape(*lattice.shape, -1) if lattice.kept.all() else lattice.to_grid(fitted)


def least_squares_scores(
    fit: Fit, data: Array, lattice: Lattice, solver: str, cores: int
) -> list[Array]:
    """Each component's raw scores for what the ones before it leave of the kept sites' `data`."""

    def in_loss_units(rows: Array) -> Array:
        return (rows if fit.gram_root is None else rows @ fit.gram_root) * fit.column_weights

    scores = []
    with closing(Team(cores)) as team, blas_threads(1):
        residual = in_loss_units(data)
        for part in fit.components:
            neighbourhood = recent_neighbourhoods.get(lattice, part.chosen.radius)
            choice = choose_solver(solver, neighbourhood, memory.available_bytes())
            coefficients = in_loss_units(np.vstack([part.loadings, part.intercept]))
            backend = ScoreSolver._from_choice(choice, team)
            scores.append(backend._solve(residual, coefficients[:-1], coefficients[-1], False))
            Design(neighbourhood, team).add_fitted(scores[-1], -coefficients, residual)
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
        return total_squares((rows if root is None else rows @ root) / size, lattice)

    with blas_threads(1):
        mean = lattice.weighted_sum(residual) / len(residual) if center else 0
        reference, errors = squares(residual - mean), []
        for part in fit.components:
            residual -= synthesise(lattice, [part], [part.scores])[lattice.kept]
            errors.append(squares(residual) / reference if part.nmse else 0.0)
    return errors
