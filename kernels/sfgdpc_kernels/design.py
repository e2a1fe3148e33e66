"""Products with the design matrix F, a block of rows at a time.

Row i of F holds the scores in the q slots of site i's window, and then a 1 for the intercept, so it
has p = q + 1 columns. F is never formed whole. `gather_columns` builds one block of it (see `thin`)
from the scores, and `_scatter_columns` is the transpose of that step. Every other kernel here loops
over blocks, and multiplies each while it is in the cache.
"""

import numpy as np

from .compilation import Array, inlined, kernel, summing_kernel
from .lanes import LANES, aligned_zeros, load, multiply_add, spread, store
from .lapack import PLAIN, TRANSPOSED, gemm
from .thin import BLOCK, add_products, add_strip, mix_columns

# (index, positions, classes, offsets): slot r of site i holds the site
# ``index[positions[i] + offsets[classes[i], r]]``. On a grid, `index` is the padded grid of site
# numbers, flat; `positions` says where each site stands in it; and the sites of one class share
# their row of `offsets`.
Slots = tuple[Array, Array, Array, Array]


@inlined
def run_length(positions: Array, classes: Array, site: int, stop: int) -> int:
    """Return the length of the run that begins at `site`, counting no site from `stop` on.

    A *run* is a sequence of adjacent sites of one class. Their neighbours are adjacent too.
    """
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
    """Write rows `start` to `stop` of F, transposed, to the start of the p rows of `columns`."""
    index, positions, classes, offsets = slots
    q = offsets.shape[1]
    stride = columns.shape[1]
    flat = columns.ravel()
    site = start
    while site < stop:
        length = run_length(positions, classes, site, stop)
        site_class = classes[site]
        for slot in range(q):
            cell = positions[site] + offsets[site_class, slot]
            target = slot * stride + site - start
            source = index[np.uint64(cell)]
            if length == 1:
                flat[np.uint64(target)] = scores[np.uint64(source)]
            elif length >= LANES and index[cell + length - 1] == source + length - 1:
                # The neighbours do not wrap around a periodic grid, so their scores are contiguous.
                for step in range(0, length - LANES, LANES):
                    store(flat, target + step, load(scores, source + step))
                store(flat, target + length - LANES, load(scores, source + length - LANES))
            else:
                for step in range(length):
                    neighbour = index[np.uint64(cell + step)]
                    flat[np.uint64(target + step)] = scores[np.uint64(neighbour)]
        site += length
    for step in range(stop - start):
        columns[q, step] = 1.0


@inlined
def _scatter_columns(
    slots: Slots, columns: Array, start: int, stop: int, lowest: int, out: Array
) -> None:
    """Add ``columns[r, i - start]`` to ``out[ν_r(i) - lowest]``, for a range of sites i.

    This is the transpose of `gather_columns`, without the intercept.
    """
    index, positions, classes, offsets = slots
    stride = columns.shape[1]
    flat = columns.ravel()
    one = spread(1.0)
    site = start
    while site < stop:
        length = run_length(positions, classes, site, stop)
        site_class = classes[site]
        for slot in range(offsets.shape[1]):
            cell = positions[site] + offsets[site_class, slot]
            source = slot * stride + site - start
            target = index[np.uint64(cell)] - lowest
            if length == 1:
                out[np.uint64(target)] += flat[np.uint64(source)]
                continue
            done = 0
            if length >= LANES and index[cell + length - 1] - lowest == target + length - 1:
                done = length - length % LANES
                for step in range(0, done, LANES):
                    total = multiply_add(one, load(flat, source + step), load(out, target + step))
                    store(out, target + step, total)
            for step in range(done, length):
                place = index[np.uint64(cell + step)] - lowest
                out[np.uint64(place)] += flat[np.uint64(source + step)]
        site += length


@inlined
def _copy_strip(rows: Array, n: int, first: int, strip: Array) -> None:
    """Copy eight columns of the first n `rows`, from column `first` on, to the flat `strip`.

    Lanes beyond the last column hold arbitrary numbers.
    """
    m = rows.shape[1]
    for site in range(n):
        if site * m + first + LANES <= rows.size:
            store(strip, site * LANES, load(rows, site * m + first))
        else:  # a whole vector would run past the end of the array
            for j in range(first, m):
                strip[site * LANES + j - first] = rows[site, j]


@kernel
def cross_products(
    slots: Slots, scores: Array, data: Array, weights: Array, whitener: Array, start: int, stop: int
) -> tuple[Array, Array]:
    """Return FᵀWF and FᵀWZ, the normal equations of the loading update, over a range of sites.

    They are (p, p) and (p, m), and only the upper triangle of the first is valid. A non-empty
    `whitener` is an upper triangular T, and replaces F by F·T.
    """
    _, _, _, offsets = slots
    p = offsets.shape[1] + 1
    m = data.shape[1]
    n_strips = -(-m // LANES)
    gathered = aligned_zeros(p, BLOCK)
    ftf = np.zeros((p, p))
    data_strip = aligned_zeros(1, BLOCK * LANES)[0]
    ftz_strips = aligned_zeros(n_strips, p * LANES)
    # The blocks of F, F·T and W·F·T. A step that is not needed shares the block before it.
    whitened = aligned_zeros(p, BLOCK) if len(whitener) else gathered
    weighted = aligned_zeros(p, BLOCK) if len(weights) else whitened
    for first in range(start, stop, BLOCK):
        n = min(BLOCK, stop - first)
        gather_columns(slots, scores, first, first + n, gathered)
        for slot in range(p):
            for site in range(n, BLOCK):  # the products run over a whole block
                gathered[slot, site] = 0.0
                weighted[slot, site] = 0.0
        if len(whitener):
            mix_columns(gathered, whitener, triangular=True, out=whitened)
        if len(weights):
            for slot in range(p):
                for site in range(n):
                    weighted[slot, site] = whitened[slot, site] * weights[np.uint64(first + site)]
        add_products(weighted, whitened, ftf)
        for strip in range(n_strips):
            _copy_strip(data[first:], n, LANES * strip, data_strip)
            add_strip(
                left=weighted.ravel(),
                shape=(p, n),
                strides=(BLOCK, 1),
                right=data_strip,
                out=ftz_strips[strip],
                stride=LANES,
            )
    ftz = np.empty((p, m))
    for slot in range(p):
        for j in range(m):
            ftz[slot, j] = ftz_strips[j // LANES, slot * LANES + j % LANES]
    return ftf, ftz


@inlined
def _add_fitted_block(block: Array, n: int, coefficients: Array, out: Array) -> None:
    """Add the first n rows of FC to those of `out`, given a block of F."""
    p, m = coefficients.shape
    gemm((PLAIN, TRANSPOSED, m, n, p, 1.0, coefficients, m, block, BLOCK, 1.0, out, m))


@kernel
def add_fitted(
    slots: Slots, scores: Array, coefficients: Array, start: int, stop: int, out: Array
) -> None:
    """Add rows `start` to `stop` of the fitted curves FC to the same rows of `out`."""
    block = aligned_zeros(len(coefficients), BLOCK)
    for first in range(start, stop, BLOCK):
        n = min(BLOCK, stop - first)
        gather_columns(slots, scores, first, first + n, block)
        _add_fitted_block(block, n, coefficients, out[first:])


@summing_kernel
def squared_errors(
    slots: Slots, scores: Array, coefficients: Array, data: Array, start: int, stop: int
) -> Array:
    """Return the squared norm of each row of Z − FC in a range of sites."""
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
        _add_fitted_block(block, n, coefficients, difference)
        for site in range(n):
            total = 0.0
            for j in range(m):
                total += difference[site, j] * difference[site, j]
            errors[first - start + site] = total
    return errors


@kernel
def fitted_power_sums(
    slots: Slots, scores: Array, coefficients: Array, start: int, stop: int
) -> Array:
    """Return the column sums of FC and of its squares over a range of sites, as (2, m)."""
    p, m = coefficients.shape
    sums = np.zeros((2, m))
    block = aligned_zeros(p, BLOCK)
    fitted = np.empty((BLOCK, m))
    for first in range(start, stop, BLOCK):
        n = min(BLOCK, stop - first)
        gather_columns(slots, scores, first, first + n, block)
        gemm((PLAIN, TRANSPOSED, m, n, p, 1.0, coefficients, m, block, BLOCK, 0.0, fitted, m))
        for site in range(n):
            for j in range(m):
                sums[0, j] += fitted[site, j]
                sums[1, j] += fitted[site, j] ** 2
    return sums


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
    """Add a range of sites' terms to b, the right-hand side of the score system.

    With the intercept α, slot r of site i adds w_i·(Z[i] − α)·B[r] to b[ν_r(i)]. `out` is the part
    of b that begins at ``b[lowest]``.
    """
    q, m = loadings.shape
    centred = aligned_zeros(m, BLOCK)
    terms = aligned_zeros(q, BLOCK)
    transposed = aligned_zeros(m, q)
    for slot in range(q):
        for j in range(m):
            transposed[j, slot] = loadings[slot, j]
    for first in range(start, stop, BLOCK):
        n = min(BLOCK, stop - first)
        rows = data[first:]
        for site in range(n):
            weight = weights[first + site] if len(weights) else 1.0
            for j in range(m):
                centred[j, site] = weight * (rows[site, j] - intercept[j])
        mix_columns(centred, transposed, triangular=False, out=terms)
        _scatter_columns(slots, terms, first, first + n, lowest, out)


@kernel
def multiply_unassembled(
    slots: Slots,
    weights: Array,
    loading_gram: Array,
    diagonal_shift: float,
    vectors: Array,
    out: Array,
) -> None:
    """Write (A + `diagonal_shift`·I)·v to `out` for each row v of `vectors`, without forming A.

    Each site's window of v is gathered, multiplied by w_i·G, and scattered back.
    """
    _, positions, _, _ = slots
    q = len(loading_gram)
    n_sites = len(positions)
    block = aligned_zeros(q + 1, BLOCK)
    terms = aligned_zeros(q, BLOCK)
    for row in range(len(vectors)):
        for site in range(vectors.shape[1]):
            out[row, site] = diagonal_shift * vectors[row, site]
        for first in range(0, n_sites, BLOCK):
            n = min(BLOCK, n_sites - first)
            gather_columns(slots, vectors[row], first, first + n, block)
            if len(weights):
                for slot in range(q):
                    for site in range(n):
                        block[slot, site] *= weights[np.uint64(first + site)]
            gemm((PLAIN, PLAIN, n, q, q, 1.0, block, BLOCK, loading_gram, q, 0.0, terms, BLOCK))
            _scatter_columns(slots, terms, first, first + n, 0, out[row])
