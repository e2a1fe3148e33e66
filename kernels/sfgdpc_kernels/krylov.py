"""The vector work of conjugate gradients, fused into few passes."""

import numpy as np

from .compilation import Array, brief_kernel, kernel


@brief_kernel
def next_direction(guess: Array, direction: Array, image: Array, curvature: float) -> None:
    """Replace `direction`, whose product with A is `image`, by `guess` made conjugate to it."""
    overlap = 0.0
    for site in range(len(guess)):
        overlap += guess[site] * image[site]
    share = overlap / curvature
    for site in range(len(guess)):
        direction[site] = guess[site] - share * direction[site]


@brief_kernel
def advance(
    solution: Array, residual: Array, direction: Array, image: Array
) -> tuple[float, float, float, float]:
    """Step to the minimum along `direction`: the curvature there, the residual's new norm, the
    slope before the step, and the fall in the error's energy."""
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
    """Turn `image`, which is A·solution, into the residual: its norm, and the solution's."""
    squares = size = 0.0
    for site in range(len(rhs)):
        image[site] = rhs[site] - image[site]
        squares += image[site] * image[site]
        size += solution[site] * solution[site]
    return np.sqrt(squares), np.sqrt(size)


@kernel
def to_cells(vector: Array, cells: Array, scale: Array, grid: Array) -> None:
    """``grid[cells] = vector * scale``; an empty `scale` means 1."""
    for site in range(len(vector)):
        grid[np.uint64(cells[site])] = vector[site] * scale[site] if len(scale) else vector[site]


@kernel
def from_cells(grid: Array, cells: Array, scale: Array, vector: Array) -> None:
    """The transpose of `to_cells`."""
    for site in range(len(vector)):
        value = grid[np.uint64(cells[site])]
        vector[site] = value * scale[site] if len(scale) else value


@brief_kernel
def worst_residual(rhs: Array, images: Array) -> float:
    """The largest ‖b − Ax‖ / ‖b‖ over rows b and Ax, leaving out any b that is zero."""
    worst = 0.0
    for row in range(len(rhs)):
        missed = size = 0.0
        for site in range(rhs.shape[1]):
            missed += (rhs[row, site] - images[row, site]) ** 2
            size += rhs[row, site] ** 2
        worst = max(worst, missed / size) if size else worst
    return np.sqrt(worst)
