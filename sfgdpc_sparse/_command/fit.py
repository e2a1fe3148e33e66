"""``sfgdpc fit``: fit the data and write the result.

Checkpoints go to the folder OUT.partial until the result is written, so the same command resumes
a run that was stopped.
"""

import argparse
import tempfile
from contextlib import suppress
from pathlib import Path

from .._data.result.output import Output
from .._data.result.writing import check_room, write_result
from .._jobs.checkpoints import Checkpoints, checkpoints_in
from .._jobs.eager import Outcome, Run
from .._jobs.job import Job
from .._jobs.workers import Workers
from .input_options import add_input_options, add_weight_options, add_worker_options
from .inputs import job_from, output_of
from .model_options import add_model_options
from .report import say, slow_fit_advice, write_and_report

SUMMARY = "Fit a grid of curves, and write the result to a file."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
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
    add_worker_options(parser)
    add_model_options(parser)


def run(arguments: argparse.Namespace) -> None:
    output = output_of(arguments)
    if output is None:  # a dry run
        job_from(arguments)  # which prints the summary
        return
    with (
        output.reserved(),
        Workers(arguments.workers, arguments.scheduler, arguments.files) as workers,
    ):
        job = job_from(arguments)
        folder = Path(f"{output.named}.partial")
        # Finished fields are kept beside the result until it is written.
        needs_second_copy = len(job.fields) > 1 and not folder.exists()
        check_room(output, job.frame, copies=2 if needs_second_copy else 1)
        advice = slow_fit_advice(job)
        if advice:
            say(advice)
        with checkpoints_in(folder, len(job.fields), "discard it with --restart") as checkpoints:
            if arguments.restart:
                checkpoints.discard()
            outcome = Run(job, workers, checkpoints, say).fit()
            _write(job, outcome, output, checkpoints)


def _write(job: Job, outcome: Outcome, output: Output, checkpoints: Checkpoints) -> None:
    """Write and report the result. The checkpoints are discarded only once it is written."""
    try:
        write_and_report(job, outcome, output)
    except BrokenPipeError:  # only the report was lost
        checkpoints.discard()
        raise
    except OSError as error:
        raise OSError(f"{error} {_rescue(outcome, checkpoints)}") from error
    checkpoints.discard()


def _rescue(outcome: Outcome, checkpoints: Checkpoints) -> str:
    """Keep a fit whose result could not be written. Return a sentence on where it is, or "".

    A fit that is in memory alone is saved as a checkpoint or, failing that, in a temporary folder.
    """
    if isinstance(outcome.records, list) and outcome.client is None:  # it is in memory alone
        try:
            checkpoints.save(0, outcome.records[0])
        except OSError:
            spare = Path(tempfile.mkdtemp(prefix="sfgdpc-"), "result.nc")
            with suppress(OSError):
                write_result(Output.for_result(spare), outcome.frame, outcome.records)
                return f"The result was written to {spare} instead"
            spare.parent.rmdir()
    if not checkpoints.saved():
        return ""
    return f"The fit is kept in {checkpoints.folder}; run the same command again to write it"
