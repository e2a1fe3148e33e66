"""An orthonormal basis Q of recent solutions, within which an iterative solve finds its start.

`basis` is Q, of shape (N, depth) for a depth of 8 or 16, so that one site's entries fill one or two
vectors. Columns that are not yet in use are zero.

The best start for Af = b is Q(QᵀAQ)⁻¹Qᵀb, whose parts come from `half_projection`, `overlaps` and
`combine`. A new solution joins the basis through `orthogonalise`, `admit` and `recombine`.
"""

import numpy as np

from .compilation import Array, brief_kernel, inlined, kernel, summing_kernel
from .design import run_length
from .lanes import LANES, Vector, add_across, aligned_zeros, load, multiply_add, spread, store
from .stencils import Rows
from .thin import add_strip

# So many sites are worked on at a time, so that their rows stay in the nearest cache.
_BLOCK = 64
# A part outside the span is rounding if its square is at most this share of the part within.
_NEGLIGIBLE_SQUARES = 1e-26


@inlined
def _neighbours_are_consecutive(
    index: Array, reach: Array, width: int, position: int, length: int
) -> bool:
    """Return whether a run of sites finds consecutive sites in each row that it reaches.

    That fails near a masked site, an edge, or the wrap of a periodic grid. The run begins at
    `position`, and only the stencil's rows from the centre on count.
    """
    span = width + length - 2
    consecutive = True
    for tap in range(len(reach) // 2 - width // 2, len(reach), width):
        cell = position + reach[np.uint64(tap)]
        leftmost = index[np.uint64(cell)]
        rightmost = index[np.uint64(cell + span)]
        consecutive &= (leftmost >= 0) & (rightmost == leftmost + span)
    return consecutive


@inlined
def _half_image_of_run(
    index: Array,
    reach: Array,
    width: int,
    position: int,
    taps: Array,
    stencil_start: int,
    basis: Array,
) -> tuple[Vector, Vector, Vector, Vector]:
    """Return the rows of UQ (see `half_projection`) for as many sites as fill four vectors.

    The sites must be a run from `position` on, with consecutive neighbours. Their rows of Q are
    then contiguous at every tap, and each tap is loaded once for all of them.
    """
    depth = basis.shape[1]
    middle = len(reach) // 2
    weight = spread(0.5 * taps[stencil_start + middle])
    a = b = c = d = spread(0.0)
    tap = middle
    while tap < len(reach):
        source = index[np.uint64(position + reach[np.uint64(tap)])] * depth
        taps_in_row = width if tap > middle else width // 2 + 1
        for _ in range(taps_in_row):
            a = multiply_add(weight, load(basis, source), a)
            b = multiply_add(weight, load(basis, source + LANES), b)
            c = multiply_add(weight, load(basis, source + 2 * LANES), c)
            d = multiply_add(weight, load(basis, source + 3 * LANES), d)
            tap += 1
            source += depth
            weight = spread(taps[np.uint64(stencil_start + min(tap, 2 * middle))])
    return a, b, c, d


@inlined
def _half_image_of_site(
    index: Array,
    reach: Array,
    site: int,
    position: int,
    taps: Array,
    stencil_start: int,
    basis: Array,
) -> tuple[Vector, Vector]:
    """Return any one site's row of UQ: its first eight columns, and at a depth of 16 the others."""
    depth = basis.shape[1]
    middle = len(reach) // 2
    weight = spread(0.5 * taps[stencil_start + middle])
    # Two taps go at a time. a and c sum the first eight columns, and b and d the others.
    a = b = c = d = spread(0.0)
    a = multiply_add(weight, load(basis, site * depth), a)
    b = multiply_add(weight, load(basis, site * depth + depth - LANES), b)
    for tap in range(middle + 1, len(reach), 2):
        # A tap without a site is zero, so any site will do there.
        source = max(index[np.uint64(position + reach[np.uint64(tap)])], 0) * depth
        next_source = max(index[np.uint64(position + reach[np.uint64(tap + 1)])], 0) * depth
        weight = spread(taps[np.uint64(stencil_start + tap)])
        next_weight = spread(taps[np.uint64(stencil_start + tap + 1)])
        a = multiply_add(weight, load(basis, source), a)
        c = multiply_add(next_weight, load(basis, next_source), c)
        if depth > LANES:
            b = multiply_add(weight, load(basis, source + LANES), b)
            d = multiply_add(next_weight, load(basis, next_source + LANES), d)
    one = spread(1.0)
    return multiply_add(one, a, c), multiply_add(one, b, d)


@kernel
def half_projection(rows: Rows, stencils: Array, basis: Array, start: int, stop: int) -> Array:
    """Return a range of sites' terms of the (depth, depth) matrix H, where H + Hᵀ = QᵀAQ.

    H is QᵀUQ, where U holds the taps after each stencil's centre, and half of the centre. As
    A = U + Uᵀ, that spares half of the work.
    """
    index, positions, classes, reach = rows
    depth = basis.shape[1]
    flat = basis.ravel()
    taps = stencils.ravel()
    width = int(np.sqrt(len(reach)))
    full_run = 4 * LANES // depth  # the sites that fill four vectors
    images = aligned_zeros(1, _BLOCK * depth)[0]  # a block's rows of UQ
    half = aligned_zeros(depth, depth)
    for first in range(start, stop, _BLOCK):
        end = min(first + _BLOCK, stop)
        site = first
        while site < end:
            position = positions[site]
            stencil = classes[site] * len(reach)  # where it starts in `taps`
            at = (site - first) * depth
            length = run_length(positions, classes, site, min(site + full_run, end))
            # The steps do not store: given `images`, Numba counts a reference to it at each site.
            if length == full_run and _neighbours_are_consecutive(
                index, reach, width, position, length
            ):
                a, b, c, d = _half_image_of_run(index, reach, width, position, taps, stencil, basis)
                store(images, at, a)
                store(images, at + LANES, b)
                store(images, at + 2 * LANES, c)
                store(images, at + 3 * LANES, d)
                site += full_run
            else:
                low, high = _half_image_of_site(index, reach, site, position, taps, stencil, basis)
                store(images, at + depth - LANES, high)
                store(images, at, low)  # at a depth of 8, this overwrites `high`
                site += 1
        for lane in range(0, depth, LANES):
            add_strip(
                left=flat[first * depth :],
                shape=(depth, end - first),
                strides=(1, depth),
                right=images[lane:],
                out=half.ravel()[lane:],
                stride=depth,
            )
    return half


@kernel
def overlaps(basis: Array, vector: Array, start: int, stop: int) -> Array:
    """Return a range of sites' terms of Qᵀ·vector."""
    depth = basis.shape[1]
    # The first eight columns and the last eight, which are the same at a depth of 8.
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
    """Add Q·weights to `vector` over a range of sites, and measure the result v there.

    With the weights −Qᵀ·vector, this is a pass of Gram-Schmidt. Returns depth + 1 numbers: Qᵀv,
    which only rounding keeps from zero, and then ‖v‖².
    """
    combine(basis, weights, start, stop, vector)
    sums = np.zeros(len(weights) + 1)
    remaining = overlaps(basis, vector, start, stop)
    for lane in range(len(weights)):
        sums[lane] = remaining[lane]
    squares = 0.0
    for site in range(start, stop):
        squares += vector[np.uint64(site)] ** 2
    sums[-1] = squares
    return sums


@inlined
def _forget_oldest(coordinates: Array, mixing: Array, depth: int) -> None:
    """Drop the first of the depth + 1 columns of the triangle `coordinates`.

    That leaves a subdiagonal, which Givens rotations of the rows clear. The columns of `mixing`
    are rotated alike, so that the last of them is no longer needed.
    """
    for row in range(depth):
        length = np.hypot(coordinates[row, row + 1], coordinates[row + 1, row + 1])
        cos = coordinates[row, row + 1] / length
        sin = coordinates[row + 1, row + 1] / length
        for place in range(depth + 1):
            upper = coordinates[row, place]
            lower = coordinates[row + 1, place]
            coordinates[row, place] = cos * upper + sin * lower
            coordinates[row + 1, place] = cos * lower - sin * upper
            left = mixing[place, row]
            right = mixing[place, row + 1]
            mixing[place, row] = cos * left + sin * right
            mixing[place, row + 1] = cos * right - sin * left
        for place in range(depth):
            coordinates[row, place] = coordinates[row, place + 1] if place >= row else 0.0
    for place in range(depth + 1):
        coordinates[depth, place] = 0.0


@brief_kernel
def admit(coordinates: Array, count: int, along: Array, sums: Array) -> Array:
    """Enter a new solution x in `coordinates`, and return the matrix that updates the basis.

    The `count` solutions so far are QR, for the upper triangle R in `coordinates`. If the basis is
    full, the oldest is forgotten. `along` is Qᵀx, and `sums` is what `orthogonalise` returned for
    the remainder v = x − Q·along.

    The new basis is [Q, v] times the (depth + 1, depth) result; see `recombine`. That includes the
    second pass of Gram-Schmidt which an x almost in the span needs. The result is empty, and
    nothing changes, if x adds no direction.
    """
    depth = len(along)
    squares_outside = sums[-1]
    squares_within = 0.0
    for lane in range(depth):
        squares_outside -= sums[lane] ** 2
        squares_within += along[lane] ** 2
    if not squares_outside > _NEGLIGIBLE_SQUARES * squares_within:
        return np.empty((0, 0))
    distance = np.sqrt(squares_outside)
    mixing = np.zeros((depth + 1, depth + 1))
    for lane in range(count):
        coordinates[lane, count] = along[lane] + sums[lane]
        mixing[lane, lane] = 1.0
        mixing[lane, count] = -sums[lane] / distance
    coordinates[count, count] = distance
    mixing[depth, count] = 1 / distance
    if count == depth:
        _forget_oldest(coordinates, mixing, depth)
    return mixing[:, :depth].copy()


@kernel
def recombine(basis: Array, extra: Array, mixing: Array) -> None:
    """Overwrite `basis` with ``[basis, extra] @ mixing``, where `extra` is one more column."""
    depth = basis.shape[1]
    flat = basis.ravel()
    flat_mixing = mixing.ravel()
    old = aligned_zeros(1, _BLOCK * depth)[0]
    for first in range(0, len(basis), _BLOCK):
        n = min(_BLOCK, len(basis) - first)
        block = flat[first * depth :]
        # Move the block to `old`, and start it again from the term of `extra`.
        for lane in range(0, depth, LANES):
            last_row = load(flat_mixing, depth * depth + lane)
            for site in range(n):
                place = site * depth + lane
                value = spread(extra[np.uint64(first + site)])
                store(old, place, load(block, place))
                store(block, place, multiply_add(value, last_row, spread(0.0)))
        for lane in range(0, depth, LANES):
            add_strip(
                left=old,
                shape=(n, depth),
                strides=(depth, 1),
                right=flat_mixing[lane:],
                out=block[lane:],
                stride=depth,
            )
