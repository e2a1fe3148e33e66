"""The result as a Dask graph, with one fitting task for each field."""

import sys
import uuid
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from .._conventions.types import Array
from .._input.periods import FieldSpan
from .._result.records import padded
from .._result.schema import Record, assemble, variables_of
from .field_task import FieldTask
from .job import Job
from .notices import warn_about
from .rereading import read_again
from .runner import Runner
from .spread import SpreadField, SpreadFit


class _GraphBuilder:
    """An executor that writes the runner's steps down as Dask tasks."""

    shows_progress = False

    def __init__(self) -> None:
        self._second_reading: Job | None = None

    def read(self, job: Job, field: FieldSpan, after: Any) -> Any:
        if after is not None:  # read again; otherwise all of the input would wait in memory
            if self._second_reading is None:
                self._second_reading = job.with_values(read_again(job.data.data, after))
            job = self._second_reading
        blocks = job.select(field).transpose(job.axes.row, job.axes.col, job.axes.curve).data
        # Left unoptimised, a chunk that several fields share is read once.
        return blocks.rechunk(-1).to_delayed(optimize_graph=False).item()

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        key = f"sfgdpc-{uuid.uuid4().hex}"
        return dask.delayed(function, name=f"call-{key}")(*arguments, dask_key_name=key)

    def run(self, jobs: Iterable[tuple[int, partial[Any]]]) -> Iterator[tuple[int, Any]]:
        for number, job in jobs:
            *settled, curves, mean = job.args
            yield number, self.call(partial(job.func, *settled), curves, mean)

    def task_for(self, job: Job) -> FieldTask:
        return job.task.with_cores(1) if len(job.fields) > 1 else job.task


def _fit_field(task: FieldTask, field: FieldSpan, curves: Array, mean: Array | None) -> Array:
    record, boxed = task.fit(field, curves, mean), np.empty(1, object)
    boxed[0] = padded(record, task.frame)
    warn_about(task.settings, [field], [record])
    return boxed


def _variable(boxed: Array, variable: str) -> Array:
    return boxed[0][variable][None]


def _active_client() -> Any:
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None


def _drive(job: Job, field: SpreadField, spacing: tuple[int, int]) -> SpreadFit:
    """A task that steers the others. It gives up its worker's thread while it waits for them."""
    from distributed import worker_client

    with worker_client() as client:
        fit, _ = field.fit(client, spacing)
    warn_about(job.task.settings, job.fields, [fit.record])
    return fit


def _boxed_summary(frame: xr.Dataset, fit: SpreadFit) -> Array:
    return np.array([padded(fit.record, frame)], object)


def _spread(job: Job) -> tuple[list[Any], Record] | None:
    """The delayed summary and the grids, if a cluster can share the field's sheets."""
    if not job.can_spread or (client := _active_client()) is None:
        return None
    field, graph = SpreadField(job), _GraphBuilder()
    if (spacing := field.spacing(client)) == (1, 1):
        return None
    fit = graph.call(partial(_drive, job, field, spacing))
    # The blocks are made again for the grids, and not before the fit has ended.
    stored = field.stored(spacing, fit.weights, after=fit)
    grids = field.grids(spacing, stored, fit, job.frame.sizes["component"])
    return [graph.call(partial(_boxed_summary, job.task.frame), fit)], grids


def lazy_result(job: Job) -> xr.Dataset:
    mean, grids = None, Record()
    if spread := _spread(job):
        fits, grids = spread
    else:
        mean, fits = Runner(job, _GraphBuilder()).all_results(_fit_field)
    if mean is not None:
        grid = (job.frame.sizes[dim] for dim in (job.axes.row, job.axes.col))
        mean = da.from_delayed(mean, (*grid, job.task.representation.n_mean_terms), float)
    frame, arrays = job.frame_with(mean, None), {}
    records = da.concatenate([da.from_delayed(fit, (1,), object) for fit in fits])
    for name, variable in variables_of(frame).items():
        shape = tuple(frame.sizes[dim] for dim in variable.dims)
        stacked = records.map_blocks(
            _variable,
            name,
            chunks=(1, *shape),
            new_axis=list(range(1, 1 + len(shape))),
            meta=np.empty((0,) * (1 + len(shape)), variable.dtype),
        )
        stacked = grids[name][None] if name in grids else stacked
        arrays[name] = stacked if "field" in frame.dims else stacked[0]
    return assemble(frame, arrays)
