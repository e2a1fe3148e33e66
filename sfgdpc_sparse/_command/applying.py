"""The options and the steps that ``transform`` and ``project`` share: both apply a saved model."""

import argparse
import sys
from collections.abc import Callable
from contextlib import nullcontext

from .._data.result.writing import check_room
from .._engine.fitting.settings import GAPS
from .._jobs.eager import Outcome
from .._jobs.job import Job
from .._jobs.runner import FieldWork, Runner
from .._jobs.workers import Workers
from .input_options import Files, add_dry_run, add_variable_options
from .inputs import output_of, read_for_model
from .report import write_and_report
from .summary import collecting_notes, print_summary


def add_arguments(parser: argparse.ArgumentParser, field_help: str) -> None:
    add = parser.add_argument
    add("model", action=Files, metavar="MODEL.nc", help="a result of sfgdpc fit")
    add(
        "files",
        nargs="+",
        action=Files,
        metavar="FILE",
        help="the new data, on a grid that holds the model's",
    )
    add("--out", metavar="OUT.nc", help="the result: netCDF, or Zarr for .zarr")
    add("--field", help=field_help)
    add(
        "--gaps",
        type=str.lower,
        choices=GAPS,
        help="what to do with partly missing curves (default: as in the model's fit)",
    )
    add("--n-jobs", type=int, metavar="N", help="cores to use (default: all)")
    add_dry_run(parser)
    add_variable_options(parser)


def run(arguments: argparse.Namespace, make_job: Callable[..., tuple[Job, FieldWork]]) -> None:
    """Read the new data, run the job that `make_job` returns for it, and write the result."""
    output = output_of(arguments)
    # These replace the settings that the model was fitted with.
    overrides = {"n_jobs": arguments.n_jobs, "progress": sys.stderr.isatty()}
    if arguments.gaps:
        overrides["gaps"] = arguments.gaps
    with nullcontext() if output is None else output.reserved():
        with collecting_notes() as notes:
            data, account = read_for_model(arguments.files, arguments, arguments.model)
            job, work = make_job(arguments.model, data, arguments.field, overrides)
        print_summary(job, account, notes, dry_run=arguments.dry_run)
        if output is None:  # a dry run
            return
        check_room(output, job.frame, copies=1)
        results = Runner(job, Workers()).results(work, job.description.mean)
        records = (record for _, record in results)
        write_and_report(job, Outcome(job.frame, records), output)
