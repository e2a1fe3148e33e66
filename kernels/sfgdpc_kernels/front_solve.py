"""Multifrontal Cholesky: forward and backward substitution.

A batch is (where its panel starts in `values`, pivots, front size, where its sites start, copies):
some places in the grid that share one panel. `sites` lists each copy's pivots, then its border,
and `work` has the same layout.
"""

import numpy as np

from .compilation import Array, kernel
from .lapack import LEFT, LOWER, NON_UNIT, PLAIN, TRANSPOSED, gemm, gemv, trsm, trsv

# Fewer copies than this do not repay BLAS for repacking the panel.
_FEWEST_FOR_GEMM = 5


@kernel
def forward(batches: Array, values: Array, sites: Array, vector: Array, work: Array) -> None:
    """Solve for the pivots. What they owe their borders is left in `work`."""
    for batch in batches:
        panel, p, size, first, copies = values[batch[0] :], batch[1], batch[2], batch[3], batch[4]
        b, stop = size - p, first + copies * size
        for start in range(first, stop, size):
            for place in range(start, start + p):
                work[np.uint64(place)] = vector[np.uint64(sites[np.uint64(place)])]
        if copies >= _FEWEST_FOR_GEMM:
            head, tail = work[first:], work[first + p :]
            trsm((LEFT, LOWER, PLAIN, NON_UNIT, p, copies, 1.0, panel, size, head, size))
            gemm((PLAIN, PLAIN, b, copies, p, 1.0, panel[p:], size, head, size, 0.0, tail, size))
        else:
            for start in range(first, stop, size):
                head, tail = work[start:], work[start + p :]
                trsv((LOWER, PLAIN, NON_UNIT, p, panel, size, head, 1))
                gemv((PLAIN, b, p, 1.0, panel[p:], size, head, 1, 0.0, tail, 1))
        for start in range(first, stop, size):
            for place in range(start, start + p):
                vector[np.uint64(sites[np.uint64(place)])] = work[np.uint64(place)]


@kernel
def settle_borders(batches: Array, sites: Array, vector: Array, work: Array) -> None:
    """Borders overlap, so one thread subtracts what `forward` left."""
    for batch in batches:
        p, size, first, copies = batch[1], batch[2], batch[3], batch[4]
        for start in range(first, first + copies * size, size):
            for place in range(start + p, start + size):
                vector[np.uint64(sites[np.uint64(place)])] -= work[np.uint64(place)]


@kernel
def backward(batches: Array, values: Array, sites: Array, vector: Array, work: Array) -> None:
    """Solve for the pivots, given their borders."""
    for batch in batches:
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
                head, tail = work[start:], work[start + p :]
                gemv((TRANSPOSED, b, p, -1.0, panel[p:], size, tail, 1, 1.0, head, 1))
                trsv((LOWER, TRANSPOSED, NON_UNIT, p, panel, size, head, 1))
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
