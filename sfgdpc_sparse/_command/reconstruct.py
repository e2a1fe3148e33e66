"""The command ``sfgdpc reconstruct``."""

import argparse

import xarray as xr

from .._data.result.described import with_mesh, with_positions
from .._data.result.output import Output
from .._data.result.reading import open_result
from .._data.result.reconstruction import Reconstruction
from .._data.result.schema import file_attributes, planes_of
from .._data.result.writing import writing_netcdf
from .input_options import Files, input_paths

SUMMARY = "Write the curves that a result gives, at the input's times and in its units."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", action=Files, metavar="RESULT.nc", help="a result of sfgdpc fit")
    parser.add_argument("--out", required=True, metavar="OUT.nc", help="the netCDF file to write")
    parser.add_argument(
        "--n-components",
        type=int,
        metavar="P",
        help="use only the first P components (default: all)",
    )


def run(arguments: argparse.Namespace) -> None:
    output = Output.at(arguments.out, "netcdf", input_paths(arguments))
    with output.reserved(), open_result(arguments.result) as result:
        described = (rebuilt := Reconstruction(result)).description
        title = f"{described.name}, reconstructed from its components"
        frame = xr.Dataset(coords=rebuilt.coords, attrs=file_attributes(title))
        frame = with_mesh(frame, described.sites.mesh)
        frame = with_positions(frame, found) if (found := described.sites.positions) else frame
        with writing_netcdf(output, frame) as file:
            attrs = rebuilt.attrs | planes_of(frame, described.dims)
            file.add(
                described.name,
                rebuilt.sizes,
                "f8",
                attrs,
                (described.curve.dim, described.split_dim or ""),
            )
            for place, curves in rebuilt.pieces(arguments.n_components):
                file.put(described.name, place, curves)
    print(f"wrote {arguments.out}")
