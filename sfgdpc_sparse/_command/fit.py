"""Fit gridded curves from netCDF, Zarr or .npy, and write the result file."""

import argparse
import sys
from collections.abc import Iterable, Iterator

import xarray as xr

from .._batch.checkpoints import Checkpoints
from .._batch.field_task import FieldTask
from .._batch.job import Job
from .._batch.notices import Notices
from .._batch.resuming import fit_resumably
from .._batch.runner import Runner
from .._batch.workers import Workers
from .._input.periods import FieldSpan
from .._result.schema import Record
from .._result.writing import write_result
from .._runtime.atomic import check_output
from .input_options import (
    add_input_options,
    add_weight_options,
    add_worker_options,
    input_paths,
    job_from,
)
from .model_options import add_model_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="OUT.nc", help="the result file")
    parser.add_argument("--restart", action="store_true", help="discard an unfinished run")
    add_input_options(parser)
    add_weight_options(parser)
    add_model_options(parser)
    add_worker_options(parser)


def run(arguments: argparse.Namespace) -> None:
    check_output(arguments.out, input_paths(arguments))
    with Workers(arguments.workers, arguments.scheduler) as workers:
        job = job_from(arguments)
        runner = Runner(job, workers)
        if len(job.fields) == 1:
            _, records = runner.all_results(FieldTask.fit)
            _finish(job, job.frame_with(None, len(records[0]["radius"])), records, arguments.out)
            return
        checkpoints, numbers = Checkpoints(arguments.out), range(len(job.fields))
        mean = fit_resumably(job, runner, checkpoints, arguments.restart, _say)
    frame = job.frame_with(mean, max(map(checkpoints.n_components, numbers)))
    _finish(job, frame, map(checkpoints.load, numbers), arguments.out)
    checkpoints.discard()


def _say(message: str) -> None:
    print(f"sfgdpc: {message}", file=sys.stderr)


def _describe(field: FieldSpan, record: Record, has_gram: bool) -> Iterator[str]:
    where = "" if field.label is None else f"field {field.label}, "
    for number, radius in enumerate(record["radius"]):
        l2, plain = record["nmse_l2"][number], record["nmse_coefficient"][number]
        both = f" (L2 {l2:.6g}, coefficients {plain:.6g})" if has_gram else ""
        state = "converged" if record["converged"][number] else "not converged"
        yield (
            f"{where}component {number + 1}: radius {radius}, NMSE {record['nmse'][number]:.6g}"
            f"{both}, {state} after {record['n_iter'][number]} update(s)"
        )


def _finish(job: Job, frame: xr.Dataset, records: Iterable[Record], out: str) -> None:
    notices, lines = Notices(job.task.settings), list[str]()

    def noted() -> Iterator[Record]:
        for field, record in zip(job.fields, records, strict=True):
            notices.collect(field, record)
            lines.extend(_describe(field, record, "gram" in job.frame.coords))
            yield record

    write_result(out, frame, noted())
    notices.warn()
    print(*lines, f"wrote {out}", sep="\n")
