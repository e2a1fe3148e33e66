"""Fill gaps with their conditional mean, under the mean and covariance of the field's own curves.

This is the idea of PACE (Yao, Müller and Wang, 2005). The mean and covariance are those of greatest
likelihood for normal curves with missing values, found by expectation and maximisation (EM).

`Predictor` scales the curves and fills their gaps, `_Model` is the normal model within it, and
`_fit_model` estimates that. Curves are the rows of (sites, T) arrays, with NaN in their gaps.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._base.floats import EPSILON
from ..._base.types import Array
from ..model.principal import leading_directions

# The model is estimated from at most this many sites.
_SAMPLED_SITES = 5000
# It has at most so many shapes, and at most one for every so many sites.
_MOST_SHAPES = 48
_SITES_PER_SHAPE = 4
# EM starts from the curves whose number of valid samples reaches this quantile.
_START_QUANTILE = 0.75
# It stops after so many rounds, or once a round moves the filled values by less than the tolerance,
# as a root mean square on curves of unit spread.
_MOST_ROUNDS = 40
_TOLERANCE = 1e-3
# The least noise, as a share of the variance. It keeps every solve well conditioned.
_LEAST_NOISE = 1e-6
# Added to the diagonal of a covariance, so that rounding cannot break its Cholesky factorisation.
_DIAGONAL_SHIFT = 1e-12
# A temporary array holds about this many values at most.
_BLOCK_VALUES = 1 << 22


# Patterns of gaps


def gap_patterns(valid: Array) -> tuple[Array, Array]:
    """Return the distinct rows of the (sites, T) flags `valid`, and which of them each site has.

    Neighbours often share their gaps, as under cloud, so work is done once for each pattern.
    """
    packed = np.ascontiguousarray(np.packbits(valid, axis=1))
    # Each row becomes one opaque value, which is far quicker to sort.
    keys = packed.view(np.dtype((np.void, packed.shape[1]))).ravel()
    _, examples, pattern_of_site = np.unique(keys, return_index=True, return_inverse=True)
    return valid[examples], pattern_of_site


def pattern_products(patterns: Array, functions: Array) -> Array:
    """Return ΦᵥᵀΦᵥ for each pattern, where Φᵥ is the valid rows of the (T, m) `functions`.

    `patterns` is (patterns, T), and the result (patterns, m, m).
    """
    n_samples, m = functions.shape
    if n_samples * m**2 > _BLOCK_VALUES:
        return np.stack([functions[valid].T @ functions[valid] for valid in patterns])
    outer_products = (functions[:, :, None] * functions[:, None]).reshape(n_samples, -1)
    return (patterns.astype(float) @ outer_products).reshape(-1, m, m)


def bridged(curves: Array, positions: Array) -> Array:
    """Return the curves with straight lines across their gaps, and level ones beyond their ends.

    A curve with no valid sample stays missing.
    """
    before, after = _valid_neighbours(curves)
    span = positions[after] - positions[before]
    share = (positions - positions[before]) / np.where(span, span, np.inf)
    start = np.take_along_axis(curves, before, axis=1)
    end = np.take_along_axis(curves, after, axis=1)
    return start + share * (end - start)


def _valid_neighbours(curves: Array) -> tuple[Array, Array]:
    """Return the index of the last valid sample up to each one, and of the first from it on.

    Where one side has none, the other side's stands in.
    """
    valid = ~np.isnan(curves)
    n_samples = curves.shape[1]
    samples = np.arange(n_samples)
    before = np.maximum.accumulate(np.where(valid, samples, -1), axis=1)
    after = np.minimum.accumulate(np.where(valid, samples, n_samples)[:, ::-1], axis=1)[:, ::-1]
    before = np.where(before < 0, after, before)
    after = np.where(after == n_samples, before, after)
    # Only a curve with no valid sample is still out of range.
    return before % n_samples, after % n_samples


# The model, and its estimation


@dataclass(frozen=True)
class _Model:
    """Normal curves x = μ + Φz + e, with z standard normal and e white noise of variance σ².

    Attributes
    ----------
    mean : (T,) array
        μ.
    shapes : (T, shapes) array
        Φ.
    noise : float
        σ².
    """

    mean: Array
    shapes: Array
    noise: float

    def posterior(self, curves: Array) -> tuple[Array, Array]:
        """Return each curve's expected z given its valid samples, and the sum of z's covariances.

        With v for the valid rows and M = ΦᵥᵀΦᵥ + σ²I, z has the mean M⁻¹Φᵥᵀ(x − μ)ᵥ and the
        covariance σ²M⁻¹.
        """
        n_shapes = self.shapes.shape[1]
        expected = np.empty((len(curves), n_shapes))
        covariance_sum = np.zeros((n_shapes, n_shapes))
        batch_size = max(1, _BLOCK_VALUES // max(n_shapes**2, curves.shape[1]))
        for start in range(0, len(curves), batch_size):
            batch = slice(start, start + batch_size)
            expected[batch], inverses, pattern_of_site = self._solve(curves[batch])
            covariance_sum += self.noise * np.tensordot(np.bincount(pattern_of_site), inverses, 1)
        return expected, covariance_sum

    def from_other_samples(self, curves: Array) -> Array:
        """Return the expected value of each sample, given the curve's other valid samples.

        Leaving out a valid sample t divides its error by 1 − h, with the leverage h = φₜᵀM⁻¹φₜ.
        """
        expected, inverses, pattern_of_site = self._solve(curves)
        fitted = self.mean + expected @ self.shapes.T
        leverages = np.einsum("pit,ti->pt", inverses @ self.shapes.T, self.shapes)[pattern_of_site]
        is_gap = np.isnan(curves)
        errors = (curves - fitted) / np.where(is_gap, 1, np.maximum(1 - leverages, EPSILON))
        return np.where(is_gap, fitted, curves - errors)

    def _solve(self, curves: Array) -> tuple[Array, Array, Array]:
        """Return each curve's expected z, the M⁻¹ of each pattern of gaps, and its pattern."""
        centred = curves - self.mean
        patterns, pattern_of_site = gap_patterns(~np.isnan(centred))
        identity = np.eye(self.shapes.shape[1])
        inverses = np.linalg.inv(pattern_products(patterns, self.shapes) + self.noise * identity)
        moments = np.nan_to_num(centred) @ self.shapes
        expected = np.einsum("sij,sj->si", inverses[pattern_of_site], moments)
        return expected, inverses, pattern_of_site


def _fit_model(curves: Array, positions: Array) -> _Model:
    """Estimate the model by EM, for curves of about unit spread."""
    valid = ~np.isnan(curves)
    n_missing = max(1, (~valid).sum())
    missing_share = 1 - valid.mean()
    filled = bridged(curves, positions)
    model = _starting_model(filled, n_valid=valid.sum(axis=1))
    for _ in range(_MOST_ROUNDS):
        expected, covariance_sum = model.posterior(curves)
        previous = filled
        filled = np.where(valid, curves, model.mean + expected @ model.shapes.T)
        model = _updated_model(model, filled, covariance_sum, missing_share)
        change = np.sqrt(np.square(filled - previous).sum() / n_missing)
        if change < _TOLERANCE:
            break
    return model


def _starting_model(filled: Array, n_valid: Array) -> _Model:
    """Return the principal components of the most complete quarter of the `filled` curves."""
    n_sites, n_samples = filled.shape
    n_shapes = min(n_samples, _MOST_SHAPES, max(1, n_sites // _SITES_PER_SHAPE))
    fullest = filled[n_valid >= np.quantile(n_valid, _START_QUANTILE, method="lower")]
    mean = fullest.mean(axis=0)
    directions = leading_directions(fullest - mean, n_shapes)
    scores = (fullest - mean) @ directions
    noise = np.square(fullest - mean - scores @ directions.T).mean()
    return _Model(mean, directions * scores.std(axis=0), max(noise, _LEAST_NOISE))


def _updated_model(
    model: _Model, filled: Array, covariance_sum: Array, missing_share: float
) -> _Model:
    """Make the maximisation step, from the curves as `model` has filled them.

    The shapes are the principal components of the filled curves' covariance, plus what is still
    unknown of their gaps: Φ·`covariance_sum`·Φᵀ / sites. The noise is the mean variance in the
    other directions, plus the noise that the filled values lack.
    """
    n_sites, n_samples = filled.shape
    n_shapes = model.shapes.shape[1]
    mean = filled.mean(axis=0)
    shifted_sum = covariance_sum + _DIAGONAL_SHIFT * np.eye(n_shapes)
    uncertainty = model.shapes @ np.linalg.cholesky(shifted_sum)
    # The covariance is rootᵀ·root.
    root = np.vstack([filled - mean, uncertainty.T]) / np.sqrt(n_sites)
    directions = leading_directions(root, n_shapes)
    variances = np.square(root @ directions).sum(axis=0)
    noise = 0.0
    if n_shapes < n_samples:
        unexplained = np.square(root).sum() - variances.sum()
        noise = unexplained / (n_samples - n_shapes) + missing_share * model.noise
    return _Model(mean, directions * np.sqrt(variances), max(noise, _LEAST_NOISE))


# Prediction


def sampled_sites(present: Array) -> Array:
    """Choose the sites from which a `Predictor` learns: always the same random ones, in order.

    `present` is flat, and is nonzero at the sites that have any data.
    """
    shuffled = np.random.default_rng(0).permutation(np.flatnonzero(present))
    return np.sort(shuffled[:_SAMPLED_SITES])


@dataclass(frozen=True, eq=False)
class Predictor:
    """Fills the gaps in a field's curves.

    Attributes
    ----------
    seen : (T,) array of bool
        The times at which some curve of the sample has data. The rest covers only these.
    centre, size : array
        The origin and unit at each such time. With a size of 0, the centre is the prediction.
    model : _Model
        The model of (curve − centre) / size.
    """

    seen: Array
    centre: Array
    size: Array
    model: _Model

    @classmethod
    def learnt_from(cls, sample: Array, positions: Array, own_units: bool) -> Self:
        """Estimate the model from a `sample` of the field's curves.

        With `own_units`, each time is standardised by itself, so that its origin and unit have no
        say in another's prediction. Otherwise all share one unit.
        """
        seen: Any = ~np.isnan(sample).all(axis=0)
        sample = sample[:, seen].astype(float)
        centre, size = _own_scales(sample) if own_units else _common_scale(sample)
        scaled = (sample - centre) / np.where(size, size, 1)
        return cls(seen, centre, size, _fit_model(scaled, positions[seen]))

    def filled(self, curves: Array) -> Array:
        """Return a copy of the curves with their gaps filled, at the times that were seen."""
        model = self.model
        filled = curves.astype(float)
        observed = filled[:, self.seen]
        expected, _ = model.posterior(self._scaled(observed))
        predicted = self.centre + self.size * (model.mean + expected @ model.shapes.T)
        filled[:, self.seen] = np.where(np.isnan(observed), predicted, observed)
        return filled

    def from_other_samples(self, curves: Array) -> Array:
        """Predict every sample, valid or not, from its curve's others; NaN at times not seen."""
        predictions = np.full(curves.shape, np.nan)
        scaled = self.model.from_other_samples(self._scaled(curves[:, self.seen]))
        predictions[:, self.seen] = self.centre + self.size * scaled
        return predictions

    def with_more_noise(self, variance: float) -> Self:
        """Return the predictor for curves with this much more white noise, in the model's units."""
        return replace(self, model=replace(self.model, noise=self.model.noise + variance))

    def _scaled(self, curves: Array) -> Array:
        """Return curves at the times that were seen in the model's units."""
        return (curves - self.centre) / np.where(self.size, self.size, np.inf)

    def bridged(self, curves: Array, positions: Array) -> Array:
        """Return the curves with lines across their gaps that are straight in the model's units.

        This fills the times that were not seen.
        """
        centre = np.interp(positions, positions[self.seen], self.centre)
        size = np.interp(positions, positions[self.seen], self.size)
        lines = bridged((curves - centre) / np.where(size, size, np.inf), positions)
        return np.where(np.isnan(curves), centre + size * lines, curves)


def _largest_magnitude(sample: Array, axis: int | None) -> Array:
    """Return a divisor that keeps squares from overflowing: the largest magnitude, or 1 if 0."""
    largest = np.nanmax(np.abs(sample), axis=axis)
    return np.where(largest, largest, 1)


def _common_scale(sample: Array) -> tuple[Array, Array]:
    """Return a centre of 0 for each time, and for all one size: the root of the mean variance."""
    n_times = sample.shape[1]
    largest = _largest_magnitude(sample, axis=None)
    spread = np.sqrt(np.nanvar(sample / largest, axis=0).mean())
    return np.zeros(n_times), largest * np.full(n_times, spread or 1)


def _own_scales(sample: Array) -> tuple[Array, Array]:
    """Return each time's mean and standard deviation. A constant one gets its value and 0."""
    largest = _largest_magnitude(sample, axis=0)
    lowest = np.nanmin(sample, axis=0)
    varies = np.nanmax(sample, axis=0) > lowest
    means = largest * np.nanmean(sample / largest, axis=0)
    deviations = largest * np.sqrt(np.nanvar(sample / largest, axis=0))
    return np.where(varies, means, lowest), np.where(varies, deviations, 0.0)
