"""Write the curves that a result gives, at the input's times and in its units."""

import argparse

import xarray as xr

from .._result.reading import open_result
from .._result.reconstruction import Layout
from .._result.writing import add_variable, link_coordinates, writing_netcdf
from .._runtime.atomic import check_output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT.nc")
    parser.add_argument("--out", required=True, metavar="OUT.nc")
    parser.add_argument("--n-components", type=int, metavar="P", help="default: all")


def run(arguments: argparse.Namespace) -> None:
    check_output(arguments.out, [arguments.result])
    with open_result(arguments.result) as result:
        layout = Layout(result)
        frame = xr.Dataset(coords=layout.coords, attrs={"source": result.attrs.get("source", "")})
        with writing_netcdf(arguments.out, frame) as file:
            for dim in (dim for dim in layout.dims if dim not in file.dimensions):
                file.createDimension(dim, layout.sizes[dim])
            sliced = layout.curve, layout.split_dim or ""
            variable = add_variable(file, layout.name, layout.dims, "f8", layout.attrs, sliced)
            link_coordinates(variable, frame)
            for number in range(layout.n_fields):
                for place, curves in layout.pieces(number, arguments.n_components):
                    variable[place] = curves
    print(f"wrote {arguments.out}")
