"""Solve for the scores of several components at once.

The unknowns are interleaved: with p components, score c of site i is unknown p·i + c. The joint
matrix has each component's own score matrix as a diagonal block. It is factored whole, or solved
by conjugate gradients with a factor of each block (block Jacobi).
"""

import warnings

import numpy as np

from sfgdpc_kernels.design import multiply_unassembled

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
_RESIDUAL_TOL = 1e-10
_ENERGY_TOL = 1e-14
_MOST_STEPS = 3000
# An iteration that stops short of its tolerances, but below this residual, is not worth a warning.
_HARMLESS_RESIDUAL = 1e-6
# As a share of a block's norm. It lets a singular block be factored.
_BLOCK_SHIFT = 1e-12


def solve_jointly(
    solver: str,
    matrix: ScoreMatrix,
    blocks: list[ScoreMatrix],
    rhs: Array,
    start: Array,
    threads: ThreadPool,
) -> Array:
    """Return the joint solution for each row of `rhs`, by any `solver` but "dense".

    `blocks` are the components' own matrices. `start` is a first guess, which may be overwritten.
    A band that rounding keeps from factoring is left to conjugate gradients.
    """
    if solver == "cholmod":
        direct = DirectSolver(general_factor(matrix.windows), threads)
        return direct.solve(matrix, rhs, EXACT, SolveRecord())
    if solver != "iterative":
        widest = max(blocks, key=lambda block: block.windows.radius)
        band = Envelope(matrix.windows, widest.windows)
        band_bytes = 8 * band.entries
        if solver == "banded":
            memory.require(band_bytes, "a band for all components at once", "solver='auto'")
        narrow = band.entries <= _WIDEST_BAND * rhs.shape[1]
        if solver == "banded" or (narrow and 2 * band_bytes < memory.available_bytes()):
            values, _ = band.assemble(matrix)
            if band.factor(values):
                return band.solve(values, rhs, threads)
    return _iterate(matrix, blocks, rhs, start, threads)


def joint_shifted_inverse(
    matrix: ScoreMatrix, threads: ThreadPool, record: SolveRecord
) -> Operator:
    """Return a function that applies (A + δI)⁻¹ to rows, for the matrix A of all components."""
    needed = general_cost(matrix.windows).memory
    memory.require(needed, "a factor for all components at once", "a ridge, or no refit")
    return DirectSolver(general_factor(matrix.windows), threads).shifted_inverse(matrix, record)


def _iterate(
    matrix: ScoreMatrix,
    blocks: list[ScoreMatrix],
    rhs: Array,
    solutions: Array,
    threads: ThreadPool,
) -> Array:
    """Improve the `solutions` in place by conjugate gradients, and return them."""
    factors = [_block_factor(block, threads) for block in blocks]

    def multiply(vector: Array, out: Array) -> Array:
        multiply_unassembled(
            matrix.windows.slots,
            matrix.windows.lattice.weights,
            matrix.loading_gram,
            matrix.diagonal_shift,
            vector[None],
            out[None],
        )
        return out

    def solve_each_block(vector: Array) -> Array:
        by_component = vector.reshape(-1, len(factors)).T
        solved = [
            factor.solve(np.ascontiguousarray(component))
            for factor, component in zip(factors, by_component, strict=True)
        ]
        return np.column_stack(solved).ravel()

    preconditioner = Preconditioner(solve_each_block, _MOST_STEPS)
    norm = sum(
        block.norm for block in blocks
    )  # in place of the joint matrix's, which is not formed
    for row, solution in zip(rhs, solutions, strict=True):
        outcome = conjugate_gradients(
            multiply,
            norm,
            preconditioner,
            row,
            solution,
            residual_tol=_RESIDUAL_TOL,
            energy_tol=_ENERGY_TOL,
        )
        if not outcome.converged and outcome.residual > _HARMLESS_RESIDUAL:
            warnings.warn(
                f"the joint scores stopped at a relative residual of {outcome.residual:.1e}; "
                "a ridge would make them easier to find",
                ConvergenceWarning,
                stacklevel=1,
            )
    return solutions


def _block_factor(block: ScoreMatrix, threads: ThreadPool) -> Factor:
    """Return a factor of one component's own matrix, for use as a preconditioner."""
    options = FactorOptions(block.windows, memory.available_bytes())
    factor = options.build(threads, np.float32)
    if factor is None:
        raise MemoryError(
            "solving for all components at once needs a factor of each, of about "
            f"{memory.describe_bytes(options.cost.memory)}. Use a spacing, or no refit"
        )
    if not factor.factorise(block.shifted(_BLOCK_SHIFT * block.norm)):
        raise np.linalg.LinAlgError("a score system is not positive semidefinite")
    return factor
