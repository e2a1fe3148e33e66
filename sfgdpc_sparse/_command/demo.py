"""Fit observed sea temperatures (OSTIA, UK Met Office) from iris-sample-data."""

import argparse
from pathlib import Path

from .._runtime.extras import import_extra
from . import fit
from .model_options import add_model_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", default="sfgdpc-demo.nc", help="default: %(default)s")
    add_model_options(parser)


def run(arguments: argparse.Namespace) -> None:
    source = Path(import_extra("iris_sample_data", "examples", "the demo").path, "ostia_monthly.nc")
    print("Fitting 54 months of equatorial sea surface temperature (OSTIA, UK Met Office).")
    parser = argparse.ArgumentParser()
    fit.add_arguments(parser)
    fit.run(parser.parse_args([str(source), f"--out={arguments.out}"], arguments))
