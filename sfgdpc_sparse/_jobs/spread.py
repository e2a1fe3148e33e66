"""The execution mode "spread": choose how a job's only field is fitted in parts."""

from typing import Any

from .chunked_field import ChunkedField
from .job import Job
from .pooled_field import PooledField
from .spaced_field import SpacedField


def spread_field(job: Job, client: Any) -> ChunkedField | None:
    """Return the job's only field, ready to be fitted in parts; or None if it is one subgrid.

    If the spacing is "auto", this may read the field to choose it.
    """
    if job.task.settings.pooling != (1, 1):
        return PooledField(job)
    field = SpacedField(job)
    spacing = field.choose_spacing(client)
    return None if spacing == (1, 1) else field
