"""``sfgdpc plot``: draw a result with a function of `sfgdpc_sparse.plot`, and save it."""

import argparse
import inspect
from collections.abc import Callable
from importlib import import_module
from typing import Any

from .._base.exceptions import InputError
from .._base.installed import SOURCE
from .._data.result.output import Output
from .input_options import Files, add_variable_options
from .inputs import input_paths, read_for_model

SUMMARY = "Draw a picture of a result."
_DOTS_PER_INCH = 110
_EXIF_SOFTWARE_TAG = 305
# Each is the name of a function in `sfgdpc_sparse.plot`, but for "error", which is `error_map`.
_KINDS = (
    "summary",
    "modes",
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
        "--n-modes", type=int, metavar="K", help="how many modes --kind modes draws (default: 3)"
    )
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


def run(arguments: argparse.Namespace) -> None:
    from .. import plot  # matplotlib is optional

    kind = arguments.kind
    result_path = arguments.result
    name = arguments.out or result_path.with_name(f"{result_path.stem}-{kind}.png")
    output = Output.at(name, "picture", input_paths(arguments))
    draw = getattr(plot, "error_map" if kind == "error" else kind)
    options = _options_for(draw, arguments)
    with output.reserved():
        if arguments.input:
            options["observed"], _ = read_for_model(arguments.input, arguments, result_path)
        save_figure(draw(result_path, **options), output)


def _options_for(draw: Callable[..., Any], arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments of `draw`, but for the observed data, which is read later.

    Raise if an option is given that `draw` does not take, or if the data that it needs is not.
    """
    kind = arguments.kind
    accepted = inspect.signature(draw).parameters
    options = {}
    for name in ("field", "component", "time", "n_modes"):
        value = getattr(arguments, name)
        if value is None:
            continue
        if name not in accepted:
            raise InputError(f"--kind {kind} takes no --{name.replace('_', '-')}")
        options[name] = value
    if arguments.input and "observed" not in accepted:
        raise InputError(f"--kind {kind} takes no --input")
    if kind in ("curves", "maps") and not arguments.input:
        raise InputError(f"--kind {kind} needs the observed data: --input FILE")
    return options


def save_figure(figure: Any, output: Output) -> None:
    """Write a matplotlib figure in the format that the output's suffix names, and close it."""
    from matplotlib import pyplot

    file_type = output.named.suffix[1:].lower() or "png"
    known = figure.canvas.get_supported_filetypes()
    if file_type not in known:
        raise InputError(f"cannot draw a .{file_type} picture; the formats are {', '.join(known)}")
    with output.draft() as draft:
        figure.savefig(draft, format=file_type, dpi=_DOTS_PER_INCH, **_signature(file_type))
    pyplot.close(figure)
    print(f"wrote {output}")


def _signature(file_type: str) -> dict[str, Any]:
    """Return the arguments of `savefig` that put our name into a picture, if its format can.

    By that name a later run knows that it may replace the picture.
    """
    if file_type == "png":
        return {"metadata": {"Software": SOURCE}}
    if file_type in ("pdf", "svg", "svgz", "ps", "eps"):
        return {"metadata": {"Creator": SOURCE}}
    if file_type in ("pgf", "raw", "rgba"):
        return {}
    exif = import_module("PIL.Image").Exif()
    exif[_EXIF_SOFTWARE_TAG] = SOURCE
    return {"pil_kwargs": {"exif": exif.tobytes(), "comment": SOURCE}}
