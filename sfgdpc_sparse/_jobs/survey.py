"""The decisions that a chunked field must take as a whole, so that every chunk is treated alike.

A chunk alone cannot tell whether the file's valid range is to be trusted, whether curves with gaps
are masked or predicted, or how large the weights are elsewhere. `survey_field` finds out. With its
`Survey`, each chunk gets the coefficients that it would have within the whole field.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from .._base.exceptions import InputError
from .._base.threads import ThreadPool, blas_threads
from .._base.types import Array
from .._data.curves.representation import NOTHING_LEFT, Coefficients, site_means
from .._data.input.missing import Removed, Validity
from .._engine.gaps import handling
from .._engine.gaps.prediction import Predictor, sampled_sites
from .._engine.sites.arrays import refuse_infinite
from .._engine.sites.pooling import Corner
from .._engine.sites.weightless import LocalMeans, has_data, hidden, replaced
from .._engine.sites.weights import WeightRange
from .field_task import FieldTask
from .graphs import by_chunk, corner_of, unique_key

# The state of a site that has data and a weight of 0. The others are those of `site_states`: ABSENT
# (0) without data, SOUND if the valid samples determine the curve, and POOR if they do not.
_WEIGHTLESS = -1


@dataclass(frozen=True)
class Survey:
    """What every chunk must know about the whole field.

    The methods take a chunk's stored numbers, `curves`, and its `corner` on the ascending grid.

    Attributes
    ----------
    task : FieldTask
        The job's task, with a valid range that has been judged on the whole field.
    positions : (T,) array
        Where the samples lie along a curve.
    basis : Coefficients
        The basis functions, and the counts of masked and predicted sites. It holds no values.
    removed : array
        The entries of `Removed`, summed over the chunks.
    predictor : Predictor or None
        What fills the gaps of poor curves, if they are predicted.
    weight_range : WeightRange or None
        The scale of the weights, if there are any.
    weightless : (n1, n2) array of bool, or None
        The sites that have data and a weight of 0, if there are any.
    local_means : LocalMeans or None
        What a pooled fit puts at those sites. Without it, they hold zeros.
    """

    task: FieldTask
    positions: Array
    basis: Coefficients
    removed: Array
    predictor: Predictor | None = None
    weight_range: WeightRange | None = None
    weightless: Array | None = None
    local_means: LocalMeans | None = None

    def weightless_in(self, curves: Array, corner: Corner) -> Array | None:
        """Return the flags of a chunk's weightless sites, or None if the field has none."""
        if self.weightless is None:
            return None
        top, left = corner
        return self.weightless[top : top + curves.shape[0], left : left + curves.shape[1]]

    def samples(self, curves: Array, corner: Corner) -> Array:
        """Return what is fitted of a chunk: its valid samples, or else their anomalies."""
        return _less_site_means(self.task, self.valid_samples(curves, corner))

    def valid_samples(self, curves: Array, corner: Corner) -> Array:
        """Return a chunk's valid samples, with NaN at its weightless sites."""
        samples, _ = self.task.validity.apply(curves)
        samples = samples.astype(np.result_type(samples, np.float32), copy=False)
        return replaced(samples, self.weightless_in(curves, corner), np.nan)

    def working(self, curves: Array, corner: Corner) -> Array:
        """Return a chunk's working coefficients, which are what is fitted."""
        samples = self.samples(curves, corner)
        representation = self.task.representation
        with blas_threads(1):
            values = representation.coefficients_of_part(
                samples, self.positions, corner, self.predictor
            )
            values = self.task.to_working(values)
        filling: Array | float = 0.0
        if self.local_means is not None:
            filling = self.local_means.interpolated(values.shape, ThreadPool(), corner)
        return replaced(values, self.weightless_in(curves, corner), filling)


def survey_field(
    task: FieldTask, positions: Array, curves: Any, weights: Any, client: Any
) -> Survey:
    """Survey a field, reading it only as often as its valid range, gaps and weights require.

    `curves` and `weights`, which may be None, are Dask arrays on the ascending grid.
    """
    may_remove_values = bool(task.validity.ranges or task.validity.byte_fill)
    validity = _judged_validity(task.validity, curves, client)
    task = replace(task, validity=validity)
    functions = task.representation.functions(positions)
    gaps = task.representation.gaps
    states = da.map_blocks(
        partial(_chunk_states, validity, functions),
        curves,
        weights,
        drop_axis=2,
        meta=np.empty((0, 0), np.int8),
        name=unique_key("states"),
    )

    # One pass counts both the invalid values and the poor curves, if either can occur.
    removed = []
    if may_remove_values:
        removed = by_chunk(partial(_chunk_removed, validity), curves)
    n_sound = n_poor = 0
    if not gaps.refuses(functions):
        n_sound = (states == handling.SOUND).sum()
        n_poor = (states == handling.POOR).sum()
    n_sound, n_poor, removed = _compute(n_sound, n_poor, removed, client=client)

    predictor = None
    if n_poor and gaps.predicts(n_sound):
        sample = _less_site_means(task, _sample_of_curves(validity, curves, states, client))
        with blas_threads(1):
            predictor = gaps.predictor(sample, positions, functions)
        basis = Coefficients(np.empty(0), functions, n_predicted_sites=int(n_poor))
    elif n_poor and not n_sound:
        raise InputError(NOTHING_LEFT)
    else:
        basis = Coefficients(np.empty(0), functions, n_sparse_sites=int(n_poor))

    total_removed = np.sum([Removed(), *removed], axis=0)
    survey = Survey(task, positions, basis, total_removed, predictor)
    return survey if weights is None else _with_weights(survey, weights, states, client)


def _less_site_means(task: FieldTask, samples: Array) -> Array:
    """Subtract each curve's own mean, if the job is of anomalies."""
    return samples - site_means(samples) if task.representation.constant_mean else samples


def _judged_validity(validity: Validity, curves: Any, client: Any) -> Validity:
    """Return the validity with its valid range, if it has one, judged on the whole field."""
    if not validity.ranges:
        return validity
    censuses = by_chunk(partial(_chunk_census, validity), curves)
    return validity.with_chosen_range(_compute(*censuses, client=client))


def _sample_of_curves(validity: Validity, curves: Any, states: Any, client: Any) -> Array:
    """Return the (sites, T) valid samples from which a fit of the whole field would learn gaps."""
    (counted,) = _compute(states > 0, client=client)  # the sound sites, and the poor
    sites = np.unravel_index(sampled_sites(counted.ravel()), states.shape)
    (stored,) = _compute(curves.vindex[sites], client=client)
    samples, _ = validity.apply(stored)
    return samples


def _with_weights(survey: Survey, weights: Any, states: Any, client: Any) -> Survey:
    """Return the survey with the range of the weights at its sites, and its weightless sites."""
    kept = states != handling.ABSENT
    if survey.predictor is None:
        kept = kept & (states != handling.POOR)
    statistics, weightless = _compute(
        WeightRange.parts(weights[..., 0], kept), states == _WEIGHTLESS, client=client
    )
    return replace(
        survey,
        weight_range=WeightRange.checked(*statistics),
        weightless=weightless if weightless.any() else None,
    )


def _chunk_census(validity: Validity, curves: Array, _corner: Corner) -> Any:
    return validity.count_rejected(curves)


def _chunk_removed(validity: Validity, curves: Array, _corner: Corner) -> Removed:
    _, removed = validity.apply(curves)
    return removed


def _chunk_states(
    validity: Validity, functions: Array | None, curves: Array, weights: Any, block_info: Any
) -> Array:
    """Return the `site_states` of a chunk, with `_WEIGHTLESS` where there is data of weight 0."""
    samples, _ = validity.apply(curves)
    counted = hidden(samples, None if weights is None else weights[..., 0])
    refuse_infinite(counted, corner_of(block_info))
    with blas_threads(1):
        states = handling.site_states(counted, functions)
    if counted is not samples:  # some sites were hidden
        states[(states == handling.ABSENT) & has_data(samples)] = _WEIGHTLESS
    return states


def _compute(*collections: Any, client: Any) -> tuple[Any, ...]:
    """Compute without fusing tasks, so that each key keeps one meaning from pass to pass."""
    return dask.compute(*collections, scheduler=client, optimize_graph=False)
