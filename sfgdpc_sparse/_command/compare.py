"""The command ``sfgdpc compare``."""

import argparse
from contextlib import nullcontext

import numpy as np
import xarray as xr

from .._base.installed import SOURCE
from .._data.result.output import Output
from .._data.result.writing import writing_netcdf
from .._jobs.workers import Workers
from ..studies._application import compare_job
from .input_options import add_input_options, add_worker_options, input_paths, job_from
from .model_options import add_model_options
from .report import print_table

SUMMARY = "Compare SFGDPC with ordinary and spectral principal components (FPCA and SFPCA)."
_SFPCA_OPTIONS = ("bandwidth", "filter_radius", "n_frequencies", "mass_threshold")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="OUT.nc", help="also save the comparison")
    add_input_options(parser)
    add_model_options(parser)
    add = parser.add_argument_group("SFPCA").add_argument
    add(
        "--bandwidth",
        type=float,
        metavar="Q",
        help="the lag from which covariances are ignored (default: n^0.4 along an axis of n cells)",
    )
    add(
        "--filter-radius",
        type=int,
        metavar="L",
        help="the largest lag of the filters (default: a quarter of the grid's shorter side)",
    )
    add(
        "--n-frequencies",
        type=int,
        metavar="M",
        help="frequencies of the spectrum along each axis (default: 100, or 4L if that is more)",
    )
    add(
        "--mass-threshold",
        type=float,
        metavar="BETA",
        help="cut the filters where they hold this share of their sum of squares (default: 0.95)",
    )
    add_worker_options(parser)


def run(arguments: argparse.Namespace) -> None:
    if arguments.dry_run:
        job_from(arguments)
        return
    output = arguments.out and Output.at(arguments.out, "netcdf", input_paths(arguments))
    sfpca = {
        name: value for name in _SFPCA_OPTIONS if (value := getattr(arguments, name)) is not None
    }
    with output.reserved() if output else nullcontext():
        with Workers(arguments.workers, arguments.scheduler) as workers:
            comparison = compare_job(job_from(arguments), sfpca, workers)
        if output:
            with writing_netcdf(output, comparison.assign_attrs(source=SOURCE)):
                pass
    _report(comparison.isel(component=-1))


def _report(last: xr.Dataset) -> None:
    nmse, radii, count = last["nmse"].values, last["radius"].values, last.sizes["field"]
    methods, columns, settings = last["method"].values.tolist(), {"radius": radii}, "needs a grid"
    if "SFPCA" in methods:
        settings = ", ".join(f"{name} {last.attrs[f'sfpca_{name}']}" for name in _SFPCA_OPTIONS)
        columns["filter radius"] = last["filter_radius"].values
    print(f"NMSE with {last['component'].item()} component(s). SFPCA: {settings}.\n")
    by_field = zip(last["field"].values, nmse, *columns.values(), strict=True)
    print_table(
        ["field", *methods, *columns],
        [
            [label, *(f"{value:.4f}" for value in errors), *rest]
            for label, errors, *rest in by_field
        ],
    )
    print()
    by_method = zip(methods, nmse.T, last["fields_won"].values, strict=True)
    print_table(
        ["method", "mean NMSE", "median NMSE", "fields won"],
        [
            [name, f"{np.mean(e):.4f}", f"{np.median(e):.4f}", f"{won}/{count}"]
            for name, e, won in by_method
        ],
    )
    chosen = (
        f"{radius} in {n}" for radius, n in zip(*np.unique(radii, return_counts=True), strict=True)
    )
    print(f"\nSFGDPC chose radius {', '.join(chosen)} of {count} field(s).")
