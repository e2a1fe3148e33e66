"""The result as arrays in memory."""

import xarray as xr

from .._fitting.monitor import NO_WATCHERS
from .._result.records import assemble_records
from .._runtime.paths import PathLike
from .checkpoints import checkpoints_in
from .field_task import FieldTask
from .job import Job
from .notices import warn_about
from .resuming import ResumableRun
from .runner import Runner
from .sharing import fit_shared_here, shared_record
from .workers import Workers


def eager_result(job: Job, checkpoint: PathLike | None = None) -> xr.Dataset:
    if checkpoint is None:
        runner = Runner(job, Workers())
        mean = runner.survey()
        if job.shared:
            records = runner.in_order(shared_record, mean, fit_shared_here(job, mean, NO_WATCHERS))
        else:
            records = runner.in_order(FieldTask.fit, mean)
        frame = job.frame_with(mean, max(len(record["radius"]) for record in records))
    else:
        with checkpoints_in(checkpoint, len(job.fields)) as checkpoints:
            outcome = ResumableRun(job, Workers(), checkpoints, lambda _: None).fit()
            frame, records = outcome.frame, list(outcome.records)
            checkpoints.discard()
    warn_about(job.task.settings, job.fields, records)
    return assemble_records(frame, records)
