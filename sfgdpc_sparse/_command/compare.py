"""``sfgdpc compare``: fit SFGDPC and the baselines to the same data, and print their errors."""

import argparse
from contextlib import nullcontext

import numpy as np
import xarray as xr

from .._base.exceptions import InputError
from .._base.installed import SOURCE
from .._data.result.output import Output
from .._data.result.writing import writing_netcdf
from .._jobs.workers import Workers
from ..studies._application import compare_job
from .input_options import add_input_options, add_worker_options
from .inputs import input_paths, job_from
from .model_options import add_model_options
from .report import print_table

SUMMARY = "Compare the errors in the sample of SFGDPC, EOFs (FPCA) and spectral EOFs (SFPCA)."
_SFPCA_OPTIONS = ("bandwidth", "filter_radius", "n_frequencies", "mass_threshold")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="OUT.nc", help="also save the comparison")
    add_input_options(parser)
    add_model_options(parser)
    add = parser.add_argument_group("SFPCA").add_argument
    add("--no-sfpca", action="store_true", help="leave out SFPCA, which can take minutes")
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
        job_from(arguments)  # which prints the summary
        return
    output = Output.at(arguments.out, "netcdf", input_paths(arguments)) if arguments.out else None
    values = {name: getattr(arguments, name) for name in _SFPCA_OPTIONS}
    sfpca_options = {name: value for name, value in values.items() if value is not None}
    if arguments.no_sfpca and sfpca_options:
        raise InputError(
            f"--no-sfpca leaves nothing for --{min(sfpca_options).replace('_', '-')} to set"
        )
    with output.reserved() if output else nullcontext():
        with Workers(arguments.workers, arguments.scheduler) as workers:
            comparison = compare_job(
                job_from(arguments), None if arguments.no_sfpca else sfpca_options, workers
            )
        if output:
            with writing_netcdf(output, comparison.assign_attrs(source=SOURCE)):
                pass  # the dataset is complete, so there is nothing to add
    with_all_components = comparison.isel(component=-1)
    _print_by_field(with_all_components)
    print()
    _print_by_method(with_all_components)
    print()
    _print_radius_counts(with_all_components)
    print(
        "These errors are in the sample, where SFGDPC's is low on pure noise too. "
        "sfgdpc validate measures it on dates that it never saw."
    )


def _print_by_field(comparison: xr.Dataset) -> None:
    """Print a title, and a table of each field's errors and radii."""
    methods = comparison["method"].values.tolist()
    radius_columns = {"radius": comparison["radius"].values}
    if "SFPCA" in methods:
        attrs = comparison.attrs
        sfpca_settings = ", ".join(f"{name} {attrs[f'sfpca_{name}']}" for name in _SFPCA_OPTIONS)
        radius_columns["filter radius"] = comparison["filter_radius"].values
    else:
        sfpca_settings = "left out"
    print(f"NMSE with {comparison['component'].item()} component(s). SFPCA: {sfpca_settings}.\n")

    nmse = comparison["nmse"].values  # (fields, methods)
    rows = []
    for index, label in enumerate(comparison["field"].values):
        errors = [f"{error:.4f}" for error in nmse[index]]
        radii = [column[index] for column in radius_columns.values()]
        rows.append([label, *errors, *radii])
    print_table(["field", *methods, *radius_columns], rows)


def _print_by_method(comparison: xr.Dataset) -> None:
    """Print a table of each method's errors over all fields."""
    n_fields = comparison.sizes["field"]
    rows = []
    for index, method in enumerate(comparison["method"].values.tolist()):
        errors = comparison["nmse"].values[:, index]
        n_won = comparison["fields_won"].values[index]
        rows.append(
            [method, f"{np.mean(errors):.4f}", f"{np.median(errors):.4f}", f"{n_won}/{n_fields}"]
        )
    print_table(["method", "mean NMSE", "median NMSE", "fields won"], rows)


def _print_radius_counts(comparison: xr.Dataset) -> None:
    radii, counts = np.unique(comparison["radius"].values, return_counts=True)
    chosen = [f"{radius} in {count}" for radius, count in zip(radii, counts, strict=True)]
    print(f"SFGDPC chose radius {', '.join(chosen)} of {comparison.sizes['field']} field(s).")
