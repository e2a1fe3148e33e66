"""The paper's equations written out with loops, Kronecker products and pseudoinverses."""

import numpy as np

from sfgdpc_sparse._base.threads import blas_threads

# Threaded SVDs crawl when test processes share the cores.
_ONE_THREAD = blas_threads(1)


def slot_table(kept, radius, boundary="compact", periodic=False, spacing=(1, 1)):
    n1, n2 = kept.shape
    number = {tuple(site): i for i, site in enumerate(np.argwhere(kept).tolist())}
    table = []
    for (row, col), centre in number.items():
        slots = [centre]
        for down in range(-radius, radius + 1):
            for across in range(-radius, radius + 1):
                if down == across == 0:
                    continue
                r, c = row + down * spacing[0], col + across * spacing[1]
                c = c % n2 if periodic else c
                if boundary == "clamp":  # to the nearest site of its own subgrid
                    r = min(range(row % spacing[0], n1, spacing[0]), key=lambda n, r=r: abs(n - r))
                    c = min(range(col % spacing[1], n2, spacing[1]), key=lambda n, c=c: abs(n - c))
                if (r, c) in number:
                    slots.append(number[r, c])
                elif boundary != "compact":
                    slots.append(centre)
        table.append(slots + [centre] * ((2 * radius + 1) ** 2 - len(slots)))
    return np.array(table)


def point_table(x, y, radius, spherical=False, spacing=1):
    """Each place's nearest site; of several, the southernmost and then the westernmost."""
    space, north, east = np.column_stack([x, y]), np.array([[0, 1.0]]), np.array([[1.0, 0]])
    if spherical:
        lon, lat = np.deg2rad([x, y])
        space = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        east = np.column_stack([-np.sin(lon), np.cos(lon), 0 * lon])
        north = np.cross(space, east)
    step = spacing * np.median(np.sort(np.linalg.norm(space[:, None] - space, axis=2))[:, 4])
    order, columns = np.lexsort((x, x % 360 if spherical else x, y)), [np.arange(len(x))]
    for a in range(-radius, radius + 1):
        for b in range(-radius, radius + 1):
            targets = space + step * (a * north + b * east)
            apart = np.linalg.norm(targets[:, None] - space[order], axis=2)
            if a or b:
                columns.append(
                    order[(apart <= apart.min(axis=1)[:, None] + 1e-9 * step).argmax(axis=1)]
                )
    return np.column_stack(columns)


def design(table, scores):
    return np.column_stack([scores[table], np.ones(len(scores))])


def kronecker(table, loadings):
    """A_k(B) = Σ_r β_r ⊗ Π_r."""
    identity = np.eye(len(table))
    return sum(np.kron(beta[:, None], identity[table[:, r]]) for r, beta in enumerate(loadings))


@_ONE_THREAD
def raw_scores(table, data, loadings, intercept, weights=None, ridge=0):
    root = np.tile(np.ones(len(data)) if weights is None else np.sqrt(weights), data.shape[1])
    operator = root[:, None] * kronecker(table, loadings)
    target = root * (data - intercept).ravel(order="F")
    if ridge:
        operator = np.vstack([operator, np.sqrt(ridge * np.sum(loadings**2)) * np.eye(len(table))])
        target = np.append(target, np.zeros(len(table)))
    return np.linalg.pinv(operator, rtol=1e-10) @ target


def standardise(raw):
    spread = raw.std(ddof=1)
    return (raw - raw.mean()) / spread if spread > 1e-12 else np.zeros_like(raw)


@_ONE_THREAD
def fit(table, data, tol=1e-4, max_iter=500, weights=None, ridge=0):
    """One component at one radius: scores, fitted matrix, MSE and the number of updates."""
    shares = np.ones(len(data)) if weights is None else weights / weights.mean()
    root = np.sqrt(shares)[:, None]

    def loadings_for(scores):
        charge = np.sqrt(ridge * scores @ scores) * np.eye(table.shape[1], table.shape[1] + 1)
        inverse = np.linalg.pinv(np.vstack([root * design(table, scores), charge]), rtol=1e-12)
        coefficients = inverse[:, : len(data)] @ (root * centred)
        fitted = design(table, scores) @ coefficients
        mse = np.mean((root * (centred - fitted)) ** 2)
        return coefficients, fitted, mse, mse + np.sum((charge @ coefficients) ** 2) / data.size

    # Columns are centred first, which F⁺Z notices if the intercept is in its null space.
    mean = np.average(data, axis=0, weights=shares)
    centred = data - mean
    scores = standardise(centred @ np.linalg.svd(root * centred)[2][0])
    coefficients, fitted, mse, loss = loadings_for(scores)
    n_iter, change = 0, np.inf
    while n_iter < max_iter and change > tol:
        scores = standardise(
            raw_scores(table, centred, coefficients[:-1], coefficients[-1], shares, ridge)
        )
        before = loss
        coefficients, fitted, mse, loss = loadings_for(scores)
        n_iter, change = n_iter + 1, abs(loss - before) / (before + np.finfo(float).eps)
    return scores, fitted + mean, mse, n_iter


def bilinear(shape, pooling, periodic=False):
    """P on a full grid, whose cells share each axis evenly."""

    def along(size, width, wraps):
        count = max(1, round(size / width))
        apart = (np.arange(size)[:, None] + 0.5) * count / size - np.arange(count + 1)
        hats = np.maximum(0, 1 - np.abs(apart))
        hats = np.column_stack([hats[:, 0] + hats[:, -1], hats[:, 1:-1]]) if wraps else hats
        return np.eye(size) if width == 1 else hats

    down, across = along(shape[0], pooling[0], False), along(shape[1], pooling[1], periodic)
    return np.kron(down, across), (down.shape[1], across.shape[1])


def sfpca(field, count, bandwidth, radius, n_frequencies):
    """Spectral SFPCA by its definition: the reconstruction of a centred field."""
    n1, n2, _ = field.shape

    def shifted(values, down, across):  # values[s + h], with zeros beyond the grid
        pad = max(abs(down), abs(across))
        padded = np.pad(values, ((pad, pad), (pad, pad), (0, 0)))
        return padded[pad + down : pad + down + n1, pad + across : pad + across + n2]

    def lags(reach):
        return np.array(
            [(a, b) for a in range(-reach, reach + 1) for b in range(-reach, reach + 1)]
        )

    angles = 2 * np.pi * np.indices((n_frequencies,) * 2).reshape(2, -1).T / n_frequencies
    covariances = [
        max(0, 1 - np.hypot(*h) / bandwidth) * np.einsum("ija,ijb->ab", shifted(field, *h), field)
        for h in lags(bandwidth)
    ]
    density = np.tensordot(np.exp(-1j * angles @ lags(bandwidth).T), covariances, 1) / (n1 * n2)
    vectors = np.linalg.eigh(density)[1][..., ::-1][..., :count]
    vectors = vectors / np.exp(1j * np.angle(vectors.sum(axis=1, keepdims=True)))
    filters = np.tensordot(np.exp(1j * lags(radius) @ angles.T), vectors, 1).real / len(angles)
    scores = sum(shifted(field, *h) @ phi for h, phi in zip(lags(radius), filters, strict=True))
    return sum(shifted(scores, *-h) @ phi.T for h, phi in zip(lags(radius), filters, strict=True))
