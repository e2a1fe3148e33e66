"""Multifrontal Cholesky (Duff and Reid, 1983), in the order of a nested dissection (George, 1973).

Nested dissection cuts the sites in two by a *separator*, and then cuts each half in the same way.
Each separator gives a *front*: a dense matrix over its p sites, the *pivots*, and then over their
*border*, the b sites of later separators to which they are coupled. Eliminating the pivots leaves

- the *panel*, (p, p + b), which holds the pivots' columns of L, one to a row; and
- the *update*, (b, b), which holds the Schur complement on the border in its upper triangle.

The parent adds the update into its own front, which is called extend-add. A child's
`extend_add_indices` say where each site of its border stands in the parent's front.

The caller keeps the tree of fronts. The kernels follow the four stages of a solve:

1. Dissection: `sides` cuts scattered points. A grid is cut by its geometry, and needs no kernel.
2. Analysis: `analyse_front` finds a front's structure from stencils, and `analyse_rows` from CSR.
3. Factorisation: `factor_front`.
4. Substitution: `forward`, `add_border_terms` and `backward`, or `substitute` for all three.
"""

import numpy as np

from .bfloat import for_blas, read, zero_for
from .cholesky import round_factor
from .compilation import Array, inlined, kernel
from .lanes import (
    LANES,
    add_across,
    load,
    load_as_stored,
    multiply_add,
    multiply_subtract,
    prefetch,
    spread,
    store,
)
from .lapack import LEFT, LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED, gemm, potrf, syrk, trsm
from .stencils import Rows
from .tables import CsrPattern

# (top, bottom, left, right): the rows and the columns of the padded grid that a front and all its
# descendants cover. `bottom` and `right` lie just outside.
Bounds = tuple[int, int, int, int]
# (first child's, second child's). A child that is absent has an empty array.
PerChild = tuple[Array, Array]


# Dissection

FIRST_HALF = 0
SEPARATOR = 1
SECOND_HALF = 2

# The cuts that are tried along each axis, and the steps of a binary search among so many.
_N_CUTS = 31
_SEARCH_STEPS = (16, 8, 4, 2, 1)
# Its multiples, modulo 1, spread evenly and follow no period that the sites' order may have.
_GOLDEN_SECTION = 0.6180339887
# Each half must hold at least one in so many of the sites, which keeps the tree shallow.
_MOST_IMBALANCE = 16


@inlined
def _sample_cuts(sites: Array, coordinates: Array, axis: int) -> Array:
    """Return the coordinates of a sample of the sites along one axis, sorted, and then infinity."""
    cuts = np.full(_N_CUTS + 1, np.inf)
    for draw in range(_N_CUTS):
        fraction = (0.5 + _GOLDEN_SECTION * draw) % 1
        value = coordinates[axis, sites[int(fraction * len(sites))]]
        place = draw
        while place and cuts[place - 1] > value:
            cuts[place] = cuts[place - 1]
            place -= 1
        cuts[place] = value
    return cuts


@kernel
def sides(sites: Array, coordinates: Array, furthest: Array) -> Array:
    """Return the side of the best cut that each site is on: FIRST_HALF, SEPARATOR or SECOND_HALF.

    `coordinates` and `furthest` are (2, N). Along each axis, they say where a site stands, and
    where the last site stands to which it is coupled. A cut's separator is the sites that stand
    before it but are coupled beyond it.

    The best cut, of a sample along both axes, has the smallest separator relative to the product
    of the halves' sizes. If none is balanced enough, all sites are in the separator.
    """
    best_ratio = np.inf
    best_axis = 0
    best_cut = 0.0
    for axis in range(2):
        cuts = _sample_cuts(sites, coordinates, axis)
        # As the cut moves on, so many sites leave the second half, and so many join the first.
        leaving = np.zeros(_N_CUTS + 1)
        joining = np.zeros(_N_CUTS + 1)
        for site in sites:
            leaves_at = joins_at = 0
            for step in _SEARCH_STEPS:  # without branches, which could not be predicted
                leaves_at += step * (cuts[leaves_at + step - 1] < coordinates[axis, site])
                joins_at += step * (cuts[joins_at + step - 1] < furthest[axis, site])
            leaving[leaves_at] += 1
            joining[joins_at] += 1
        n_first = 0.0
        n_second = float(len(sites))
        for cut in range(_N_CUTS):
            n_first += joining[cut]
            n_second -= leaving[cut]
            n_separator = len(sites) - n_first - n_second
            ratio = (n_separator + 1) / (n_first * n_second)
            if ratio < best_ratio and _MOST_IMBALANCE * min(n_first, n_second) >= len(sites):
                best_ratio = ratio
                best_axis = axis
                best_cut = cuts[cut]
    labels = np.full(len(sites), SEPARATOR, np.int8)
    if best_ratio < np.inf:
        for place in range(len(sites)):
            if furthest[best_axis, sites[place]] <= best_cut:
                labels[place] = FIRST_HALF
            elif coordinates[best_axis, sites[place]] > best_cut:
                labels[place] = SECOND_HALF
    return labels


# Analysis
#
# `inherited` is the children's borders, one after the other. `places` is a workspace with an entry
# for each site: its place in the front that is being analysed, or else one of these marks.

_AVAILABLE = -1  # the site may join a front
_EXCLUDED = -2  # it may not
_LISTED = 0  # it has joined the border, and will get its place once that is sorted


@kernel
def analyse_front(
    rows: Rows,
    coupled: Array,
    stride: int,
    box: Bounds,
    pivots: Array,
    inherited: Array,
    places: Array,
) -> tuple[Array, Array, Array]:
    """Return a front's sorted border, its targets and its extend-add indices, on a grid.

    ``targets[pivot, tap]`` is the place in the front that a tap of the pivot's stencil goes to. It
    is negative if there is none. ``coupled[stencil, tap]`` says whether a tap is an entry of A.

    `places` must hold −1 for a site in the system and −2 for one that is left out of it, and is
    left as it came.
    """
    index, positions, classes, reach = rows
    top, bottom, left, right = box
    listed = np.empty(len(inherited) + len(pivots) * len(reach), np.int32)
    count = 0
    for place in range(len(pivots)):
        places[pivots[place]] = place
    for site in inherited:
        if places[site] == _AVAILABLE:
            places[site] = _LISTED
            listed[count] = site
            count += 1
    for pivot in pivots:
        for tap in range(len(reach)):
            site = index[positions[pivot] + reach[tap]]
            if coupled[classes[pivot], tap] and places[site] == _AVAILABLE:
                # The other sites in the box belong to descendants, and are eliminated already.
                row, col = divmod(positions[site], stride)
                if not (top <= row < bottom and left <= col < right):
                    places[site] = _LISTED
                    listed[count] = site
                    count += 1
    border = np.sort(listed[:count])
    for place in range(count):
        places[border[place]] = len(pivots) + place

    targets = np.empty((len(pivots), len(reach)), np.int32)
    for place in range(len(pivots)):
        for tap in range(len(reach)):
            site = index[positions[pivots[place]] + reach[tap]]
            targets[place, tap] = places[site] if coupled[classes[pivots[place]], tap] else -1
    extend_add_indices = np.empty(len(inherited), np.int32)
    for entry in range(len(inherited)):
        extend_add_indices[entry] = places[inherited[entry]]

    for site in pivots:
        places[site] = _AVAILABLE
    for site in border:
        places[site] = _AVAILABLE
    return border, targets, extend_add_indices


@kernel
def analyse_rows(
    pattern: CsrPattern, pivots: Array, inherited: Array, places: Array
) -> tuple[Array, Array, Array]:
    """Return a front's sites, its targets and its extend-add indices, for a CSR matrix.

    The sites are the pivots and then the sorted border. ``targets[pivot, e]`` is the place in the
    front that entry e of the pivot's row goes to. It is negative if there is none.

    Children must be analysed before their parents. `places` must hold −1 for a site that is still
    to be eliminated and −2 for any other, and is left with −2 at the pivots.
    """
    indptr, columns = pattern
    longest_row = 0
    for place in range(len(pivots)):
        places[pivots[place]] = place
        longest_row = max(longest_row, indptr[pivots[place] + 1] - indptr[pivots[place]])
    sites = np.empty(len(inherited) + len(pivots) * (longest_row + 1), np.int32)
    size = len(pivots)
    for site in inherited:
        if places[site] == _AVAILABLE:
            places[site] = _LISTED
            sites[size] = site
            size += 1
    for place in range(len(pivots)):
        pivot = pivots[place]
        sites[place] = pivot
        for site in columns[indptr[pivot] : indptr[pivot + 1]]:
            if places[site] == _AVAILABLE:
                places[site] = _LISTED
                sites[size] = site
                size += 1
    sites[len(pivots) : size].sort()
    for place in range(size):
        places[sites[place]] = place

    targets = np.full((len(pivots), longest_row), -1, np.int32)
    for place in range(len(pivots)):
        first = indptr[pivots[place]]
        for entry in range(first, indptr[pivots[place] + 1]):
            targets[place, entry - first] = places[columns[entry]]
    extend_add_indices = np.empty(len(inherited), np.int32)
    for entry in range(len(inherited)):
        extend_add_indices[entry] = places[inherited[entry]]

    for place in range(size):
        places[sites[place]] = _EXCLUDED if place < len(pivots) else _AVAILABLE
    return sites[:size].copy(), targets, extend_add_indices


# Factorisation

# So many columns of a child's update are transposed together, to reuse the cache lines of its rows.
_TRANSPOSED_COLUMNS = 16


@inlined
def _add_to_panel(child: Array, extend_add_indices: Array, panel: Array) -> None:
    """Add the entries of a child's update that lie in the columns of this front's pivots."""
    for j in range(len(extend_add_indices)):
        if extend_add_indices[j] < len(panel):
            column = panel[extend_add_indices[j]]
            source = child[j]
            for i in range(j, len(extend_add_indices)):
                column[np.uint64(extend_add_indices[i])] += source[i]
    # The child holds only its upper triangle, so a pivot's entries with i < j stand in its column.
    pivots = np.flatnonzero(extend_add_indices < len(panel))
    for first in range(0, len(pivots), _TRANSPOSED_COLUMNS):
        group = pivots[first : first + _TRANSPOSED_COLUMNS]
        for i in range(group[-1]):
            source = child[i]
            place = np.uint64(extend_add_indices[i])
            for j in group:
                if j > i:
                    panel[np.uint64(extend_add_indices[j]), place] += source[np.uint64(j)]


@inlined
def _add_to_update(child: Array, extend_add_indices: Array, n_pivots: int, update: Array) -> None:
    """Add the entries of a child's update that lie wholly in this front's border."""
    in_border = np.flatnonzero(extend_add_indices >= n_pivots)
    places = extend_add_indices[in_border] - n_pivots
    for j in range(len(in_border)):
        source = child[in_border[j]]
        column = update[places[j]]
        for i in range(j, len(in_border)):
            if places[i] >= places[j]:
                column[np.uint64(places[i])] += source[np.uint64(in_border[i])]
            else:  # the two borders differ in order only where a periodic grid wraps
                update[places[i], places[j]] += source[in_border[i]]


@kernel
def factor_front(
    values: Array,
    starts: Array,
    targets: Array,
    children: PerChild,
    extend_add_indices: PerChild,
    panel: Array,
    update: Array,
    stored: Array,
) -> bool:
    """Assemble a front and eliminate its pivots. Return whether they were positive definite.

    The pivots' rows of A begin at `starts` in `values`, and their entries go to `targets` in the
    front. `children` are the children's updates. With 1 for the pivots and 2 for the border,

        L₁₁L₁₁ᵀ = F₁₁,    L₂₁ = F₂₁L₁₁⁻ᵀ,    update = F₂₂ − L₂₁L₂₁ᵀ

    for the assembled front F. `panel` and `update` are overwritten, and set the working precision.
    The panel is also copied to the start of the flat array `stored`, in the precision of that.
    """
    p, size = panel.shape
    b = size - p
    for pivot in range(p):
        column = panel[pivot]
        entries = values[starts[pivot] :]
        for place in range(size):
            column[place] = 0.0
        for entry in range(targets.shape[1]):
            if targets[pivot, entry] >= 0:
                column[targets[pivot, entry]] = entries[entry]
    for child in range(2):
        _add_to_panel(children[child], extend_add_indices[child], panel)

    info = np.zeros(1, np.int32)
    flat = panel.ravel()
    if p:
        potrf((LOWER, p, flat, size, info))
        if info[0]:
            return False
        trsm((RIGHT, LOWER, TRANSPOSED, NON_UNIT, b, p, 1.0, flat, size, flat[p:], size))
    round_factor(flat, flat)  # so that no subnormal number slows the update
    round_factor(flat, stored)

    if b:
        syrk((LOWER, PLAIN, b, p, -1.0, flat[p:], size, 0.0, update, b))
        for child in range(2):
            _add_to_update(children[child], extend_add_indices[child], p, update)
    return True


# Substitution
#
# Parts of a grid that are alike share one panel. A *batch* is some such *copies* of a front, and is
# a row of `batches`; see `_unpack_batch`. `sites` lists each copy's pivots and then its border, and
# the workspace `work` has the same layout. `values` holds all the panels. Vector loads run over a
# panel's end, so `values` must be finite, and end with eight numbers to spare.

# Fewer copies than this do not repay BLAS for repacking the panel.
_FEWEST_FOR_GEMM = 5
# In entries of a panel: how far ahead it is prefetched, and a cache line of singles.
_PREFETCH_DISTANCE = 1024
_PREFETCH_STEP = 16


@inlined
def _unpack_batch(batch: Array) -> tuple[int, int, int, int, int]:
    """Return a batch's start in `values`, pivots, front size, start in `sites`, and copies."""
    return batch[0], batch[1], batch[2], batch[3], batch[4]


@inlined
def _front_vector(batches: Array, values: Array) -> Array:
    """Return zeros for the part of a vector on the largest front, and eight to spare."""
    largest = 0
    for batch in batches:
        _, _, size, _, _ = _unpack_batch(batch)
        largest = max(largest, size)
    return np.full(largest + LANES, zero_for(values))


@inlined
def _row_starts(top: int, end: int, size: int) -> tuple[int, int, int, int]:
    """Return where four rows of a panel begin, from row `top` on.

    Row `top` stands in for any that lie at or beyond the `end`.
    """
    first = top * size
    second = first + size * (top + 1 < end)
    third = first + 2 * size * (top + 2 < end)
    fourth = first + 3 * size * (top + 3 < end)
    return first, second, third, fourth


@inlined
def _forward_one(panel: Array, p: int, size: int, x: Array) -> None:
    """Substitute forward through one front: x₁ ← L₁₁⁻¹x₁, and then x₂ −= L₂₁x₁.

    Four pivots go at a time. The last vector runs over, into the spare end of x.
    """
    for top in range(0, p, 4):
        end = min(top + 4, p)
        for row in range(top, end):
            known = x[row] / read(panel, row * size + row)
            x[row] = known
            for place in range(row + 1, end):
                x[place] -= known * read(panel, row * size + place)
        first, second, third, fourth = _row_starts(top, end, size)
        x_first = spread(x[top])
        x_second = spread(x[top + 1] if second > first else zero_for(panel))
        x_third = spread(x[top + 2] if third > first else zero_for(panel))
        x_fourth = spread(x[top + 3] if fourth > first else zero_for(panel))
        for place in range(end, size, LANES):
            remainder = multiply_subtract(
                x_first, load(panel, first + place), load_as_stored(x, place)
            )
            remainder = multiply_subtract(x_second, load(panel, second + place), remainder)
            remainder = multiply_subtract(x_third, load(panel, third + place), remainder)
            remainder = multiply_subtract(x_fourth, load(panel, fourth + place), remainder)
            store(x, place, remainder)


@inlined
def _backward_one(panel: Array, p: int, size: int, x: Array) -> None:
    """Substitute backward through one front: x₁ ← L₁₁⁻ᵀ(x₁ − L₂₁ᵀx₂).

    Four pivots go at a time. The last vector runs over, so the spare end of x must be zero.
    """
    prefetched = p * size
    for top in range((p - 1) // 4 * 4, -1, -4):
        end = min(top + 4, p)
        # No processor foresees short rows that are read last to first, so they are asked for.
        while prefetched > max(0, top * size - _PREFETCH_DISTANCE) and size < _PREFETCH_DISTANCE:
            prefetched -= _PREFETCH_STEP
            prefetch(panel, prefetched)
        first, second, third, fourth = _row_starts(top, end, size)
        a = b = c = d = spread(zero_for(panel))
        for place in range(end, size, LANES):
            known = load_as_stored(x, place)
            a = multiply_add(known, load(panel, first + place), a)
            b = multiply_add(known, load(panel, second + place), b)
            c = multiply_add(known, load(panel, third + place), c)
            d = multiply_add(known, load(panel, fourth + place), d)
        sums = (add_across(a), add_across(b), add_across(c), add_across(d))
        for row in range(end - 1, top - 1, -1):
            total = sums[row - top]
            for place in range(row + 1, end):
                total += x[place] * read(panel, row * size + place)
            x[row] = (x[row] - total) / read(panel, row * size + row)


@kernel
def forward(batches: Array, values: Array, sites: Array, vector: Array, work: Array) -> None:
    """Substitute forward with L for the pivots of some independent batches, in `vector`.

    The terms for their borders are left in `work`, for `add_border_terms` to add.
    """
    x = _front_vector(batches, values)
    for batch in batches:
        panel_start, p, size, first, copies = _unpack_batch(batch)
        panel = values[panel_start:]
        b = size - p
        stop = first + copies * size
        for start in range(first, stop, size):
            for place in range(start, start + p):
                work[np.uint64(place)] = vector[np.uint64(sites[np.uint64(place)])]
        if copies >= _FEWEST_FOR_GEMM:
            # To BLAS, the copies' pivots and their borders are matrices with a column for each.
            x1 = work[first:]
            x2 = work[first + p :]
            lower = for_blas(panel, p * size)
            trsm((LEFT, LOWER, PLAIN, NON_UNIT, p, copies, 1.0, lower, size, x1, size))
            gemm((PLAIN, PLAIN, b, copies, p, -1.0, lower[p:], size, x1, size, 0.0, x2, size))
        else:
            for start in range(first, stop, size):
                for place in range(size):
                    x[place] = work[np.uint64(start + place)] if place < p else 0.0
                _forward_one(panel, p, size, x)
                for place in range(size):
                    work[np.uint64(start + place)] = x[place]
        for start in range(first, stop, size):
            for place in range(start, start + p):
                vector[np.uint64(sites[np.uint64(place)])] = work[np.uint64(place)]


@kernel
def add_border_terms(batches: Array, sites: Array, vector: Array, work: Array) -> None:
    """Add to `vector` the terms that `forward` left in `work` for the batches' borders.

    Borders overlap, so only one thread may do this at a time.
    """
    for batch in batches:
        _, p, size, first, copies = _unpack_batch(batch)
        for start in range(first, first + copies * size, size):
            for place in range(start + p, start + size):
                vector[np.uint64(sites[np.uint64(place)])] += work[np.uint64(place)]


@kernel
def backward(batches: Array, values: Array, sites: Array, vector: Array, work: Array) -> None:
    """Substitute backward with Lᵀ for the pivots of some batches whose borders are solved."""
    x = _front_vector(batches, values)
    for batch in batches[::-1]:
        panel_start, p, size, first, copies = _unpack_batch(batch)
        panel = values[panel_start:]
        b = size - p
        stop = first + copies * size
        for place in range(first, stop):
            work[np.uint64(place)] = vector[np.uint64(sites[np.uint64(place)])]
        if copies >= _FEWEST_FOR_GEMM:
            x1 = work[first:]
            x2 = work[first + p :]
            lower = for_blas(panel, p * size)
            gemm((TRANSPOSED, PLAIN, p, copies, b, -1.0, lower[p:], size, x2, size, 1.0, x1, size))
            trsm((LEFT, LOWER, TRANSPOSED, NON_UNIT, p, copies, 1.0, lower, size, x1, size))
        else:
            for start in range(first, stop, size):
                for place in range(size):
                    x[place] = work[np.uint64(start + place)]
                store(x, size, spread(zero_for(panel)))
                _backward_one(panel, p, size, x)
                for place in range(p):
                    work[np.uint64(start + place)] = x[place]
        for start in range(first, stop, size):
            for place in range(start, start + p):
                vector[np.uint64(sites[np.uint64(place)])] = work[np.uint64(place)]


@kernel
def substitute(
    batches: Array, levels: Array, values: Array, sites: Array, vector: Array, work: Array
) -> None:
    """Overwrite `vector` with A⁻¹·vector, on one thread.

    Level l of the tree is ``batches[levels[l] : levels[l + 1]]``, and the leaves come first.
    """
    for level in range(len(levels) - 1):
        in_level = batches[levels[level] : levels[level + 1]]
        forward(in_level, values, sites, vector, work)
        add_border_terms(in_level, sites, vector, work)
    for level in range(len(levels) - 2, -1, -1):
        in_level = batches[levels[level] : levels[level + 1]]
        backward(in_level, values, sites, vector, work)
