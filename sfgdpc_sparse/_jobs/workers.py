"""Run independent jobs in this process, on a local Dask cluster or on someone's scheduler."""

import logging
import sys
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

from .._base import checks, memory
from .._base.exceptions import InputError
from .._base.installed import import_extra
from .._base.paths import stamp
from .._base.threads import usable_cores

if TYPE_CHECKING:
    from .._data.input.periods import FieldSpan
    from .field_task import FieldTask
    from .job import Job

_Result = TypeVar("_Result")
_PATIENCE_SECONDS, _MOST_WORKERS = 60, 64


def _stamps(paths: list[Path], by_content: bool) -> dict[Path, str | None]:
    return {path: stamp(path, by_content) for path in paths}


def on_a_worker() -> bool:
    try:
        return sys.modules["distributed"].get_worker() is not None
    except (KeyError, ValueError):
        return False


class Workers:
    """An executor that works at once. `cores` is what one job may use, beside the others.

    `inputs` are the files that workers read, where they do so themselves.
    """

    shows_progress = True

    def __init__(
        self, count: int | None = None, scheduler: str | None = None, inputs: Sequence[Path] = ()
    ) -> None:
        if count is not None and scheduler is not None:
            raise InputError("give workers or a scheduler, not both")
        if count is not None:
            checks.whole_number("workers", count, 1, max(_MOST_WORKERS, 4 * usable_cores()))
        self._count, self._scheduler, self._inputs = count, scheduler, inputs
        self.remote = count is not None or scheduler is not None
        self.on_this_machine = scheduler is None
        self.cores = 1 if scheduler else max(1, usable_cores() // (count or 1))
        if self.remote:
            self._distributed = import_extra("distributed", "dask", "running on workers")
        self._resources = ExitStack()
        self._client: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def read(self, job: "Job", field: "FieldSpan", after: Any) -> Any:
        return job.read(field)

    def call(self, function: Callable[..., _Result], *arguments: Any) -> _Result:
        return function(*arguments)

    def task_for(self, job: "Job") -> "FieldTask":
        if len(job.fields) == 1 and not self.remote:
            return job.task
        if self._count is not None and len(job.fields) < self._count:
            return job.task.with_cores(max(1, usable_cores() // len(job.fields)))
        return job.task.with_cores(self.cores)

    @contextmanager
    def connected(self, reading: bool = False) -> Iterator[Any]:
        """The Dask client, perhaps for `reading` the inputs. Its failures become plain errors."""
        try:
            if reading and not self.on_this_machine:
                self._require_same_inputs(self._connect())
            yield self._connect()
        except self._distributed.KilledWorker as error:
            raise OSError("one job killed several workers; are they short of memory?") from error
        except CancelledError as error:
            raise OSError("the connection to the Dask scheduler was lost") from error

    def _require_same_inputs(self, client: Any) -> None:
        """A worker's own disk may hold another file of the same name, or a true copy."""
        doubtful = list(self._inputs)
        for by_content in (False, True):
            ours, theirs = _stamps(doubtful, by_content), client.run(_stamps, doubtful, by_content)
            doubtful = [p for p in doubtful if any(seen[p] != ours[p] for seen in theirs.values())]
        if doubtful:
            raise OSError(
                f"the workers must read {doubtful[0]}, but some lack it or have another file "
                "there. Put it on a disk that they share, or fit without --scheduler"
            )

    def _connect(self) -> Any:
        if self._client is None:
            # Dask's debugging log would keep the last thousand jobs, with their data.
            unlogged = {"distributed.admin.low-level-log-length": 0}
            self._resources.enter_context(import_module("dask.config").set(unlogged))
            address = self._scheduler or self._resources.enter_context(
                self._distributed.LocalCluster(
                    n_workers=self._count,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    scheduler_kwargs={"dashboard": False},
                    memory_limit=0,  # a fit checks its own needs; Dask would kill it midway
                    env={
                        memory.SHARE_VARIABLE: str(memory.available_bytes() // (self._count or 1))
                    },
                    silence_logs=logging.CRITICAL,
                )
            )
            client = self._distributed.Client(address, timeout=15, set_as_default=False)
            self._client = self._resources.enter_context(client)
            client.wait_for_workers(1, timeout=_PATIENCE_SECONDS)
        return self._client

    def run(
        self, jobs: Iterable[tuple[int, Callable[[], _Result]]]
    ) -> Iterator[tuple[int, _Result]]:
        """Each numbered job's result, as it finishes.

        Jobs are drawn only as workers come free, so their inputs never pile up. Dask runs a lost
        worker's jobs again.
        """
        if not self.remote:
            yield from ((number, job()) for number, job in jobs)
            return
        client, waiting, running = self._connect(), iter(jobs), dict[Any, int]()
        finished = self._distributed.as_completed(loop=client.loop)
        while True:
            room = 2 * max(1, sum(client.nthreads().values())) - len(running)
            for number, job in islice(waiting, max(0, room)):
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sending large graph")
                    future = client.submit(job, key=f"sfgdpc-{uuid.uuid4().hex}")
                running[future] = number
                finished.add(future)
            if not running:
                return
            future = next(finished)
            with self.connected():
                result = future.result()
            yield running.pop(future), result
