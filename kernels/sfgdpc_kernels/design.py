"""Products with the design matrix F, a block of rows at a time through BLAS.

`slots` is ``(index, positions, classes, offsets)``: slot r of site i holds the site
``index[positions[i] + offsets[classes[i], r]]``. Empty `weights` mean that all are 1.
"""

import numpy as np

from .compilation import Array, kernel
from .lapack import LOWER, PLAIN, TRANSPOSED, dgemm, dsyrk

Slots = tuple[Array, Array, Array, Array]
BLOCK = 256


@kernel
def gather_rows(slots: Slots, scores: Array, start: int, stop: int, rows: Array) -> None:
    """Write rows `start` to `stop` of F, the intercept's column last."""
    index, positions, classes, offsets = slots
    n_slots = offsets.shape[1]
    for site in range(start, stop):
        here, steps, row = positions[site], offsets[classes[site]], rows[site - start]
        for slot in range(n_slots):
            row[slot] = scores[np.uint64(index[np.uint64(here + steps[slot])])]
        row[n_slots] = 1.0


@kernel
def cross_products(
    slots: Slots, scores: Array, data: Array, weights: Array, start: int, stop: int
) -> tuple[Array, Array]:
    """The upper triangle of FᵀWF, and FᵀWZ, over a range of sites."""
    p, m = slots[3].shape[1] + 1, data.shape[1]
    rows, gram, moments = np.empty((BLOCK, p)), np.zeros((p, p)), np.zeros((p, m))
    weighted = np.empty((BLOCK, p)) if len(weights) else rows
    for first in range(start, stop, BLOCK):
        n = min(BLOCK, stop - first)
        gather_rows(slots, scores, first, first + n, rows)
        if len(weights):
            for site in range(n):
                root = np.sqrt(weights[first + site])
                for slot in range(p):
                    rows[site, slot] *= root
                    weighted[site, slot] = rows[site, slot] * root
        dsyrk((LOWER, PLAIN, p, n, 1.0, rows, p, 1.0, gram, p))
        dgemm((PLAIN, TRANSPOSED, m, p, n, 1.0, data[first:], m, weighted, p, 1.0, moments, m))
    return gram, moments


@kernel
def add_fitted(
    slots: Slots, scores: Array, coefficients: Array, start: int, stop: int, out: Array
) -> None:
    """Add rows `start` to `stop` of FC to the leading rows of `out`."""
    p, m = coefficients.shape
    rows = np.empty((BLOCK, p))
    for first in range(start, stop, BLOCK):
        n = min(BLOCK, stop - first)
        gather_rows(slots, scores, first, first + n, rows)
        dgemm((PLAIN, PLAIN, m, n, p, 1.0, coefficients, m, rows, p, 1.0, out[first - start :], m))


@kernel
def squared_errors(
    slots: Slots, scores: Array, coefficients: Array, data: Array, start: int, stop: int
) -> Array:
    """The squared norm of each row of Z − FC in a range of sites."""
    m = data.shape[1]
    errors, difference = np.empty(stop - start), np.empty((BLOCK, m))
    for first in range(start, stop, BLOCK):
        n = min(BLOCK, stop - first)
        for site in range(n):
            for j in range(m):
                difference[site, j] = -data[first + site, j]
        add_fitted(slots, scores, coefficients, first, first + n, difference)
        for site in range(n):
            total = 0.0
            for j in range(m):
                total += difference[site, j] * difference[site, j]
            errors[first - start + site] = total
    return errors


@kernel
def right_hand_side(
    slots: Slots,
    data: Array,
    loadings: Array,
    intercept: Array,
    weights: Array,
    start: int,
    stop: int,
    lowest: int,
    out: Array,
) -> None:
    """Add what a range of sites gives to the score system's right side; ``out[0]`` is `lowest`."""
    index, positions, classes, offsets = slots
    q, m = loadings.shape
    centred, shares = np.empty((BLOCK, m)), np.empty((q, BLOCK))
    for first in range(start, stop, BLOCK):
        n = min(BLOCK, stop - first)
        for site in range(n):
            weight = weights[first + site] if len(weights) else 1.0
            for j in range(m):
                centred[site, j] = weight * (data[first + site, j] - intercept[j])
        dgemm((TRANSPOSED, PLAIN, n, q, m, 1.0, centred, m, loadings, m, 0.0, shares, BLOCK))
        for slot in range(q):
            for site in range(n):
                place = positions[first + site] + offsets[classes[first + site], slot]
                out[np.uint64(index[np.uint64(place)] - lowest)] += shares[slot, site]
