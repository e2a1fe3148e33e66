"""An orthonormal basis of a few vectors: the normal matrix seen from it, and its updates."""

import numpy as np

from .compilation import Array, brief_kernel, kernel, summing_kernel
from .lanes import LANES, add_across, aligned_zeros, load, multiply_add, spread, store
from .stencils import Rows
from .thin import add_strip

_BLOCK = 64


@kernel
def half_projection(rows: Rows, stencils: Array, basis: Array, start: int, stop: int) -> Array:
    """A range of sites' share of H, where H + Hᵀ = QᵀAQ. `basis` is Q: (N, 8) or (N, 16).

    One site's values in all the vectors fill the SIMD lanes, and symmetry spares half of each
    stencil. In open sea, with no gap or seam in reach, a few sites share the loading of each tap.
    """
    index, positions, classes, reach = rows
    depth, flat, taps = basis.shape[1], basis.ravel(), stencils.ravel()
    middle, width, together = len(reach) // 2, np.int64(np.sqrt(len(reach))), 4 * LANES // depth
    images, half = aligned_zeros(1, _BLOCK * depth)[0], aligned_zeros(depth, depth)
    one = spread(1.0)
    for first in range(start, stop, _BLOCK):
        site, end = first, min(first + _BLOCK, stop)
        while site < end:
            here, row, at = positions[site], classes[site] * len(reach), (site - first) * depth
            weight = spread(0.5 * taps[row + middle])
            a = b = c = d = spread(0.0)
            open_sea, span = site + together <= end, width + together - 2
            for other in range(1, together if open_sea else 0):
                open_sea &= classes[site + other] == classes[site]
                open_sea &= positions[site + other] == here + other
            for tap in range(middle - width // 2, len(reach) if open_sea else 0, width):
                cell = here + reach[np.uint64(tap)]
                west, east = index[np.uint64(cell)], index[np.uint64(cell + span)]
                open_sea &= (west >= 0) & (east == west + span)
            if open_sea:
                tap = middle
                while tap < len(reach):
                    near = index[np.uint64(here + reach[np.uint64(tap)])] * depth
                    for _ in range(width if tap > middle else width // 2 + 1):
                        a = multiply_add(weight, load(flat, near), a)
                        b = multiply_add(weight, load(flat, near + LANES), b)
                        c = multiply_add(weight, load(flat, near + 2 * LANES), c)
                        d = multiply_add(weight, load(flat, near + 3 * LANES), d)
                        tap, near = tap + 1, near + depth
                        weight = spread(taps[np.uint64(row + min(tap, 2 * middle))])
                store(images, at, a)
                store(images, at + LANES, b)
                store(images, at + 2 * LANES, c)
                store(images, at + 3 * LANES, d)
                site += together
                continue
            a = multiply_add(weight, load(flat, site * depth), a)
            b = multiply_add(weight, load(flat, site * depth + depth - LANES), b)
            for tap in range(middle + 1, len(reach), 2):
                # A tap without a site is zero, so any site will do there.
                near = max(index[np.uint64(here + reach[np.uint64(tap)])], 0) * depth
                far = max(index[np.uint64(here + reach[np.uint64(tap + 1)])], 0) * depth
                left = spread(taps[np.uint64(row + tap)])
                right = spread(taps[np.uint64(row + tap + 1)])
                a = multiply_add(left, load(flat, near), a)
                c = multiply_add(right, load(flat, far), c)
                if depth > LANES:
                    b = multiply_add(left, load(flat, near + LANES), b)
                    d = multiply_add(right, load(flat, far + LANES), d)
            store(images, at + depth - LANES, multiply_add(one, b, d))
            store(images, at, multiply_add(one, a, c))
            site += 1
        for lane in range(0, depth, LANES):
            shape, sums = (depth, end - first), half.ravel()[lane:]
            add_strip(flat[first * depth :], shape, (1, depth), images[lane:], sums, depth)
    return half


@kernel
def overlaps(basis: Array, vector: Array, start: int, stop: int) -> Array:
    """Qᵀ·vector over a range of sites."""
    depth = basis.shape[1]
    low = high = spread(0.0)
    for site in range(start, stop):
        value = spread(vector[np.uint64(site)])
        low = multiply_add(value, load(basis, site * depth), low)
        high = multiply_add(value, load(basis, site * depth + depth - LANES), high)
    sums = np.empty(depth)
    store(sums, 0, low)
    store(sums, depth - LANES, high)
    return sums


@kernel
def combine(basis: Array, weights: Array, start: int, stop: int, out: Array) -> None:
    """Add Q·weights to `out` over a range of sites."""
    depth = basis.shape[1]
    for site in range(start, stop):
        total = spread(0.0)
        for lane in range(0, depth, LANES):
            total = multiply_add(load(weights, lane), load(basis, site * depth + lane), total)
        out[np.uint64(site)] += add_across(total)


@summing_kernel
def orthogonalise(basis: Array, weights: Array, start: int, stop: int, vector: Array) -> Array:
    """Add Q·weights to `vector`. Returns what overlaps remain, then its squared norm."""
    combine(basis, weights, start, stop, vector)
    sums, again = np.zeros(len(weights) + 1), overlaps(basis, vector, start, stop)
    for lane in range(len(weights)):
        sums[lane] = again[lane]
    squares = 0.0
    for site in range(start, stop):
        squares += vector[np.uint64(site)] ** 2
    sums[-1] = squares
    return sums


@brief_kernel
def admit(coordinates: Array, count: int, along: Array, sums: Array) -> Array:
    """Enter a new solution in the triangle of `coordinates`, forgetting the oldest if it is full.

    Returns the matrix for `recombine`; it is empty if the solution adds no direction. A vector
    almost in the span needs a second orthogonalisation, which that matrix includes.
    """
    depth, across, size = len(along), sums[-1], 0.0
    for lane in range(depth):
        across -= sums[lane] ** 2
        size += along[lane] ** 2
    if not across > 1e-26 * size:
        return np.empty((0, 0))
    across, mixing = np.sqrt(across), np.zeros((depth + 1, depth + 1))
    for lane in range(count):
        coordinates[lane, count] = along[lane] + sums[lane]
        mixing[lane, lane], mixing[lane, count] = 1.0, -sums[lane] / across
    coordinates[count, count], mixing[depth, count] = across, 1 / across
    # Without its first column the triangle has a subdiagonal, which rotations clear.
    for row in range(depth if count == depth else 0):
        length = np.hypot(coordinates[row, row + 1], coordinates[row + 1, row + 1])
        cos, sin = coordinates[row, row + 1] / length, coordinates[row + 1, row + 1] / length
        for place in range(depth + 1):
            a, b = coordinates[row, place], coordinates[row + 1, place]
            coordinates[row, place] = cos * a + sin * b
            coordinates[row + 1, place] = cos * b - sin * a
            a, b = mixing[place, row], mixing[place, row + 1]
            mixing[place, row], mixing[place, row + 1] = cos * a + sin * b, cos * b - sin * a
        for place in range(depth):
            coordinates[row, place] = coordinates[row, place + 1] if place >= row else 0.0
    if count == depth:
        for place in range(depth + 1):
            coordinates[depth, place] = 0.0
    return mixing[:, :depth].copy()


@kernel
def recombine(basis: Array, extra: Array, mixing: Array) -> None:
    """``basis[:] = [basis, extra] @ mixing``."""
    depth, flat, terms = basis.shape[1], basis.ravel(), mixing.ravel()
    old = aligned_zeros(1, _BLOCK * depth)[0]
    for first in range(0, len(basis), _BLOCK):
        n, block = min(_BLOCK, len(basis) - first), flat[first * depth :]
        for lane in range(0, depth, LANES):
            last = load(terms, depth * depth + lane)
            for site in range(n):
                place, value = site * depth + lane, spread(extra[np.uint64(first + site)])
                store(old, place, load(block, place))
                store(block, place, multiply_add(value, last, spread(0.0)))
        for lane in range(0, depth, LANES):
            add_strip(old, (n, depth), (depth, 1), terms[lane:], block[lane:], depth)
