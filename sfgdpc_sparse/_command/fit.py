"""Fit gridded curves from netCDF, Zarr or .npy, and write the result file."""

import argparse
import sys
from collections.abc import Iterable, Iterator
from typing import Any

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
from .._result.writing import check_result_path, write_result
from .advice import amplification_advice, slow_fit_advice
from .input_options import (
    add_input_options,
    add_weight_options,
    add_worker_options,
    input_paths,
    job_from,
)
from .model_options import add_model_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        required=True,
        metavar="OUT.nc",
        help="the result: netCDF, or Zarr if the name ends in .zarr",
    )
    parser.add_argument("--restart", action="store_true", help="discard an unfinished run")
    add_input_options(parser)
    add_weight_options(parser)
    add_model_options(parser)
    add_worker_options(parser)


def run(arguments: argparse.Namespace) -> None:
    check_result_path(arguments.out, input_paths(arguments))
    with Workers(arguments.workers, arguments.scheduler) as workers:
        job = job_from(arguments)
        if advice := slow_fit_advice(job):
            _say(advice)
        if len(job.fields) > 1:
            _fit_many(job, workers, arguments)
        elif not (workers.remote and job.can_spread and _fit_spread(job, workers, arguments)):
            # Local workers could only slow one field down.
            runner = Runner(job, workers if arguments.scheduler else Workers())
            _, records = runner.all_results(FieldTask.fit)
            _finish(job, job.frame_with(None, len(records[0]["radius"])), records, arguments.out)


def _fit_many(job: Job, workers: Workers, arguments: argparse.Namespace) -> None:
    checkpoints, numbers = Checkpoints(arguments.out), range(len(job.fields))
    mean = fit_resumably(job, Runner(job, workers), checkpoints, arguments.restart, _say)
    frame = job.frame_with(mean, max(map(checkpoints.n_components, numbers)))
    _finish(job, frame, map(checkpoints.load, numbers), arguments.out)
    checkpoints.discard()


def _fit_spread(job: Job, workers: Workers, arguments: argparse.Namespace) -> bool:
    """False if the field turns out to be one sheet."""
    from .._batch.spread import SpreadField  # Dask is optional

    field = SpreadField(job)
    with workers.connected() as client:
        if (spacing := field.spacing(client)) == (1, 1):
            return False
        record = field.record(client, spacing)
        _finish(job, job.frame_with(None, len(record["radius"])), [record], arguments.out, client)
    return True


def _say(message: str) -> None:
    print(f"sfgdpc: {message}", file=sys.stderr)


def _describe(field: FieldSpan, record: Record, has_gram: bool) -> Iterator[str]:
    where = "" if field.label is None else f"field {field.label}, "
    down, across = record.get("spacing", (1, 1))
    spaced = (
        "" if down == across == 1 else f", spacing {down}" + f" by {across}" * int(down != across)
    )
    for number, radius in enumerate(record["radius"]):
        l2, plain = record["nmse_l2"][number], record["nmse_coefficient"][number]
        both = f" (L2 {l2:.6g}, coefficients {plain:.6g})" if has_gram else ""
        state = "converged" if record["converged"][number] else "not converged"
        yield (
            f"{where}component {number + 1}: radius {radius}{spaced}, "
            f"NMSE {record['nmse'][number]:.6g}"
            f"{both}, {state} after {record['n_iter'][number]} update(s)"
        )


def _finish(
    job: Job, frame: xr.Dataset, records: Iterable[Record], out: str, client: Any = None
) -> None:
    notices, lines, amplifications = Notices(job.task.settings), list[str](), [0.0]

    def noted() -> Iterator[Record]:
        for field, record in zip(job.fields, records, strict=True):
            notices.collect(field, record)
            lines.extend(_describe(field, record, "gram" in job.frame.coords))
            amplifications.extend(record.get("amplification", ()))
            yield record

    write_result(out, frame, noted(), client)
    notices.warn()
    if advice := amplification_advice(job.task.settings, max(amplifications)):
        _say(advice)
    print(*lines, f"wrote {out}", sep="\n")
