"""Cholesky factors in general: whether one can be trusted, and solving with it or without."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..._conventions.types import Array
from ..._runtime.team import Team
from ..direct import minimum_norm
from ..matrix.score_matrix import ScoreMatrix
from ..record import Request, SolveRecord
from .minimum_norm import SINGULAR_BELOW


@dataclass(frozen=True)
class Cost:
    """Modelled seconds of one core to analyse, factor and solve, and bytes at the peak."""

    analyse: float
    factor: float
    solve: float
    memory: float

    def for_sheets(self, count: int) -> "Cost":
        """With `count` right-hand sides to each solve."""
        return replace(self, solve=count * self.solve)


class Factor(ABC):
    name: str
    entries: int

    @abstractmethod
    def factorise(self, matrix: ScoreMatrix) -> bool:
        """Factor the matrix in place of the last; False if it is not positive definite."""

    @abstractmethod
    def solve(self, vector: Array) -> Array: ...


@lru_cache(maxsize=2)
def probe_vector(size: int) -> Array:
    """A fixed unit vector that has some part in every eigenvector. Callers must not change it."""
    vector = np.random.default_rng(0).standard_normal(size)
    return vector / np.linalg.norm(vector)


def lowest_eigenvalue(probe: Array, response: Array) -> float:
    """One step of inverse iteration, which is sharp when the lowest eigenvalue is near zero."""
    with np.errstate(all="ignore"):
        return float(probe @ response / (response @ response))


def factorise_if_regular(factor: Factor, matrix: ScoreMatrix, size: int) -> bool:
    """Factor the matrix. False if it is singular, even when rounding lets Cholesky pass."""
    if matrix.norm == 0 or not factor.factorise(matrix):
        return False
    if matrix.shift > SINGULAR_BELOW * matrix.norm:  # no eigenvalue is below the shift
        return True
    probe = probe_vector(size)
    return lowest_eigenvalue(probe, factor.solve(probe)) > SINGULAR_BELOW * matrix.norm


_FEW_SITES = 300


class DirectSolver:
    """With `avoid_dense`, it forms no dense pseudoinverse. That cuts eigenvalues off as sharply as
    the reference does, but takes as long as hundreds of regular solves."""

    def __init__(self, factor: Factor, team: Team, avoid_dense: bool = False) -> None:
        self._factor, self._team, self._avoid_dense = factor, team, avoid_dense

    def solve(
        self, matrix: ScoreMatrix, rhs: Array, request: Request, record: SolveRecord
    ) -> Array:
        record.note_factor(self._factor.entries)
        if factorise_if_regular(self._factor, matrix, rhs.shape[1]):
            solutions, route = np.array([self._factor.solve(one) for one in rhs]), self._factor.name
        else:
            solutions, route = self._solve_singular(matrix, rhs, record)
        images = np.empty_like(rhs)
        for solution, image in zip(solutions, images, strict=True):
            matrix.multiply(solution, self._team, image)
        record.note_solutions(route, rhs, images)
        return solutions

    def _solve_singular(
        self, matrix: ScoreMatrix, rhs: Array, record: SolveRecord
    ) -> tuple[Array, str]:
        if rhs.shape[1] <= (_FEW_SITES if self._avoid_dense else minimum_norm.PSEUDOINVERSE_SITES):
            return minimum_norm.pseudoinverse_solve(matrix.to_csr().toarray(), rhs), "pseudoinverse"
        shift = minimum_norm.SHIFT * matrix.norm
        record.note_factor(self._factor.entries)
        if not self._factor.factorise(matrix.shifted(shift)):
            raise np.linalg.LinAlgError("the score system is not positive semidefinite")
        rounds = (1,) if self._avoid_dense else ()
        solutions = [
            minimum_norm.shifted_solve(self._factor.solve, shift, one, *rounds) for one in rhs
        ]
        return np.array(solutions), "minimum-norm"
