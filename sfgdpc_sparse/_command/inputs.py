"""Act on the options of `input_options`: read the data, make a job, and check the output."""

import argparse
from dataclasses import fields
from pathlib import Path

import xarray as xr

from .._base.exceptions import InputError
from .._base.types import Array
from .._data.input.formats import format_of
from .._data.input.missing import Validity
from .._data.input.reading import read_variable
from .._data.input.request import Account, Preparation, ReadOptions
from .._data.input.tables.columns import check_roles
from .._data.input.tables.matrices import read_matrix
from .._data.result.output import Output
from .._data.result.reading import open_result
from .._jobs.job import Job, make_job
from .model_options import model_settings
from .summary import collecting_notes, print_summary


def job_from(arguments: argparse.Namespace) -> Job:
    """Return the job that the options describe, and print a summary of what was read."""
    preparation = _preparation_from(arguments)
    settings = model_settings(arguments)
    with collecting_notes() as notes:
        data, account = read_input(
            arguments.files, arguments, split=arguments.split, curve_dim=arguments.curve_dim
        )
        job = make_job(data, preparation, settings)
    on_workers = bool(arguments.workers or arguments.scheduler)
    # A field that is fitted in parts need not fit in memory.
    if not arguments.dry_run and job.execution_mode(on_workers) != "spread":
        job.require_memory(job.fields[0])
    print_summary(job, account, notes, dry_run=arguments.dry_run)
    return job


def read_for_model(
    paths: list[Path], arguments: argparse.Namespace, model: Path
) -> tuple[xr.DataArray, Account]:
    """Open the data with the variable, the split and the curve's dimension of a saved model."""
    with open_result(model) as result:
        split = result.attrs.get("split")
        curve_dim = result.attrs.get("curve_dim")
        variable = result.attrs.get("variable")
    return read_input(paths, arguments, split, curve_dim, usual_variable=variable)


def output_of(arguments: argparse.Namespace) -> Output | None:
    """Return where to write the result, or None for a dry run, which writes nothing at all."""
    if arguments.dry_run:
        return None
    return Output.for_result(output_name(arguments), input_paths(arguments))


def output_name(arguments: argparse.Namespace) -> str:
    """Return the option --out, which only a dry run may lack."""
    if arguments.out is None:
        raise InputError("the following arguments are required: --out (or --dry-run)")
    return arguments.out


def input_paths(arguments: argparse.Namespace) -> list[Path]:
    """Return every file that the command reads, so that no output overwrites one.

    Only the options that name inputs hold a `Path`: outputs stay strings.
    """
    paths = []
    for value in vars(arguments).values():
        entries = value if isinstance(value, list) else [value]
        paths += [entry for entry in entries if isinstance(entry, Path)]
    return paths


def read_input(
    paths: list[Path],
    arguments: argparse.Namespace,
    split: str | None,
    curve_dim: str | None,
    usual_variable: str | None = None,
) -> tuple[xr.DataArray, Account]:
    """Open the data that the options of `add_variable_options` choose."""
    request = ReadOptions(
        variable=arguments.var,
        usual_variable=usual_variable,
        isel=_parse_isel(arguments.isel),
        grid_shape=arguments.grid_shape,
        date_format=arguments.date_format,
        columns=_parse_columns(arguments.column),
        where=tuple(arguments.where),
        duplicates=arguments.duplicates,
        split=split,
        curve_dim=curve_dim,
        grid=arguments.grid,
    )
    return read_variable(paths, request, arguments.open_files)


def _parse_isel(choices: list[str]) -> dict[str, int]:
    """Return the index of each dimension, from texts of the form DIM=INDEX."""
    indices: dict[str, int] = {}
    for choice in choices:
        dim, _, digits = choice.rpartition("=")
        if not dim or not digits.removeprefix("-").isdigit():
            raise InputError(f"--isel {choice}: expected DIM=INDEX")
        index = int(digits)
        if dim in indices and indices[dim] != index:
            raise InputError(f"--isel picks {dim} twice")
        indices[dim] = index
    return indices


def _parse_columns(choices: list[str]) -> dict[str, str]:
    """Return the name of the column for each role, from texts of the form ROLE=NAME."""
    names: dict[str, str] = {}
    for choice in choices:
        role, _, name = choice.partition("=")
        if not name:
            raise InputError(f"--column {choice}: expected ROLE=NAME, such as id=code")
        if names.setdefault(role, name) != name:
            raise InputError(f"--column names {role} twice")
    return check_roles(names)


def _preparation_from(arguments: argparse.Namespace) -> Preparation:
    """Return the options that say what is fitted, with the Gram matrix and the weights read in."""
    # Not every subcommand has every option.
    given = {entry.name: getattr(arguments, entry.name, None) for entry in fields(Preparation)}
    if arguments.n_basis is not None and arguments.basis in (None, "none"):
        raise InputError("--n-basis needs a --basis")
    if isinstance(arguments.gram, Path):
        given["gram"] = read_matrix(arguments.gram)
    given["weights"] = read_map(arguments, "weights")
    return Preparation(**{name: value for name, value in given.items() if value is not None})


def read_map(arguments: argparse.Namespace, option: str) -> Array | xr.DataArray | None:
    """Return what the options --OPTION and --OPTION-var name, such as the weights; or None.

    It is a plain array from text or .npy, and a labelled one from other files.
    """
    path = getattr(arguments, option, None)
    name = getattr(arguments, f"{option}_var", None)
    if path is None and name:
        raise InputError(f"--{option}-var needs --{option} FILE")
    if path is None:
        return None
    if format_of(path) in (None, "npy", "text"):
        return read_matrix(path)
    request = ReadOptions(variable=name, option=f"--{option}-var")
    stored, _ = read_variable([path], request, arguments.open_files)
    values, _ = Validity.of(stored).apply(stored.values)
    return stored.copy(data=values)
