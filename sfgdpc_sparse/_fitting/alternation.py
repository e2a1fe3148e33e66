"""Alternating least squares at one radius (section 2.4 of the paper)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._design import EPSILON
from .._lattice import Lattice
from .._solvers.score_solver import ScoreSolver
from .._types import Array

_DEGENERATE_SPREAD = 1e-12


def standardise(raw: Array) -> Array:
    """Mean 0 and sample standard deviation 1, or the zero field for a degenerate score."""
    centred = raw - raw.mean()
    spread = np.sqrt(centred @ centred / (len(raw) - 1))
    if not _DEGENERATE_SPREAD < spread < np.inf:
        return np.zeros_like(raw)
    centred /= spread
    return centred


def leading_directions(data: Array, count: int, weights: Array | None = None) -> Array:
    """The first right singular vectors of centred data, as columns."""
    if weights is not None and len(weights):
        data = data * np.sqrt(weights)[:, None]
    if data.shape[1] > len(data):
        return np.linalg.svd(data, full_matrices=False)[2][:count].T
    return np.linalg.eigh(data.T @ data)[1][:, ::-1][:, :count]


def principal_start(data: Array, lattice: Lattice) -> Array:
    return standardise(data @ leading_directions(data, 1, lattice.weights)[:, 0])


def random_start(data: Array, rng: np.random.Generator) -> Array:
    """The data along a random direction: as smooth as the field, but another mix of its modes."""
    return standardise(data @ rng.standard_normal(data.shape[1]))


def total_squares(data: Array, lattice: Lattice) -> float:
    return float(lattice.weighted_sum(np.einsum("ij,ij->i", data, data)))


@dataclass(frozen=True)
class Iterate:
    """Scores, the loadings and intercept that fit them best, the MSE, and the triangle of FᵀF."""

    scores: Array
    coefficients: Array
    mse: float
    gram: Array


@dataclass(frozen=True)
class Descent:
    """Where a run ended. `history` is the MSE at the start and after each score update."""

    last: Iterate
    history: list[float]
    converged: bool


class Alternation:
    """The two conditional updates, for one working matrix and one radius."""

    def __init__(
        self, solver: ScoreSolver, data: Array, squares: float, on_update: Callable[[], None]
    ) -> None:
        self._solver, self._data, self._squares = solver, data, squares
        self._on_update = on_update

    def fit_loadings(self, scores: Array) -> Iterate:
        return Iterate(
            scores, *self._solver._engine.fit_loadings(self._data, scores, self._squares)
        )

    def raw_scores(self, coefficients: Array) -> Array:
        raw = self._solver._solve(self._data, coefficients[:-1], coefficients[-1], follows=True)
        self._on_update()
        return raw


def relative_change(before: float, after: float) -> float:
    return abs(after - before) / (before + EPSILON)


def alternate(steps: Alternation, start: Array, tol: float, max_iter: int) -> Descent:
    current = steps.fit_loadings(start)
    history = [current.mse]
    for _ in range(max_iter):
        current = steps.fit_loadings(standardise(steps.raw_scores(current.coefficients)))
        history.append(current.mse)
        if relative_change(*history[-2:]) <= tol:
            return Descent(current, history, converged=True)
    return Descent(current, history, converged=False)
