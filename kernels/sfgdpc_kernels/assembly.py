"""Assemble the distinct rows of the normal matrix as stencils.

A stencil is one row of the matrix laid out on the (4k+1)×(4k+1) window around its site, and a
tap is a flat position in that window. `rows` is ``(index, positions, classes, reach)``: site i
has the stencil ``classes[i]``, whose tap t multiplies site ``index[positions[i] + reach[t]]``.
"""

import numpy as np

from .compilation import Array, inlined, kernel, summing_kernel
from .lanes import LANES, aligned_zeros, load, multiply_add, spread, store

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
def centre_rows(chains: tuple[Array, ...], coupling: Array) -> Array:
    """G; then for each class of sites, the sum of its rows over the slots that hold the centre."""
    first, following = chains[0], chains[1]
    q = len(coupling)
    sums = aligned_zeros(q + len(first), q)
    for slot in range(q):
        for other in range(q):
            sums[slot, other] = coupling[slot, other]
    for kind in range(len(first)):
        slot, total = first[kind, q // 2], sums[q + kind]
        while slot >= 0:
            for other in range(q):
                total[other] += coupling[slot, other]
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
    coupling: Array,
    n_stencils: int,
) -> Array:
    """Row j sums w_i·G[r, s] at site ν_s(i), over the slots r of all sites i that hold j.

    What a class of sites gives to the row one step away is laid out once, as a line of taps, and
    added to every stencil that uses it. Only the taps from the centre on are summed.
    """
    first, following, slots, taps, counts = chains
    starts, users, sites = uses
    q, middle = len(coupling), (4 * radius + 1) ** 2 // 2
    stride = (middle // LANES + 1) * LANES
    halves = aligned_zeros(n_stencils, stride)
    centres, line, flat = centre_rows(chains, coupling), aligned_zeros(1, stride)[0], halves.ravel()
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
