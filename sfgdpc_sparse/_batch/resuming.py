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
from .._runtime.atomic import PathLike
from .checkpoints import Checkpoints, StateFile
from .field_task import FieldTask
from .identity import JobIdentity
from .job import Job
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
    files: dict[str, StateFile],
    task: FieldTask,
    field: FieldSpan,
    curves: Array,
    mean: Array | None,
) -> Record:
    watchers = Watchers(store=files.get(str(field.label)))
    return replace(task, watchers=watchers).fit(field, curves, mean)


class ResumableRun:
    """The checkpoints stay until the caller has put the outcome away and discards them."""

    def __init__(
        self, job: Job, workers: Workers, folder: PathLike, way_out: str, say: Callable[[str], None]
    ) -> None:
        self._job, self._workers, self._say = job, workers, say
        self._identity, self._unread = JobIdentity(job.frame), list[Callable[[], None]]()
        self.checkpoints = Checkpoints(folder, self._describe, way_out)

    def _describe(self) -> dict[str, Any]:
        while self._unread:
            self._unread[-1]()
            self._unread.pop()
        return self._identity.describe()

    def _resume(self, restart: bool) -> set[int]:
        if restart:
            self.checkpoints.discard()
        if (done := self.checkpoints.resume()) is not None:
            count = len(self._job.fields)
            self._say(
                f"resuming, with {len(done)} of {count} fields done" if count > 1 else "resuming"
            )
        return done or set()

    def fit(self, restart: bool = False) -> Outcome:
        job, workers = self._job, self._workers
        try:
            if len(job.fields) > 1 or job.shared:
                return self._many(restart)
            return (workers.remote and job.can_spread and self._spread(restart)) or self._one(
                restart
            )
        finally:
            self.checkpoints.discard_if_empty()

    def _work(self) -> Callable[..., Record]:
        # Someone else's workers may not see our disk.
        fields = self._job.fields if self._workers.on_this_machine else []
        files = {str(one.label): self.checkpoints.state_file(n) for n, one in enumerate(fields)}
        return partial(_fit_saving, files)

    def _share(self, mean: Array | None) -> SharedFit:
        # Its state stands after those of the fields, so that saving a field never removes it.
        job = self._job
        watchers = Watchers(store=self.checkpoints.state_file(len(job.fields)))
        if not self._workers.remote:
            return fit_shared_here(job, mean, watchers)
        with self._workers.connected() as client:
            return fit_shared_on(client, job, mean, watchers)

    def _many(self, restart: bool) -> Outcome:
        runner, checkpoints = Runner(self._job, self._workers), self.checkpoints
        mean, done = runner.survey(self._identity.add), self._resume(restart)
        checkpoints.begin()
        work, extras = self._work(), []
        if self._job.shared and len(done) < len(self._job.fields):
            work, extras = shared_record, [self._share(mean)]
        for number, record in runner.results(work, mean, done, *extras):
            checkpoints.save(number, record)
        numbers = range(len(self._job.fields))
        frame = self._job.frame_with(mean, max(map(checkpoints.n_components, numbers)))
        return Outcome(frame, map(checkpoints.load, numbers))

    def _one(self, restart: bool) -> Outcome:
        job, field = self._job, self._job.fields[0]
        self._unread.append(lambda: self._identity.add(field, job.read(field)))
        if self._resume(restart):
            record = self.checkpoints.load(0)
            return Outcome(job.frame_with(None, len(record["radius"])), [record])
        # Local workers could only slow one field down.
        runner = Runner(job, Workers() if self._workers.on_this_machine else self._workers)
        _, records = runner.all_results(self._work())
        return Outcome(job.frame_with(None, len(records[0]["radius"])), records)

    def _spread(self, restart: bool) -> Outcome | None:
        """None if the field turns out to be one sheet."""
        from .spread import SpreadField  # Dask is optional

        field = SpreadField(self._job)
        with self._workers.connected() as client:
            if (spacing := field.spacing(client)) == (1, 1):
                return None
            self._identity.add_fingerprint(field.fingerprint(client))
            self._resume(restart)
            record = field.record(client, spacing, Watchers(store=self.checkpoints.state_file(0)))
        return Outcome(self._job.frame_with(None, len(record["radius"])), [record], client)
