"""Say what was read, what was guessed and what was left out, before any of it is fitted."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from .._base.exceptions import DataWarning, note
from .._data.input.coordinates import projection_name, projection_of
from .._data.input.likeness import compared_samples, describe_likeness, likeness_warning
from .._data.input.request import Account
from .._jobs.job import Job

# About the most values that are in memory at once while the sites with data are counted.
_BLOCK_VALUES = 1 << 24
# Unless it is asked for, a count that would read more than this is not worth the wait.
_MOST_COUNTED_VALUES = 1 << 28


@contextmanager
def collecting_notes() -> Iterator[list[str]]:
    """Yield a list that collects the text of each `DataWarning`, for `print_summary`.

    The warnings show on standard error too, unless the summary goes to the same place, where
    they would stand twice. If the block fails there is no summary, so they show in any case.
    """
    notes: list[str] = []
    show = warnings.showwarning
    held_back = _stdout_is_stderr()

    def collect(message: Any, category: type[Warning], *location: Any) -> None:
        if issubclass(category, DataWarning):
            notes.append(str(message))
            if held_back:
                return
        show(message, category, *location)

    warnings.showwarning = collect  # type: ignore[assignment]
    try:
        yield notes
    except Exception:
        if held_back:
            for message in notes:
                show(message, DataWarning, "", 0)
        raise
    finally:
        warnings.showwarning = show


def _stdout_is_stderr() -> bool:
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError):
        return False


def print_summary(job: Job, account: Account, notes: list[str], *, dry_run: bool) -> None:
    """Print a line each on the variable, the sites, the curve and the fields, and any remarks.

    The first field is read, to count and to compare its sites, if that is quick or in a `dry_run`.
    """
    sites_heading = "sites" if job.description.sites.positions else "grid"
    lines = [
        ("variable", _describe_variable(job, account)),
        (sites_heading, _describe_sites(job, dry_run=dry_run)),
    ]
    if job.task.points is not None and _is_worth_reading(job, dry_run):
        likeness = _measure_likeness(job)
        lines.append(("", f"their neighbours are {describe_likeness(likeness)}"))
        warning = likeness_warning(likeness)
        if warning and dry_run:  # a fit gives it at its end
            note(warning)
    lines += [("curve", _describe_curve(job)), ("fields", _describe_fields(job))]
    lines += [("assumed", text) for text in account.guesses]
    lines += [("left out", text) for text in account.left_out]
    lines += [("left out", text) for text in _describe_dropped_sites(job)]
    lines += [("note", text) for text in notes]
    distinct = dict.fromkeys(lines)  # many files can give the same remark
    print(
        "\n".join(f"{heading + ':' if heading else '':9} {text}" for heading, text in distinct),
        flush=True,
    )


def _is_worth_reading(job: Job, dry_run: bool) -> bool:
    return dry_run or job.select(job.fields[0]).size <= _MOST_COUNTED_VALUES


def _measure_likeness(job: Job) -> float:
    """Return the likeness of neighbouring points in the first field, from a few of its samples."""
    curves = job.select(job.fields[0])
    curve_dim = job.description.curve.dim
    few = curves.isel({curve_dim: compared_samples(curves.sizes[curve_dim])})
    samples, _ = job.task.valid_samples(few.compute().set_dims(job.description.field_dims).values)
    return job.task.likeness(samples)


def _describe_variable(job: Job, account: Account) -> str:
    attrs = job.description.attrs
    paths = account.paths
    units = f"in {attrs['units']}" if "units" in attrs else "without units"
    source = paths[0].name if len(paths) == 1 else f"{len(paths)} files"
    return f"{job.data.name or 'unnamed'}, {units}, from {source}"


def _describe_sites(job: Job, *, dry_run: bool) -> str:
    sites = job.description.sites
    if sites.positions is None:
        sides = [f"{dim} ({size})" for dim, size in zip(sites.dims, sites.shape, strict=True)]
        line = f"{' x '.join(sides)}, {sites.shape[0] * sites.shape[1]} sites, "
    else:
        x, y, spherical = sites.positions
        where = "on the globe" if spherical else "in a plane"
        line = f"{sites.dims[0]} ({sites.shape[0]}), points {where} at {x.name} and {y.name}, "
        if sites.mesh:
            line += f"the {sites.mesh.location}s of a mesh, "
    if _is_worth_reading(job, dry_run):
        line += f"{_count_sites_with_data(job)} with data"
        if len(job.fields) > 1:
            line += " in the first field"
    else:
        line += "of which --dry-run counts those with data"
    projection = projection_of(sites.grid.coords)
    if projection:
        line += f"; in {projection_name(projection)}"
    return line


def _describe_curve(job: Job) -> str:
    curve = job.description.curve
    representation = job.description.representation
    line = f"{curve.dim}, {len(curve.positions)} samples"
    if curve.stamps is None:
        line += " without a coordinate"
    else:
        line += f" {_format_range(curve.stamps.values)}"
        units = curve.stamps.attrs.get("units", "1")
        if units != "1":
            line += f" {units}"
    if representation.basis != "none":
        line += f"; smoothed with {representation.m} {representation.basis} functions"
    return line


def _describe_fields(job: Job) -> str:
    labels = job.description.labels
    if labels is None:
        return "1"
    shortest = min(len(field.samples) for field in job.fields)
    longest = max(len(field.samples) for field in job.fields)
    samples = f"{shortest}" if shortest == longest else f"{shortest} to {longest}"
    extent = _format_range(labels.values)
    return f"{len(labels)}, by {job.description.split}, {extent}, of {samples} samples"


def _describe_dropped_sites(job: Job) -> Iterator[str]:
    sites = job.description.sites
    if sites.region is not None:
        edges = " ".join(f"{edge:g}" for edge in sites.region)
        yield f"the sites outside the region {edges}"
    if sites.coarsen > 1:
        yield f"all but one row and column in {sites.coarsen}, by --coarsen"


def _format_range(values: Any) -> str:
    return f"from {_format_value(values[0])} to {_format_value(values[-1])}"


def _format_value(value: Any) -> str:
    """Return a coordinate's value as text: times to the second, and midnight as the bare date."""
    if isinstance(value, np.floating):
        return f"{value:.7g}"
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.kind}8[s]").item()
    return str(value).removesuffix(" 00:00:00")


def _count_sites_with_data(job: Job) -> int:
    """Return how many sites of the first field have a valid sample.

    The field is read in blocks of sites, a few samples at a time, along the file's own chunks.
    """
    curves = job.select(job.fields[0])
    row_dim, col_dim, curve_dim = job.description.field_dims
    n_samples = curves.sizes[curve_dim]
    n_sites = curves.size // n_samples
    stored_chunks = job.data.encoding.get("preferred_chunks", {})
    chunk_depth = min(n_samples, stored_chunks.get(curve_dim, 1))
    # A block has so many sites that one chunk's depth of samples makes `_BLOCK_VALUES`.
    block_sides = job.reading_chunks(_BLOCK_VALUES * n_samples // chunk_depth)
    height = block_sides[row_dim]
    width = block_sides[col_dim]
    samples_per_read = max(chunk_depth, _BLOCK_VALUES // 4 // min(n_sites, _BLOCK_VALUES))

    count = 0
    # Points lie along one dimension, so the data may lack the other.
    for top in range(0, curves.sizes.get(row_dim, 1), height):
        for left in range(0, curves.sizes.get(col_dim, 1), width):
            indexers = {row_dim: slice(top, top + height), col_dim: slice(left, left + width)}
            block = curves.isel(indexers, missing_dims="ignore")
            count += _count_in_block(job, block, curve_dim, samples_per_read)
    return count


def _count_in_block(job: Job, block: xr.Variable, curve_dim: str, samples_per_read: int) -> int:
    """Return how many sites of a block have a valid sample. Reading stops once all of them do."""
    axis = block.get_axis_num(curve_dim)
    has_data: Any = np.False_
    for start in range(0, block.sizes[curve_dim], samples_per_read):
        samples = block.isel({curve_dim: slice(start, start + samples_per_read)})
        values, _ = job.task.validity.apply(samples.values)
        has_data = has_data | ~np.isnan(values).all(axis=axis)
        if has_data.all():
            break
    return int(has_data.sum())
