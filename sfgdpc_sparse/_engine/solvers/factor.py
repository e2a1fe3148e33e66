"""Cholesky factors in general: whether one can be trusted, and solving with it or without."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..._base.threads import ThreadPool
from ..._base.types import Array
from . import minimum_norm
from .matrix import ScoreMatrix
from .minimum_norm import SINGULAR_BELOW, Operator
from .record import SolveOptions, SolveRecord


@dataclass(frozen=True)
class Cost:
    """Modelled seconds of one core to analyse, factor and solve, and bytes at the peak."""

    analyse: float
    factor: float
    solve: float
    memory: float

    def for_subgrids(self, count: int) -> "Cost":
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
    if matrix.diagonal_shift > SINGULAR_BELOW * matrix.norm:  # no eigenvalue is below the shift
        return True
    probe = probe_vector(size)
    return lowest_eigenvalue(probe, factor.solve(probe)) > SINGULAR_BELOW * matrix.norm


# As shares of the matrix's norm. The smaller the shift, the better the preconditioner.
_PRECONDITIONER_SHIFTS = (2e-15, 2e-14, 2e-13, 2e-12)
NOT_SEMIDEFINITE = "the score system is not positive semidefinite"


def least_shifted_inverse(invert: Callable[[float], Operator | None], norm: float) -> Operator:
    """Return (A + δI)⁻¹ for about the least δ that rounding lets through.

    ``invert(δ)`` tries one shift, and gives None if Cholesky fails. `norm` is that of A.
    """
    for share in _PRECONDITIONER_SHIFTS:
        inverse = invert(share * norm)
        if inverse is not None:
            return inverse
    raise np.linalg.LinAlgError(NOT_SEMIDEFINITE)


_FEW_SITES = 300


class DirectSolver:
    """With `avoid_dense`, it forms no dense pseudoinverse. That cuts eigenvalues off as sharply as
    the reference does, but takes as long as hundreds of regular solves."""

    def __init__(self, factor: Factor, threads: ThreadPool, avoid_dense: bool = False) -> None:
        self._factor, self._threads, self._avoid_dense = factor, threads, avoid_dense

    def solve(
        self, matrix: ScoreMatrix, rhs: Array, request: SolveOptions, record: SolveRecord
    ) -> Array:
        record.note_factor(self._factor.entries)
        if factorise_if_regular(self._factor, matrix, rhs.shape[1]):
            solutions, route = self._solve_rows(rhs), self._factor.name
        else:
            solutions, route = self._solve_singular(matrix, rhs, request, record)
        images = np.empty_like(rhs)
        for solution, image in zip(solutions, images, strict=True):
            matrix.multiply(solution, self._threads, image)
        record.note_solutions(route, rhs, images)
        return solutions

    def shifted_inverse(self, matrix: ScoreMatrix, record: SolveRecord) -> Operator:
        """Return a function that applies (A + δI)⁻¹ to rows, for a δ as small as can be."""

        def invert(shift: float) -> Operator | None:
            definite = self._factor.factorise(matrix.shifted(shift))
            record.note_factor(self._factor.entries)
            return self._solve_rows if definite else None

        return least_shifted_inverse(invert, matrix.norm)

    def _solve_rows(self, rows: Array) -> Array:
        return np.array([self._factor.solve(row) for row in rows])

    def _solve_singular(
        self, matrix: ScoreMatrix, rhs: Array, request: SolveOptions, record: SolveRecord
    ) -> tuple[Array, str]:
        shift = minimum_norm.SHIFT * matrix.norm
        record.note_factor(self._factor.entries)
        if not self._factor.factorise(matrix.shifted(shift)):
            raise np.linalg.LinAlgError(NOT_SEMIDEFINITE)
        if request.strict:
            minimum_norm.require_consistent(self._factor.solve, shift, rhs)
        if rhs.shape[1] <= (_FEW_SITES if self._avoid_dense else minimum_norm.PSEUDOINVERSE_SITES):
            return minimum_norm.pseudoinverse_solve(matrix.to_csr().toarray(), rhs), "pseudoinverse"
        rounds = (1,) if self._avoid_dense else ()
        solutions = [
            minimum_norm.shifted_solve(self._factor.solve, shift, one, *rounds) for one in rhs
        ]
        return np.array(solutions), "minimum-norm"
