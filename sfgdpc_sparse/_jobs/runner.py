"""The one loop over a job's fields, whether they are fitted here, on workers or in a Dask graph."""

from collections.abc import Callable, Container, Iterable, Iterator
from functools import partial
from typing import Any, Protocol

from tqdm import tqdm

from .._base.types import Array
from .._data.input.periods import FieldSpan
from .field_task import FieldTask, mean_of
from .job import Job

# ``work(task, field, curves, mean, *extras)``, such as `FieldTask.fit`.
FieldWork = Callable[..., Any]


class Executor(Protocol):
    """Does the runner's steps, or only writes them down; its values may stand for later ones."""

    def read(self, job: Job, field: FieldSpan, after: Any) -> Any:
        """The field's curves, read no sooner than the value `after` is known."""

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """A small step, which stays with the caller."""

    def run(self, jobs: Iterable[tuple[int, partial[Any]]]) -> Iterator[tuple[int, Any]]:
        """Each numbered job's result, in any order."""

    def task_for(self, job: Job) -> FieldTask:
        """The job's task, with the cores that one field may use."""

    @property
    def shows_progress(self) -> bool: ...


class Runner:
    def __init__(self, job: Job, executor: Executor) -> None:
        self._job, self._executor, self._task = job, executor, executor.task_for(job)
        # One field shows its updates, unless it is fitted out of sight.
        self._counts_fields = bool(
            job.task.settings.progress
            and executor.shows_progress
            and not self._task.settings.progress
        )

    def _bar(self, label: str, **options: Any) -> tqdm:
        total, hidden = len(self._job.fields), not self._counts_fields
        return tqdm(desc=label, total=total, unit=" fields", disable=hidden, **options)

    def survey(self, visit: Callable[[Array], None] | None = None) -> Any:
        """The mean curve, or None without anomalies. `visit` sees each field as it is read."""
        job, executor, tally = self._job, self._executor, None
        if not job.description.anomalies and visit is None:
            return None
        with self._bar("reading", leave=False) as bar:
            for field in job.fields:  # always in this order, so that the sum has the same bits
                curves = executor.read(job, field, None)
                if visit is not None:
                    visit(curves)
                if job.description.anomalies:
                    tally = executor.call(partial(self._task.tally, field), curves, tally)
                bar.update()
        return None if tally is None else executor.call(mean_of, tally)

    def results(
        self, work: FieldWork, mean: Any, done: Container[int] = (), *extras: Any
    ) -> Iterator[tuple[int, Any]]:
        """The number and result of each field that is not `done`, as it finishes."""
        job, executor = self._job, self._executor
        after = extras[-1] if extras else mean
        waiting = [pair for pair in enumerate(job.fields) if pair[0] not in done]
        jobs = (
            (
                number,
                partial(work, self._task, field, executor.read(job, field, after), mean, *extras),
            )
            for number, field in waiting
        )
        with self._bar("fitting", initial=len(job.fields) - len(waiting)) as bar:
            for finished in executor.run(jobs):
                yield finished
                bar.update()

    def in_order(self, work: FieldWork, mean: Any, *extras: Any) -> list[Any]:
        by_number = dict(self.results(work, mean, (), *extras))
        return [by_number[number] for number in range(len(self._job.fields))]

    def all_results(self, work: FieldWork) -> tuple[Any, list[Any]]:
        """The mean curve, and every field's result in order."""
        mean = self.survey()
        return mean, self.in_order(work, mean)
