"""Multifrontal Cholesky: the structure and the factorisation of one front.

A front is a dense matrix over some pivots, which it eliminates, and their border. Its panel holds
the pivots' columns of L, one to a row; its update is the Schur complement on the border, in the
upper triangle.

Multifrontal Cholesky: forward and backward substitution.

A batch is (where its panel starts in `values`, pivots, front size, where its sites start, copies):
some places in the grid that share one panel. `sites` lists each copy's pivots, then its border,
and `work` has the same layout. `values` are finite, and end with eight to spare.

Nested dissection of sites by their positions, and the fronts that it gives a CSR matrix.
"""

import numpy as np

from .cholesky import round_factor
from .compilation import Array, inlined, kernel
from .lanes import LANES, add_across, load, multiply_add, multiply_subtract, prefetch, spread, store
from .lapack import LEFT, LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED, gemm, potrf, syrk, trsm
from .stencils import Rows


@kernel
def analyse_front(
    rows: Rows,
    coupled: Array,
    stride: int,
    box: tuple[int, int, int, int],
    pivots: Array,
    inherited: Array,
    places: Array,
) -> tuple[Array, Array, Array]:
    """The border; the place in the front of each pivot's taps, and of each `inherited` site.

    `box` bounds the subtree in the padded grid. `places` is scratch, and is left as it came: −1
    for a site in the system and −2 for one that is left out.
    """
    index, positions, classes, reach = rows
    top, bottom, left, right = box
    found = np.empty(len(inherited) + len(pivots) * len(reach), np.int32)
    count = 0
    for place in range(len(pivots)):
        places[pivots[place]] = place
    for site in inherited:
        if places[site] == -1:
            places[site], found[count] = 0, site
            count += 1
    for pivot in pivots:
        for tap in range(len(reach)):
            site = index[positions[pivot] + reach[tap]]
            if coupled[classes[pivot], tap] and places[site] == -1:
                row, col = divmod(positions[site], stride)
                if not (top <= row < bottom and left <= col < right):
                    places[site], found[count] = 0, site
                    count += 1
    border = np.sort(found[:count])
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
        places[site] = -1
    for site in border:
        places[site] = -1
    return border, targets, extend_add_indices


@inlined
def _add_to_panel(child: Array, extend_add_indices: Array, panel: Array) -> None:
    for j in range(len(extend_add_indices)):
        if extend_add_indices[j] < len(panel):
            column, source = panel[extend_add_indices[j]], child[j]
            for i in range(j, len(extend_add_indices)):
                column[np.uint64(extend_add_indices[i])] += source[i]
    # The entries that the child holds the other way round.
    pivots = np.flatnonzero(extend_add_indices < len(panel))
    for first in range(0, len(pivots), 16):
        group = pivots[first : first + 16]
        for i in range(group[-1]):
            source, place = child[i], np.uint64(extend_add_indices[i])
            for j in group:
                if j > i:
                    panel[np.uint64(extend_add_indices[j]), place] += source[np.uint64(j)]


@inlined
def _add_to_update(child: Array, extend_add_indices: Array, n_pivots: int, update: Array) -> None:
    kept = np.flatnonzero(extend_add_indices >= n_pivots)
    places = extend_add_indices[kept] - n_pivots
    for j in range(len(kept)):
        source, column = child[kept[j]], update[places[j]]
        for i in range(j, len(kept)):
            if places[i] >= places[j]:
                column[np.uint64(places[i])] += source[np.uint64(kept[i])]
            else:  # only across the seam of a periodic grid
                update[places[i], places[j]] += source[kept[i]]


@kernel
def factor_front(
    values: Array,
    starts: Array,
    targets: Array,
    children: tuple[Array, Array],
    extend_add_indices: tuple[Array, Array],
    panel: Array,
    update: Array,
    stored: Array,
) -> bool:
    """Eliminate the pivots in the precision of `panel`, and copy that to `stored` in its own.

    The pivots' rows of the matrix begin at `starts` in `values`.
    """
    p, size = panel.shape
    b = size - p
    for pivot in range(p):
        column, stencil = panel[pivot], values[starts[pivot] :]
        for place in range(size):
            column[place] = 0.0
        for tap in range(targets.shape[1]):
            if targets[pivot, tap] >= 0:
                column[targets[pivot, tap]] = stencil[tap]
    for child in range(2):
        _add_to_panel(children[child], extend_add_indices[child], panel)
    info, flat = np.zeros(1, np.int32), panel.ravel()
    if p:
        potrf((LOWER, p, flat, size, info))
        if info[0]:
            return False
        trsm((RIGHT, LOWER, TRANSPOSED, NON_UNIT, b, p, 1.0, flat, size, flat[p:], size))
    round_factor(flat, flat)
    round_factor(flat, stored)
    if b:
        syrk((LOWER, PLAIN, b, p, -1.0, flat[p:], size, 0.0, update, b))
        for child in range(2):
            _add_to_update(children[child], extend_add_indices[child], p, update)
    return True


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


FIRST_HALF, SEPARATOR, SECOND_HALF = 0, 1, 2
_CUTS = 31


@kernel
def sides(sites: Array, own: Array, furthest: Array) -> Array:
    """Each site's side of the cut with the fewest sites for those that it parts, along either axis.

    A site stands at `own`, and is coupled to none beyond `furthest`. Without a cut, all separate.
    """
    best, axis, place = np.inf, 0, 0.0
    for tried in range(2):
        cuts = np.full(_CUTS + 1, np.inf)
        for number in range(_CUTS):  # a sample, sorted as it is drawn
            value = own[tried, sites[int((0.5 + 0.6180339887 * number) % 1 * len(sites))]]
            while number and cuts[number - 1] > value:
                cuts[number], number = cuts[number - 1], number - 1
            cuts[number] = value
        begun, ended = np.zeros(_CUTS + 1), np.zeros(_CUTS + 1)
        for site in sites:
            first = last = 0
            for step in (16, 8, 4, 2, 1):
                first += step * (cuts[first + step - 1] < own[tried, site])
                last += step * (cuts[last + step - 1] < furthest[tried, site])
            begun[first] += 1
            ended[last] += 1
        left, right = 0.0, float(len(sites))
        for number in range(_CUTS):
            left, right = left + ended[number], right - begun[number]
            ratio = (len(sites) - left - right + 1) / (left * right)
            if ratio < best and 16 * min(left, right) >= len(sites):
                best, axis, place = ratio, tried, cuts[number]
    found = np.full(len(sites), SEPARATOR, np.int8)
    for number in range(len(sites) if best < np.inf else 0):
        if furthest[axis, sites[number]] <= place:
            found[number] = FIRST_HALF
        elif own[axis, sites[number]] > place:
            found[number] = SECOND_HALF
    return found


@kernel
def analyse_rows(
    pattern: tuple[Array, Array], pivots: Array, inherited: Array, places: Array
) -> tuple[Array, Array, Array]:
    """A front's sites, and the places in it of the pivots' entries and of the `inherited` sites.

    Children come first. `places` holds −1 for a site that is still to be eliminated, and else −2.
    """
    indptr, columns = pattern
    longest = 0
    for place in range(len(pivots)):
        places[pivots[place]] = place
        longest = max(longest, indptr[pivots[place] + 1] - indptr[pivots[place]])
    sites, size = np.empty(len(inherited) + len(pivots) * (longest + 1), np.int32), len(pivots)
    for site in inherited:
        if places[site] == -1:
            places[site], sites[size], size = 0, site, size + 1
    for place in range(len(pivots)):
        sites[place] = pivot = pivots[place]
        for site in columns[indptr[pivot] : indptr[pivot + 1]]:
            if places[site] == -1:
                places[site], sites[size], size = 0, site, size + 1
    sites[len(pivots) : size].sort()
    for place in range(size):
        places[sites[place]] = place
    targets = np.full((len(pivots), longest), -1, np.int32)
    for place in range(len(pivots)):
        first = indptr[pivots[place]]
        for entry in range(first, indptr[pivots[place] + 1]):
            targets[place, entry - first] = places[columns[entry]]
    extend_add_indices = np.empty(len(inherited), np.int32)
    for entry in range(len(inherited)):
        extend_add_indices[entry] = places[inherited[entry]]
    for place in range(size):
        places[sites[place]] = -2 if place < len(pivots) else -1
    return sites[:size].copy(), targets, extend_add_indices
