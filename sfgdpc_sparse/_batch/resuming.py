"""Fit a job's fields with checkpoints, so that a killed run can go on."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import xarray as xr

from .._conventions.types import Array
from .._fitting.monitor import Watchers
from .._input.periods import FieldSpan
from .._result.schema import Record
from .checkpoints import Checkpoints, StateFile
from .field_task import FieldTask
from .identity import checksum
from .job import Job
from .released_runs import job_run
from .runner import Runner
from .sharing import SharedFit, fit_shared_here, fit_shared_on, shared_record
from .workers import Workers


@dataclass(frozen=True)
class Outcome:
    """A finished job. Dask arrays in its records are on the workers of `client`."""

    frame: xr.Dataset
    records: Iterable[Record]
    client: Any = None


def _fit_saving(
    files: dict[Any, StateFile],
    task: FieldTask,
    field: FieldSpan,
    curves: Array,
    mean: Array | None,
) -> Record:
    return replace(task, watchers=Watchers(store=files.get(_key(field)))).fit(field, curves, mean)


def _key(field: FieldSpan) -> tuple[int | None, int]:
    """Labels may repeat."""
    return field.member, int(field.samples[0])


@dataclass(frozen=True)
class ResumableRun:
    """The checkpoints stay until the caller has put the outcome away and discards them."""

    job: Job
    workers: Workers
    checkpoints: Checkpoints
    say: Callable[[str], None]

    def fit(self) -> Outcome:
        if len(self.job.fields) > 1 or self.job.shared:
            return self._many()
        return (self.workers.remote and self.job.can_spread and self._spread()) or self._one()

    def _checksum(self, curves: Array) -> int:
        return checksum(self.job.task.valid_samples(curves)[0])

    def _resume(self, sums: list[int]) -> set[int]:
        job, count = self.job, len(self.job.fields)
        done = self.checkpoints.resume(job.identity(sums), partial(job_run, job))
        if done and job.shared and len(done) < count:
            # The fit is found again only to rounding, and all fields must have the very same one.
            while done:
                self.checkpoints.forget(done.pop())
        if done is not None:
            fields = f", with {len(done)} of {count} fields done" * (count > 1 and not job.shared)
            self.say(f"resuming{fields}")
        return done or set()

    def _saved(self, mean: Array | None) -> Outcome:
        numbers = range(len(self.job.fields))
        frame = self.job.frame_with(mean, max(map(self.checkpoints.n_components, numbers)))
        return Outcome(frame, map(self.checkpoints.load, numbers))

    def _work(self) -> Callable[..., Record]:
        # Someone else's workers may not see our disk.
        fields = self.job.fields if self.workers.on_this_machine else []
        files = {_key(one): self.checkpoints.state_file(n) for n, one in enumerate(fields)}
        return partial(_fit_saving, files)

    def _share(self, mean: Array | None) -> SharedFit:
        watchers = Watchers(store=self.checkpoints.state_file(len(self.job.fields), lasting=True))
        if not self.workers.remote:
            return fit_shared_here(self.job, mean, watchers)
        with self.workers.connected(reading=True) as client:
            return fit_shared_on(client, self.job, mean, watchers)

    def _many(self) -> Outcome:
        runner, sums = Runner(self.job, self.workers), list[int]()
        mean = runner.survey(lambda curves: sums.append(self._checksum(curves)))
        done, work, extras = self._resume(sums), self._work(), []
        if self.job.shared and not done:
            work, extras = shared_record, [self._share(mean)]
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
        ((_, record),) = workers.run([(0, work)])
        return Outcome(job.frame_with(None, len(record["radius"])), [record])

    def _spread(self) -> Outcome | None:
        """None if the field turns out to be one sheet."""
        from .spread import SpreadField  # Dask is optional

        with self.workers.connected(reading=True) as client:
            if not (field := SpreadField(self.job)).has_sheets(client):
                return None
            if self._resume([field.checksum(client)]):
                return self._saved(None)
            record = field.record(client, Watchers(store=self.checkpoints.state_file(0)))
        return Outcome(self.job.frame_with(None, len(record["radius"])), [record], client)
