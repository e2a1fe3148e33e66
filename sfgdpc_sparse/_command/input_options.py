"""Declare the options that say which data to fit, and on which workers. `inputs` acts on them."""

import argparse
from pathlib import Path
from typing import Any

from .._base.paths import input_file, input_files
from .._data.curves.representation import BASES, FIXED_BASES
from .._data.input.tables.columns import ROLES


class Files(argparse.Action):
    """Stores an input as an absolute `Path`, or with `nargs` as a list. Patterns are expanded."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        try:
            paths = input_files(values) if self.nargs else input_file(values)
        except ValueError as error:
            parser.error(str(error))
        setattr(namespace, self.dest, paths)


def _basis_or_file(text: str) -> str | Path:
    """Parse --gram, which is the name of a basis or else a file."""
    return text if text in FIXED_BASES else input_file(text)


def add_variable_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that pick one variable out of the files, and say how to read it."""
    add = parser.add_argument_group("variable").add_argument
    add("--var", metavar="NAME", help="which variable or column to read, if there are several")
    add(
        "--column",
        action="append",
        default=[],
        metavar="ROLE=NAME",
        help="name a table's column that is not recognised, such as id=code; the roles are "
        f"{', '.join(ROLES)}; may be repeated",
    )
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
        help="the sites' positions, if the data lacks them: a model's mesh, or a CSV table",
    )
    add(
        "--date-format",
        metavar="PATTERN",
        help="how a table, or the names of GeoTIFF files or bands, spell their dates, such as "
        "%%d/%%m/%%Y or doy%%Y%%j",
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


def add_map_output(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    parser.add_argument(
        "--out",
        metavar="OUT.nc",
        required=required,
        help="the file to write: netCDF, or GeoTIFF if the name ends in .tif",
    )


def add_dry_run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dry-run", action="store_true", help="say what would be read, and stop")


def add_files(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        action=Files,
        metavar="FILE",
        help="the data: netCDF, GeoTIFF, GRIB or CSV files, a Zarr store or a .npy array",
    )


def add_curve_dim(parser: Any) -> None:
    parser.add_argument(
        "--curve-dim",
        metavar="DIM",
        help="the dimension along each curve (default: the one that is not the grid's)",
    )


def add_input_options(parser: argparse.ArgumentParser) -> None:
    """Add the input files, and all the options that turn them into fields of curves."""
    add_files(parser)
    add_dry_run(parser)
    add_variable_options(parser)
    _add_field_options(parser)


def _add_field_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("fields and curves")
    add_curve_dim(group)
    add = group.add_argument
    add(
        "--split",
        metavar="BY",
        help="fit each 'year', 'month' or 'day' as a field of its own, or each index of the "
        "dimension with this name",
    )
    add(
        "--anomalies",
        action="store_true",
        help="subtract each site's own mean; with --split, its mean curve, such as its mean year",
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
        help="fit only this box, which runs east from WEST: in degrees, or in the units of a "
        "projected grid that has no latitudes",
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
