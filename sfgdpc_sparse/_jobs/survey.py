"""What a chunked field decides as a whole, so that every chunk is treated alike."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat
from typing import Any, Self

import dask
import dask.array as da
import numpy as np
from dask.array.core import slices_from_chunks

from .._base.exceptions import InputError
from .._base.threads import ThreadPool, blas_threads
from .._base.types import Array
from .._data.curves.representation import NOTHING_LEFT, Coefficients
from .._data.input.missing import Removed, Validity
from .._engine.gaps import handling
from .._engine.gaps.prediction import Predictor, sampled_sites
from .._engine.sites.arrays import WeightRange, refuse_infinite
from .._engine.sites.weightless import LocalMeans, has_data, hidden, replaced
from .field_task import FieldTask
from .remote_blocks import unique_key

_WEIGHTLESS = -1


def by_chunk(work: Callable[..., Any], curves: Any, *more: Any) -> list[Any]:
    """The delayed ``work(chunk, corner, *more)`` for each chunk of whole curves. A Dask array among
    `more` stands for its chunk at the same place."""

    def each(given: Any) -> Any:
        return (
            given.to_delayed(optimize_graph=False).ravel()
            if isinstance(given, da.Array)
            else repeat(given)
        )

    corners = ((at[0].start, at[1].start) for at in slices_from_chunks(curves.chunks))
    return list(
        map(dask.delayed(work, name=unique_key("chunk")), each(curves), corners, *map(each, more))
    )


def _census(validity: Validity, curves: Array, _: Any) -> Any:
    return validity.census(curves)


def _removed(validity: Validity, curves: Array, _: Any) -> Removed:
    return validity.apply(curves)[1]


def _states(
    validity: Validity, functions: Array | None, curves: Array, weights: Any, block_info: Any
) -> Array:
    """Return `gaps.site_states` of a chunk, and `_WEIGHTLESS` where there is data of weight 0."""
    curves = validity.apply(curves)[0]
    counted = hidden(curves, None if weights is None else weights[..., 0])
    refuse_infinite(counted, corner_of(block_info))
    with blas_threads(1):
        states = handling.site_states(counted, functions)
    if counted is not curves:
        states[(states == handling.ABSENT) & has_data(curves)] = _WEIGHTLESS
    return states


def corner_of(block_info: Any) -> tuple[int, ...]:
    return tuple(start for start, _ in block_info[0]["array-location"][:2])


@dataclass(frozen=True)
class Survey:
    """The `task` has a trusted valid range. `found` has no values, only the basis and counts.

    `weightless` flags the sites that have data of weight 0, if there are any. A pooled fit fills
    them with its `local_means`.
    """

    task: FieldTask
    positions: Array
    found: Coefficients
    removed: Array
    predictor: Predictor | None = None
    limits: WeightRange | None = None
    weightless: Array | None = None
    local_means: LocalMeans | None = None

    @classmethod
    def of(cls, task: FieldTask, positions: Array, curves: Any, weights: Any, client: Any) -> Self:
        """For Dask arrays on the ascending grid. It reads them only as often as it must."""
        compute, validity, removed = partial(dask.compute, scheduler=client), task.validity, []
        if validity.ranges:
            validity = validity.judged(compute(*by_chunk(partial(_census, validity), curves)))
        if task.validity.ranges or validity.byte_fill:
            removed = by_chunk(partial(_removed, validity), curves)
        functions, choice = task.representation.functions(positions), task.representation.gaps
        states = da.map_blocks(
            partial(_states, validity, functions),
            curves,
            weights,
            drop_axis=2,
            meta=np.empty((0, 0), np.int8),
            name=unique_key("states"),
        )
        counts = [(states == kind).sum() for kind in (handling.SOUND, handling.POOR)]
        (n_sound, n_poor), removed = compute(
            [0, 0] if choice.refuses(functions) else counts, removed
        )
        predictor, limits, weightless = None, None, None
        if n_poor and choice.predicts(n_sound):
            sites = np.unravel_index(sampled_sites(compute(states > 0)[0].ravel()), states.shape)
            sample = validity.apply(compute(curves.vindex[sites])[0])[0]
            with blas_threads(1):
                predictor = choice.predictor(sample, positions, functions)
        elif n_poor and not n_sound:
            raise InputError(NOTHING_LEFT)
        if weights is not None:
            kept = (states != handling.ABSENT) & (
                (states != handling.POOR) | (predictor is not None)
            )
            parts, weightless = compute(
                WeightRange.parts(weights[..., 0], kept), states == _WEIGHTLESS
            )
            limits = WeightRange.checked(*parts)
            weightless = weightless if weightless.any() else None
        fates = (0, int(n_poor)) if predictor else (int(n_poor), 0)
        found = Coefficients(np.empty(0), functions, 0.0, *fates)
        task = replace(task, validity=validity)
        n_removed = np.sum([Removed(), *removed], axis=0)
        return cls(task, positions, found, n_removed, predictor, limits, weightless)

    def weightless_in(self, part: Array, corner: tuple[int, ...]) -> Array | None:
        """Flag the weightless sites in a part of the field that begins at `corner`."""
        if self.weightless is None:
            return None
        top, left = corner
        return self.weightless[top : top + part.shape[0], left : left + part.shape[1]]

    def samples(self, curves: Array, corner: tuple[int, ...]) -> Array:
        """Return the valid samples of a part of the field, with NaN at its sites of weight 0."""
        values = self.task.validity.apply(curves)[0]
        values = values.astype(np.result_type(values, np.float32), copy=False)
        return replaced(values, self.weightless_in(curves, corner), np.nan)

    def working(self, curves: Array, corner: tuple[int, ...]) -> Array:
        """What is fitted of a part of the field."""
        samples = self.samples(curves, corner)
        with blas_threads(1):
            values = self.task.working(
                self.task.representation.of_part(samples, self.positions, corner, self.predictor)
            )
        filling: Any = 0.0
        if self.local_means is not None:
            filling = self.local_means.interpolated(values.shape, ThreadPool(), corner)
        return replaced(values, self.weightless_in(curves, corner), filling)
