"""Solve for the scores of several components at once. Their unknowns are interleaved."""

import warnings

import numpy as np

from sfgdpc_kernels.design import multiply_by_slots

from ..._base import memory
from ..._base.exceptions import ConvergenceWarning
from ..._base.threads import ThreadPool
from ..._base.types import Array
from .banded import Envelope
from .conjugate_gradients import conjugate_gradients
from .factor import DirectSolver, Factor
from .general import general_cost, general_factor
from .matrix import ScoreMatrix
from .minimum_norm import Operator
from .record import EXACT, SolveRecord
from .route import FactorOptions, Preconditioner

# Beyond this mean width, a band costs more than iterating with each component's own factor.
_WIDEST_BAND = 1000
_GOAL, _MOST_STEPS = (1e-10, 1e-14), 3000


def _block_factor(block: ScoreMatrix, threads: ThreadPool) -> Factor:
    options = FactorOptions(block.windows, memory.available_bytes())
    if (factor := options.build(threads, np.float32)) is None:
        raise MemoryError(
            "solving for all components at once needs a factor of each, of about "
            f"{memory.describe_bytes(options.cost.memory)}. Use a spacing, or no refit"
        )
    if not factor.factorise(block.shifted(1e-12 * block.norm)):
        raise np.linalg.LinAlgError("a score system is not positive semidefinite")
    return factor


def _iterate(
    matrix: ScoreMatrix,
    blocks: list[ScoreMatrix],
    rhs: Array,
    solutions: Array,
    threads: ThreadPool,
) -> Array:
    terms = (
        matrix.windows.slots,
        matrix.windows.lattice.weights,
        matrix.loading_gram,
        matrix.diagonal_shift,
    )

    def multiply(vector: Array, out: Array) -> Array:
        multiply_by_slots(*terms, vector[None], out[None])
        return out

    def by_blocks(vector: Array) -> Array:
        pairs = zip(factors, vector.reshape(-1, len(factors)).T, strict=True)
        return np.column_stack([f.solve(np.ascontiguousarray(part)) for f, part in pairs]).ravel()

    factors = [_block_factor(block, threads) for block in blocks]
    norm, preconditioner = (
        sum(block.norm for block in blocks),
        Preconditioner(by_blocks, _MOST_STEPS),
    )
    for one, solution in zip(rhs, solutions, strict=True):
        _, residual, converged = conjugate_gradients(
            multiply, norm, preconditioner, one, solution, _GOAL
        )
        if not converged and residual > 1e-6:
            warnings.warn(
                f"the joint scores stopped at a relative residual of {residual:.1e}; "
                "a ridge would make them easier to find",
                ConvergenceWarning,
                stacklevel=1,
            )
    return solutions


def joint_shifted_inverse(
    matrix: ScoreMatrix, threads: ThreadPool, record: SolveRecord
) -> Operator:
    """Return a function that applies (A + δI)⁻¹ to rows, for the matrix A of all components."""
    needed = general_cost(matrix.windows).memory
    memory.require(needed, "a factor for all components at once", "a ridge, or no refit")
    return DirectSolver(general_factor(matrix.windows), threads).shifted_inverse(matrix, record)


def solve_together(
    solver: str,
    matrix: ScoreMatrix,
    blocks: list[ScoreMatrix],
    rhs: Array,
    start: Array,
    threads: ThreadPool,
) -> Array:
    """By any `solver` but "dense". `blocks` are the components' own matrices, and `start` may be
    overwritten. A band that rounding keeps from factoring is left to conjugate gradients."""
    if solver == "cholmod":
        return DirectSolver(general_factor(matrix.windows), threads).solve(
            matrix, rhs, EXACT, SolveRecord()
        )
    if solver != "iterative":
        band = Envelope(
            matrix.windows, max((block.windows for block in blocks), key=lambda w: w.radius)
        )
        if solver == "banded":
            memory.require(8 * band.entries, "a band for all components at once", "solver='auto'")
        narrow = band.entries <= _WIDEST_BAND * rhs.shape[1]
        if solver == "banded" or (narrow and 16 * band.entries < memory.available_bytes()):
            values, _ = band.assemble(matrix)
            if band.factor(values):
                return band.solve(values, rhs, threads)
    return _iterate(matrix, blocks, rhs, start, threads)
