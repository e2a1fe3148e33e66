"""Fit gridded curves from netCDF, Zarr or .npy, and write the result file."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

from .._batch.job import Job
from .._batch.notices import Notices
from .._batch.resuming import Outcome, ResumableRun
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
        folder, way_out = f"{Path(arguments.out)}.partial", "discard it with --restart"
        resumable = ResumableRun(job, workers, folder, way_out, _say)
        _finish(job, resumable.fit(arguments.restart), arguments.out)
        resumable.checkpoints.discard()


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


def _finish(job: Job, outcome: Outcome, out: str) -> None:
    notices, lines, amplifications = Notices(job.task.settings), list[str](), [0.0]

    def noted() -> Iterator[Record]:
        for field, record in zip(job.fields, outcome.records, strict=True):
            notices.collect(field, record)
            lines.extend(_describe(field, record, "gram" in job.frame.coords))
            amplifications.extend(record.get("amplification", ()))
            yield record

    write_result(out, outcome.frame, noted(), outcome.client)
    notices.warn()
    if advice := amplification_advice(job.task.settings, max(amplifications)):
        _say(advice)
    print(*lines, f"wrote {out}", sep="\n")
