"""The least-norm solution of a singular score system."""

from collections.abc import Callable

import numpy as np

from ..._base.types import Array

# Eigenvalues below this share of the matrix's norm are zero up to rounding, for every solver.
SINGULAR_BELOW = 1e-13

# The most sites for which an N×N pseudoinverse is formed: 50 MB, and a few seconds.
PSEUDOINVERSE_SITES = 2500
# With this shift and this many sweeps, eigenvalues fade out around SINGULAR_BELOW.
SHIFT = 20 * SINGULAR_BELOW
_SWEEPS = 30
_NEGLIGIBLE = 1e-14
# What T changes by less than this share has eigenvalues below SINGULAR_BELOW.
_STEADY = SINGULAR_BELOW / SHIFT / 2

# A right side may have this share of its norm in the null space, which rounding puts there.
_CONSISTENT = 1e-11
_PROJECTING_SWEEPS = 10

Operator = Callable[[Array], Array]


class IllConditioned(np.linalg.LinAlgError):
    """Rounding has taken from the normal equations a part of the least-squares problem."""


def require_consistent(solve_shifted: Operator, shift: float, rhs: Array) -> None:
    """Raise `IllConditioned` if a row b of `rhs` has a part in the null space of A.

    Normal equations are consistent in exact arithmetic. So such a part shows that A only seems to
    annihilate a direction that matters to the fit. Powers of δ(A + δI)⁻¹, for the `shift` δ, find
    that part: they keep the null space and shrink all else.
    """
    for one in rhs:
        null_part = one
        for _ in range(_PROJECTING_SWEEPS):
            null_part = shift * solve_shifted(null_part)
            if np.linalg.norm(null_part) <= _CONSISTENT * np.linalg.norm(one):
                break
        else:
            raise IllConditioned


def pseudoinverse_solve(matrix: Array, rhs: Array) -> Array:
    """A⁺b for each row b of `rhs`."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > SINGULAR_BELOW * np.abs(matrix).sum(axis=1).max()
    return (rhs @ vectors[:, kept] / values[kept]) @ vectors[:, kept].T


def shifted_solve(
    solve_shifted: Operator, shift: float, rhs: Array, rounds: int = _SWEEPS
) -> Array:
    """A⁺b from solves with A + δI alone.

    T = δ(A + δI)⁻¹ keeps the null space and shrinks all else, and A⁺b = Σ Tⁿ(A + δI)⁻¹b. Rounding
    leaves a little of b in the null space, which that sum magnifies; powers of T find it again.
    """

    def settle(vector: Array, size: float) -> tuple[Array, Array]:
        total = vector.copy()
        for _ in range(_SWEEPS):
            previous, vector = vector, shift * solve_shifted(vector)
            total += vector
            change = np.linalg.norm(vector - previous)
            if change <= _NEGLIGIBLE * size + _STEADY * np.linalg.norm(vector):
                break
        return total, vector

    first = solve_shifted(rhs)
    size = float(np.linalg.norm(first))
    solution, _ = settle(first, size)
    # Rounded null eigenvalues are not quite zero, so each round leaves a small part behind.
    for _ in range(rounds):
        _, null_part = settle(solution, size)
        solution -= null_part
        if np.linalg.norm(null_part) <= 1e-10 * size:
            break
    return solution
