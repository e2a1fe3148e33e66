"""Fit a netCDF variable or a .npy array, and write the result file."""

import argparse
import warnings

import numpy as np

from .._conventions import ConvergenceWarning
from .._files.atomic import check_output
from .._files.opening import choose_variable, is_npy, open_dataset, open_npy
from .._files.writing import write_result
from .._fitting.field_fit import convergence_message
from .._labelled.plan import make_plan
from .model_options import add_model_options, model_settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE")
    parser.add_argument("--out", required=True, metavar="OUT.nc", help="the result file")
    parser.add_argument("--var", help="the variable, if the file holds several")
    parser.add_argument("--curve-dim", help="the dimension along each curve")
    parser.add_argument("--grid-shape", type=int, nargs=2, help="for an (N, m) .npy array")
    add_model_options(parser)


def run(arguments: argparse.Namespace) -> None:
    settings = model_settings(arguments)
    check_output(arguments.out, [arguments.file])
    if is_npy(arguments.file):
        data = open_npy(arguments.file, arguments.grid_shape)
    else:
        data = choose_variable(open_dataset(arguments.file), arguments.var, arguments.file)
    plan = make_plan(data, settings, arguments.curve_dim)
    record = plan.fit()
    write_result(arguments.out, plan.frame, [record])
    stopped = [
        f"component {number + 1}, radius {settings.radii[place]}"
        for number, place in np.argwhere(~record["candidate_converged"])
    ]
    if stopped:
        warnings.warn(convergence_message(stopped, settings), ConvergenceWarning, stacklevel=1)
    for number, radius in enumerate(record["radius"]):
        state = "converged" if record["converged"][number] else "not converged"
        print(
            f"component {number + 1}: radius {radius}, NMSE {record['nmse'][number]:.6g}, "
            f"{state} after {record['n_iter'][number]} updates"
        )
    print(f"wrote {arguments.out}")
