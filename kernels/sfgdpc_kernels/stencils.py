"""Assemble the distinct rows of the normal matrix as stencils.

A stencil is one row of the matrix laid out on the (4k+1)×(4k+1) window around its site, and a
tap is a flat position in that window. `rows` is ``(index, positions, classes, reach)``: site i
has the stencil ``classes[i]``, whose tap t multiplies site ``index[positions[i] + reach[t]]``.

The CSR pattern of the normal matrix, and its values copied from the stencils.

The matrix-free product with the normal matrix.
"""

import numpy as np

from .compilation import Array, inlined, kernel, summing_kernel
from .lanes import LANES, add_across, aligned_zeros, load, multiply_add, spread, store

Rows = tuple[Array, Array, Array, Array]


@kernel
def index_slots(steps: Array, radius: int) -> tuple[Array, Array, Array, Array, Array]:
    """For each class of sites, and each step in the window, chain the slots that take that step.

    Returns the first slot of each chain and the next of each slot (−1 ends a chain); then the
    slots that leave the centre, with their taps, by falling tap; and how many those are.
    """
    n_classes, q, _ = steps.shape
    width = 2 * radius + 1
    first, following = np.empty((n_classes, q), np.int32), np.empty((n_classes, q), np.int32)
    slots, taps = np.empty((n_classes, q), np.int32), np.empty((n_classes, q), np.int32)
    counts = np.zeros(n_classes, np.int32)
    for kind in range(n_classes):
        for step in range(q):
            first[kind, step] = -1
        for slot in range(q):
            step = (steps[kind, slot, 0] + radius) * width + steps[kind, slot, 1] + radius
            following[kind, slot] = first[kind, step]
            first[kind, step] = slot
        for step in range(q - 1, -1, -1):
            slot = first[kind, step] if step != q // 2 else -1
            while slot >= 0:
                slots[kind, counts[kind]] = slot
                taps[kind, counts[kind]] = (
                    steps[kind, slot, 0] * (2 * width - 1) + steps[kind, slot, 1]
                )
                counts[kind] += 1
                slot = following[kind, slot]
    return first, following, slots, taps, counts


@inlined
def centre_rows(chains: tuple[Array, ...], loading_gram: Array) -> Array:
    """G; then for each class of sites, the sum of its rows over the slots that hold the centre."""
    first, following = chains[0], chains[1]
    q = len(loading_gram)
    sums = aligned_zeros(q + len(first), q)
    for slot in range(q):
        for other in range(q):
            sums[slot, other] = loading_gram[slot, other]
    for kind in range(len(first)):
        slot, total = first[kind, q // 2], sums[q + kind]
        while slot >= 0:
            for other in range(q):
                total[other] += loading_gram[slot, other]
            slot = following[kind, slot]
    return sums


@kernel
def list_uses(
    rows: Rows, examples: Array, site_classes: Array, n_classes: int, radius: int
) -> tuple[Array, Array, Array]:
    """For each class of sites and step, which stencils belong that step away from such a site.

    Returns where each (class, step) starts in the lists; the stencils; and the sites.
    """
    index, reach = rows[0], rows[3]
    width = 2 * radius + 1
    q = width * width
    starts = np.zeros(n_classes * q + 2, np.int64)
    users, sites = np.empty(len(examples) * q, np.int32), np.empty(len(examples) * q, np.int32)
    steps = np.empty(q, np.int64)
    for step in range(q):
        steps[step] = reach[_origin(step, radius)]
    for counted in (False, True):
        for row in range(len(examples)):
            for step in range(q):
                site = index[examples[row] + steps[step]]
                if site < 0:
                    continue
                use = site_classes[site] * q + step
                if counted:
                    users[starts[use + 1]], sites[starts[use + 1]] = row, site
                starts[use + 2 - counted] += 1
        if not counted:
            for use in range(1, len(starts)):
                starts[use] += starts[use - 1]
    return starts, users, sites


@inlined
def _origin(step: int, radius: int) -> int:
    """The tap at which a stencil sees the site that reaches it by `step`."""
    down, across = divmod(step, 2 * radius + 1)
    return (3 * radius - down) * (4 * radius + 1) + 3 * radius - across


@kernel
def half_stencils(
    chains: tuple[Array, Array, Array, Array, Array],
    uses: tuple[Array, Array, Array],
    weights: Array,
    radius: int,
    loading_gram: Array,
    n_stencils: int,
) -> Array:
    """Row j sums w_i·G[r, s] at site ν_s(i), over the slots r of all sites i that hold j.

    What a class of sites gives to the row one step away is laid out once, as a line of taps, and
    added to every stencil that uses it. Only the taps from the centre on are summed.
    """
    first, following, slots, taps, counts = chains
    starts, users, sites = uses
    q, middle = len(loading_gram), (4 * radius + 1) ** 2 // 2
    stride = (middle // LANES + 1) * LANES
    halves = aligned_zeros(n_stencils, stride)
    centres, line, flat = (
        centre_rows(chains, loading_gram),
        aligned_zeros(1, stride)[0],
        halves.ravel(),
    )
    sources, shifts = centres.ravel(), np.empty(q, np.int64)
    for step in range(q):
        shifts[step] = _origin(step, radius) - middle
    for kind in range(len(first)):
        others, places, count = slots[kind], taps[kind], counts[kind]
        for step in range(q):
            shift = shifts[step]
            while count and shift + places[count - 1] < 0:  # shifts only fall
                count -= 1
            slot, use = first[kind, step], kind * q + step
            if slot < 0 or starts[use] == starts[use + 1]:
                continue
            while slot >= 0:
                if shift >= 0:
                    line[shift] += centres[q + kind, slot]
                later = following[kind, slot]
                # The slots that hold the site itself are added at once, as their sum.
                if shift != 0 or later < 0:
                    source = (slot if shift else q + kind) * q
                    for entry in range(count):
                        value = sources[np.uint64(source + others[entry])]
                        line[np.uint64(shift + places[entry])] += value
                slot = later
            length = shift + (max(places[0], 0) if counts[kind] else 0) + 1
            for user in range(starts[use], starts[use + 1]):
                weight = weights[sites[user]] if len(weights) else 1.0
                centre = users[user] * stride
                for tap in range(0, length, LANES):
                    total = multiply_add(spread(weight), load(line, tap), load(flat, centre + tap))
                    store(flat, centre + tap, total)
            for tap in range(0, length, LANES):
                store(line, tap, spread(0.0))
    return halves


@kernel
def mirror_stencils(rows: Rows, examples: Array, halves: Array, stencils: Array) -> None:
    """Complete each stencil by symmetry, from the halves of the sites before its centre."""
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
    largest = 0.0
    for row in range(len(stencils)):
        total = 0.0
        for tap in range(stencils.shape[1]):
            total += abs(stencils[row, tap])
        largest = max(largest, total)
    return largest


@kernel
def count_entries(rows: Rows, coupled: Array, order: Array, rank: Array, upper: bool) -> Array:
    """CSR row pointers of the matrix with its sites in `order` (`rank` is the inverse)."""
    index, positions, classes, reach = rows
    indptr = np.zeros(len(order) + 1, np.int64)
    for row in range(len(order)):
        site = order[row]
        count = 0
        for tap in range(len(reach)):
            if coupled[classes[site], tap]:
                count += not upper or rank[index[positions[site] + reach[tap]]] >= row
        indptr[row + 1] = indptr[row] + count
    return indptr


@kernel
def list_entries(
    rows: Rows, coupled: Array, order: Array, rank: Array, upper: bool, indptr: Array
) -> tuple[Array, Array]:
    """The sorted CSR columns, and the tap that each entry is copied from."""
    index, positions, classes, reach = rows
    columns, taps = np.empty(indptr[-1], np.int32), np.empty(indptr[-1], np.int32)
    for row in range(len(order)):
        site = order[row]
        end = indptr[row]
        for tap in range(len(reach)):
            if not coupled[classes[site], tap]:
                continue
            column = rank[index[positions[site] + reach[tap]]]
            if upper and column < row:
                continue
            place = end
            while place > indptr[row] and columns[place - 1] > column:
                columns[place], taps[place] = columns[place - 1], taps[place - 1]
                place -= 1
            columns[place], taps[place] = column, tap
            end += 1
    return columns, taps


@kernel
def fill_values(stencils: Array, classes: Array, indptr: Array, taps: Array, out: Array) -> None:
    """Copy the stencils into a CSR matrix's values."""
    for row in range(len(classes)):
        stencil = stencils[classes[row]]
        for entry in range(indptr[row], indptr[row + 1]):
            out[entry] = stencil[np.uint64(taps[entry])]


@inlined
def _four_vectors(
    stencil: Array, width: int, grid: Array, stride: int, corner: int, out: Array, site: int
) -> None:
    a = b = c = d = spread(0.0)
    for down in range(width):
        for across in range(width):
            weight = spread(stencil[np.uint64(down * width + across)])
            here = corner + down * stride + across
            a = multiply_add(weight, load(grid, here), a)
            b = multiply_add(weight, load(grid, here + LANES), b)
            c = multiply_add(weight, load(grid, here + 2 * LANES), c)
            d = multiply_add(weight, load(grid, here + 3 * LANES), d)
    store(out, site, a)
    store(out, site + LANES, b)
    store(out, site + 2 * LANES, c)
    store(out, site + 3 * LANES, d)


@inlined
def _one_vector(
    stencil: Array, width: int, grid: Array, stride: int, corner: int, out: Array, site: int
) -> None:
    # A stencil row is 4k + 1 taps; four running sums hide the latency of the additions.
    a = b = c = d = spread(0.0)
    for down in range(width):
        tap, here = down * width, corner + down * stride
        a = multiply_add(spread(stencil[np.uint64(tap)]), load(grid, here), a)
        for across in range(1, width, 4):
            t, h = tap + across, here + across
            b = multiply_add(spread(stencil[np.uint64(t)]), load(grid, h), b)
            c = multiply_add(spread(stencil[np.uint64(t + 1)]), load(grid, h + 1), c)
            d = multiply_add(spread(stencil[np.uint64(t + 2)]), load(grid, h + 2), d)
            a = multiply_add(spread(stencil[np.uint64(t + 3)]), load(grid, h + 3), a)
    one = spread(1.0)
    store(out, site, multiply_add(one, multiply_add(one, a, b), multiply_add(one, c, d)))


@inlined
def _one_site(stencil: Array, width: int, grid: Array, stride: int, corner: int) -> float:
    whole = width - width % LANES
    vector, scalar = spread(0.0), 0.0
    for across in range(0, whole, LANES):
        for down in range(width):
            weights = load(stencil, down * width + across)
            vector = multiply_add(weights, load(grid, corner + down * stride + across), vector)
    for down in range(width):
        part = 0.0
        for across in range(whole, width):
            value = grid[np.uint64(corner + down * stride + across)]
            part += stencil[np.uint64(down * width + across)] * value
        scalar += part
    return add_across(vector) + scalar


@kernel
def multiply_runs(
    stencils: Array, width: int, index: Array, stride: int, runs: Array, vector: Array, out: Array
) -> None:
    """Write (A·vector)[site] for runs of adjacent sites that share a stencil.

    Each run is (first site, its position in `index`, length, stencil), in ascending order. The
    strip of the padded grid that they read is laid out here, where it stays in the cache.
    """
    margin = width // 2 * (stride + 1)
    lowest = runs[0, 1] - margin
    strip = index[lowest : runs[-1, 1] + runs[-1, 2] + margin]
    grid = np.empty(len(strip))
    for place in range(len(strip)):
        grid[place] = vector[np.uint64(strip[place])] if strip[place] >= 0 else 0.0
    for run in range(len(runs)):
        site, corner, length = runs[run, 0], runs[run, 1] - margin - lowest, runs[run, 2]
        stencil = stencils[runs[run, 3]]
        if length < LANES:
            for step in range(length):
                out[site + step] = _one_site(stencil, width, grid, stride, corner + step)
            continue
        blocked = length - length % (4 * LANES)
        for step in range(0, blocked, 4 * LANES):
            _four_vectors(stencil, width, grid, stride, corner + step, out, site + step)
        for start in range(blocked, length, LANES):
            step = min(start, length - LANES)  # the last vector overlaps the one before
            _one_vector(stencil, width, grid, stride, corner + step, out, site + step)
