"""A grid's score matrix A, held as a table of its distinct rows.

A site is coupled only to those within 2k cells, so its row of A fits in the (4k+1)×(4k+1) square
around it. Laid out so, the row is a *stencil*, and a flat position in that square is a *tap*. Away
from edges and coasts all sites have the same stencil, so the table is small. A *step* is a flat
position in the smaller, (2k+1)×(2k+1) window of a site.

Sites fall into classes in two ways: by their windows (see `design.Slots`), and, more finely, by
their stencils (see `Rows`). `examples` holds the position of one site for each stencil.

The module has three parts:

1. Assembly. `index_slots` and `list_uses` prepare once for a grid. For each loading Gram matrix,
   `half_stencils` sums half of each stencil, and `mirror_stencils` completes it.
2. Conversion to compressed sparse rows (CSR): `count_entries`, `list_entries` and `fill_values`.
3. The product with a vector, straight from the table: `multiply_runs`.
"""

import numpy as np

from .compilation import Array, inlined, kernel, summing_kernel
from .lanes import LANES, add_across, aligned_zeros, load, multiply_add, spread, store

# (index, positions, classes, reach): site i has the stencil ``classes[i]``, whose tap t multiplies
# the site ``index[positions[i] + reach[t]]``. `index` is the padded grid of site numbers, flat, and
# is negative where there is no site.
Rows = tuple[Array, Array, Array, Array]

# (first, following, slots, taps, counts), each with a row for each class of windows. At an edge,
# several slots can take the same step, so they form a linked list, or chain: ``first[c, step]`` is
# its first slot, ``following[c, slot]`` is the next, and −1 ends it. ``slots[c]`` lists the
# ``counts[c]`` slots that do not hold the site itself, by falling tap, and ``taps[c]`` gives their
# taps, counted from the centre.
Chains = tuple[Array, Array, Array, Array, Array]

# (starts, stencils, sites): for each u from ``starts[c * q + step]`` up to the next start, the site
# ``sites[u]`` has a window of class c, and that step leads from it to the example of
# ``stencils[u]``.
StencilUses = tuple[Array, Array, Array]


# Assembly


@kernel
def index_slots(steps: Array, radius: int) -> Chains:
    """Return the `Chains` that find slots by their step, given the result of `slot_steps`."""
    n_classes, q, _ = steps.shape
    width = 2 * radius + 1
    stencil_width = 2 * width - 1
    first = np.empty((n_classes, q), np.int32)
    following = np.empty((n_classes, q), np.int32)
    slots = np.empty((n_classes, q), np.int32)
    taps = np.empty((n_classes, q), np.int32)
    counts = np.zeros(n_classes, np.int32)
    for window in range(n_classes):
        for step in range(q):
            first[window, step] = -1
        for slot in range(q):
            step = (steps[window, slot, 0] + radius) * width + steps[window, slot, 1] + radius
            following[window, slot] = first[window, step]
            first[window, step] = slot
        for step in range(q - 1, -1, -1):
            if step == q // 2:  # the centre
                continue
            slot = first[window, step]
            while slot >= 0:
                tap = steps[window, slot, 0] * stencil_width + steps[window, slot, 1]
                slots[window, counts[window]] = slot
                taps[window, counts[window]] = tap
                counts[window] += 1
                slot = following[window, slot]
    return first, following, slots, taps, counts


@inlined
def _opposite_tap(step: int, radius: int) -> int:
    """Return the tap at which a site sees the site that reaches it by `step`."""
    down, across = divmod(step, 2 * radius + 1)
    return (3 * radius - down) * (4 * radius + 1) + 3 * radius - across


@kernel
def list_uses(
    rows: Rows, examples: Array, site_classes: Array, n_classes: int, radius: int
) -> StencilUses:
    """Return the `StencilUses`: which stencils each class of windows adds to, at each step.

    `site_classes` gives each site's class of windows, of which there are `n_classes`.
    """
    index, _, _, reach = rows
    width = 2 * radius + 1
    q = width * width
    starts = np.zeros(n_classes * q + 2, np.int64)
    stencils = np.empty(len(examples) * q, np.int32)
    sites = np.empty(len(examples) * q, np.int32)
    offsets_back = np.empty(q, np.int64)
    for step in range(q):
        offsets_back[step] = reach[_opposite_tap(step, radius)]
    # A counting sort. After the first pass, starts[key + 1] is where the key's list begins. The
    # second pass moves that on to its end, which is where the next key's list begins.
    for filling in (False, True):
        for stencil in range(len(examples)):
            for step in range(q):
                site = index[examples[stencil] + offsets_back[step]]
                if site < 0:
                    continue
                key = site_classes[site] * q + step
                if filling:
                    use = starts[key + 1]
                    stencils[use] = stencil
                    sites[use] = site
                    starts[key + 1] += 1
                else:
                    starts[key + 2] += 1
        if not filling:
            for key in range(1, len(starts)):
                starts[key] += starts[key - 1]
    return starts, stencils, sites


@inlined
def _with_centre_rows(loading_gram: Array, first: Array, following: Array) -> Array:
    """Return G with one more row for each class of windows, given their chains.

    Row q + c is the sum of G's rows over the slots that hold the site itself in class c.
    """
    q = len(loading_gram)
    extended = aligned_zeros(q + len(first), q)
    for slot in range(q):
        for other in range(q):
            extended[slot, other] = loading_gram[slot, other]
    for window in range(len(first)):
        slot = first[window, q // 2]
        total = extended[q + window]
        while slot >= 0:
            for other in range(q):
                total[other] += loading_gram[slot, other]
            slot = following[window, slot]
    return extended


@kernel
def half_stencils(
    chains: Chains,
    uses: StencilUses,
    weights: Array,
    radius: int,
    loading_gram: Array,
    n_stencils: int,
) -> Array:
    """Return each stencil's taps from its centre on, padded with zeros to whole vectors.

    Row j of A sums w_i·G[r, s] at the site ν_s(i), over all slots s and over the sites i and slots
    r that hold j. Up to its weight, the term of site i depends only on the class of its window and
    on the step from i to j. So each such term is laid out once, as half a stencil, and then added
    to every stencil that uses it.
    """
    first, following, slots, taps, counts = chains
    starts, stencils, sites = uses
    q = len(loading_gram)
    middle = (4 * radius + 1) ** 2 // 2
    stride = (middle // LANES + 1) * LANES
    halves = aligned_zeros(n_stencils, stride)
    flat_halves = halves.ravel()
    gram = _with_centre_rows(loading_gram, first, following)
    flat_gram = gram.ravel()
    term = aligned_zeros(1, stride)[0]
    # For each step from i to j, the tap of i in j's stencil, counted from the centre. They fall.
    site_taps = np.empty(q, np.int64)
    for step in range(q):
        site_taps[step] = _opposite_tap(step, radius) - middle

    for window in range(len(first)):
        outer_slots = slots[window]
        outer_taps = taps[window]
        n_outer = counts[window]
        for step in range(q):
            site_tap = site_taps[step]
            # An outer slot that lands before j's centre does so at every later step too.
            while n_outer and site_tap + outer_taps[n_outer - 1] < 0:
                n_outer -= 1
            slot = first[window, step]
            key = window * q + step
            if slot < 0 or starts[key] == starts[key + 1]:
                continue

            # Lay out the term, summed over the slots r that take this step.
            while slot >= 0:
                if site_tap >= 0:  # the slots s that hold i itself
                    term[site_tap] += gram[q + window, slot]
                next_slot = following[window, slot]
                # If j is i, the slots r are added all at once, by their row of sums.
                if site_tap != 0 or next_slot < 0:
                    gram_row = (slot if site_tap else q + window) * q
                    for outer in range(n_outer):
                        value = flat_gram[np.uint64(gram_row + outer_slots[outer])]
                        term[np.uint64(site_tap + outer_taps[outer])] += value
                slot = next_slot

            # Add it to the stencils that use it, and clear it.
            furthest_tap = max(outer_taps[0], 0) if counts[window] else 0
            length = site_tap + furthest_tap + 1
            for use in range(starts[key], starts[key + 1]):
                weight = weights[sites[use]] if len(weights) else 1.0
                centre = stencils[use] * stride
                for tap in range(0, length, LANES):
                    at = centre + tap
                    total = multiply_add(spread(weight), load(term, tap), load(flat_halves, at))
                    store(flat_halves, at, total)
            for tap in range(0, length, LANES):
                store(term, tap, spread(0.0))
    return halves


@kernel
def mirror_stencils(rows: Rows, examples: Array, halves: Array, stencils: Array) -> None:
    """Write the whole `stencils`, given their `halves` from the centre on.

    A is symmetric, so a tap before the centre is the opposite tap of the site that stands there.
    """
    index, _, classes, reach = rows
    middle = len(reach) // 2
    for row in range(len(examples)):
        for tap in range(middle):
            site = index[np.uint64(examples[row] + reach[tap])]
            source = np.uint64(classes[np.uint64(max(site, 0))])
            stencils[row, tap] = halves[source, np.uint64(middle - tap)] if site >= 0 else 0.0
        for tap in range(middle + 1):
            stencils[row, np.uint64(middle + tap)] = halves[row, tap]


@summing_kernel
def largest_row_sum(stencils: Array) -> float:
    """Return the largest sum of absolute values in a stencil, which is the ∞-norm of A."""
    largest = 0.0
    for row in range(len(stencils)):
        total = 0.0
        for tap in range(stencils.shape[1]):
            total += abs(stencils[row, tap])
        largest = max(largest, total)
    return largest


# Conversion to CSR


@kernel
def count_entries(rows: Rows, coupled: Array, order: Array, rank: Array, upper: bool) -> Array:
    """Return the CSR row pointers of A, or of its `upper` triangle, with the sites in `order`.

    `rank` is the inverse of `order`. ``coupled[stencil, tap]`` says whether a tap is an entry.
    """
    index, positions, classes, reach = rows
    indptr = np.zeros(len(order) + 1, np.int64)
    for row in range(len(order)):
        site = order[row]
        count = 0
        for tap in range(len(reach)):
            if not coupled[classes[site], tap]:
                continue
            if not upper or rank[index[positions[site] + reach[tap]]] >= row:
                count += 1
        indptr[row + 1] = indptr[row] + count
    return indptr


@kernel
def list_entries(
    rows: Rows, coupled: Array, order: Array, rank: Array, upper: bool, indptr: Array
) -> tuple[Array, Array]:
    """Return the sorted CSR columns, and the tap that each entry is copied from.

    `indptr` is what `count_entries` returns for the same arguments.
    """
    index, positions, classes, reach = rows
    columns = np.empty(indptr[-1], np.int32)
    taps = np.empty(indptr[-1], np.int32)
    for row in range(len(order)):
        site = order[row]
        end = indptr[row]
        for tap in range(len(reach)):
            if not coupled[classes[site], tap]:
                continue
            column = rank[index[positions[site] + reach[tap]]]
            if upper and column < row:
                continue
            # Insert the entry among those of the row so far, which are sorted.
            place = end
            while place > indptr[row] and columns[place - 1] > column:
                columns[place] = columns[place - 1]
                taps[place] = taps[place - 1]
                place -= 1
            columns[place] = column
            taps[place] = tap
            end += 1
    return columns, taps


@kernel
def fill_values(stencils: Array, classes: Array, indptr: Array, taps: Array, out: Array) -> None:
    """Copy the stencils into a CSR matrix's values. Row i has the stencil ``classes[i]``."""
    for row in range(len(classes)):
        stencil = stencils[classes[row]]
        for entry in range(indptr[row], indptr[row + 1]):
            out[entry] = stencil[np.uint64(taps[entry])]


# The product with a vector
#
# The three steps apply one stencil to adjacent sites. `grid` holds the vector on the padded grid,
# flat, with rows `stride` long, and `corner` is the cell under the first site's first tap.


@inlined
def _apply_to_four_vectors(
    stencil: Array, width: int, grid: Array, stride: int, corner: int, out: Array, site: int
) -> None:
    """Write the product at 32 sites, from ``out[site]`` on."""
    a = b = c = d = spread(0.0)
    for down in range(width):
        for across in range(width):
            weight = spread(stencil[np.uint64(down * width + across)])
            cell = corner + down * stride + across
            a = multiply_add(weight, load(grid, cell), a)
            b = multiply_add(weight, load(grid, cell + LANES), b)
            c = multiply_add(weight, load(grid, cell + 2 * LANES), c)
            d = multiply_add(weight, load(grid, cell + 3 * LANES), d)
    store(out, site, a)
    store(out, site + LANES, b)
    store(out, site + 2 * LANES, c)
    store(out, site + 3 * LANES, d)


@inlined
def _apply_to_one_vector(
    stencil: Array, width: int, grid: Array, stride: int, corner: int, out: Array, site: int
) -> None:
    """Write the product at eight sites, from ``out[site]`` on."""
    # A stencil row is 4k + 1 taps; four running sums hide the latency of the additions.
    a = b = c = d = spread(0.0)
    for down in range(width):
        first_tap = down * width
        first_cell = corner + down * stride
        a = multiply_add(spread(stencil[np.uint64(first_tap)]), load(grid, first_cell), a)
        for across in range(1, width, 4):
            tap = first_tap + across
            cell = first_cell + across
            b = multiply_add(spread(stencil[np.uint64(tap)]), load(grid, cell), b)
            c = multiply_add(spread(stencil[np.uint64(tap + 1)]), load(grid, cell + 1), c)
            d = multiply_add(spread(stencil[np.uint64(tap + 2)]), load(grid, cell + 2), d)
            a = multiply_add(spread(stencil[np.uint64(tap + 3)]), load(grid, cell + 3), a)
    one = spread(1.0)
    store(out, site, multiply_add(one, multiply_add(one, a, b), multiply_add(one, c, d)))


@inlined
def _apply_to_one_site(stencil: Array, width: int, grid: Array, stride: int, corner: int) -> float:
    """Return the product at one site. Here adjacent taps fill the lanes, as far as they go."""
    vectorised = width - width % LANES
    vector_sum = spread(0.0)
    scalar_sum = 0.0
    for across in range(0, vectorised, LANES):
        for down in range(width):
            weights = load(stencil, down * width + across)
            values = load(grid, corner + down * stride + across)
            vector_sum = multiply_add(weights, values, vector_sum)
    for down in range(width):
        row_sum = 0.0
        for across in range(vectorised, width):
            value = grid[np.uint64(corner + down * stride + across)]
            row_sum += stencil[np.uint64(down * width + across)] * value
        scalar_sum += row_sum
    return add_across(vector_sum) + scalar_sum


# The columns of `runs`: a run's first site, that site's position, its length, and its stencil.
_SITE = 0
_POSITION = 1
_LENGTH = 2
_STENCIL = 3


@kernel
def multiply_runs(
    stencils: Array, width: int, index: Array, stride: int, runs: Array, vector: Array, out: Array
) -> None:
    """Write A·vector to `out` at some runs of adjacent sites that share a stencil.

    `runs` has a row for each, in ascending order. The strip of the padded grid that they read is
    laid out here, where it stays in the cache. `width` is 4k + 1.
    """
    margin = width // 2 * (stride + 1)  # from a stencil's first tap to its centre
    lowest = runs[0, _POSITION] - margin
    strip = index[lowest : runs[-1, _POSITION] + runs[-1, _LENGTH] + margin]
    grid = np.empty(len(strip))
    for place in range(len(strip)):
        grid[place] = vector[np.uint64(strip[place])] if strip[place] >= 0 else 0.0
    for run in range(len(runs)):
        site = runs[run, _SITE]
        corner = runs[run, _POSITION] - margin - lowest
        length = runs[run, _LENGTH]
        stencil = stencils[runs[run, _STENCIL]]
        if length < LANES:
            for step in range(length):
                out[site + step] = _apply_to_one_site(stencil, width, grid, stride, corner + step)
            continue
        blocked = length - length % (4 * LANES)
        for step in range(0, blocked, 4 * LANES):
            _apply_to_four_vectors(stencil, width, grid, stride, corner + step, out, site + step)
        for start in range(blocked, length, LANES):
            step = min(start, length - LANES)  # the last vector overlaps the one before
            _apply_to_one_vector(stencil, width, grid, stride, corner + step, out, site + step)
