"""``sfgdpc demo``: fit a sample data set, compare the fit with PCA, and draw it."""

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
# Each site's own mean is taken out, as for EOFs, and the grid circles the globe.
_SETTINGS = ["--anomalies", "--preset", "pooled", "--periodic"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = f"Without model options, the demo uses {' '.join(_SETTINGS)}."
    parser.add_argument("--out", default="sfgdpc-demo.nc", help="the result (default: %(default)s)")
    add_model_options(parser)


def run(arguments: argparse.Namespace) -> None:
    sample_data = import_extra("iris_sample_data", "examples", "the demo")
    source = Path(sample_data.path, "ostia_monthly.nc")
    picture = Output.at(Path(arguments.out).with_suffix(".png"), "picture")
    print("Fitting 54 months of equatorial sea surface temperature (OSTIA, UK Met Office).")
    _fit(source, arguments)
    observed = xr.load_dataset(source, decode_timedelta=False)["surface_temperature"]
    _compare_with_pca(observed, arguments)
    _draw(arguments.out, observed, picture)


def _fit(source: Path, arguments: argparse.Namespace) -> None:
    """Run ``sfgdpc fit``, with the demo's settings unless the user chose a model."""
    words = [str(source), f"--out={arguments.out}"]
    model_options = set(given_model_options(arguments)) - {"progress", "n_jobs"}
    if not arguments.preset and not model_options:
        print(f"Settings: {' '.join(_SETTINGS)}")
        words += _SETTINGS
    parser = argparse.ArgumentParser()
    fit.add_arguments(parser)
    # Parsing into `arguments` keeps the user's options, and adds the defaults of the others.
    fit.run(parser.parse_args(words, namespace=arguments))


def _compare_with_pca(observed: xr.DataArray, arguments: argparse.Namespace) -> None:
    """Print the result's NMSE beside that of as many principal components."""
    with open_result(arguments.out) as result:
        nmse = result["nmse"].values
        if result.attrs["anomalies"]:
            observed = observed - observed.mean("time")
    center = arguments.center is not False  # None stands for the default, which is to centre
    pca = FPCA(len(nmse), center=center).fit(observed.transpose(..., "time"))
    print(
        f"Share of the variance left in the sample by {len(nmse)} component(s): "
        f"{nmse[-1]:.3f} with SFGDPC, {pca.nmse_[-1]:.3f} with PCA (EOFs)."
    )


def _draw(result_path: str, observed: xr.DataArray, picture: Output) -> None:
    """Draw the result's summary, if matplotlib is installed."""
    try:
        from ..plot import summary
    except ImportError as error:
        print(f"No picture: {error}")
        return
    with picture.reserved():
        plot.save_figure(summary(result_path, observed), picture)
