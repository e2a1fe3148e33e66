"""Find the scores of new data, with a saved model's loadings, grid, basis and mean curve."""

import argparse
import sys

from .._batch.resuming import Outcome
from .._batch.runner import Runner
from .._batch.transforming import transform_job
from .._batch.workers import Workers
from .._fitting.settings import GAPS
from .._result.output import Output
from .._result.writing import check_room
from .input_options import Files, add_variable_options, input_paths, read_variable
from .report import write_and_report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", action=Files, metavar="MODEL.nc", help="a result of sfgdpc fit")
    add(
        "files",
        nargs="+",
        action=Files,
        metavar="FILE",
        help="the new data, on a grid that holds the model's",
    )
    add("--out", required=True, metavar="OUT.nc", help="the result: netCDF, or Zarr for .zarr")
    add("--field", help="whose loadings to use, if each field of the model has its own")
    add(
        "--gaps",
        type=str.lower,
        choices=GAPS,
        help="what to do with partly missing curves (default: as in the model's fit)",
    )
    add("--n-jobs", type=int, metavar="N", help="cores to use (default: all)")
    add_variable_options(parser)


def run(arguments: argparse.Namespace) -> None:
    output = Output.for_result(arguments.out, input_paths(arguments))
    changes = {"n_jobs": arguments.n_jobs, "progress": sys.stderr.isatty()}
    changes |= {"gaps": arguments.gaps} if arguments.gaps else {}
    with output.reserved():
        data = read_variable(arguments.files, arguments)
        job, work = transform_job(arguments.model, data, arguments.field, changes)
        check_room(output, job.frame, copies=1)
        records = (
            record for _, record in Runner(job, Workers()).results(work, job.description.mean)
        )
        write_and_report(job, Outcome(job.frame, records), output)
