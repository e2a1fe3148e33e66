"""The loops over the fields of an eager job.

This process reads the fields, one at a time, and the `Workers` do the work on each. So only a few
fields are ever in memory, and the workers need not see the input's files.
"""

from collections.abc import Callable, Container, Iterator
from functools import partial
from typing import Any

from tqdm import tqdm

from .._base.types import Array
from .._data.input.periods import FieldSpan
from .field_task import FieldTask, mean_from_sums
from .job import Job
from .workers import Workers

# ``work(task, field, curves, mean)``, such as `FieldTask.fit`.
FieldWork = Callable[[FieldTask, FieldSpan, Array, Array | None], Any]


class Runner:
    """Goes through a job's fields: once for their mean curve, and once to work on each."""

    def __init__(self, job: Job, workers: Workers) -> None:
        self._job = job
        self._workers = workers
        self._task = workers.task_for(job)
        # A lone field that is fitted here shows its own updates, in place of a count of fields.
        self._shows_bar = bool(job.task.settings.progress) and not self._task.settings.progress

    def mean_curve(self, visit: Callable[[Array], None] | None = None) -> Array | None:
        """Return each site's mean curve over the fields, or None if the job has no anomalies.

        `visit` is called with each field's stored numbers, whether or not a mean is needed.
        """
        job = self._job
        if not job.description.anomalies and visit is None:
            return None
        sums = None
        with self._progress_bar("reading", leave=False) as bar:
            for field in job.fields:  # always in this order, so that the sum has the same bits
                curves = job.read(field)
                if visit is not None:
                    visit(curves)
                if job.description.anomalies:
                    sums = self._task.add_to_mean(field, curves, sums)
                bar.update()
        return None if sums is None else mean_from_sums(sums)

    def results(
        self, work: FieldWork, mean: Array | None, done: Container[int] = ()
    ) -> Iterator[tuple[int, Any]]:
        """Yield the number and the result of each field that is not `done`, as it finishes."""
        job = self._job
        waiting = {number: field for number, field in enumerate(job.fields) if number not in done}
        # A generator, so that a field is read only when a worker is nearly ready for it.
        calls = (
            (number, partial(work, self._task, field, job.read(field), mean))
            for number, field in waiting.items()
        )
        with self._progress_bar("fitting", initial=len(job.fields) - len(waiting)) as bar:
            for number, result in self._workers.run(calls):
                yield number, result
                bar.update()

    def in_order(self, work: FieldWork, mean: Array | None) -> list[Any]:
        """Return the result of every field, in the fields' order."""
        by_number = dict(self.results(work, mean))
        return [by_number[number] for number in range(len(self._job.fields))]

    def _progress_bar(self, label: str, **options: Any) -> tqdm:
        n_fields = len(self._job.fields)
        return tqdm(
            desc=label, total=n_fields, unit=" fields", disable=not self._shows_bar, **options
        )
