"""Conjugate gradients on several coupled score systems, preconditioned by a factor of each."""

import warnings
from collections.abc import Callable

import numpy as np

from ..._conventions.exceptions import ConvergenceWarning
from ..._conventions.types import Array
from ..._runtime import memory
from ..._runtime.team import Team
from ..matrix.stencils import ScoreMatrix
from .conjugate_gradients import Goal, System, conjugate_gradients
from .factor_options import FactorOptions

_GOAL, _MOST_STEPS = Goal(residual=1e-10, slack=1e-14), 3000


class _BlockJacobi:
    def __init__(self, blocks: list[ScoreMatrix], team: Team) -> None:
        self._factors = []
        for block in blocks:
            options = FactorOptions(block.neighbourhood, memory.available_bytes())
            if (factor := options.build(team, np.float32)) is None:
                raise MemoryError(
                    "solving for all components at once needs a factor of each, of about "
                    f"{memory.describe_bytes(options.cost.memory)}. Use a spacing, or no refit"
                )
            if not factor.factorise(block.shifted(1e-12 * block.norm)):
                raise np.linalg.LinAlgError("a score system is not positive semidefinite")
            self._factors.append(factor)

    def solve(self, vector: Array) -> Array:
        fields = vector.reshape(-1, len(self._factors)).T
        solved = (
            f.solve(np.ascontiguousarray(own)) for f, own in zip(self._factors, fields, strict=True)
        )
        return np.column_stack(list(solved)).ravel()


def solve_blockwise(
    multiply: Callable[[Array, Array], Array],
    blocks: list[ScoreMatrix],
    rhs: Array,
    solutions: Array,
    team: Team,
) -> Array:
    """Improve each row of `solutions`. The unknowns of the diagonal `blocks` are interleaved."""
    preconditioner, norm = _BlockJacobi(blocks, team), sum(block.norm for block in blocks)
    for one, solution in zip(rhs, solutions, strict=True):
        system = System(multiply, norm, one)
        outcome = conjugate_gradients(system, preconditioner, solution, _GOAL, _MOST_STEPS)
        if not outcome.converged and outcome.residual > 1e-6:
            warnings.warn(
                f"the joint scores stopped at a relative residual of {outcome.residual:.1e}; "
                "a ridge would make them easier to find",
                ConvergenceWarning,
                stacklevel=1,
            )
    return solutions
