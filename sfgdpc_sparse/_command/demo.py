"""Fit observed sea temperatures (OSTIA, UK Met Office) from iris-sample-data."""

import argparse
from pathlib import Path

import xarray as xr

from .._runtime.extras import import_extra
from . import fit, plot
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
    try:
        from ..plot import summary
    except ImportError as error:
        print(f"No picture: {error}")
        return
    with xr.open_dataset(source) as dataset:
        figure = summary(arguments.out, observed=dataset["surface_temperature"])
    plot.save_figure(figure, Path(arguments.out).with_suffix(".png"))
