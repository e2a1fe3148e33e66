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

from .._conventions.types import Array
from .._curves import gaps
from .._curves.prediction import Predictor, sampled_sites
from .._curves.representation import NOTHING_LEFT, Coefficients
from .._grid.sites import WeightRange, refuse_infinite
from .._input.missing import Removed, Validity
from .._runtime.native_threads import blas_threads
from .field_task import FieldTask
from .remote_blocks import unique_key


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


def _states(validity: Validity, functions: Array | None, curves: Array, block_info: Any) -> Array:
    curves = validity.apply(curves)[0]
    refuse_infinite(curves, corner_of(block_info))
    with blas_threads(1):
        return gaps.site_states(curves, functions)


def corner_of(block_info: Any) -> tuple[int, ...]:
    return tuple(start for start, _ in block_info[0]["array-location"][:2])


@dataclass(frozen=True)
class Survey:
    """The `task` has a trusted valid range. `found` has no values, only the basis and counts."""

    task: FieldTask
    positions: Array
    found: Coefficients
    removed: Array
    predictor: Predictor | None = None
    limits: WeightRange | None = None

    @classmethod
    def of(cls, task: FieldTask, positions: Array, curves: Any, weights: Any, client: Any) -> Self:
        """For Dask arrays on the ascending grid. It reads them only as often as it must."""
        compute, validity, removed = partial(dask.compute, scheduler=client), task.validity, []
        if validity.ranges:
            validity = validity.judged(compute(*by_chunk(partial(_census, validity), curves)))
        if task.validity.ranges or validity.byte_fill:
            removed = by_chunk(partial(_removed, validity), curves)
        functions, choice = task.representation.functions(positions), task.representation.gaps
        states = curves.map_blocks(
            partial(_states, validity, functions),
            drop_axis=2,
            meta=np.empty((0, 0), np.int8),
            name=unique_key("states"),
        )
        counts = [(states == kind).sum() for kind in (gaps.SOUND, gaps.POOR)]
        (n_sound, n_poor), removed = compute(
            [0, 0] if choice.refuses(functions) else counts, removed
        )
        predictor, limits = None, None
        if n_poor and choice.predicts(n_sound):
            sites = np.unravel_index(sampled_sites(compute(states)[0].ravel()), states.shape)
            sample = validity.apply(compute(curves.vindex[sites])[0])[0]
            with blas_threads(1):
                predictor = choice.predictor(sample, positions, functions)
        elif n_poor and not n_sound:
            raise ValueError(NOTHING_LEFT)
        if weights is not None:
            kept = states != gaps.ABSENT if predictor else states == gaps.SOUND
            limits = WeightRange.checked(*compute(*WeightRange.parts(weights[..., 0], kept)))
        fates = (0, int(n_poor)) if predictor else (int(n_poor), 0)
        found = Coefficients(np.empty(0), functions, 0.0, *fates)
        task = replace(task, validity=validity)
        return cls(task, positions, found, np.sum([Removed(), *removed], axis=0), predictor, limits)

    def samples(self, curves: Array) -> Array:
        values = self.task.validity.apply(curves)[0]
        return values.astype(np.result_type(values, np.float32), copy=False)

    def working(self, curves: Array, corner: tuple[int, ...]) -> Array:
        """What is fitted of a part of the field."""
        with blas_threads(1):
            return self.task.working(
                self.task.representation.of_part(
                    self.samples(curves), self.positions, corner, self.predictor
                )
            )
