"""The vector updates of preconditioned conjugate gradients, fused into few passes over memory.

A vector's *image* is its product with the matrix A. The *curvature* along a direction p is pᵀAp,
and the *slope* is pᵀr, for the residual r. `to_cells` and `from_cells` move vectors to and from the
grid of an FFT preconditioner.
"""

import numpy as np

from .compilation import Array, brief_kernel, kernel


@brief_kernel
def next_direction(guess: Array, direction: Array, image: Array, curvature: float) -> None:
    """Replace the direction p by z − (zᵀAp / pᵀAp)·p, which is conjugate to it.

    `guess` is the preconditioned residual z. `image` and `curvature` are those of p.
    """
    overlap = 0.0
    for site in range(len(guess)):
        overlap += guess[site] * image[site]
    multiple = overlap / curvature
    for site in range(len(guess)):
        direction[site] = guess[site] - multiple * direction[site]


@brief_kernel
def advance(
    solution: Array, residual: Array, direction: Array, image: Array
) -> tuple[float, float, float, float]:
    """Move `solution` to the minimum along `direction`, and update `residual` to match.

    Returns the curvature, the residual's norm after the step, the slope before it, and the fall in
    the error's energy. If the curvature is not positive, nothing moves, and the norm and the fall
    are infinite.
    """
    curvature = slope = squares = 0.0
    for site in range(len(solution)):
        curvature += direction[site] * image[site]
        slope += direction[site] * residual[site]
    if not curvature > 0:
        return curvature, np.inf, slope, np.inf
    length = slope / curvature
    for site in range(len(solution)):
        solution[site] += length * direction[site]
        residual[site] -= length * image[site]
        squares += residual[site] * residual[site]
    return curvature, np.sqrt(squares), slope, length * slope


@brief_kernel
def residual_in_place(rhs: Array, solution: Array, image: Array) -> tuple[float, float]:
    """Overwrite `image`, which is Ax, with the residual b − Ax. Return ‖b − Ax‖ and ‖x‖."""
    residual_squares = solution_squares = 0.0
    for site in range(len(rhs)):
        image[site] = rhs[site] - image[site]
        residual_squares += image[site] * image[site]
        solution_squares += solution[site] * solution[site]
    return np.sqrt(residual_squares), np.sqrt(solution_squares)


@brief_kernel
def worst_residual(rhs: Array, images: Array) -> float:
    """Return the largest ‖b − Ax‖ / ‖b‖ over rows b and Ax, leaving out any b that is zero."""
    worst = 0.0
    for row in range(len(rhs)):
        residual_squares = rhs_squares = 0.0
        for site in range(rhs.shape[1]):
            residual_squares += (rhs[row, site] - images[row, site]) ** 2
            rhs_squares += rhs[row, site] ** 2
        if rhs_squares:
            worst = max(worst, residual_squares / rhs_squares)
    return np.sqrt(worst)


@kernel
def to_cells(vector: Array, cells: Array, scale: Array, grid: Array) -> None:
    """Set ``grid[cells] = vector * scale``. An empty `scale` means 1."""
    for site in range(len(vector)):
        grid[np.uint64(cells[site])] = vector[site] * scale[site] if len(scale) else vector[site]


@kernel
def from_cells(grid: Array, cells: Array, scale: Array, vector: Array) -> None:
    """Set ``vector[:] = grid[cells] * scale``. An empty `scale` means 1."""
    for site in range(len(vector)):
        value = grid[np.uint64(cells[site])]
        vector[site] = value * scale[site] if len(scale) else value
