"""The modes of a fit: the weighted singular value decomposition of its rebuilt curves.

The curves are Y = G·C, for the design G of `factored_design.py`. With √W·G = QR, the singular
values and the series of Y are those of the small matrix R·C. The patterns are then G·K for some
small K, which is to say that they are rebuilt as curves are, with K in place of C.

So there are two steps. `find_modes` needs only R, and `mode_patterns` passes over the sites.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ..._base import checks
from ..._base.exceptions import InputError
from ..._base.floats import EPSILON, power_of_two
from ..._base.public import public
from ..._base.threads import blas_threads
from ..._base.types import Array
from .applying import fitted_grid
from .components import Component, Fit
from .factored_design import centred, design_triangle, stacked_coefficients, with_coefficients
from .principal import leading_sign


@public()
class Modes(NamedTuple):
    """The rebuilt curves, less their mean curve, as a sum of patterns times series.

    Parameters
    ----------
    patterns : (k, n1, n2) array
        A map for each mode, with a weighted mean of 0 and a mean square of 1. They are
        uncorrelated.
    series : (k, m) array
        The curve that each pattern is multiplied by, in the data's units.
    shares : (k,) array
        Each mode's part of the data's variance between sites. The largest comes first.
    """

    patterns: Array
    series: Array
    shares: Array


class ModeCoefficients(NamedTuple):
    """All of the modes but their patterns, which follow from the scores.

    Attributes
    ----------
    of_design : (columns, k) array
        K, for which the patterns are G·K.
    series : (k, m) array
        The series, as coefficients of the fit's basis.
    shares : (k,) array
        As in `Modes`.
    mean : (m,) array
        The weighted mean of the rebuilt curves.
    """

    of_design: Array
    series: Array
    shares: Array
    mean: Array

    def first(self, n_modes: int) -> "ModeCoefficients":
        return ModeCoefficients(
            self.of_design[:, :n_modes], self.series[:n_modes], self.shares[:n_modes], self.mean
        )


def mode_count(n_modes: object, available: int) -> int:
    """Check the user's `n_modes`, and return it; or, for None, all that are `available`."""
    if n_modes is None:
        return available
    count = checks.whole_number("n_modes", n_modes, 1)
    if count > available:
        raise InputError(
            f"n_modes is {count}, but the rebuilt curves have only {available} mode(s)"
        )
    return count


def find_modes(fit: Fit, functions: Array | None, cores: int) -> ModeCoefficients:
    """Return every mode of the fit that stands above rounding.

    If the fit is of coefficients, `functions` is their (samples, m) basis, and the modes are those
    of the curves at these samples.
    """
    triangle = design_triangle(fit.lattice, fit.components, data=None, cores=cores)
    n_sites = fit.lattice.n_sites  # also the sum of the weights
    coefficients = stacked_coefficients(fit.components)
    unit = power_of_two(np.abs(coefficients[:-1]).max())  # so that squares stay in range
    loadings = coefficients[:-1] / unit
    with blas_threads(1):
        means, factor = centred(triangle)
        factor = factor / np.sqrt(n_sites)
        mean = coefficients[-1] + means @ coefficients[:-1]
        compared = fit.whitened(loadings) if functions is None else loadings @ functions.T
        weights, sizes = _principal_combinations(factor, compared, n_sites)
        series = (factor @ weights).T @ factor @ loadings

        # The sign makes each series' largest value positive, as it does a component's loading.
        at_samples = series if functions is None else series @ functions.T
        signs = np.array([leading_sign(curve) for curve in at_samples])
        rebuilt_squares = np.square(factor @ fit.whitened(loadings)).sum()
    weights = weights * signs
    rebuilt_share = _share_of_variance(fit, rebuilt_squares, mean, unit)
    return ModeCoefficients(
        of_design=np.vstack([weights, -means @ weights]),
        series=series * signs[:, None] * unit,
        shares=rebuilt_share * sizes**2 / (np.square(sizes).sum() or 1),
        mean=mean,
    )


def _principal_combinations(factor: Array, loadings: Array, n_sites: int) -> tuple[Array, Array]:
    """Return the K for which R·K are the left singular vectors of R·B, and the singular values.

    R is the `factor`, and B the `loadings`. Values that rounding could explain are left out.
    """
    _, sizes, right = np.linalg.svd(factor @ loadings, full_matrices=False)
    from_sums = n_sites * sizes[0]
    from_cancelling = len(factor) * np.linalg.norm(factor) * np.linalg.norm(loadings)
    count = np.count_nonzero(sizes > EPSILON * max(from_sums, from_cancelling))
    weights = loadings @ right[:count].T / sizes[:count]
    if not count:
        return weights, sizes[:0]
    # Dividing by a small value magnifies rounding, so make the vectors orthonormal once more.
    overlap = np.linalg.qr(factor @ weights, mode="r")
    return solve_triangular(overlap, weights.T, trans="T").T, sizes[:count]


def _share_of_variance(fit: Fit, rebuilt_squares: float, mean: Array, unit: float) -> float:
    """Return the rebuilt curves' variance between sites, as a share of the data's.

    `rebuilt_squares` is that variance, summed over a curve, in the square of `unit`. The fit holds
    the data's only as MSE / NMSE, so one that left no error counts as having rebuilt it all.
    """
    last = fit.components[-1]
    with np.errstate(all="ignore"):
        data_squares = np.float64(last.mse) / unit / unit / last.nmse * len(mean)
        if not fit.params.get("center", True):  # NMSE is then a share of the mean square
            data_squares -= np.square(fit.whitened(mean) / unit).sum()
    if not 0 < data_squares < np.inf:
        return 1 - last.nmse
    return float(rebuilt_squares / data_squares)


def mode_patterns(fit: Fit, of_design: Array, cores: int) -> Array:
    """Return the patterns G·K on the lattice's grid, with the modes along the last axis."""
    if not of_design.size:
        return np.empty((*fit.lattice.kept.shape, 0))
    components: Sequence[Component] = with_coefficients(fit.components, of_design)
    scores = [component.scores for component in components]
    return fitted_grid(fit.lattice, components, scores, cores)


def modes_of(fit: Fit, n_modes: object, functions: Array | None, cores: int) -> Modes:
    """Return the first modes of a fit, with their sites in the user's order."""
    found = find_modes(fit, functions, cores)
    found = found.first(mode_count(n_modes, len(found.shares)))
    grid = fit.as_given(mode_patterns(fit, found.of_design, cores), fit.lattice.kept.ndim - 2)
    return Modes(np.moveaxis(grid, -1, 0), found.series, found.shares)
