"""Move curves between the sites of a strip of a field and the nodes of a coarse grid.

Site (i, j) stands at ``rows[i]`` and ``cols[i, j]``, counted in nodes from the first that the strip
touches. It lies in a *cell* of the coarse grid, and has a bilinear *share* in each of the cell's
four corners. These shares are its row of the interpolation matrix P.

`values` is the strip, (rows, columns, m), and is read as it is, in any precision and layout. A
site's working curve x is its values times `factors`, less `shift`.

A pooled fit reads the field twice: `gather` takes the sums that it is fitted from, and `project`
finds the scores. Very long curves are also read by `add_gram_product`.
`rebuild` turns scores back into curves.
"""

import numpy as np

from .compilation import Array, inlined, kernel, summing_kernel
from .lapack import PLAIN, TRANSPOSED, gemm

# So many curves are collected for each call to BLAS.
_BLOCK = 256

# A site's shares in the corners of its cell: (top left, top right, bottom left, bottom right).
_Shares = tuple[float, float, float, float]


@inlined
def _locate(row: float, col: float) -> tuple[int, int, _Shares]:
    """Return the row and column of the cell that holds a point, and the point's shares."""
    top = int(row)
    left = int(col)
    down = row - top
    across = col - left
    top_left = (1 - down) * (1 - across)
    top_right = (1 - down) * across
    bottom_left = down * (1 - across)
    bottom_right = down * across
    return top, left, (top_left, top_right, bottom_left, bottom_right)


@inlined
def _add_gram(block: Array, n: int, products: Array) -> None:
    """Add XᵀX to `products`, or its diagonal if that has one row. X is n rows of `block`."""
    size = block.shape[1]
    if len(products) == 1:
        for row in range(n):
            for k in range(size):
                products[0, k] += block[row, k] ** 2
    else:
        gemm((PLAIN, TRANSPOSED, size, size, n, 1.0, block, size, block, size, 1.0, products, size))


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
    """Add a strip's terms to the sums of a pooled fit, and return how many curves are flawed.

    With a row (x, 1) in X for each site, and the (rows, columns) `weights` in W, the sums are:

    - `mass`, PᵀWP, as a 4×4 matrix among the corners of each cell;
    - `moments`, PᵀWX, as m + 1 numbers at each node;
    - `products`, XᵀWX; or only its diagonal, if that array has one row.

    A curve counts only if it is all finite. It is flawed if it is neither that nor all NaN.
    """
    m = values.shape[2]
    n_flawed = 0
    block = np.empty((_BLOCK + 1, m + 1))  # rows of √W·X that are not yet in `products`
    n = 0
    for i in range(len(values)):
        for j in range(values.shape[1]):
            x = block[n]
            root = np.sqrt(weights[i, j]) if len(weights) else 1.0
            zero_if_finite = 0.0
            for k in range(m):
                x[k] = root * (values[i, j, k] * factors[k] - shift[k])
                zero_if_finite += values[i, j, k] * 0.0
            if zero_if_finite != 0:
                for k in range(m):
                    if not np.isnan(values[i, j, k]):
                        n_flawed += 1
                        break
                continue
            x[m] = root
            top, left, plain = _locate(rows[i], cols[i, j])
            shares = (root * plain[0], root * plain[1], root * plain[2], root * plain[3])
            for corner in range(4):
                share = shares[corner]
                node = moments[top + corner // 2, left + corner % 2]
                for k in range(m + 1):
                    node[k] += share * x[k]
                for other in range(4):
                    mass[top, left, corner, other] += share * shares[other]
            n += 1
            if n == _BLOCK:
                _add_gram(block, n, products)
                n = 0
    _add_gram(block, n, products)
    return n_flawed


@summing_kernel
def add_gram_product(
    values: Array, weights: Array, shift: Array, factors: Array, vector: Array, out: Array
) -> None:
    """Add XᵀWX·vector to `out`, for the working curves X of the sites that have data."""
    m = values.shape[2]
    x = np.empty(m)
    for i in range(len(values)):
        for j in range(values.shape[1]):
            if np.isnan(values[i, j, 0]):
                continue
            for k in range(m):
                x[k] = values[i, j, k] * factors[k] - shift[k]
            product = 0.0
            for k in range(m):
                product += x[k] * vector[k]
            if len(weights):
                product *= weights[i, j]
            for k in range(m):
                out[k] += product * x[k]


@inlined
def _interpolate(nodes: Array, row: float, col: float, out: Array) -> None:
    """Write to `out` the bilinear interpolation of the nodes' values at one point."""
    top, left, shares = _locate(row, col)
    top_left, top_right, bottom_left, bottom_right = shares
    for k in range(len(out)):
        upper = top_left * nodes[top, left, k] + top_right * nodes[top, left + 1, k]
        out[k] = (
            upper
            + bottom_left * nodes[top + 1, left, k]
            + bottom_right * nodes[top + 1, left + 1, k]
        )


@kernel
def rebuild(
    scores: Array, rows: Array, cols: Array, nodes: Array, details: Array, out: Array
) -> None:
    """Write each site's curve: the nodes' curves interpolated, plus its scores times `details`.

    `scores` is (rows, columns, components), and `details` is (components, m).
    """
    for i in range(len(scores)):
        for j in range(scores.shape[1]):
            curve = out[i, j]
            _interpolate(nodes, rows[i], cols[i, j], curve)
            for component in range(len(details)):
                for k in range(len(curve)):
                    curve[k] += scores[i, j, component] * details[component, k]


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
    """Write each site's scores, and then its error, to the (rows, columns, components + 1) `out`.

    Each of the `nodes` holds its curve, as for `rebuild`, and then an offset for each component. A
    site's score is the interpolated offset plus x·direction; `directions` and `details` are both
    (components, m). Its error is the sum of squares of x less the rebuilt curve, in which the m
    terms have the weights `shares`.
    """
    m = values.shape[2]
    n_components = len(details)
    x = np.empty(m)
    fitted = np.empty(m + n_components)  # the curve, and then the offsets
    for i in range(len(values)):
        for j in range(values.shape[1]):
            _interpolate(nodes, rows[i], cols[i, j], fitted)
            for k in range(m):
                x[k] = values[i, j, k] * factors[k] - shift[k]
            for component in range(n_components):
                score = fitted[m + component]
                for k in range(m):
                    score += x[k] * directions[component, k]
                out[i, j, component] = score
                for k in range(m):
                    fitted[k] += score * details[component, k]
            error = 0.0
            for k in range(m):
                error += shares[k] * (x[k] - fitted[k]) ** 2
            out[i, j, n_components] = error
