"""The result as a Dask graph, with one fitting task for each field."""

import uuid
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.graph_manipulation import bind

from .._files.records import padded
from .._files.schema import assemble, variables_of
from .._types import Array
from .field_task import FieldTask, mean_of
from .notices import Notices
from .periods import Field
from .plan import Plan


def _fit_field(task: FieldTask, field: Field, curves: Array, mean: Array | None) -> Array:
    notices, boxed = Notices(task.settings), np.empty(1, object)
    record = task.fit(field, curves, mean)
    boxed[0] = padded(record, task.frame)
    notices.collect(field, record)
    notices.warn()
    return boxed


def _variable(boxed: Array, variable: str) -> Array:
    return boxed[0][variable][None]


def _curves(plan: Plan, field: Field) -> Any:
    axes = plan.axes
    blocks = plan.select(field).transpose(axes.row, axes.col, axes.curve).data
    # Left unoptimised, a chunk that several fields share is read once.
    return blocks.rechunk(-1).to_delayed(optimize_graph=False).item()


def lazy_result(plan: Plan) -> xr.Dataset:
    frame, mean = plan.frame, None
    task = plan.task.with_cores(1) if len(plan.fields) > 1 else plan.task
    if plan.anomalies:
        tally = None
        for field in plan.fields:  # a chain, so that the sum is the eager one bit for bit
            add = dask.delayed(partial(task.tally, field), name=f"tally-{uuid.uuid4().hex}")
            tally = add(_curves(plan, field), tally)
        mean = dask.delayed(mean_of)(tally)
        shape = (
            *(frame.sizes[dim] for dim in (plan.axes.row, plan.axes.col)),
            task.representation.n_mean_terms,
        )
        frame = plan.frame_with(da.from_delayed(mean, shape, float), None)
        # Read the input again once the mean is known; otherwise all of it would wait in memory.
        plan = replace(plan, data=plan.data.copy(deep=False, data=bind(plan.data.data, mean)))
    fits = []
    for field in plan.fields:
        key = f"sfgdpc-fit-{uuid.uuid4().hex}"
        fit = dask.delayed(partial(_fit_field, task, field), name=f"call-{key}")
        fits.append(
            da.from_delayed(fit(_curves(plan, field), mean, dask_key_name=key), (1,), object)
        )
    records, arrays = da.concatenate(fits), {}
    for name, variable in variables_of(frame).items():
        shape = tuple(frame.sizes[dim] for dim in variable.dims)
        stacked = records.map_blocks(
            _variable,
            name,
            chunks=(1, *shape),
            new_axis=list(range(1, 1 + len(shape))),
            meta=np.empty((0,) * (1 + len(shape)), variable.dtype),
        )
        arrays[name] = stacked if "field" in frame.dims else stacked[0]
    return assemble(frame, arrays)
