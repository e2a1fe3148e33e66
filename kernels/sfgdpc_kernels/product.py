"""The matrix-free product with the normal matrix."""

import numpy as np

from .compilation import Array, inlined, kernel
from .lanes import LANES, add_across, load, multiply_add, spread, store


@inlined
def _four_vectors(
    stencil: Array, width: int, grid: Array, stride: int, corner: int, out: Array, site: int
) -> None:
    a = b = c = d = spread(0.0)
    for down in range(width):
        for across in range(width):
            weight = spread(stencil[np.uint64(down * width + across)])
            here = corner + down * stride + across
            a = multiply_add(weight, load(grid, here), a)
            b = multiply_add(weight, load(grid, here + LANES), b)
            c = multiply_add(weight, load(grid, here + 2 * LANES), c)
            d = multiply_add(weight, load(grid, here + 3 * LANES), d)
    store(out, site, a)
    store(out, site + LANES, b)
    store(out, site + 2 * LANES, c)
    store(out, site + 3 * LANES, d)


@inlined
def _one_vector(
    stencil: Array, width: int, grid: Array, stride: int, corner: int, out: Array, site: int
) -> None:
    # A stencil row is 4k + 1 taps; four running sums hide the latency of the additions.
    a = b = c = d = spread(0.0)
    for down in range(width):
        tap, here = down * width, corner + down * stride
        a = multiply_add(spread(stencil[np.uint64(tap)]), load(grid, here), a)
        for across in range(1, width, 4):
            t, h = tap + across, here + across
            b = multiply_add(spread(stencil[np.uint64(t)]), load(grid, h), b)
            c = multiply_add(spread(stencil[np.uint64(t + 1)]), load(grid, h + 1), c)
            d = multiply_add(spread(stencil[np.uint64(t + 2)]), load(grid, h + 2), d)
            a = multiply_add(spread(stencil[np.uint64(t + 3)]), load(grid, h + 3), a)
    one = spread(1.0)
    store(out, site, multiply_add(one, multiply_add(one, a, b), multiply_add(one, c, d)))


@inlined
def _one_site(stencil: Array, width: int, grid: Array, stride: int, corner: int) -> float:
    whole = width - width % LANES
    vector, scalar = spread(0.0), 0.0
    for across in range(0, whole, LANES):
        for down in range(width):
            weights = load(stencil, down * width + across)
            vector = multiply_add(weights, load(grid, corner + down * stride + across), vector)
    for down in range(width):
        part = 0.0
        for across in range(whole, width):
            value = grid[np.uint64(corner + down * stride + across)]
            part += stencil[np.uint64(down * width + across)] * value
        scalar += part
    return add_across(vector) + scalar


@kernel
def multiply_runs(
    stencils: Array, width: int, index: Array, stride: int, runs: Array, vector: Array, out: Array
) -> None:
    """Write (A·vector)[site] for runs of adjacent sites that share a stencil.

    Each run is (first site, its position in `index`, length, stencil), in ascending order. The
    strip of the padded grid that they read is laid out here, where it stays in the cache.
    """
    margin = width // 2 * (stride + 1)
    lowest = runs[0, 1] - margin
    strip = index[lowest : runs[-1, 1] + runs[-1, 2] + margin]
    grid = np.empty(len(strip))
    for place in range(len(strip)):
        grid[place] = vector[np.uint64(strip[place])] if strip[place] >= 0 else 0.0
    for run in range(len(runs)):
        site, corner, length = runs[run, 0], runs[run, 1] - margin - lowest, runs[run, 2]
        stencil = stencils[runs[run, 3]]
        if length < LANES:
            for step in range(length):
                out[site + step] = _one_site(stencil, width, grid, stride, corner + step)
            continue
        blocked = length - length % (4 * LANES)
        for step in range(0, blocked, 4 * LANES):
            _four_vectors(stencil, width, grid, stride, corner + step, out, site + step)
        for start in range(blocked, length, LANES):
            step = min(start, length - LANES)  # the last vector overlaps the one before
            _one_vector(stencil, width, grid, stride, corner + step, out, site + step)
