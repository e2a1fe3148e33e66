"""The command ``sfgdpc demo``."""

import argparse
from pathlib import Path

import xarray as xr

from .._base.installed import import_extra
from .._data.result.output import Output
from .._data.result.reading import open_result
from ..baselines import FPCA
from . import fit, plot
from .model_options import add_model_options, given_model_options

SUMMARY = "Fit observed sea temperatures (OSTIA, UK Met Office) from iris-sample-data."
# The grid circles the globe, and the ridge keeps the loadings about as large as the data.
_SETTINGS = ["--preset", "fine", "--periodic", "--ridge", "1e-3"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = f"Without model options, the demo uses {' '.join(_SETTINGS)}."
    parser.add_argument("--out", default="sfgdpc-demo.nc", help="the result (default: %(default)s)")
    add_model_options(parser)


def run(arguments: argparse.Namespace) -> None:
    source = Path(import_extra("iris_sample_data", "examples", "the demo").path, "ostia_monthly.nc")
    picture = Output.at(Path(arguments.out).with_suffix(".png"), "picture")
    chosen = arguments.preset or set(given_model_options(arguments)) - {"progress", "n_jobs"}
    settings = [] if chosen else _SETTINGS
    print("Fitting 54 months of equatorial sea surface temperature (OSTIA, UK Met Office).")
    if settings:
        print(f"Settings: {' '.join(settings)}")
    parser = argparse.ArgumentParser()
    fit.add_arguments(parser)
    fit.run(parser.parse_args([str(source), f"--out={arguments.out}", *settings], arguments))
    observed = xr.load_dataset(source, decode_timedelta=False)["surface_temperature"]
    with open_result(arguments.out) as result:
        nmse = result["nmse"].values
    pca = FPCA(len(nmse), center=arguments.center is not False).fit(observed.transpose(..., "time"))
    print(
        f"Share of the variance left by {len(nmse)} component(s): {nmse[-1]:.3f} with SFGDPC, "
        f"{pca.nmse_[-1]:.3f} with PCA (EOFs)."
    )
    try:
        from ..plot import summary
    except ImportError as error:
        print(f"No picture: {error}")
        return
    with picture.reserved():
        plot.save_figure(summary(arguments.out, observed), picture)
