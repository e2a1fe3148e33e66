"""What every Cholesky factor offers, and the test of whether one can be trusted."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..._conventions.types import Array
from ..matrix.score_matrix import ScoreMatrix

# Eigenvalues below this share of the matrix's norm are zero up to rounding, for every solver.
SINGULAR_BELOW = 1e-13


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
