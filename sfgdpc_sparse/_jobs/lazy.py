"""The lazy run of a job: its result as a dataset of Dask arrays.

The graph ends in one task for each field, which gives that field's record. Each variable of the
result picks its entry from those records. Dask arrays are made of arrays, so each record is *boxed*
in an object array of length 1.

Where all of the input is needed first, for the mean curve or for shared loadings, it is read again
afterwards. Otherwise it would all have to wait in memory.
"""

import sys
import uuid
from collections.abc import Callable, Iterator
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
from .chunked_field import ChunkedField
from .field_task import FieldTask, mean_from_sums
from .job import Job
from .notices import warn_about
from .rereading import read_again
from .sharing import SharedFit, fit_shared, shared_record
from .spread import spread_field
from .workers import on_a_worker


def lazy_result(job: Job) -> xr.Dataset:
    """Return the result of a job on chunked data. Only `spacing="auto"` may read anything yet."""
    client = _active_client()
    mode = job.execution_mode(on_workers=client is not None)
    if mode == "spread":
        field = spread_field(job, client)
        if field is not None:
            return _spread_result(job, field)
    if mode == "shared":
        return _shared_result(job)
    return _result_by_field(job)


# Building the graph


def _result_by_field(job: Job) -> xr.Dataset:
    """Return the result in which one task fits each field whole."""
    task = _field_task(job)
    mean = _delayed_mean(job, task)
    source = job if mean is None else _reading_again(job, after=mean)
    records = [
        _delayed_call(partial(_fit_field, task, field), source.delayed_curves(field), mean)
        for field in job.fields
    ]
    return _dataset(job, records, mean, grids={})


def _shared_result(job: Job) -> xr.Dataset:
    """Return the result in which one task fits the loadings, and others apply them."""
    task = _field_task(job)
    mean = _delayed_mean(job, task)
    # That task computes a graph of its own, which must share no keys with the graph around it.
    inner_job = _reading_again(job, after=None)
    shared = _delayed_call(partial(_fit_shared_loadings, inner_job), mean)
    source = _reading_again(job, after=shared)
    records = [
        _delayed_call(
            partial(_apply_shared_loadings, task, field), source.delayed_curves(field), mean, shared
        )
        for field in job.fields
    ]
    return _dataset(job, records, mean, grids={})


def _spread_result(job: Job, field: ChunkedField) -> xr.Dataset:
    """Return the result in which one task steers the fit, and the grids stay in chunks."""
    fit = _delayed_call(partial(_fit_spread_field, job, field))
    grids = field.lazy_grids(fit, job.frame.sizes["component"])
    record = _delayed_call(partial(_boxed_record_of, job.task.frame), fit)
    return _dataset(job, [record], field.site_means(fit.survey, after=fit), grids=grids)


def _active_client() -> Any:
    """Return the default distributed client, or None. This does not import `distributed`."""
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None


def _field_task(job: Job) -> FieldTask:
    """Return the job's task. Dask runs several fields at once, so those get one core each."""
    return job.task.for_worker(cores=1) if len(job.fields) > 1 else job.task


def _delayed_call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return the delayed ``function(*arguments)``, under a random key, so that nothing is hashed.

    Dask takes the `arguments` apart in search of delayed values. Bind any others with `partial`.
    """
    key = f"sfgdpc-{uuid.uuid4().hex}"
    return dask.delayed(function, name=f"call-{key}")(*arguments, dask_key_name=key)


def _delayed_mean(job: Job, task: FieldTask) -> Any:
    """Return the delayed mean curve over the fields, or None if the job has no anomalies."""
    if not job.description.anomalies:
        return None
    sums = None
    for field in job.fields:  # in the order of `Runner.mean_curve`, so that the bits are the same
        sums = _delayed_call(partial(task.add_to_mean, field), job.delayed_curves(field), sums)
    return _delayed_call(mean_from_sums, sums)


def _reading_again(job: Job, after: Any) -> Job:
    """Return the job on a second reading of its data, which waits for the delayed `after`."""
    return job.with_values(read_again(job.data.data, after))


def _dataset(job: Job, boxed_records: list[Any], mean: Any, grids: Record) -> xr.Dataset:
    """Assemble the result from each field's delayed record, and from the lazy `mean` curve.

    `grids` are the Dask arrays of a spread field, which its record lacks.
    """
    if mean is not None and not isinstance(mean, da.Array):
        mean_shape = (*job.description.sites.shape, job.task.representation.n_mean_terms)
        mean = da.from_delayed(mean, mean_shape, float)
    frame = job.frame_with(mean, n_components=None)
    records = da.concatenate([da.from_delayed(boxed, (1,), object) for boxed in boxed_records])
    arrays = {}
    for name, variable in variables_of(frame).items():
        if name in grids:
            by_field = grids[name][None]
        else:
            shape = tuple(frame.sizes[dim] for dim in variable.dims)
            by_field = _stacked_entries(records, name, shape, variable.dtype)
        arrays[name] = by_field if "field" in frame.dims else by_field[0]
    chunked = {name: frame[name].variable.chunk() for name in frame.data_vars}
    return assemble(frame.assign(chunked), arrays)


def _stacked_entries(records: Any, name: str, shape: tuple[int, ...], dtype: Any) -> Any:
    """Return the (fields, *shape) Dask array of one entry from each of the boxed `records`."""
    ndim = 1 + len(shape)
    return records.map_blocks(
        _unboxed_entry,
        name,
        chunks=(1, *shape),
        new_axis=list(range(1, ndim)),
        meta=np.empty((0,) * ndim, dtype),
    )


# The graph's tasks


def _fit_field(task: FieldTask, field: FieldSpan, curves: Array, mean: Array | None) -> Array:
    record = task.fit(field, curves, mean)
    warn_about(task.settings, [field], [record])
    return _boxed(record, task.frame)


def _fit_shared_loadings(job: Job, mean: Array | None) -> SharedFit:
    with _client_within_task() as client:
        return fit_shared(client, job, mean)


def _apply_shared_loadings(
    task: FieldTask, field: FieldSpan, curves: Array, mean: Array | None, shared: SharedFit
) -> Array:
    record = shared_record(task, field, curves, mean, shared)
    warn_about(task.settings, [field], [record])
    return _boxed(record, task.frame)


def _fit_spread_field(job: Job, field: ChunkedField) -> Any:
    with _client_within_task() as client:
        fit = field.fit(client)
    warn_about(job.task.settings, job.fields, [fit.record])
    return fit


@contextmanager
def _client_within_task() -> Iterator[Any]:
    """Yield a client with which a task can submit others, or None if there is no cluster.

    The task gives up its worker's thread while it waits for them.
    """
    if not on_a_worker():
        yield None
        return
    from distributed import worker_client

    with worker_client() as client:
        yield client


def _boxed(record: Record, frame: xr.Dataset) -> Array:
    """Return the record in the shapes that the frame promised, within an array of one object."""
    return np.array([padded(record, frame)], object)


def _boxed_record_of(frame: xr.Dataset, spread_fit: Any) -> Array:
    return _boxed(spread_fit.record, frame)


def _unboxed_entry(boxed: Array, name: str) -> Array:
    """Return one entry of a boxed record, with a leading axis for the fields."""
    return boxed[0][name][None]
