"""``sfgdpc reconstruct``: rebuild the curves from a result, and write them piece by piece."""

import argparse

from .._data.result.described import labelled_frame
from .._data.result.output import Output
from .._data.result.reading import open_result
from .._data.result.reconstruction import Reconstruction
from .._data.result.schema import coordinates_attribute
from .._data.result.writing import writing_maps
from .input_options import Files, add_map_output
from .inputs import input_paths

SUMMARY = "Write the curves that a result gives, at the input's times and in its units."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", action=Files, metavar="RESULT.nc", help="a result of sfgdpc fit")
    add_map_output(parser)
    parser.add_argument(
        "--n-components",
        type=int,
        metavar="P",
        help="use only the first P components (default: all)",
    )


def run(arguments: argparse.Namespace) -> None:
    output = Output.for_maps(arguments.out, input_paths(arguments))
    with output.reserved(), open_result(arguments.result) as result:
        reconstruction = Reconstruction(result)
        description = reconstruction.description
        title = f"{description.name}, reconstructed from its components"
        frame = labelled_frame(description, reconstruction.coords, title)
        with writing_maps(output, frame, description.sites) as file:
            attrs = reconstruction.attrs | coordinates_attribute(frame, description.dims)
            sliced_along = (description.curve.dim, description.split_dim or "")
            file.add(description.name, reconstruction.sizes, "f8", attrs, sliced_along)
            for place, curves in reconstruction.pieces(arguments.n_components):
                file.put(description.name, place, curves)
    print(f"wrote {arguments.out}")
