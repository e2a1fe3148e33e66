"""The command ``sfgdpc plot``."""

import argparse
import inspect
from importlib import import_module
from typing import Any

from .._base.exceptions import InputError
from .._base.installed import SOURCE
from .._data.result.output import Output
from .input_options import Files, add_variable_options, input_paths, read_for_model

SUMMARY = "Draw a picture of a result."
_SOFTWARE_TAG = 305  # in Exif
_KINDS = (
    "summary",
    "scores",
    "loadings",
    "criterion",
    "gains",
    "convergence",
    "error",
    "curves",
    "maps",
    "fields",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", action=Files, metavar="RESULT.nc", help="a result of sfgdpc fit")
    parser.add_argument(
        "--out", metavar="PICTURE", help="a .png, .pdf or .svg file (default: RESULT-KIND.png)"
    )
    parser.add_argument(
        "--kind", choices=_KINDS, default="summary", help="what to draw (default: summary)"
    )
    parser.add_argument(
        "--field", help="which field to draw: a label or an index (default: the first)"
    )
    parser.add_argument("--component", type=int, help="which component to draw, counted from 1")
    parser.add_argument(
        "--time", help="the time of --kind maps: a date or an index (default: the first)"
    )
    parser.add_argument(
        "--input",
        nargs="+",
        action=Files,
        metavar="FILE",
        help="the data that was fitted, which --kind curves and maps need",
    )
    add_variable_options(parser)


def _mark(kind: str) -> dict[str, Any]:
    """The arguments of `savefig` that put our name into a picture, as far as its format can."""
    if kind in ("png", "pdf", "svg", "svgz", "ps", "eps"):
        return {"metadata": {"Software" if kind == "png" else "Creator": SOURCE}}
    if kind in ("pgf", "raw", "rgba"):
        return {}
    exif = import_module("PIL.Image").Exif()
    exif[_SOFTWARE_TAG] = SOURCE
    return {"pil_kwargs": {"exif": exif.tobytes(), "comment": SOURCE}}


def save_figure(figure: Any, output: Output) -> None:
    from matplotlib import pyplot

    kind, known = output.named.suffix[1:].lower() or "png", figure.canvas.get_supported_filetypes()
    if kind not in known:
        raise InputError(f"cannot draw a .{kind} picture; the formats are {', '.join(known)}")
    with output.draft() as draft:
        figure.savefig(draft, format=kind, dpi=110, **_mark(kind))
    pyplot.close(figure)
    print(f"wrote {output}")


def run(arguments: argparse.Namespace) -> None:
    from .. import plot  # matplotlib is optional

    kind, source = arguments.kind, arguments.result
    out = arguments.out or source.with_name(f"{source.stem}-{kind}.png")
    output = Output.at(out, "picture", input_paths(arguments))
    draw = getattr(plot, "error_map" if kind == "error" else kind)
    given = {
        "field": arguments.field,
        "component": arguments.component,
        "time": arguments.time,
        "observed": arguments.input,
    }
    options = {name: value for name, value in given.items() if value is not None}
    for name in set(options) - set(inspect.signature(draw).parameters):
        raise InputError(f"--kind {kind} takes no --{'input' if name == 'observed' else name}")
    if kind in ("curves", "maps") and not arguments.input:
        raise InputError(f"--kind {kind} needs the observed data: --input FILE")
    with output.reserved():
        if arguments.input:
            options["observed"] = read_for_model(arguments.input, arguments, source)[0]
        save_figure(draw(source, **options), output)
