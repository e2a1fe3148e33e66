"""Multifrontal Cholesky: the structure and the factorisation of one front.

A front is a dense matrix over some pivots, which it eliminates, and their border. Its panel holds
the pivots' columns of L, one to a row; its update is the Schur complement on the border, in the
upper triangle.
"""

import numpy as np

from .assembly import Rows
from .cholesky import round_factor
from .compilation import Array, inlined, kernel
from .lapack import LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED, potrf, syrk, trsm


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
    routes = np.empty(len(inherited), np.int32)
    for entry in range(len(inherited)):
        routes[entry] = places[inherited[entry]]
    for site in pivots:
        places[site] = -1
    for site in border:
        places[site] = -1
    return border, targets, routes


@inlined
def _add_to_panel(child: Array, routes: Array, panel: Array) -> None:
    for j in range(len(routes)):
        if routes[j] < len(panel):
            column, source = panel[routes[j]], child[j]
            for i in range(j, len(routes)):
                column[np.uint64(routes[i])] += source[i]
    # The entries that the child holds the other way round.
    pivots = np.flatnonzero(routes < len(panel))
    for first in range(0, len(pivots), 16):
        group = pivots[first : first + 16]
        for i in range(group[-1]):
            source, place = child[i], np.uint64(routes[i])
            for j in group:
                if j > i:
                    panel[np.uint64(routes[j]), place] += source[np.uint64(j)]


@inlined
def _add_to_update(child: Array, routes: Array, n_pivots: int, update: Array) -> None:
    kept = np.flatnonzero(routes >= n_pivots)
    places = routes[kept] - n_pivots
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
    routes: tuple[Array, Array],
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
        _add_to_panel(children[child], routes[child], panel)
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
            _add_to_update(children[child], routes[child], p, update)
    return True
