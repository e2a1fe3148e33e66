"""Fit a grid of curves, and write the result to a file."""

import argparse
import tempfile
from pathlib import Path

from .._batch.checkpoints import Checkpoints
from .._batch.job import Job
from .._batch.resuming import Outcome, ResumableRun
from .._batch.workers import Workers
from .._result.writing import check_result_path, check_room, write_result
from .._runtime.exclusive import exclusively
from .advice import slow_fit_advice
from .input_options import (
    add_input_options,
    add_weight_options,
    add_worker_options,
    input_paths,
    job_from,
)
from .model_options import add_model_options
from .report import say, write_and_report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        required=True,
        metavar="OUT.nc",
        help="the result: netCDF, or Zarr if the name ends in .zarr",
    )
    parser.add_argument(
        "--restart", action="store_true", help="start again instead of resuming a stopped run"
    )
    add_input_options(parser)
    parser.add_argument(
        "--shared", action="store_true", help="with --split, fit one set of loadings to all fields"
    )
    add_weight_options(parser)
    add_model_options(parser)
    add_worker_options(parser)


def run(arguments: argparse.Namespace) -> None:
    check_result_path(arguments.out, input_paths(arguments))
    with exclusively(arguments.out), Workers(arguments.workers, arguments.scheduler) as workers:
        job = job_from(arguments)
        folder, way_out = f"{Path(arguments.out)}.partial", "discard it with --restart"
        # Finished fields are kept beside the result until it is written.
        saving = len(job.fields) > 1 and not Path(folder).exists()
        check_room(arguments.out, job.frame, copies=2 if saving else 1)
        if advice := slow_fit_advice(job):
            say(advice)
        resumable = ResumableRun(job, workers, folder, way_out, say)
        outcome = resumable.fit(arguments.restart)
        try:
            write_and_report(job, outcome, arguments.out)
        except BrokenPipeError:  # only the report was lost
            resumable.checkpoints.discard()
            raise
        except OSError as error:
            raise OSError(f"{error} {_rescue(job, outcome, resumable.checkpoints)}") from error
        resumable.checkpoints.discard()


def _rescue(job: Job, outcome: Outcome, checkpoints: Checkpoints) -> str:
    """Keep a fit whose result could not be written, and say where it is."""
    again = f"The fit is kept in {checkpoints.folder}; run the same command again to write it"
    if len(job.fields) > 1 or outcome.client is not None:
        return again if checkpoints.folder.exists() else ""
    try:
        checkpoints.save(0, next(iter(outcome.records)))
    except OSError:
        checkpoints.discard_if_empty()
        spare = Path(tempfile.mkdtemp(prefix="sfgdpc-"), "result.nc")
        try:
            write_result(spare, outcome.frame, outcome.records)
        except OSError:
            spare.parent.rmdir()
            return again if checkpoints.folder.exists() else ""
        return f"The result was written to {spare} instead"
    return again
