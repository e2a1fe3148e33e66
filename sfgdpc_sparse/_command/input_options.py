"""The options that say which data to fit, and on which workers."""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import Any

import xarray as xr

from .._base.exceptions import InputError
from .._base.paths import input_file, input_files
from .._base.types import Array
from .._data.curves.representation import BASES, FIXED_BASES
from .._data.input.formats import format_of
from .._data.input.matrices import read_matrix
from .._data.input.missing import Validity
from .._data.input.reading import read_variable
from .._data.input.request import Account, Preparation, ReadOptions
from .._data.result.output import Output
from .._data.result.reading import open_result
from .._jobs.job import Job, make_job
from .model_options import model_settings
from .summary import noting, print_summary


class Files(argparse.Action):
    """Holds the resolved paths of one or more inputs."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        try:
            setattr(namespace, self.dest, input_files(values) if self.nargs else input_file(values))
        except ValueError as error:
            parser.error(str(error))


def _basis_or_file(text: str) -> str | Path:
    return text if text in FIXED_BASES else input_file(text)


def add_variable_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("variable").add_argument
    add("--var", metavar="NAME", help="which variable to read, if a file holds several")
    add(
        "--isel",
        action="append",
        default=[],
        metavar="DIM=INDEX",
        help="take one index of an extra dimension, such as level=0; may be repeated",
    )
    add(
        "--grid-shape",
        type=int,
        nargs=2,
        metavar=("N1", "N2"),
        help="the grid's rows and columns, for a .npy array with a row for each site",
    )
    add(
        "--grid",
        action=Files,
        metavar="FILE",
        help="the sites' positions, if the data lacks them: a mesh of UGRID, FESOM, MPAS or ICON",
    )
    add(
        "--date-format",
        metavar="PATTERN",
        help="how GeoTIFF files or bands hold their dates, such as %%Y%%m%%d or doy%%Y%%j",
    )
    add(
        "--where",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="use only the GRIB messages with this ecCodes key, or with a period such as "
        "period=6h; != excludes, and / parts several values; may be repeated",
    )
    add(
        "--duplicates",
        choices=("first", "last"),
        help="of GRIB messages for one place, keep the earliest forecast or the latest, and of "
        "those the first given or the last",
    )


def add_dry_run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dry-run", action="store_true", help="say what would be read, and stop")


def add_input_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        action=Files,
        metavar="FILE",
        help="the data: netCDF, GeoTIFF or GRIB files, a Zarr store or a .npy array",
    )
    add_dry_run(parser)
    add_variable_options(parser)
    add = parser.add_argument_group("fields and curves").add_argument
    add(
        "--curve-dim",
        metavar="DIM",
        help="the dimension along each curve (default: the one that is not the grid's)",
    )
    add(
        "--split",
        metavar="BY",
        help="fit each 'year', 'month' or 'day' as a field of its own, or each index of the "
        "dimension with this name",
    )
    add(
        "--anomalies",
        action="store_true",
        help="subtract each site's mean curve over the fields, such as its mean year",
    )
    add(
        "--basis",
        type=str.lower,
        choices=BASES,
        help="smooth each curve with these functions (default: fit the samples as they are)",
    )
    add("--n-basis", type=int, metavar="M", help="how many functions the basis has (default: 15)")
    add(
        "--gram",
        type=_basis_or_file,
        metavar="FILE",
        help="if the data are coefficients of a basis, its Gram matrix: a .npy or text file, "
        "'bspline' or 'fourier'",
    )
    add(
        "--orthonormalize",
        action=argparse.BooleanOptionalAction,
        help="minimise the error of the curves (default), or that of their coefficients, "
        "as the paper does",
    )
    add("--coarsen", type=int, metavar="STEP", help="keep every STEP-th row and column")
    add(
        "--region",
        type=float,
        nargs=4,
        metavar=("SOUTH", "NORTH", "WEST", "EAST"),
        help="fit only this box, in degrees; it runs east from WEST",
    )


def add_weight_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("weights").add_argument
    add("--area-weights", action="store_true", help="let each site count by the area of its cell")
    add(
        "--weights",
        action=Files,
        metavar="FILE",
        help="how much each site counts: a map in a netCDF, .npy or text file",
    )
    add("--weights-var", metavar="NAME", help="which variable to read, if that file holds several")


def add_worker_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("workers (extra 'dask')").add_argument
    add("--workers", type=int, metavar="N", help="start a local cluster of N processes")
    add("--scheduler", metavar="ADDRESS", help="join a running Dask cluster")


def _picks(choices: list[str]) -> dict[str, int]:
    picks: dict[str, int] = {}
    for choice in choices:
        dim, _, index = choice.rpartition("=")
        if not dim or not index.removeprefix("-").isdigit():
            raise InputError(f"--isel {choice}: expected DIM=INDEX")
        if picks.setdefault(dim, int(index)) != int(index):
            raise InputError(f"--isel picks {dim} twice")
    return picks


def read_input(
    paths: list[Path], arguments: argparse.Namespace, split: str | None, curve_dim: str | None
) -> tuple[xr.DataArray, Account]:
    request = ReadOptions(
        arguments.var,
        _picks(arguments.isel),
        arguments.grid_shape,
        arguments.date_format,
        tuple(arguments.where),
        arguments.duplicates,
        split,
        curve_dim,
        arguments.grid,
    )
    return read_variable(paths, request, arguments.open_files)


def read_for_model(
    paths: list[Path], arguments: argparse.Namespace, model: Path
) -> tuple[xr.DataArray, Account]:
    """Laid out as the model's own input was."""
    with open_result(model) as result:
        split, curve_dim = result.attrs.get("split"), result.attrs.get("curve_dim")
    return read_input(paths, arguments, split, curve_dim)


def _read_weights(arguments: argparse.Namespace) -> Array | xr.DataArray:
    if format_of(arguments.weights) in (None, "npy"):
        return read_matrix(arguments.weights)
    request = ReadOptions(arguments.weights_var, option="--weights-var")
    weights, _ = read_variable([arguments.weights], request, arguments.open_files)
    return weights.copy(data=Validity.of(weights).apply(weights.values)[0])


def output_of(arguments: argparse.Namespace) -> Output | None:
    """None for a dry run, which writes nothing at all."""
    if arguments.dry_run:
        return None
    if arguments.out is None:
        raise InputError("the following arguments are required: --out (or --dry-run)")
    return Output.for_result(arguments.out, input_paths(arguments))


def input_paths(arguments: argparse.Namespace) -> list[Path]:
    """Every file that the command reads: only those are held as paths."""
    given = (value if isinstance(value, list) else [value] for value in vars(arguments).values())
    return [path for paths in given for path in paths if isinstance(path, Path)]


def job_from(arguments: argparse.Namespace) -> Job:
    """It also says what was read."""
    given = {entry.name: getattr(arguments, entry.name, None) for entry in fields(Preparation)}
    if arguments.n_basis is not None and arguments.basis in (None, "none"):
        raise InputError("--n-basis needs a --basis")
    if isinstance(arguments.gram, Path):
        given["gram"] = read_matrix(arguments.gram)
    if given["weights"] is not None:
        given["weights"] = _read_weights(arguments)
    elif getattr(arguments, "weights_var", None):
        raise InputError("--weights-var needs --weights FILE")
    preparation = Preparation(**{name: value for name, value in given.items() if value is not None})
    settings = model_settings(arguments)
    with noting() as notes:
        data, account = read_input(arguments.files, arguments, arguments.split, arguments.curve_dim)
        job = make_job(data, preparation, settings)
    if (
        not arguments.dry_run
        and job.execution_mode(bool(arguments.workers or arguments.scheduler)) != "spread"
    ):
        job.require_memory(job.fields[0])
    print_summary(job, account, notes, arguments.dry_run)
    return job
