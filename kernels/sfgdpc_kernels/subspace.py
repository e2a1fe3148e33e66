"""The normal matrix seen from a few vectors at once."""

import numpy as np

from .assembly import Rows
from .compilation import Array, kernel
from .lanes import LANES, load, multiply_add, spread, store
from .lapack import PLAIN, TRANSPOSED, gemm

_BLOCK = 256


@kernel
def half_projection(rows: Rows, stencils: Array, basis: Array, start: int, stop: int) -> Array:
    """A range of sites' share of H, where H + Hᵀ = QᵀAQ. `basis` is Q: (N, 8) or (N, 16).

    One site's values in all the vectors fill the SIMD lanes, so coasts cost no more than open
    sea, and symmetry spares half of each stencil.
    """
    index, positions, classes, reach = rows
    depth, flat, taps = basis.shape[1], basis.ravel(), stencils.ravel()
    middle, one = len(reach) // 2, spread(1.0)
    images, half = np.empty(_BLOCK * depth), np.zeros((depth, depth))
    for first in range(start, stop, _BLOCK):
        n = min(_BLOCK, stop - first)
        for site in range(first, first + n):
            here, row = positions[site], classes[site] * len(reach)
            centre = spread(0.5 * taps[row + middle])
            a = multiply_add(centre, load(flat, site * depth), spread(0.0))
            b = multiply_add(centre, load(flat, site * depth + depth - LANES), spread(0.0))
            c = d = spread(0.0)
            for tap in range(middle + 1, len(reach), 2):
                # A tap without a site is zero, so any site will do there.
                near = max(index[np.uint64(here + reach[np.uint64(tap)])], 0) * depth
                far = max(index[np.uint64(here + reach[np.uint64(tap + 1)])], 0) * depth
                left, right = (
                    spread(taps[np.uint64(row + tap)]),
                    spread(taps[np.uint64(row + tap + 1)]),
                )
                a = multiply_add(left, load(flat, near), a)
                c = multiply_add(right, load(flat, far), c)
                if depth > LANES:
                    b = multiply_add(left, load(flat, near + LANES), b)
                    d = multiply_add(right, load(flat, far + LANES), d)
            store(images, (site - first) * depth, multiply_add(one, a, c))
            if depth > LANES:
                store(images, (site - first) * depth + LANES, multiply_add(one, b, d))
        gemm(
            (
                PLAIN,
                TRANSPOSED,
                depth,
                depth,
                n,
                1.0,
                images,
                depth,
                basis[first:],
                depth,
                1.0,
                half,
                depth,
            )
        )
    return half


@kernel
def recombine(basis: Array, extra: Array, mixing: Array) -> None:
    """``basis[:] = [basis, extra] @ mixing``."""
    depth = basis.shape[1]
    mixed = np.empty(_BLOCK * depth)
    for first in range(0, len(basis), _BLOCK):
        n, block = min(_BLOCK, len(basis) - first), basis[first:]
        gemm((PLAIN, PLAIN, depth, n, depth, 1.0, mixing, depth, block, depth, 0.0, mixed, depth))
        for site in range(n):
            for lane in range(0, depth, LANES):
                place, last = site * depth + lane, load(mixing, depth * depth + lane)
                store(
                    block,
                    place,
                    multiply_add(spread(extra[first + site]), last, load(mixed, place)),
                )
