"""The result as a Dask graph, with one fitting task for each field."""

import sys
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from .._base.types import Array
from .._data.input.periods import FieldSpan
from .._data.result.records import padded
from .._data.result.schema import Record, assemble, variables_of
from .field_task import FieldTask
from .job import Job
from .notices import warn_about
from .pooled_chunks import chunked_field
from .rereading import read_again
from .runner import Runner
from .sharing import SharedFit, fit_shared, shared_record
from .workers import on_a_worker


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
        return job.delayed_curves(field)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        key = f"sfgdpc-{uuid.uuid4().hex}"
        return dask.delayed(function, name=f"call-{key}")(*arguments, dask_key_name=key)

    def run(self, jobs: Iterable[tuple[int, partial[Any]]]) -> Iterator[tuple[int, Any]]:
        for number, job in jobs:
            task, field, *later = job.args
            yield number, self.call(partial(job.func, task, field), *later)

    def task_for(self, job: Job) -> FieldTask:
        return job.task.with_cores(1) if len(job.fields) > 1 else job.task


def _boxed(record: Record, frame: xr.Dataset) -> Array:
    return np.array([padded(record, frame)], object)


def _fit_field(task: FieldTask, field: FieldSpan, curves: Array, mean: Array | None) -> Array:
    record = task.fit(field, curves, mean)
    warn_about(task.settings, [field], [record])
    return _boxed(record, task.frame)


@contextmanager
def _steering() -> Iterator[Any]:
    """The client of a task that steers others, or None if the graph runs without a cluster.

    The task gives up its worker's thread while it waits.
    """
    if not on_a_worker():
        yield None
        return
    from distributed import worker_client

    with worker_client() as client:
        yield client


def _share(job: Job, mean: Array | None) -> SharedFit:
    with _steering() as client:
        return fit_shared(client, job, mean)


def _shared_field(task: FieldTask, field: FieldSpan, *rest: Any) -> Array:
    record = shared_record(task, field, *rest)
    warn_about(task.settings, [field], [record])
    return _boxed(record, task.frame)


def _variable(boxed: Array, variable: str) -> Array:
    return boxed[0][variable][None]


def _active_client() -> Any:
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None


def _drive(job: Job, field: Any) -> Any:
    with _steering() as client:
        fit, _ = field.fit(client)
    warn_about(job.task.settings, job.fields, [fit.record])
    return fit


def _boxed_summary(frame: xr.Dataset, fit: Any) -> Array:
    return _boxed(fit.record, frame)


def _spread(job: Job, client: Any) -> tuple[list[Any], Record] | None:
    """The delayed summary and the grids, unless the field turns out to be one subgrid."""
    if not (field := chunked_field(job)).divides(client):
        return None
    fit = (graph := _GraphBuilder()).call(partial(_drive, job, field))
    grids = field.later_grids(fit, job.frame.sizes["component"])
    return [graph.call(partial(_boxed_summary, job.task.frame), fit)], grids


def lazy_result(job: Job) -> xr.Dataset:
    mean, grids = None, Record()
    mode = job.execution_mode((client := _active_client()) is not None)
    if mode == "spread" and (spread := _spread(job, client)):
        fits, grids = spread
    elif mode == "shared":
        runner = Runner(job, graph := _GraphBuilder())
        mean = runner.survey()
        # Its own reading has its own keys, which the graph around it must not share.
        inner = job.with_values(read_again(job.data.data, None))
        fit = graph.call(partial(_share, inner), mean)
        fits = runner.in_order(_shared_field, mean, fit)
    else:
        mean, fits = Runner(job, _GraphBuilder()).all_results(_fit_field)
    if mean is not None:
        grid = job.description.sites.shape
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
    return assemble(
        frame.assign({name: frame[name].variable.chunk() for name in frame.data_vars}), arrays
    )
