"""Products with the design matrix F, a block of rows at a time.

`slots` is ``(index, positions, classes, offsets)``: slot r of site i holds the site
``index[positions[i] + offsets[classes[i], r]]``. Empty `weights` mean that all are 1.
"""

import numpy as np

from .compilation import Array, inlined, kernel, summing_kernel
from .lanes import LANES, aligned_zeros, load, multiply_add, spread, store
from .lapack import PLAIN, TRANSPOSED, gemm
from .thin import BLOCK, add_products, add_strip, mix_columns

Slots = tuple[Array, Array, Array, Array]


@inlined
def _run_length(slots: Slots, site: int, stop: int) -> int:
    """How many adjacent sites from this one on share its class, and so have adjacent neighbours."""
    _, positions, classes, _ = slots
    length = 1
    while (
        site + length < stop
        and classes[site + length] == classes[site]
        and positions[site + length] == positions[site] + length
    ):
        length += 1
    return length


@kernel
def gather_columns(slots: Slots, scores: Array, start: int, stop: int, columns: Array) -> None:
    """Write rows `start` to `stop` of F, transposed, the intercept's column last."""
    index, positions, classes, offsets = slots
    q, stride, flat = offsets.shape[1], columns.shape[1], columns.ravel()
    site = start
    while site < stop:
        length, kind = _run_length(slots, site, stop), classes[site]
        for slot in range(q):
            here, target = positions[site] + offsets[kind, slot], slot * stride + site - start
            source = index[np.uint64(here)]
            if length == 1:
                flat[np.uint64(target)] = scores[np.uint64(source)]
            elif length >= LANES and index[here + length - 1] == source + length - 1:  # no seam
                for step in range(0, length - LANES, LANES):
                    store(flat, target + step, load(scores, source + step))
                store(flat, target + length - LANES, load(scores, source + length - LANES))
            else:
                for step in range(length):
                    flat[np.uint64(target + step)] = scores[
                        np.uint64(index[np.uint64(here + step)])
                    ]
        site += length
    for step in range(stop - start):
        columns[q, step] = 1.0


@inlined
def _copy_strip(rows: Array, n: int, first: int, strip: Array) -> None:
    """Eight columns of n rows, from the `first` on. Beyond the last column it holds any numbers."""
    m = rows.shape[1]
    for site in range(n):
        if site * m + first + LANES <= rows.size:
            store(strip, site * LANES, load(rows, site * m + first))
        else:
            for j in range(first, m):
                strip[site * LANES + j - first] = rows[site, j]


@kernel
def cross_products(
    slots: Slots, scores: Array, data: Array, weights: Array, whitener: Array, start: int, stop: int
) -> tuple[Array, Array]:
    """The upper triangle of FᵀWF, and FᵀWZ, over a range of sites.

    If `whitener` is not empty, it is an upper triangle, and F·whitener stands for F.
    """
    p, m = slots[3].shape[1] + 1, data.shape[1]
    gathered, ftf, n_strips = aligned_zeros(p, BLOCK), np.zeros((p, p)), -(-m // LANES)
    strip, strips = aligned_zeros(1, BLOCK * LANES)[0], aligned_zeros(n_strips, p * LANES)
    block = aligned_zeros(p, BLOCK) if len(whitener) else gathered
    weighted = aligned_zeros(p, BLOCK) if len(weights) else block
    for first in range(start, stop, BLOCK):
        n = min(BLOCK, stop - first)
        gather_columns(slots, scores, first, first + n, gathered)
        for slot in range(p):
            for site in range(n, BLOCK):
                gathered[slot, site] = weighted[slot, site] = 0.0
        if len(whitener):
            mix_columns(gathered, whitener, True, block)
        if len(weights):
            for slot in range(p):
                for site in range(n):
                    weighted[slot, site] = block[slot, site] * weights[np.uint64(first + site)]
        add_products(weighted, block, ftf)
        for number in range(n_strips):
            _copy_strip(data[first:], n, LANES * number, strip)
            add_strip(weighted.ravel(), (p, n), (BLOCK, 1), strip, strips[number], LANES)
    ftz = np.empty((p, m))
    for slot in range(p):
        for j in range(m):
            ftz[slot, j] = strips[j // LANES, slot * LANES + j % LANES]
    return ftf, ftz


@inlined
def _add_block(block: Array, n: int, coefficients: Array, out: Array) -> None:
    p, m = coefficients.shape
    gemm((PLAIN, TRANSPOSED, m, n, p, 1.0, coefficients, m, block, BLOCK, 1.0, out, m))


@kernel
def add_fitted(
    slots: Slots, scores: Array, coefficients: Array, start: int, stop: int, out: Array
) -> None:
    """Add rows `start` to `stop` of FC to those of `out`."""
    block = aligned_zeros(len(coefficients), BLOCK)
    for first in range(start, stop, BLOCK):
        n = min(BLOCK, stop - first)
        gather_columns(slots, scores, first, first + n, block)
        _add_block(block, n, coefficients, out[first:])


@summing_kernel
def squared_errors(
    slots: Slots, scores: Array, coefficients: Array, data: Array, start: int, stop: int
) -> Array:
    """The squared norm of each row of Z − FC in a range of sites."""
    p, m = coefficients.shape
    errors = np.empty(stop - start)
    block = aligned_zeros(p, BLOCK)
    difference = np.empty((BLOCK, m))
    flat = difference.ravel()
    for first in range(start, stop, BLOCK):
        n = min(BLOCK, stop - first)
        observed = data[first : first + n].ravel()
        for place in range(n * m):
            flat[place] = -observed[place]
        gather_columns(slots, scores, first, first + n, block)
        _add_block(block, n, coefficients, difference)
        for site in range(n):
            total = 0.0
            for j in range(m):
                total += difference[site, j] * difference[site, j]
            errors[first - start + site] = total
    return errors


@inlined
def _scatter_columns(
    slots: Slots, columns: Array, start: int, stop: int, lowest: int, out: Array
) -> None:
    """The transpose of `gather_columns`, less the intercept."""
    index, positions, classes, offsets = slots
    stride, flat, one = columns.shape[1], columns.ravel(), spread(1.0)
    site = start
    while site < stop:
        length, kind = _run_length(slots, site, stop), classes[site]
        for slot in range(offsets.shape[1]):
            here, source = positions[site] + offsets[kind, slot], slot * stride + site - start
            target, done = index[np.uint64(here)] - lowest, 0
            if length == 1:
                out[np.uint64(target)] += flat[np.uint64(source)]
                continue
            if length >= LANES and index[here + length - 1] - lowest == target + length - 1:
                done = length - length % LANES
                for step in range(0, done, LANES):
                    total = multiply_add(one, load(flat, source + step), load(out, target + step))
                    store(out, target + step, total)
            for step in range(done, length):
                place = index[np.uint64(here + step)] - lowest
                out[np.uint64(place)] += flat[np.uint64(source + step)]
        site += length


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
    q, m = loadings.shape
    centred, shares = aligned_zeros(m, BLOCK), aligned_zeros(q, BLOCK)
    by_value = aligned_zeros(m, q)
    for slot in range(q):
        for j in range(m):
            by_value[j, slot] = loadings[slot, j]
    for first in range(start, stop, BLOCK):
        n = min(BLOCK, stop - first)
        rows = data[first:]
        for site in range(n):
            weight = weights[first + site] if len(weights) else 1.0
            for j in range(m):
                centred[j, site] = weight * (rows[site, j] - intercept[j])
        mix_columns(centred, by_value, False, shares)
        _scatter_columns(slots, shares, first, first + n, lowest, out)


@kernel
def multiply_by_slots(
    slots: Slots,
    weights: Array,
    loading_gram: Array,
    diagonal_shift: float,
    vectors: Array,
    out: Array,
) -> None:
    """The score system's matrix times each row of `vectors`, without assembling the matrix."""
    q, n_sites = len(loading_gram), len(slots[1])
    block, shares = aligned_zeros(q + 1, BLOCK), aligned_zeros(q, BLOCK)
    for row in range(len(vectors)):
        for site in range(vectors.shape[1]):
            out[row, site] = diagonal_shift * vectors[row, site]
        for first in range(0, n_sites, BLOCK):
            n = min(BLOCK, n_sites - first)
            gather_columns(slots, vectors[row], first, first + n, block)
            for slot in range(q if len(weights) else 0):
                for site in range(n):
                    block[slot, site] *= weights[np.uint64(first + site)]
            gemm((PLAIN, PLAIN, n, q, q, 1.0, block, BLOCK, loading_gram, q, 0.0, shares, BLOCK))
            _scatter_columns(slots, shares, first, first + n, 0, out[row])


@kernel
def fitted_power_sums(
    slots: Slots, scores: Array, coefficients: Array, start: int, stop: int
) -> Array:
    """The column sums of FC and of its squares, over a range of sites."""
    p, m = coefficients.shape
    sums, block, fitted = np.zeros((2, m)), aligned_zeros(p, BLOCK), np.empty((BLOCK, m))
    for first in range(start, stop, BLOCK):
        n = min(BLOCK, stop - first)
        gather_columns(slots, scores, first, first + n, block)
        gemm((PLAIN, TRANSPOSED, m, n, p, 1.0, coefficients, m, block, BLOCK, 0.0, fitted, m))
        for site in range(n):
            for j in range(m):
                sums[0, j] += fitted[site, j]
                sums[1, j] += fitted[site, j] ** 2
    return sums
