"""Simulation 1: a stationary spatial functional ARMA field (supplement S1 of the paper).

The curve at row s and column t follows from the innovations ε and from (m, m) operators::

    X[s, t] = A₁₀·X[s−1, t] + A₀₁·X[s, t−1]
            + ε[s, t] + B₁₀·ε[s−1, t] + B₀₁·ε[s, t−1] + B₁₁·ε[s−1, t−1]
"""

from typing import Any

import numpy as np

from .._base import checks
from .._base.threads import blas_threads
from .._base.types import Array

# The supplement's constants. Every product of two autoregressive operators has at most this
# Frobenius norm, which keeps the field stable.
_LARGEST_PRODUCT_NORM = 0.2
# Each moving-average operator has this norm.
_MOVING_AVERAGE_NORM = 0.5
# The degrees of freedom of the innovations "t5".
_T_DEGREES = 5


def random_operators(m: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw the operators: A₁₀ and A₀₁ as (2, m, m), and B₁₀, B₀₁ and B₁₁ as (3, m, m).

    Before scaling, the entry (a, b) of each is normal with variance 1 / (a² + b²), counted from 1.
    """
    index = np.arange(1, m + 1)
    operators = rng.standard_normal((5, m, m)) / np.hypot(index[:, None], index)
    operators /= np.linalg.norm(operators, axis=(1, 2), keepdims=True)
    autoregressive = operators[:2]
    moving_average = operators[2:]
    products = autoregressive[:, None] @ autoregressive
    largest = np.linalg.norm(products, axis=(2, 3)).max()
    factor = np.sqrt(_LARGEST_PRODUCT_NORM / largest)
    return factor * autoregressive, _MOVING_AVERAGE_NORM * moving_average


def run_recursion(innovations: Array, autoregressive: Array, moving_average: Array) -> Array:
    """Return X for the (n1, n2, m) innovations, with zeros before the first row and column."""
    a10, a01 = autoregressive
    b10, b01, b11 = moving_average
    n_rows, n_cols, _ = innovations.shape
    noise = np.pad(innovations, ((1, 0), (1, 0), (0, 0)))
    field = noise.copy()
    field[1:, 1:] += noise[:-1, 1:] @ b10.T + noise[1:, :-1] @ b01.T
    field[1:, 1:] += noise[:-1, :-1] @ b11.T
    # Each antidiagonal, on which row + col is constant, needs only the one before it.
    for antidiagonal in range(2, n_rows + n_cols + 1):
        row = np.arange(max(1, antidiagonal - n_cols), min(n_rows, antidiagonal - 1) + 1)
        col = antidiagonal - row
        field[row, col] += field[row - 1, col] @ a10.T + field[row, col - 1] @ a01.T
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
    m = checks.whole_number("m", m, 1)
    margin = checks.whole_number("burn_in", burn_in, 0)
    heavy_tailed = checks.one_of("innovations", innovations, ("gaussian", "t5")) == "t5"
    rng = checks.generator(random_state)
    padded = (n_rows + 2 * margin, n_cols + 2 * margin)
    with blas_threads(1):
        autoregressive, moving_average = random_operators(m, rng)
        scales = np.exp(-np.arange(1, m + 1) / 4)
        noise = rng.standard_normal((*padded, m)) * scales
        if heavy_tailed:  # a multivariate t has one divisor for the whole curve
            noise /= np.sqrt(rng.chisquare(_T_DEGREES, (*padded, 1)) / _T_DEGREES)
        field = run_recursion(noise, autoregressive, moving_average)
    return field[margin : margin + n_rows, margin : margin + n_cols].copy()
