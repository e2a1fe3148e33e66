"""Write the curves that a result gives, at the input's times and in its units."""

import argparse

import xarray as xr

from .._result.netcdf_file import writing_netcdf
from .._result.output import Output
from .._result.reading import open_result
from .._result.reconstruction import Layout
from .._result.schema import file_attributes, planes_of
from .input_options import Files, input_paths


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
    with open_result(arguments.result) as result:
        layout = Layout(result)
        frame = xr.Dataset(
            coords=layout.coords,
            attrs=file_attributes(f"{layout.name}, reconstructed from its components"),
        )
        with writing_netcdf(output, frame) as file:
            sliced = layout.curve, layout.split_dim or ""
            attrs = layout.attrs | planes_of(frame, layout.dims)
            file.add(layout.name, layout.sizes, "f8", attrs, sliced)
            for number in range(layout.n_fields):
                for place, curves in layout.pieces(number, arguments.n_components):
                    file.put(layout.name, place, curves)
    print(f"wrote {arguments.out}")
