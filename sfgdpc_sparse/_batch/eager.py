"""The result as arrays in memory."""

import numpy as np
import xarray as xr

from .._result.records import padded
from .._result.schema import assemble
from .field_task import FieldTask
from .job import Job
from .notices import warn_about
from .runner import Runner
from .workers import Workers


def eager_result(job: Job) -> xr.Dataset:
    mean, records = Runner(job, Workers()).all_results(FieldTask.fit)
    warn_about(job.task.settings, job.fields, records)
    frame = job.frame_with(mean, max(len(record["radius"]) for record in records))
    if "field" not in frame.dims:
        return assemble(frame, records[0])
    records = [padded(record, frame) for record in records]
    return assemble(frame, {name: np.stack([one[name] for one in records]) for name in records[0]})
