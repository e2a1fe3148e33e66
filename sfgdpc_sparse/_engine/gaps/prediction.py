"""Fill gaps with their conditional mean, under the mean and covariance of the field's own curves.

This is the idea of PACE (Yao, Müller and Wang, 2005). The mean and covariance are those of greatest
likelihood for normal curves with missing values, found by expectation and maximisation.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._base.types import Array
from ..model.principal import leading_directions

_SAMPLED_SITES, _MOST_SHAPES, _SITES_FOR_A_SHAPE = 5000, 48, 4
_MOST_ROUNDS, _SETTLED = 40, 1e-3
# The least noise, as a share of the variance. It keeps every solve well conditioned.
_LEAST_NOISE = 1e-6
_BLOCK_VALUES = 1 << 22


def gap_patterns(valid: Array) -> tuple[Array, Array]:
    """The distinct rows, and which each row is. Neighbours often share gaps, as under cloud."""
    packed = np.ascontiguousarray(np.packbits(valid, axis=1))
    keys = packed.view(np.dtype((np.void, packed.shape[1]))).ravel()
    _, examples, pattern = np.unique(keys, return_index=True, return_inverse=True)
    return valid[examples], pattern


def pattern_products(patterns: Array, functions: Array) -> Array:
    """ΦᵀΦ over the valid samples of each pattern."""
    count = functions.shape[1]
    if len(functions) * count**2 > _BLOCK_VALUES:
        return np.stack([functions[valid].T @ functions[valid] for valid in patterns])
    products = (functions[:, :, None] * functions[:, None]).reshape(len(functions), -1)
    return (patterns.astype(float) @ products).reshape(-1, count, count)


def bridged(curves: Array, positions: Array) -> Array:
    """(sites, samples) curves with straight lines across their gaps, level beyond the ends."""
    valid, steps = ~np.isnan(curves), np.arange(curves.shape[1])
    before = np.maximum.accumulate(np.where(valid, steps, -1), axis=1)
    after = np.minimum.accumulate(np.where(valid, steps, len(steps))[:, ::-1], axis=1)[:, ::-1]
    before, after = (
        np.where(before < 0, after, before),
        np.where(after == len(steps), before, after),
    )
    before, after = before % len(steps), after % len(steps)  # for curves with no sample at all
    span = positions[after] - positions[before]
    share = (positions - positions[before]) / np.where(span, span, np.inf)
    low, high = (np.take_along_axis(curves, ends, axis=1) for ends in (before, after))
    return low + share * (high - low)


@dataclass(frozen=True)
class _Model:
    """curve = `mean` + `shapes` · z + white noise of variance `noise`, with z standard normal."""

    mean: Array
    shapes: Array
    noise: float

    def posterior(self, curves: Array) -> tuple[Array, Array]:
        """Each curve's expected z, and the sum of their covariances."""
        count = self.shapes.shape[1]
        expected, spread = np.empty((len(curves), count)), np.zeros((count, count))
        step = max(1, _BLOCK_VALUES // max(count**2, curves.shape[1]))
        for start in range(0, len(curves), step):
            block = curves[start : start + step] - self.mean
            patterns, pattern = gap_patterns(~np.isnan(block))
            products = pattern_products(patterns, self.shapes) + self.noise * np.eye(count)
            inverses, moments = np.linalg.inv(products), np.nan_to_num(block) @ self.shapes
            expected[start : start + step] = np.einsum("sij,sj->si", inverses[pattern], moments)
            spread += self.noise * np.tensordot(np.bincount(pattern), inverses, 1)
        return expected, spread


def _fitted_model(curves: Array, positions: Array) -> _Model:
    """For curves of about unit spread.

    The search starts from the most complete quarter, with straight lines across their gaps.
    """
    filled, valid = bridged(curves, positions), ~np.isnan(curves)
    n_sites, n_samples = curves.shape
    count = min(n_samples, _MOST_SHAPES, max(1, n_sites // _SITES_FOR_A_SHAPE))
    best = filled[valid.sum(axis=1) >= np.quantile(valid.sum(axis=1), 0.75, method="lower")]
    mean = best.mean(axis=0)
    directions = leading_directions(best - mean, count)
    scores = (best - mean) @ directions
    left = np.square(best - mean - scores @ directions.T).mean()
    model = _Model(mean, directions * scores.std(axis=0), max(left, _LEAST_NOISE))
    for _ in range(_MOST_ROUNDS):
        expected, spread = model.posterior(curves)
        fitted = model.mean + expected @ model.shapes.T
        before, filled = filled, np.where(valid, curves, fitted)
        # The completed curves' covariance, plus what is still unknown of their gaps.
        mean = filled.mean(axis=0)
        doubt = model.shapes @ np.linalg.cholesky(spread + 1e-12 * np.eye(count))
        stacked = np.vstack([filled - mean, doubt.T]) / np.sqrt(n_sites)
        directions = leading_directions(stacked, count)
        variances = np.square(stacked @ directions).sum(axis=0)
        left = np.square(stacked).sum() - variances.sum()
        noise = (
            left / (n_samples - count) + (1 - valid.mean()) * model.noise
            if count < n_samples
            else 0
        )
        model = _Model(mean, directions * np.sqrt(variances), max(noise, _LEAST_NOISE))
        if np.sqrt(np.square(filled - before).sum() / max(1, (~valid).sum())) < _SETTLED:
            break
    return model


def sampled_sites(present: Array) -> Array:
    """The sites from which a `Predictor` learns, for flat flags of those that have any data."""
    return np.sort(np.random.default_rng(0).permutation(np.flatnonzero(present))[:_SAMPLED_SITES])


@dataclass(frozen=True, eq=False)
class Predictor:
    """A model of the curves at the times that were `seen`, less `centre` and in units of `size`."""

    seen: Array
    centre: Array
    size: Array
    model: _Model

    @classmethod
    def learnt_from(cls, sample: Array, positions: Array, own_units: bool) -> Self:
        """With `own_units`, no time's zero or scale has any say in another's prediction."""
        seen: Any = ~np.isnan(sample).all(axis=0)
        sample = sample[:, seen].astype(float)
        largest = np.nanmax(np.abs(sample), axis=0 if own_units else None)
        largest = np.where(largest, largest, 1)
        variances, centre = np.nanvar(sample / largest, axis=0), np.zeros(sample.shape[1])
        size = largest * np.full(sample.shape[1], np.sqrt(variances.mean()) or 1)
        if own_units:
            low = np.nanmin(sample, axis=0)
            varies = np.nanmax(sample, axis=0) > np.nanmin(sample, axis=0)
            centre = np.where(varies, largest * np.nanmean(sample / largest, axis=0), low)
            size = largest * np.sqrt(variances) * varies
        scaled = (sample - centre) / np.where(size, size, 1)
        return cls(seen, centre, size, _fitted_model(scaled, positions[seen]))

    def filled(self, curves: Array) -> Array:
        """(sites, samples) curves without their gaps, except at times that were not seen."""
        filled, model = curves.astype(float), self.model
        observed = filled[:, self.seen]
        expected = model.posterior(
            (observed - self.centre) / np.where(self.size, self.size, np.inf)
        )[0]
        fitted = self.centre + self.size * (model.mean + expected @ model.shapes.T)
        filled[:, self.seen] = np.where(np.isnan(observed), fitted, observed)
        return filled

    def bridged(self, curves: Array, positions: Array) -> Array:
        """With straight lines across the times that were not seen, drawn in the model's units."""
        centre, size = (
            np.interp(positions, positions[self.seen], values)
            for values in (self.centre, self.size)
        )
        lines = bridged((curves - centre) / np.where(size, size, np.inf), positions)
        return np.where(np.isnan(curves), centre + size * lines, curves)
