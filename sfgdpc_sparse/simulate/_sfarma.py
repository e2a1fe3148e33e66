"""Simulation 1: a stationary spatial functional ARMA field (supplement S1 of the paper)."""

from typing import Any

import numpy as np

from .._base import checks
from .._base.threads import blas_threads
from .._base.types import Array


def random_operators(m: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The autoregressive operators at lags (1,0), (0,1); the moving averages at those and (1,1)."""
    number = np.arange(1, m + 1)
    operators = rng.standard_normal((5, m, m)) / np.hypot(number[:, None], number)
    operators /= np.linalg.norm(operators, axis=(1, 2), keepdims=True)
    regressive = operators[:2]
    largest = np.linalg.norm(regressive[:, None] @ regressive, axis=(2, 3)).max()
    return np.sqrt(0.2 / largest) * regressive, 0.5 * operators[2:]


def run_recursion(innovations: Array, regressive: Array, moving: Array) -> Array:
    """The SFARMA equation, with zeros before the first row and column."""
    n_rows, n_cols, _ = innovations.shape
    noise = np.pad(innovations, ((1, 0), (1, 0), (0, 0)))
    field = noise.copy()
    field[1:, 1:] += noise[:-1, 1:] @ moving[0].T + noise[1:, :-1] @ moving[1].T
    field[1:, 1:] += noise[:-1, :-1] @ moving[2].T
    for total in range(2, n_rows + n_cols + 1):  # each antidiagonal needs only the one before
        row = np.arange(max(1, total - n_cols), min(n_rows, total - 1) + 1)
        col = total - row
        field[row, col] += (
            field[row - 1, col] @ regressive[0].T + field[row, col - 1] @ regressive[1].T
        )
    return field[1:, 1:]


def sfarma(
    grid_shape: tuple[int, int] = (50, 50),
    m: int = 15,
    *,
    innovations: str = "gaussian",
    burn_in: int = 10,
    random_state: Any = None,
) -> Array:
    """Simulate a field in which each curve depends on those before it in its row and column.

    This is the paper's Simulation 1, a spatial functional autoregressive moving average. Each call
    draws new operators for that dependence.

    Parameters
    ----------
    grid_shape : (int, int), default (50, 50)
        The grid's rows and columns.
    m : int, default 15
        How many coefficients a curve has.
    innovations : {"gaussian", "t5"}, default "gaussian"
        The noise that drives the field: multivariate normal, or multivariate t with five degrees of
        freedom. Coefficient j has the squared scale exp(−j/2).
    burn_in : int, default 10
        How many cells to simulate beyond every side, and cut away.
    random_state : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    (n1, n2, m) array
        The field, not centred.
    """
    n_rows, n_cols = checks.grid_size(grid_shape)
    m, margin = checks.whole_number("m", m, 1), checks.whole_number("burn_in", burn_in, 0)
    heavy = checks.one_of("innovations", innovations, ("gaussian", "t5")) == "t5"
    rng, padded = checks.generator(random_state), (n_rows + 2 * margin, n_cols + 2 * margin)
    with blas_threads(1):
        operators = random_operators(m, rng)
        noise = rng.standard_normal((*padded, m)) * np.exp(-np.arange(1, m + 1) / 4)
        if heavy:
            noise /= np.sqrt(rng.chisquare(5, (*padded, 1)) / 5)
        field = run_recursion(noise, *operators)
    return field[margin : margin + n_rows, margin : margin + n_cols].copy()
