"""Run independent calls in this process, on a local Dask cluster or on somebody's scheduler."""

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
    from .field_task import FieldTask
    from .job import Job

_Result = TypeVar("_Result")
WORKERS_KILLED = "one job killed several workers; are they short of memory?"
CONNECTION_LOST = "the connection to the Dask scheduler was lost"

# A count of workers beyond both of these must be a mistake.
_MOST_WORKERS = 64
_MOST_WORKERS_PER_CORE = 4
# How long to wait for the scheduler to answer, and then for its first worker.
_SCHEDULER_TIMEOUT_SECONDS = 15
_WORKER_TIMEOUT_SECONDS = 60
# One call runs while the next one waits, so that no thread stands idle.
_CALLS_PER_THREAD = 2


def on_a_worker() -> bool:
    """Return whether this code runs in a task on a Dask worker. It does not import Dask."""
    try:
        return sys.modules["distributed"].get_worker() is not None
    except (KeyError, ValueError):
        return False


class Workers:
    """Where calls are run: in `count` local processes, on a `scheduler`'s workers, or else here.

    The cluster is started or joined when it is first needed, and is left when the ``with`` block
    ends. `inputs` are the files that the workers must see, if they are to read the data themselves.

    Attributes
    ----------
    remote : bool
        Whether calls leave this process.
    on_this_machine : bool
        Whether the workers are sure to see our disk, which a scheduler's may not.
    cores : int
        How many cores one call may use, while the other workers are busy too.
    """

    def __init__(
        self, count: int | None = None, scheduler: str | None = None, inputs: Sequence[Path] = ()
    ) -> None:
        if count is not None and scheduler is not None:
            raise InputError("give workers or a scheduler, not both")
        if count is not None:
            most = max(_MOST_WORKERS, _MOST_WORKERS_PER_CORE * usable_cores())
            checks.whole_number("workers", count, 1, most)
        self._count = count
        self._scheduler = scheduler
        self._inputs = inputs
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

    def task_for(self, job: "Job") -> "FieldTask":
        """Return the job's task, with the cores that one field may use on these workers."""
        n_fields = len(job.fields)
        if n_fields == 1 and not self.remote:
            return job.task
        if self._count is not None and n_fields < self._count:
            # The fields share the cores of the idle workers too.
            return job.task.for_worker(max(1, usable_cores() // n_fields))
        return job.task.for_worker(self.cores)

    def run(
        self, calls: Iterable[tuple[int, Callable[[], _Result]]]
    ) -> Iterator[tuple[int, _Result]]:
        """Run numbered calls, and yield each number with its result, as the call finishes.

        Calls are drawn only as workers come free, so their inputs never pile up. Dask runs a lost
        worker's calls again.
        """
        if not self.remote:
            for number, call in calls:
                yield number, call()
            return
        client = self._connect()
        waiting = iter(calls)
        running: dict[Any, int] = {}  # the number of each future's call
        finished = self._distributed.as_completed(loop=client.loop)
        while True:
            n_threads = max(1, sum(client.nthreads().values()))
            n_wanted = max(0, _CALLS_PER_THREAD * n_threads - len(running))
            for number, call in islice(waiting, n_wanted):
                with warnings.catch_warnings():  # a call may well carry a whole field
                    warnings.filterwarnings("ignore", "Sending large graph")
                    future = client.submit(call, key=f"sfgdpc-{uuid.uuid4().hex}")
                running[future] = number
                finished.add(future)
            if not running:
                return
            future = next(finished)
            with self.connected():
                result = future.result()
            yield running.pop(future), result

    @contextmanager
    def connected(self, reading: bool = False) -> Iterator[Any]:
        """Yield the Dask client, and turn the failures of its cluster into plain errors.

        If the workers will be `reading` the inputs, first check that they see the same ones.
        """
        try:
            client = self._connect()
            if reading and not self.on_this_machine:
                self._require_same_inputs(client)
            yield client
        except self._distributed.KilledWorker as error:
            raise OSError(WORKERS_KILLED) from error
        except CancelledError as error:
            raise OSError(CONNECTION_LOST) from error

    def _require_same_inputs(self, client: Any) -> None:
        """Raise unless every worker sees our input files at the same paths.

        Sizes and times are compared first. Where they differ, the contents are, since a worker's
        own disk may hold either a true copy or another file of the same name.
        """
        doubtful = list(self._inputs)
        for by_content in (False, True):
            ours = _stamps(doubtful, by_content)
            by_worker = client.run(_stamps, doubtful, by_content)
            doubtful = [
                path
                for path in doubtful
                if any(theirs[path] != ours[path] for theirs in by_worker.values())
            ]
        if doubtful:
            raise OSError(
                f"the workers must read {doubtful[0]}, but some lack it or have another file "
                "there. Put it on a disk that they share, or fit without --scheduler"
            )

    def _connect(self) -> Any:
        """Return the client. The first call starts or joins the cluster."""
        if self._client is None:
            # Dask's debugging log would keep the last thousand calls, with their data.
            no_log = {"distributed.admin.low-level-log-length": 0}
            self._resources.enter_context(import_module("dask.config").set(no_log))
            cluster = self._scheduler or self._resources.enter_context(self._local_cluster())
            client = self._distributed.Client(
                cluster, timeout=_SCHEDULER_TIMEOUT_SECONDS, set_as_default=False
            )
            self._client = self._resources.enter_context(client)
            client.wait_for_workers(1, timeout=_WORKER_TIMEOUT_SECONDS)
        return self._client

    def _local_cluster(self) -> Any:
        """Start worker processes that listen on loopback alone, and share the memory equally."""
        bytes_per_worker = memory.available_bytes() // (self._count or 1)
        return self._distributed.LocalCluster(
            n_workers=self._count,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,  # a fit checks its own needs; Dask would kill it midway
            env={memory.SHARE_VARIABLE: str(bytes_per_worker)},
            silence_logs=logging.CRITICAL,
        )


def _stamps(paths: list[Path], by_content: bool) -> dict[Path, str | None]:
    return {path: stamp(path, by_content) for path in paths}
