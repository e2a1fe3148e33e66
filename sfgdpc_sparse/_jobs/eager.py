"""The eager run of a job: fit it at once, and resume from its checkpoints if it has any.

`Run` fits a job in its execution mode. The command writes the `Outcome` to a file, record by
record, while `result_of` gathers it into the dataset that `decompose` returns.
"""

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
from .field_task import FieldTask, mean_from_sums
from .job import Job
from .notices import warn_about
from .released_runs import job_run
from .runner import FieldWork, Runner
from .sharing import fit_shared, shared_record
from .workers import Workers


def result_of(job: Job, checkpoint: PathLike | None) -> xr.Dataset:
    """Return a job's result. It is lazy if the data is chunked and nothing is to be saved."""
    if job.data.chunks is not None and checkpoint is None:
        from .lazy import lazy_result  # Dask is optional, and chunks show that it is there

        return lazy_result(job)

    folder = nullcontext() if checkpoint is None else checkpoints_in(checkpoint, len(job.fields))
    with folder as checkpoints:
        outcome = Run(job, Workers(), checkpoints).fit()
        records = [_computed(record) for record in outcome.records]
        if checkpoints is not None:
            checkpoints.discard()
    warn_about(job.task.settings, job.fields, records)
    return assemble_records(outcome.frame, records)


def _computed(record: Record) -> Record:
    """Return a record of NumPy arrays alone, from one that may hold Dask arrays."""
    lazy_grids = {name: values for name, values in record.items() if hasattr(values, "dask")}
    if lazy_grids:
        import dask  # it is optional

        # All at once, since each grid alone would read the whole field.
        (grids,) = dask.compute(lazy_grids)
        record = record | grids
    return {name: np.asarray(values) for name, values in record.items()}


@dataclass(frozen=True)
class Outcome:
    """A finished job.

    Attributes
    ----------
    frame : xarray.Dataset
        The result's coordinates and attributes, and its mean curve.
    records : iterable of Record
        One for each field, in order. It is a list if they are held, and an iterator if they are
        loaded or made one at a time. The grids of a spread field are Dask arrays.
    client : distributed.Client or None
        The client whose workers hold or compute those arrays.
    """

    frame: xr.Dataset
    records: Iterable[Record]
    client: Any = None


@dataclass(frozen=True)
class Run:
    """One eager run of a job.

    Attributes
    ----------
    job : Job
        What is fitted.
    workers : Workers
        Where it is fitted.
    checkpoints : Checkpoints or None
        Where the work is saved. The caller discards them, once it has put the outcome away.
    say : callable
        Tells the user that the run resumes. By default, nothing is said.
    """

    job: Job
    workers: Workers
    checkpoints: Checkpoints | None = None
    say: Callable[[str], Any] = lambda message: None

    def fit(self) -> Outcome:
        """Fit whatever the checkpoints lack, and return the whole job's outcome."""
        mode = self.job.execution_mode(on_workers=self.workers.remote)
        if mode == "spread":
            outcome = self._fit_spread_field()
            if outcome is not None:
                return outcome
        if mode == "shared" or len(self.job.fields) > 1:
            return self._fit_many_fields()
        return self._fit_one_field()

    def _fit_one_field(self) -> Outcome:
        """Fit the only field whole. It is read just once, for its checksum and its fit."""
        job = self.job
        field = job.fields[0]
        curves = job.read(field)
        done = self._resume([self._checksum(curves)])
        mean = None
        if job.description.anomalies:
            mean = mean_from_sums(job.task.add_to_mean(field, curves, sums=None))
        if done:
            return self._outcome_from_checkpoints(mean)
        # Local workers could only slow one field down.
        workers = Workers() if self.workers.on_this_machine else self.workers
        call = partial(self._fitting_work(), workers.task_for(job), field, curves, mean)
        records = [record for _, record in workers.run([(0, call)])]
        return self._outcome_from_records(records, mean)

    def _fit_many_fields(self) -> Outcome:
        """Fit each field whole, or make its record from the loadings that all of them share."""
        job = self.job
        runner = Runner(job, self.workers)
        checksums: list[int] = []

        def add_checksum(curves: Array) -> None:
            checksums.append(self._checksum(curves))

        mean = runner.mean_curve(visit=add_checksum if self.checkpoints else None)
        done = self._resume(checksums)

        work = self._fitting_work()
        if job.shared and not done:
            # Its state outlasts the fit, in case the run is stopped while it makes the records.
            state_file = self._state_file(len(job.fields), lasting=True)
            with self._client() as client:
                shared = fit_shared(client, job, mean, state_file)
            work = partial(shared_record, shared=shared)

        if self.checkpoints is None:
            return self._outcome_from_records(runner.in_order(work, mean), mean)
        for number, record in runner.results(work, mean, done):
            self.checkpoints.save(number, record)
        return self._outcome_from_checkpoints(mean)

    def _fit_spread_field(self) -> Outcome | None:
        """Fit the only field in parts. Return None if it turns out to be a single subgrid."""
        from .spread import spread_field  # Dask is optional

        with self._client() as client:
            field = spread_field(self.job, client)
            if field is None:
                return None
            done = self._resume([field.checksum(client)])
            mean = field.site_means(field.survey(client))
            if mean is not None:
                mean = mean.compute(scheduler=client)
            if done:
                return self._outcome_from_checkpoints(mean)
            record = field.fit_to_record(client, self._state_file(0))
            return self._outcome_from_records([record], mean, client=client)

    def _resume(self, checksums: list[int]) -> set[int]:
        """Claim the checkpoints for this job, and return the numbers of its finished fields."""
        if self.checkpoints is None:
            return set()
        job = self.job
        n_fields = len(job.fields)
        done = self.checkpoints.resume(job.identity(checksums), partial(job_run, job))
        if done is None:
            return set()
        if job.shared and len(done) < n_fields:
            # The fit is found again only to rounding, and all fields must have the very same one.
            for number in done:
                self.checkpoints.forget(number)
            done = set()
        if n_fields > 1 and not job.shared:
            self.say(f"resuming, with {len(done)} of {n_fields} fields done")
        else:
            self.say("resuming")
        return done

    def _client(self) -> AbstractContextManager[Any]:
        """Return a context that gives the client of workers that read the input, or else None."""
        return self.workers.connected(reading=True) if self.workers.remote else nullcontext()

    def _checksum(self, curves: Array) -> int:
        """Return the checksum of a field's valid samples, or 0 if no checkpoint needs it."""
        if self.checkpoints is None:
            return 0
        samples, _ = self.job.task.valid_samples(curves)
        return checksum(samples)

    def _state_file(self, number: int, lasting: bool = False) -> StateFile | None:
        if self.checkpoints is None:
            return None
        return self.checkpoints.state_file(number, lasting=lasting)

    def _fitting_work(self) -> FieldWork:
        """Return the work that fits one field whole, and saves its state as it goes if it can."""
        state_files = {}
        if self.workers.on_this_machine:  # a scheduler's workers may not see our disk
            for number, field in enumerate(self.job.fields):
                state_files[field.key] = self._state_file(number)
        return partial(_fit_with_state_file, state_files)

    def _outcome_from_records(
        self, records: list[Record], mean: Array | None, client: Any = None
    ) -> Outcome:
        n_components = max(len(record["radius"]) for record in records)
        return Outcome(self.job.frame_with(mean, n_components), records, client)

    def _outcome_from_checkpoints(self, mean: Array | None) -> Outcome:
        """Return the outcome of a job whose fields are all saved. It loads one at a time."""
        checkpoints = self.checkpoints
        assert checkpoints is not None
        numbers = range(len(self.job.fields))
        n_components = max(checkpoints.n_components(number) for number in numbers)
        return Outcome(self.job.frame_with(mean, n_components), map(checkpoints.load, numbers))


def _fit_with_state_file(
    state_files: dict[Any, StateFile | None],
    task: FieldTask,
    field: FieldSpan,
    curves: Array,
    mean: Array | None,
) -> Record:
    """Fit a field. It resumes from, and saves to, the state file under its key if there is one."""
    return replace(task, store=state_files.get(field.key)).fit(field, curves, mean)
