"""What all Cholesky factors share: an interface, a test for singularity, and a direct solver.

`banded`, `multifrontal`, `cholmod` and `general` each implement `Factor`, and model its `Cost`.
`DirectSolver` solves with any of them, and falls back on `minimum_norm` if the matrix is singular.
"""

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

NOT_SEMIDEFINITE = "the score system is not positive semidefinite"
# As shares of the matrix's norm. The smaller the shift, the better the preconditioner.
_PRECONDITIONER_SHIFTS = (2e-15, 2e-14, 2e-13, 2e-12)
# Up to this size a dense pseudoinverse is cheap enough even for a solver that avoids it.
_CHEAP_PSEUDOINVERSE_SITES = 300


@dataclass(frozen=True)
class Cost:
    """The modelled cost of a factor on one core.

    The models' constants were measured on the machine of docs/performance.md. Solvers decide by
    them, never by the clock, so that a fit is reproducible.

    Attributes
    ----------
    analyse
        Seconds to set up, once for all matrices of a pattern.
    factor
        Seconds to factor one matrix.
    solve
        Seconds for one solve.
    memory
        Bytes at the peak.
    """

    analyse: float
    factor: float
    solve: float
    memory: float

    def for_right_hand_sides(self, n_rhs: int) -> "Cost":
        """Return the cost if each solve has `n_rhs` right-hand sides."""
        return replace(self, solve=n_rhs * self.solve)


class Factor(ABC):
    """A Cholesky factor, which serves one matrix of a fixed pattern after another.

    Attributes
    ----------
    name
        The route that a solve with it records. Results store it.
    entries
        The number of its entries.
    """

    name: str
    entries: int

    @abstractmethod
    def factorise(self, matrix: ScoreMatrix) -> bool:
        """Factor the matrix in place of the last. Return False if it is not positive definite."""

    @abstractmethod
    def solve(self, vector: Array) -> Array:
        """Return A⁻¹·vector, for the matrix A that was factored last."""


@lru_cache(maxsize=2)
def probe_vector(size: int) -> Array:
    """Return a fixed unit vector with some part in every eigenvector. Do not change it."""
    vector = np.random.default_rng(0).standard_normal(size)
    return vector / np.linalg.norm(vector)


def lowest_eigenvalue(probe: Array, response: Array) -> float:
    """Estimate A's lowest eigenvalue as the Rayleigh quotient of `response`, which is A⁻¹·probe.

    This is one step of inverse iteration, which is sharp when that eigenvalue is near zero.
    """
    with np.errstate(all="ignore"):
        return float(probe @ response / (response @ response))


def factorise_if_regular(factor: Factor, matrix: ScoreMatrix, size: int) -> bool:
    """Factor a matrix of `size` rows. Return False if it is singular, even if Cholesky passes."""
    if matrix.norm == 0 or not factor.factorise(matrix):
        return False
    if matrix.diagonal_shift > SINGULAR_BELOW * matrix.norm:  # no eigenvalue is below the shift
        return True
    probe = probe_vector(size)
    return lowest_eigenvalue(probe, factor.solve(probe)) > SINGULAR_BELOW * matrix.norm


def least_shifted_inverse(invert: Callable[[float], Operator | None], norm: float) -> Operator:
    """Return (A + δI)⁻¹ for about the least δ that rounding lets through.

    ``invert(δ)`` tries one shift, and gives None if Cholesky fails. `norm` is that of A.
    """
    for share in _PRECONDITIONER_SHIFTS:
        inverse = invert(share * norm)
        if inverse is not None:
            return inverse
    raise np.linalg.LinAlgError(NOT_SEMIDEFINITE)


class DirectSolver:
    """A solver that factors each matrix, and gives the least-norm solution of a singular one.

    A dense pseudoinverse cuts eigenvalues off as sharply as the reference does, but takes as long
    as hundreds of regular solves. With `avoid_dense`, it is formed only for very small systems.
    """

    def __init__(self, factor: Factor, threads: ThreadPool, *, avoid_dense: bool = False) -> None:
        self._factor = factor
        self._threads = threads
        self._avoid_dense = avoid_dense

    def solve(
        self, matrix: ScoreMatrix, rhs: Array, options: SolveOptions, record: SolveRecord
    ) -> Array:
        """Return A⁺b for each row b of `rhs`, and note the work in `record`."""
        record.note_factor(self._factor.entries)
        if factorise_if_regular(self._factor, matrix, rhs.shape[1]):
            solutions = self._solve_rows(rhs)
            route = self._factor.name
        else:
            solutions, route = self._solve_singular(matrix, rhs, options, record)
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
        self, matrix: ScoreMatrix, rhs: Array, options: SolveOptions, record: SolveRecord
    ) -> tuple[Array, str]:
        """Return the least-norm solutions, and the name of the route that found them."""
        shift = minimum_norm.RELATIVE_SHIFT * matrix.norm
        record.note_factor(self._factor.entries)
        if not self._factor.factorise(matrix.shifted(shift)):
            raise np.linalg.LinAlgError(NOT_SEMIDEFINITE)
        solve_shifted = self._factor.solve
        if options.strict:
            minimum_norm.require_consistent(solve_shifted, shift, rhs)

        most_dense_sites = minimum_norm.PSEUDOINVERSE_SITES
        if self._avoid_dense:
            most_dense_sites = _CHEAP_PSEUDOINVERSE_SITES
        if rhs.shape[1] <= most_dense_sites:
            return minimum_norm.pseudoinverse_solve(matrix.to_csr().toarray(), rhs), "pseudoinverse"

        if self._avoid_dense:
            rows = [minimum_norm.shifted_solve(solve_shifted, shift, row, rounds=1) for row in rhs]
        else:
            rows = [minimum_norm.shifted_solve(solve_shifted, shift, row) for row in rhs]
        return np.array(rows), "minimum-norm"
