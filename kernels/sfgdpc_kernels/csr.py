"""The CSR pattern of the normal matrix, and its values copied from the stencils."""

import numpy as np

from .assembly import Rows
from .compilation import Array, kernel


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
