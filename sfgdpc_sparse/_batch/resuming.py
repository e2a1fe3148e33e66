"""Fit a job's fields, keeping each on disk as it finishes, so that a killed run can go on."""

import hashlib
import json
from collections.abc import Callable
from typing import Any

import numpy as np

from .._conventions.types import Array
from .._input.periods import FieldSpan
from .._result.schema import orientation_of
from .checkpoints import Checkpoints
from .field_task import FieldTask
from .job import Job
from .runner import Runner

_WITHOUT_EFFECT = ("n_jobs", "progress")


class RunIdentity:
    """What must be the same for a run to go on from another's results."""

    def __init__(self, job: Job) -> None:
        self._frame, self._digest = job.frame, hashlib.sha256()

    def add(self, field: FieldSpan, curves: Array) -> None:
        self._digest.update(f"{field.label} {curves.shape}".encode() + field.positions.tobytes())
        for row in curves:
            self._digest.update(row.astype(np.float64).tobytes())

    def describe(self) -> dict[str, Any]:
        frame, digest, orientation = self._frame, self._digest.copy(), orientation_of(self._frame)
        digest.update(orientation.rows.tobytes() + orientation.cols.tobytes())
        run = frame.attrs | json.loads(frame.attrs["settings"]) | {"data": digest.hexdigest()}
        for name in {"gram", "weights"} & set(frame.coords):
            run[str(name)] = hashlib.sha256(frame[name].values.tobytes()).hexdigest()
        return {key: run[key] for key in run if key not in ("settings", *_WITHOUT_EFFECT)}


def fit_resumably(
    job: Job, runner: Runner, checkpoints: Checkpoints, restart: bool, say: Callable[[str], None]
) -> Array | None:
    """Leave every field's record in `checkpoints`. Returns the mean curve."""
    identity = RunIdentity(job)
    mean = runner.survey(identity.add)
    if restart:
        checkpoints.discard()
    if done := checkpoints.resume(identity.describe()):
        say(f"resuming, with {len(done)} of {len(job.fields)} fields done")
    try:
        for number, record in runner.results(FieldTask.fit, mean, done):
            checkpoints.save(number, record)
    finally:
        checkpoints.discard_if_empty()
    return mean
