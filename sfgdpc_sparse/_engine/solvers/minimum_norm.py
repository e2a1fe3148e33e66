"""Find A⁺b, the least-norm solution of a singular score system.

A small system is solved by the dense pseudoinverse. A large one is solved with a Cholesky factor
of A + δI, for a small diagonal shift δ, through the operator

    T = δ(A + δI)⁻¹.

T multiplies an eigenvector of eigenvalue λ by δ / (λ + δ). So it keeps the null space of A and
shrinks all else, and its powers project on that null space. One product with T is a *sweep*.
"""

from collections.abc import Callable

import numpy as np

from ..._base.types import Array

Operator = Callable[[Array], Array]

# Eigenvalues below this share of the matrix's norm are zero up to rounding, for every solver.
SINGULAR_BELOW = 1e-13

# The most sites for which an N×N pseudoinverse is formed: 50 MB, and a few seconds.
PSEUDOINVERSE_SITES = 2500

# δ as a share of the norm. With it and so many sweeps, eigenvalues fade out around SINGULAR_BELOW.
RELATIVE_SHIFT = 20 * SINGULAR_BELOW
_SWEEPS = 30
# A vector that a sweep changes by less than this share of itself has eigenvalues below
# SINGULAR_BELOW.
_STEADY = SINGULAR_BELOW / RELATIVE_SHIFT / 2
# As shares of the solution's size: a sweep's change, and a null part, that no longer matter.
_NEGLIGIBLE_CHANGE = 1e-14
_NEGLIGIBLE_NULL_PART = 1e-10

# A right-hand side may have this share of its norm in the null space, which rounding puts there.
_CONSISTENT = 1e-11
_PROJECTING_SWEEPS = 10


class IllConditioned(np.linalg.LinAlgError):
    """The normal equations have lost a part of the least-squares problem to rounding."""


def require_consistent(solve_shifted: Operator, shift: float, rhs: Array) -> None:
    """Raise `IllConditioned` if a row b of `rhs` has a part in the null space of A.

    Normal equations are consistent in exact arithmetic. So such a part shows that A only seems to
    annihilate a direction that matters to the fit. `solve_shifted` applies (A + δI)⁻¹ to a vector,
    for the `shift` δ.
    """
    for row in rhs:
        null_part = row
        for _ in range(_PROJECTING_SWEEPS):
            null_part = shift * solve_shifted(null_part)
            if np.linalg.norm(null_part) <= _CONSISTENT * np.linalg.norm(row):
                break
        else:
            raise IllConditioned


def pseudoinverse_solve(matrix: Array, rhs: Array) -> Array:
    """Return A⁺b for each row b of `rhs`, from the eigenvectors of the dense `matrix` A."""
    values, vectors = np.linalg.eigh(matrix)
    norm = np.abs(matrix).sum(axis=1).max()
    kept = values > SINGULAR_BELOW * norm
    return (rhs @ vectors[:, kept] / values[kept]) @ vectors[:, kept].T


def shifted_solve(
    solve_shifted: Operator, shift: float, rhs: Array, rounds: int = _SWEEPS
) -> Array:
    """Return A⁺b for the vector b = `rhs`, from solves with A + δI alone.

    For b in the range of A, A⁺b = Σₙ Tⁿ(A + δI)⁻¹b. Rounding leaves a little of b in the null
    space, which that sum magnifies. Powers of T find that part again, and it is subtracted, up to
    `rounds` times.
    """
    first_term = solve_shifted(rhs)
    size = float(np.linalg.norm(first_term))

    def sweep_until_steady(vector: Array) -> tuple[Array, Array]:
        """Return Σₙ Tⁿ·vector, and its last term, which is the vector's part in the null space."""
        total = vector.copy()
        for _ in range(_SWEEPS):
            previous = vector
            vector = shift * solve_shifted(previous)
            total += vector
            change = np.linalg.norm(vector - previous)
            if change <= _NEGLIGIBLE_CHANGE * size + _STEADY * np.linalg.norm(vector):
                break
        return total, vector

    solution, _ = sweep_until_steady(first_term)
    # Rounded null eigenvalues are not quite zero, so each round leaves a small part behind.
    for _ in range(rounds):
        _, null_part = sweep_until_steady(solution)
        solution -= null_part
        if np.linalg.norm(null_part) <= _NEGLIGIBLE_NULL_PART * size:
            break
    return solution
