"""The result as arrays in memory."""

import numpy as np
import xarray as xr

from .._result.records import padded
from .._result.schema import assemble
from .._runtime.atomic import PathLike
from .field_task import FieldTask
from .job import Job
from .notices import warn_about
from .resuming import ResumableRun
from .runner import Runner
from .workers import Workers


def eager_result(job: Job, checkpoint: PathLike | None = None) -> xr.Dataset:
    if checkpoint is None:
        mean, records = Runner(job, Workers()).all_results(FieldTask.fit)
        frame = job.frame_with(mean, max(len(record["radius"]) for record in records))
    else:
        run = ResumableRun(job, Workers(), checkpoint, "delete that folder", lambda _: None)
        outcome = run.fit()
        frame, records = outcome.frame, list(outcome.records)
        run.checkpoints.discard()
    warn_about(job.task.settings, job.fields, records)
    if "field" not in frame.dims:
        return assemble(frame, records[0])
    records = [padded(record, frame) for record in records]
    return assemble(frame, {name: np.stack([one[name] for one in records]) for name in records[0]})
