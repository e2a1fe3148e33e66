"""Draw a picture of a result."""

import argparse
import inspect
from pathlib import Path
from typing import Any

from .._runtime.atomic import PathLike, check_output, replacing
from .input_options import add_variable_options, read_variable

_KINDS = (
    "summary",
    "scores",
    "loadings",
    "criterion",
    "convergence",
    "error",
    "curves",
    "maps",
    "fields",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT.nc", help="a result of sfgdpc fit")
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
        metavar="FILE",
        help="the data that was fitted, which --kind curves and maps need",
    )
    add_variable_options(parser)


def save_figure(figure: Any, path: PathLike) -> None:
    from matplotlib import pyplot

    kind, known = Path(path).suffix[1:].lower() or "png", figure.canvas.get_supported_filetypes()
    if kind not in known:
        raise ValueError(f"cannot draw a .{kind} picture; the formats are {', '.join(known)}")
    with replacing(path) as draft:
        figure.savefig(draft, format=kind, dpi=110)
    pyplot.close(figure)
    print(f"wrote {path}")


def run(arguments: argparse.Namespace) -> None:
    from .. import plot  # matplotlib is optional

    kind, source = arguments.kind, Path(arguments.result)
    out = arguments.out or source.with_name(f"{source.stem}-{kind}.png")
    check_output(out, [source, *(arguments.input or [])])
    draw = getattr(plot, "error_map" if kind == "error" else kind)
    given = {
        "field": arguments.field,
        "component": arguments.component,
        "time": arguments.time,
        "observed": arguments.input,
    }
    options = {name: value for name, value in given.items() if value is not None}
    for name in set(options) - set(inspect.signature(draw).parameters):
        raise ValueError(f"--kind {kind} takes no --{'input' if name == 'observed' else name}")
    if arguments.input:
        options["observed"] = read_variable(arguments.input, arguments)
    elif kind in ("curves", "maps"):
        raise ValueError(f"--kind {kind} needs the observed data: --input FILE")
    save_figure(draw(source, **options), out)
