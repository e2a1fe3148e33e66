"""Assemble the normal matrix: its distinct rows as stencils, then CSR or a band from those.

A stencil is one row of the matrix laid out on the (4k+1)×(4k+1) window around its site, and a
tap is a flat position in that window. `rows` is ``(index, positions, classes, reach)``: site i
has the stencil ``classes[i]``, whose tap t multiplies site ``index[positions[i] + reach[t]]``.
"""

import numpy as np

from .compilation import Array, kernel

Rows = tuple[Array, Array, Array, Array]


@kernel
def slots_by_step(steps: Array, radius: int) -> tuple[Array, Array]:
    """For each class, chain the slots that take the same step: first slot, next slot (−1 ends)."""
    n_classes, q, _ = steps.shape
    first, following = np.empty((n_classes, q), np.int32), np.empty((n_classes, q), np.int32)
    for kind in range(n_classes):
        for step in range(q):
            first[kind, step] = -1
        for slot in range(q):
            step = (
                (steps[kind, slot, 0] + radius) * (2 * radius + 1) + steps[kind, slot, 1] + radius
            )
            following[kind, slot] = first[kind, step]
            first[kind, step] = slot
    return first, following


@kernel
def fill_stencils(
    index: Array,
    stride: int,
    site_classes: Array,
    chains: tuple[Array, Array],
    slot_taps: Array,
    weights: Array,
    radius: int,
    gram: Array,
    positions: Array,
    stencils: Array,
) -> None:
    """Row j sums w_i·G[r, s] at site ν_s(i), over the slots r of all sites i that hold j."""
    first, following = chains
    q = len(gram)
    for row in range(len(positions)):
        stencil = stencils[row]
        for tap in range(len(stencil)):
            stencil[tap] = 0.0
        for down in range(-radius, radius + 1):
            for across in range(-radius, radius + 1):
                site = index[positions[row] + down * stride + across]
                if site < 0:
                    continue
                kind = site_classes[site]
                weight = weights[site] if len(weights) else 1.0
                origin = (2 * radius + down) * (4 * radius + 1) + 2 * radius + across
                taps = slot_taps[kind]
                slot = first[kind, (radius - down) * (2 * radius + 1) + radius - across]
                while slot >= 0:
                    products = gram[slot]
                    for other in range(q):
                        stencil[np.uint64(origin + taps[other])] += weight * products[other]
                    slot = following[kind, slot]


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


@kernel
def fill_band(
    stencils: Array, classes: Array, indptr: Array, columns: Array, taps: Array, band: Array
) -> None:
    """Copy the stencils into LAPACK's band storage, given the upper triangle's pattern."""
    for row in range(len(classes)):
        stencil, diagonals = stencils[classes[row]], band[row]
        for distance in range(len(diagonals)):
            diagonals[distance] = 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            diagonals[np.uint64(columns[entry] - row)] = stencil[np.uint64(taps[entry])]
