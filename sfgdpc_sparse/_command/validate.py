"""``sfgdpc validate``: measure a model on dates that it never saw, and print a verdict."""

import argparse
import math
from contextlib import nullcontext

import xarray as xr

from .._base.installed import SOURCE
from .._data.result.output import Output
from .._data.result.writing import writing_netcdf
from .._jobs.validating import Validation, run_folds
from .._jobs.workers import Workers
from .input_options import add_input_options, add_weight_options, add_worker_options
from .inputs import input_paths, job_from
from .model_options import add_model_options
from .report import print_table

SUMMARY = "Measure how well a model's maps serve on dates that it never saw, beside EOFs."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--folds",
        type=int,
        default=5,
        metavar="N",
        help="cut the dates into N runs, and leave out one at a time (default: %(default)s)",
    )
    add("--out", metavar="OUT.nc", help="also save the errors")
    add_input_options(parser)
    add_weight_options(parser)
    add_worker_options(parser)
    add_model_options(parser)


def run(arguments: argparse.Namespace) -> None:
    if arguments.dry_run:
        job_from(arguments)  # which prints the summary
        return
    output = Output.at(arguments.out, "netcdf", input_paths(arguments)) if arguments.out else None
    with output.reserved() if output else nullcontext():
        with Workers(arguments.workers, arguments.scheduler) as workers:
            errors = run_folds(Validation.of_job(job_from(arguments)), arguments.folds, workers)
        if output:
            with writing_netcdf(output, errors.assign_attrs(source=SOURCE)):
                pass  # the dataset is complete, so there is nothing to add
    print("\nNMSE on the dates that each fold left out. The spread is their standard deviation.\n")
    _print_errors(errors)
    print(f"\n{errors.attrs['verdict']}")


def _print_errors(errors: xr.Dataset) -> None:
    """Print a row for the model, for the EOFs that come nearest to it, and for the cosines."""
    equivalent = errors["equivalent_eofs"].item()
    counts = sorted({1, math.floor(equivalent), math.ceil(equivalent)} - {0})
    series = {"the model": errors["nmse"]}
    series |= {f"{n} EOF{'s' * (n > 1)}": errors["eof_nmse"].sel(n_eofs=n) for n in counts}
    series["cosines, no map"] = errors["no_map_nmse"]
    rows = [
        [name, *(f"{error:.3f}" for error in (*nmse.values, nmse.mean(), nmse.std(ddof=1)))]
        for name, nmse in series.items()
    ]
    folds = [f"fold {number}" for number in errors["fold"].values]
    print_table(["projected on", *folds, "mean", "spread"], rows)
