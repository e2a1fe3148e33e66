"""Fit a job by its route, with checkpoints if a killed run is to go on."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .._base.paths import PathLike
from .._base.types import Array
from .._data.input.periods import FieldSpan
from .._data.result.records import assemble_records
from .._data.result.schema import Record
from .checkpoints import Checkpoints, StateFile, checkpoints_in, checksum
from .field_task import FieldTask
from .job import Job
from .notices import warn_about
from .released_runs import job_run
from .runner import Runner
from .sharing import fit_shared, shared_record
from .workers import Workers


@dataclass(frozen=True)
class Outcome:
    """A finished job. Dask arrays in its records are on the workers of `client`."""

    frame: xr.Dataset
    records: Iterable[Record]
    client: Any = None


def _fit_saving(
    files: dict[Any, StateFile | None],
    task: FieldTask,
    field: FieldSpan,
    curves: Array,
    mean: Array | None,
) -> Record:
    return replace(task, store=files.get(field.key)).fit(field, curves, mean)


@dataclass(frozen=True)
class Run:
    """Any checkpoints stay until the caller has put the outcome away and discards them."""

    job: Job
    workers: Workers
    checkpoints: Checkpoints | None = None
    say: Callable[[str], Any] = str

    def fit(self) -> Outcome:
        mode = self.job.execution_mode(self.workers.remote)
        if mode == "spread" and (outcome := self._spread()):
            return outcome
        return self._many() if mode == "shared" or len(self.job.fields) > 1 else self._one()

    def _connected(self) -> AbstractContextManager[Any]:
        return self.workers.connected(reading=True) if self.workers.remote else nullcontext()

    def _checksum(self, curves: Array) -> int:
        return checksum(self.job.task.valid_samples(curves)[0]) if self.checkpoints else 0

    def _store(self, number: int, lasting: bool = False) -> StateFile | None:
        return self.checkpoints.state_file(number, lasting) if self.checkpoints else None

    def _resume(self, sums: list[int]) -> set[int]:
        if (saved := self.checkpoints) is None:
            return set()
        job, count = self.job, len(self.job.fields)
        done = saved.resume(job.identity(sums), partial(job_run, job))
        if done and job.shared and len(done) < count:
            # The fit is found again only to rounding, and all fields must have the very same one.
            while done:
                saved.forget(done.pop())
        if done is not None:
            fields = f", with {len(done)} of {count} fields done" * (count > 1 and not job.shared)
            self.say(f"resuming{fields}")
        return done or set()

    def _held(self, mean: Array | None, records: list[Record], client: Any = None) -> Outcome:
        count = max(len(record["radius"]) for record in records)
        return Outcome(self.job.frame_with(mean, count), records, client)

    def _saved(self, mean: Array | None) -> Outcome:
        assert self.checkpoints is not None
        numbers = range(len(self.job.fields))
        frame = self.job.frame_with(mean, max(map(self.checkpoints.n_components, numbers)))
        return Outcome(frame, map(self.checkpoints.load, numbers))

    def _work(self) -> Callable[..., Record]:
        # Someone else's workers may not see our disk.
        fields = self.job.fields if self.workers.on_this_machine else []
        return partial(_fit_saving, {field.key: self._store(n) for n, field in enumerate(fields)})

    def _many(self) -> Outcome:
        job, workers, sums = self.job, self.workers, list[int]()
        runner = Runner(job, workers)
        mean = runner.survey(
            (lambda curves: sums.append(self._checksum(curves))) if self.checkpoints else None
        )
        done, work, extras = self._resume(sums), self._work(), []
        if job.shared and not done:
            with self._connected() as client:
                shared = fit_shared(client, job, mean, self._store(len(job.fields), lasting=True))
            work, extras = shared_record, [shared]
        if self.checkpoints is None:
            return self._held(mean, runner.in_order(work, mean, *extras))
        for number, record in runner.results(work, mean, done, *extras):
            self.checkpoints.save(number, record)
        return self._saved(mean)

    def _one(self) -> Outcome:
        job, field = self.job, self.job.fields[0]
        if self._resume([self._checksum(curves := job.read(field))]):
            return self._saved(None)
        # Local workers could only slow one field down.
        workers = Workers() if self.workers.on_this_machine else self.workers
        work = partial(self._work(), workers.task_for(job), field, curves, None)
        return self._held(None, [record for _, record in workers.run([(0, work)])])

    def _spread(self) -> Outcome | None:
        """None if the field turns out to be one subgrid."""
        from .pooled_chunks import chunked_field  # Dask is optional

        with self._connected() as client:
            if not (field := chunked_field(self.job)).divides(client):
                return None
            if self._resume([field.checksum(client)]):
                return self._saved(None)
            return self._held(None, [field.record(client, self._store(0))], client)


def result_of(job: Job, checkpoint: PathLike | None) -> xr.Dataset:
    """Lazy if the data is chunked and nothing is to be saved; otherwise fitted here and now."""
    if job.data.chunks is not None and checkpoint is None:
        from .lazy import lazy_result  # Dask is optional, and chunks show that it is there

        return lazy_result(job)
    with (
        nullcontext()
        if checkpoint is None
        else checkpoints_in(checkpoint, len(job.fields)) as saved
    ):
        outcome = Run(job, Workers(), saved).fit()
        records = [{name: np.asarray(v) for name, v in one.items()} for one in outcome.records]
        if saved is not None:
            saved.discard()
    warn_about(job.task.settings, job.fields, records)
    return assemble_records(outcome.frame, records)
