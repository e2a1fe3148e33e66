"""``sfgdpc modes``: find a result's patterns and series, and write them a field at a time."""

import argparse

import numpy as np

from .._base.types import Array
from .._data.result.geotiff import GeotiffDraft
from .._data.result.modes import ResultModes, count_of
from .._data.result.output import Output
from .._data.result.reading import field_index, open_result
from .._data.result.schema import coordinates_attribute
from .._data.result.writing import writing_maps
from .input_options import Files, add_map_output
from .inputs import input_paths
from .report import say

SUMMARY = "Write the patterns and series of a result, which can be read as EOFs are."
# The shares of so many modes are printed.
_PRINTED_MODES = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", action=Files, metavar="RESULT.nc", help="a result of sfgdpc fit or project")
    add_map_output(parser)
    add("--n-modes", type=int, metavar="K", help="keep only the first K modes (default: all)")
    add("--field", help="use only this field: a label or an index (default: all)")


def run(arguments: argparse.Namespace) -> None:
    output = Output.for_maps(arguments.out, input_paths(arguments))
    with output.reserved(), open_result(arguments.result) as result:
        number = None if arguments.field is None else field_index(result, arguments.field)
        source = ResultModes(result, number)
        found = source.coefficients()
        count = count_of(arguments.n_modes, found)
        small = source.small_variables(found, count)
        frame = source.frame(count)
        frame = frame.assign({n: (source.dims[n], small[n], source.attrs(n)) for n in small})
        with writing_maps(output, frame, source.sites) as file:
            attrs = source.attrs("patterns") | coordinates_attribute(frame, source.dims["patterns"])
            file.add("patterns", source.sizes("patterns", count), "f8", attrs, ("field", "mode"))
            for place, patterns in source.by_field(found, count):
                file.put("patterns", place, patterns)
            if isinstance(file, GeotiffDraft):
                file.tag_bands("share", small["shares"].ravel().tolist())
    prefixes = [f"field {label}: " for label in frame["field"].values] if "field" in frame else [""]
    for prefix, shares in zip(prefixes, np.atleast_2d(small["shares"]), strict=True):
        print(prefix + describe_shares(shares))
    print(f"wrote {arguments.out}")
    if output.format == "geotiff":
        say(f"a GeoTIFF holds the patterns alone; --out {output.as_netcdf} has their series too")


def describe_shares(shares: Array) -> str:
    """Return a line on the modes' shares of the variance."""
    shares = shares[shares > 0]
    if not len(shares):
        return "no modes: the rebuilt curves are the same at all sites"
    first = ", ".join(f"{share:.1%}" for share in shares[:_PRINTED_MODES])
    if len(shares) > _PRINTED_MODES:
        first += " and so on"
    return f"{len(shares)} mode(s) hold {shares.sum():.1%} of the variance between sites: {first}"
