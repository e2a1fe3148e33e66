"""Make the `Filler` that suits a field, by hiding observed values and filling them again.

The predictor is fitted to the very curves that it fills, and trusts a site's own values more than
it should. Its residuals then differ from one pattern of gaps to the next, and krige poorly. Added
noise makes it smoother, and leaves more to the neighbours. How much is best varies a thousandfold
between real fields, so `best_filler` tries several amounts, on a few patches of the field.

What is hidden has the shape of the real gaps, since it is those gaps, moved to another place
and time.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from ..._base.threads import ThreadPool
from ..._base.types import Array
from .correlogram import Correlogram, Pairs
from .filling import Filler, Patch, predictions_and_residuals
from .prediction import Predictor, sampled_sites

# The variances of the added noise, as shares of the variance between sites.
_NOISES = (0, 0.001, 0.01, 0.1, 1, 10)
# With fewer hidden values than this, chance would choose, so the noise is the usual one.
_FEWEST_HIDDEN = 30
_USUAL_NOISE = 0.01
# Gaps are moved by this share of the map and of the record, which no season is likely to divide.
_SHIFT = 0.382
# The record is cut into `_N_RUNS` runs of times. Values are hidden in every k-th run, with k such
# that about this share of them is.
_HIDDEN_SHARE = 0.08
_N_RUNS = 24
# Times differ, so a short record is tried in several folds, until this many have had their turn.
_FEWEST_TIMES = 6
# The correlogram is measured around so many sites, at so many times.
_PAIRED_SITES = 1500
_PAIRED_TIMES = 32
_PAIRED_AT_ONCE = 64


class HiddenError(NamedTuple):
    """How well a filler did on `n_hidden` values: its root mean squared error, or NaN."""

    n_hidden: int
    rmse: float


def best_filler(
    training: Patch, patches: list[Patch], positions: Array, lowest: float, threads: ThreadPool
) -> tuple[Filler, HiddenError]:
    """Return the filler for a field, and the error that it makes on hidden values.

    The predictor learns from the `training` sites, and the `patches` must have gaps. The other
    arguments are as for `Filler`.
    """
    moved_gaps = [_moved_gaps(patch) for patch in patches]
    folds = [
        [_with_hidden(patch, gaps & times) for patch, gaps in zip(patches, moved_gaps, strict=True)]
        for times in _times_of_folds(np.vstack(moved_gaps))
    ]
    # Each fold has a predictor of its own, which has not seen what is hidden.
    learn = partial(_predictor, positions=positions)
    predictor, *fold_predictors = threads.map(learn, [[training], *folds])
    trials = []
    for fold, fold_predictor in zip(folds, fold_predictors, strict=True):
        trials += [(patch, fold_predictor) for patch in fold]
    n_hidden = sum(int(patch.gaps.sum()) for patch, _ in trials)

    noises = _NOISES if n_hidden >= _FEWEST_HIDDEN else [_USUAL_NOISE]
    outcomes = {noise: _try_noise(noise, trials, positions, lowest, threads) for noise in noises}
    noise = min(outcomes, key=lambda noise: outcomes[noise].rmse)
    rmse, correlogram = outcomes[noise]
    filler = Filler(predictor.with_more_noise(noise), correlogram, positions, lowest)
    return filler, HiddenError(n_hidden, rmse)


class _Outcome(NamedTuple):
    rmse: float
    correlogram: Correlogram


def _try_noise(
    noise: float,
    trials: list[tuple[Patch, Predictor]],
    positions: Array,
    lowest: float,
    threads: ThreadPool,
) -> _Outcome:
    """Fill the hidden values of each patch, with this much noise added to its predictor."""
    trials = [(patch, predictor.with_more_noise(noise)) for patch, predictor in trials]
    mixed = [predictions_and_residuals(*trial, threads) for trial in trials]
    n_sites = _PAIRED_SITES // len(trials)
    pairs = [_pairs(*trial, values, n_sites) for trial, values in zip(trials, mixed, strict=True)]
    correlogram = Correlogram.fitted_to(chain(*pairs))

    errors = []
    for (patch, predictor), values in zip(trials, mixed, strict=True):
        filled = Filler(predictor, correlogram, positions, lowest).completed(patch, values, threads)
        truth = patch.values.reshape(filled.shape)[patch.gaps]
        errors.append(filled[patch.gaps] - truth.astype(float))
    all_errors = np.concatenate(errors)
    rmse = linalg.norm(all_errors) / np.sqrt(len(all_errors)) if len(all_errors) else np.nan
    return _Outcome(float(rmse), correlogram)


def _predictor(patches: list[Patch], positions: Array) -> Predictor:
    """Return the predictor that a sample of the patches' observed values gives."""
    observed = np.vstack([patch.observed for patch in patches])
    values = np.vstack([patch.values.reshape(patch.observed.shape) for patch in patches])
    sites = sampled_sites(np.ravel(observed.any(axis=1)))
    curves = np.where(observed[sites], values[sites], np.nan)
    return Predictor.learnt_from(curves, positions, own_units=False)


def _moved_gaps(patch: Patch) -> Array:
    """Return the patch's gaps, moved along the map and in time. They wrap around at the ends.

    Moved in time alone, they would hide just the sites that lack another value already.
    """
    present = np.flatnonzero(patch.observed.any(axis=1))
    places = patch.neighbours.on_map()[present]
    places = places - places.min(axis=0)
    extent = np.where(places.any(axis=0), places.max(axis=0), 1)
    _, nearest = KDTree(places).query((places + _SHIFT * extent) % extent)
    moved = np.zeros_like(patch.gaps)
    moved[present] = patch.gaps[present[nearest]]
    return np.roll(moved, max(1, round(_SHIFT * moved.shape[1])), axis=1)


def _times_of_folds(gaps: Array) -> list[Array]:
    """Return flags for the times at which these gaps hide values, in each fold of the trial.

    A fold has every k-th run of times. Those with the most gaps are taken, and only as many as it
    takes to try enough different times.
    """
    n_times = gaps.shape[1]
    share = gaps.sum() / max(1, gaps.any(axis=1).sum() * n_times)
    stride = max(1, round(share / _HIDDEN_SHARE))
    run_of_time = np.arange(n_times) * min(_N_RUNS, n_times) // n_times
    fold_of_time = run_of_time % stride
    n_gaps = np.bincount(fold_of_time, gaps.sum(axis=0))
    n_folds = math.ceil(_FEWEST_TIMES * stride / n_times)
    return [fold_of_time == fold for fold in np.argsort(-n_gaps, kind="stable")[:n_folds]]


def _with_hidden(patch: Patch, to_hide: Array) -> Patch:
    """Return the patch with some observed values hidden, and with only those as its gaps."""
    keeps_data = (patch.observed & ~to_hide).any(axis=1, keepdims=True)  # or it would stay missing
    hidden = patch.observed & to_hide & keeps_data
    return patch._replace(observed=patch.observed & ~hidden, gaps=hidden)


def _pairs(patch: Patch, predictor: Predictor, mixed: Array, n_sites: int) -> Iterator[Pairs]:
    """Yield pairs of residuals around so many sites, from the `predictions_and_residuals`."""
    rng = np.random.default_rng(0)
    times = rng.permutation(np.flatnonzero(predictor.seen))[:_PAIRED_TIMES]
    residuals = np.where(patch.observed[:, times], mixed[:, times], np.nan)
    residuals /= predictor.size.max()  # so that no square overflows
    sites = rng.permutation(np.flatnonzero(patch.observed.any(axis=1)))[:n_sites]
    for some in np.array_split(sites, 1 + len(sites) // _PAIRED_AT_ONCE):
        yield Pairs.of(residuals, some, patch.neighbours.table(some))
