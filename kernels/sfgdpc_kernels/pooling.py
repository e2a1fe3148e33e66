"""Passes over a strip of a field, between its sites and the nodes of a coarse grid.

Site (i, j) stands at ``rows[i]`` and ``cols[i, j]``, counted in nodes from the first that the strip
touches, and has bilinear shares in the four around it. The field is read as it is, in any precision
and layout. x is a curve times `factors`, less `shift`.
"""

import numpy as np

from .compilation import Array, inlined, kernel
from .lapack import PLAIN, TRANSPOSED, gemm

_BLOCK = 256


@inlined
def _shares(row: float, col: float) -> tuple[int, int, float, float, float, float]:
    top, left = int(row), int(col)
    down, across = row - top, col - left
    return (
        top,
        left,
        (1 - down) * (1 - across),
        (1 - down) * across,
        down * (1 - across),
        down * across,
    )


@kernel
def gather(
    values: Array,
    rows: Array,
    cols: Array,
    weights: Array,
    shift: Array,
    factors: Array,
    mass: Array,
    moments: Array,
    products: Array,
) -> int:
    """Add the weighted products of the shares to each cell's `mass`, those of the shares and (x, 1)
    to the nodes' `moments`, and those of (x, 1) to `products`. Empty `weights` mean that all are 1.

    Returns how many curves are neither whole nor absent.
    """
    m, n, flawed = values.shape[2], 0, 0
    block = np.empty((_BLOCK + 1, m + 1))
    for i in range(len(values)):
        for j in range(values.shape[1]):
            x, check = block[n], 0.0
            root = np.sqrt(weights[i, j]) if len(weights) else 1.0
            for k in range(m):
                x[k] = root * (values[i, j, k] * factors[k] - shift[k])
                check += values[i, j, k] * 0.0
            if check != 0:
                for k in range(m):
                    if values[i, j, k] == values[i, j, k]:
                        flawed += 1
                        break
                continue
            x[m] = root
            top, left, a, b, c, d = _shares(rows[i], cols[i, j])
            shares = root * a, root * b, root * c, root * d
            for corner in range(4):
                share, node = shares[corner], moments[top + corner // 2, left + corner % 2]
                for k in range(m + 1):
                    node[k] += share * x[k]
                for other in range(4):
                    mass[top, left, corner, other] += share * shares[other]
            n += 1
            if n == _BLOCK:
                gemm(
                    (
                        PLAIN,
                        TRANSPOSED,
                        m + 1,
                        m + 1,
                        n,
                        1.0,
                        block,
                        m + 1,
                        block,
                        m + 1,
                        1.0,
                        products,
                        m + 1,
                    )
                )
                n = 0
    gemm(
        (PLAIN, TRANSPOSED, m + 1, m + 1, n, 1.0, block, m + 1, block, m + 1, 1.0, products, m + 1)
    )
    return flawed


@inlined
def _interpolated(nodes: Array, row: float, col: float, out: Array) -> None:
    top, left, a, b, c, d = _shares(row, col)
    for k in range(len(out)):
        upper = a * nodes[top, left, k] + b * nodes[top, left + 1, k]
        out[k] = upper + c * nodes[top + 1, left, k] + d * nodes[top + 1, left + 1, k]


@kernel
def rebuild(
    scores: Array, rows: Array, cols: Array, nodes: Array, details: Array, out: Array
) -> None:
    """Each site's curve: that of the nodes, plus its scores times the `details`."""
    for i in range(len(scores)):
        for j in range(scores.shape[1]):
            curve = out[i, j]
            _interpolated(nodes, rows[i], cols[i, j], curve)
            for number in range(len(details)):
                for k in range(len(curve)):
                    curve[k] += scores[i, j, number] * details[number, k]


@kernel
def project(
    values: Array,
    rows: Array,
    cols: Array,
    shift: Array,
    factors: Array,
    nodes: Array,
    directions: Array,
    details: Array,
    shares: Array,
    out: Array,
) -> None:
    """Each site's scores, then the sum of `shares` times the squares that `rebuild` leaves of x.

    `nodes` hold that function's curves, and then the part of the scores that is not x·`directions`.
    """
    m, count = values.shape[2], len(details)
    x, smooth = np.empty(m), np.empty(m + count)
    for i in range(len(values)):
        for j in range(values.shape[1]):
            _interpolated(nodes, rows[i], cols[i, j], smooth)
            for k in range(m):
                x[k] = values[i, j, k] * factors[k] - shift[k]
            for number in range(count):
                score = smooth[m + number]
                for k in range(m):
                    score += x[k] * directions[number, k]
                out[i, j, number] = score
                for k in range(m):
                    smooth[k] += score * details[number, k]
            total = 0.0
            for k in range(m):
                total += shares[k] * (x[k] - smooth[k]) ** 2
            out[i, j, count] = total
