"""Multifrontal Cholesky: forward and backward substitution.

A batch is (where its panel starts in `values`, pivots, front size, where its sites start, copies):
some places in the grid that share one panel. `sites` lists each copy's pivots, then its border,
and `work` has the same layout. `values` are finite, and end with eight to spare.
"""

import numpy as np

from .compilation import Array, inlined, kernel
from .lanes import LANES, add_across, load, multiply_add, multiply_subtract, prefetch, spread, store
from .lapack import LEFT, LOWER, NON_UNIT, PLAIN, TRANSPOSED, gemm, trsm

# Fewer copies than this do not repay BLAS for repacking the panel.
_FEWEST_FOR_GEMM = 5
_AHEAD = 1024


@inlined
def _rows(top: int, end: int, size: int) -> tuple[int, int, int, int]:
    """Where four rows begin. The first stands in for any beyond the `end`."""
    first = top * size
    return (
        first,
        first + size * (top + 1 < end),
        first + 2 * size * (top + 2 < end),
        first + 3 * size * (top + 3 < end),
    )


@inlined
def _forward_one(panel: Array, p: int, size: int, one: Array) -> None:
    """Four rows of the panel at a time. The last vector runs over, into the spare end of `one`."""
    for top in range(0, p, 4):
        end = min(top + 4, p)
        for row in range(top, end):
            one[row] = known = one[row] / panel[row * size + row]
            for place in range(row + 1, end):
                one[place] -= known * panel[row * size + place]
        a, b, c, d = _rows(top, end, size)
        u, v = spread(one[top]), spread(one[top + 1] if b > a else 0.0)
        w, x = spread(one[top + 2] if c > a else 0.0), spread(one[top + 3] if d > a else 0.0)
        for place in range(end, size, LANES):
            left = multiply_subtract(u, load(panel, a + place), load(one, place))
            left = multiply_subtract(v, load(panel, b + place), left)
            left = multiply_subtract(w, load(panel, c + place), left)
            store(one, place, multiply_subtract(x, load(panel, d + place), left))


@inlined
def _backward_one(panel: Array, p: int, size: int, one: Array) -> None:
    """The spare end of `one` is zero. No processor foresees rows read backwards, so they are
    asked for ahead."""
    ahead = p * size
    for top in range((p - 1) // 4 * 4, -1, -4):
        end = min(top + 4, p)
        while ahead > max(0, top * size - _AHEAD) and size < _AHEAD:
            ahead -= 16
            prefetch(panel, ahead)
        a, b, c, d = _rows(top, end, size)
        u = v = w = x = spread(0.0)
        for place in range(end, size, LANES):
            known = load(one, place)
            u = multiply_add(known, load(panel, a + place), u)
            v = multiply_add(known, load(panel, b + place), v)
            w = multiply_add(known, load(panel, c + place), w)
            x = multiply_add(known, load(panel, d + place), x)
        sums = add_across(u), add_across(v), add_across(w), add_across(x)
        for row in range(end - 1, top - 1, -1):
            total = sums[row - top]
            for place in range(row + 1, end):
                total += one[place] * panel[row * size + place]
            one[row] = (one[row] - total) / panel[row * size + row]


@inlined
def _room(batches: Array) -> Array:
    """For one front's part of the vector."""
    size = 0
    for batch in batches:
        size = max(size, batch[2])
    return np.zeros(size + LANES)


@kernel
def forward(batches: Array, values: Array, sites: Array, vector: Array, work: Array) -> None:
    """Solve for the pivots. What their borders gain is left in `work`."""
    one = _room(batches)
    for batch in batches:
        panel, p, size, first, copies = values[batch[0] :], batch[1], batch[2], batch[3], batch[4]
        b, stop = size - p, first + copies * size
        for start in range(first, stop, size):
            for place in range(start, start + p):
                work[np.uint64(place)] = vector[np.uint64(sites[np.uint64(place)])]
        if copies >= _FEWEST_FOR_GEMM:
            head, tail = work[first:], work[first + p :]
            trsm((LEFT, LOWER, PLAIN, NON_UNIT, p, copies, 1.0, panel, size, head, size))
            gemm((PLAIN, PLAIN, b, copies, p, -1.0, panel[p:], size, head, size, 0.0, tail, size))
        else:
            for start in range(first, stop, size):
                for place in range(size):
                    one[place] = work[np.uint64(start + place)] if place < p else 0.0
                _forward_one(panel, p, size, one)
                for place in range(size):
                    work[np.uint64(start + place)] = one[place]
        for start in range(first, stop, size):
            for place in range(start, start + p):
                vector[np.uint64(sites[np.uint64(place)])] = work[np.uint64(place)]


@kernel
def settle_borders(batches: Array, sites: Array, vector: Array, work: Array) -> None:
    """Borders overlap, so one thread adds what `forward` left."""
    for batch in batches:
        p, size, first, copies = batch[1], batch[2], batch[3], batch[4]
        for start in range(first, first + copies * size, size):
            for place in range(start + p, start + size):
                vector[np.uint64(sites[np.uint64(place)])] += work[np.uint64(place)]


@kernel
def backward(batches: Array, values: Array, sites: Array, vector: Array, work: Array) -> None:
    """Solve for the pivots, given their borders."""
    one = _room(batches)
    for batch in batches[::-1]:
        panel, p, size, first, copies = values[batch[0] :], batch[1], batch[2], batch[3], batch[4]
        b, stop = size - p, first + copies * size
        for place in range(first, stop):
            work[np.uint64(place)] = vector[np.uint64(sites[np.uint64(place)])]
        if copies >= _FEWEST_FOR_GEMM:
            head, tail, lower = work[first:], work[first + p :], panel[p:]
            gemm((TRANSPOSED, PLAIN, p, copies, b, -1.0, lower, size, tail, size, 1.0, head, size))
            trsm((LEFT, LOWER, TRANSPOSED, NON_UNIT, p, copies, 1.0, panel, size, head, size))
        else:
            for start in range(first, stop, size):
                for place in range(size):
                    one[place] = work[np.uint64(start + place)]
                store(one, size, spread(0.0))
                _backward_one(panel, p, size, one)
                for place in range(p):
                    work[np.uint64(start + place)] = one[place]
        for start in range(first, stop, size):
            for place in range(start, start + p):
                vector[np.uint64(sites[np.uint64(place)])] = work[np.uint64(place)]


@kernel
def substitute(
    batches: Array, levels: Array, values: Array, sites: Array, vector: Array, work: Array
) -> None:
    """A whole solve on one thread. Level l is ``batches[levels[l] : levels[l + 1]]``."""
    for level in range(len(levels) - 1):
        forward(batches[levels[level] : levels[level + 1]], values, sites, vector, work)
        settle_borders(batches[levels[level] : levels[level + 1]], sites, vector, work)
    for level in range(len(levels) - 2, -1, -1):
        backward(batches[levels[level] : levels[level + 1]], values, sites, vector, work)
