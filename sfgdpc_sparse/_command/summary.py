"""Say what was read, what was guessed and what was left out, before any of it is fitted."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import product
from typing import Any

import numpy as np

from .._base.exceptions import DataWarning
from .._data.input.coordinates import projection_name, projection_of
from .._data.input.request import Account
from .._jobs.job import Job

_BLOCK_VALUES = 1 << 24
# Unless it is asked for, a count that would read more than this is not worth the wait.
_MOST_COUNTED_VALUES = 1 << 28


def _one_destination() -> bool:
    with suppress(OSError, ValueError):
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    return False


@contextmanager
def noting() -> Iterator[list[str]]:
    """Collects warnings on the data. They show too, unless the summary goes to the same place."""
    notes, show, twice = list[str](), warnings.showwarning, not _one_destination()

    def collect(message: Any, category: type[Warning], *place: Any) -> None:
        if issubclass(category, DataWarning):
            notes.append(str(message))
        if twice or not issubclass(category, DataWarning):
            show(message, category, *place)

    warnings.showwarning = collect  # type: ignore[assignment]
    try:
        yield notes
    except Exception:
        for message in () if twice else notes:
            show(message, DataWarning, "", 0)
        raise
    finally:
        warnings.showwarning = show


def _sites_with_data(job: Job) -> int:
    """Of the first field, read in blocks as the file stores it, and only until all are known."""
    curves, (row, col, dim) = job.select(job.fields[0]), job.description.field_dims
    depth = min(curves.sizes[dim], job.data.encoding.get("preferred_chunks", {}).get(dim, 1))
    sides = job.reading_chunks(_BLOCK_VALUES * curves.sizes[dim] // depth)
    step = max(depth, _BLOCK_VALUES // 4 // min(curves.size // curves.sizes[dim], _BLOCK_VALUES))
    count = 0
    for top, left in product(
        *(range(0, curves.sizes.get(dim, 1), sides[dim]) for dim in (row, col))
    ):
        block = curves.isel(
            {row: slice(top, top + sides[row]), col: slice(left, left + sides[col])},
            missing_dims="ignore",
        )
        seen: Any = np.False_
        for start in range(0, curves.sizes[dim], step):
            values = job.task.validity.apply(block.isel({dim: slice(start, start + step)}).values)[
                0
            ]
            if (seen := seen | ~np.isnan(values).all(axis=block.get_axis_num(dim))).all():
                break
        count += int(seen.sum())
    return count


def _text(value: Any) -> str:
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.kind}8[s]").item()
    return (
        f"{value:.7g}" if isinstance(value, np.floating) else str(value).removesuffix(" 00:00:00")
    )


def _span(values: Any) -> str:
    return f"from {_text(values[0])} to {_text(values[-1])}"


def _grid(job: Job, counted: bool) -> str:
    sites = job.description.sites
    sides = " x ".join(f"{dim} ({size})" for dim, size in zip(sites.dims, sites.shape, strict=True))
    line = f"{sides}, {sites.shape[0] * sites.shape[1]} sites, "
    if sites.positions is not None:
        x, y, spherical = sites.positions
        where = "on the globe" if spherical else "in a plane"
        line = f"{sites.dims[0]} ({sites.shape[0]}), points {where} "
        line += f"at {x.name} and {y.name}, " + (
            f"the {sites.mesh.location}s of a mesh, " if sites.mesh else ""
        )
    if counted or job.select(job.fields[0]).size <= _MOST_COUNTED_VALUES:
        line += f"{_sites_with_data(job)} with data" + " in the first field" * (len(job.fields) > 1)
    else:
        line += "of which --dry-run counts those with data"
    projection = projection_of(sites.grid.coords)
    return f"{line}; in {projection_name(projection)}" if projection else line


def _curve(job: Job) -> str:
    curve, smoothing = job.description.curve, job.description.representation
    line = f"{curve.dim}, {len(curve.positions)} samples"
    if curve.stamps is None:
        line += " without a coordinate"
    else:
        units = curve.stamps.attrs.get("units", "1")
        line += f" {_span(curve.stamps.values)}" + f" {units}" * (units != "1")
    return (
        line
        if smoothing.basis == "none"
        else f"{line}; smoothed with {smoothing.m} {smoothing.basis} functions"
    )


def _fields(job: Job) -> str:
    if (labels := job.description.labels) is None:
        return "1"
    lengths = sorted({len(field.samples) for field in job.fields})
    samples = " to ".join(map(str, dict.fromkeys((lengths[0], lengths[-1]))))
    return (
        f"{len(labels)}, by {job.description.split}, {_span(labels.values)}, of {samples} samples"
    )


def _subsets(job: Job) -> Iterator[str]:
    sites = job.description.sites
    if sites.region is not None:
        yield f"the sites outside the region {' '.join(f'{edge:g}' for edge in sites.region)}"
    if sites.coarsen > 1:
        yield f"all but one row and column in {sites.coarsen}, by --coarsen"


def print_summary(job: Job, account: Account, notes: list[str], counted: bool) -> None:
    """The sites with data are `counted` however long that takes."""
    described, paths = job.description, account.paths
    source = paths[0].name if len(paths) == 1 else f"{len(paths)} files"
    units = f"in {described.attrs['units']}" if "units" in described.attrs else "without units"
    lines = [
        ("variable", f"{job.data.name or 'unnamed'}, {units}, from {source}"),
        ("sites" if described.sites.positions else "grid", _grid(job, counted)),
        ("curve", _curve(job)),
        ("fields", _fields(job)),
        *(("assumed", text) for text in account.guesses),
        *(("left out", text) for text in (*account.left_out, *_subsets(job))),
        *(("note", text) for text in notes),
    ]
    print(*(f"{name + ':':9} {text}" for name, text in dict.fromkeys(lines)), sep="\n", flush=True)
