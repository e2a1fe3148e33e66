"""``sfgdpc fill``: fill the gaps in the data, and write it tile by tile with a flag."""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._base.stages import StageDisplay
from .._data.input.coordinates import grid_mapping_of
from .._data.input.points.mesh import MESH_INDEX
from .._data.input.times import MIDDLE
from .._data.result.described import labelled_frame
from .._data.result.geotiff import raster_for
from .._data.result.metadata import lasting_attributes
from .._data.result.output import FILLED_FLAG, Output
from .._data.result.schema import coordinates_attribute, mesh_attributes
from .._data.result.writing import writing_maps
from .._engine.gaps.trial import HiddenError
from .._jobs.filling import Filling, filling_job
from .._jobs.job import Job
from .._jobs.workers import Workers
from .input_options import (
    Files,
    add_curve_dim,
    add_dry_run,
    add_files,
    add_map_output,
    add_variable_options,
    add_worker_options,
)
from .inputs import input_paths, output_name, read_input, read_map
from .summary import collecting_notes, print_summary

SUMMARY = "Fill the gaps in the data, from each site's other values and from its neighbours."
_FLAG_ATTRIBUTES = {
    "long_name": "whether the value was filled",
    "flag_values": np.array([0, 1], "i1"),
    "flag_meanings": "as_given filled",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_files(parser)
    add_map_output(parser, required=False)
    add(
        "--exists",
        action=Files,
        metavar="FILE",
        help="flags that are 0 where no value can exist, as below the sea floor",
    )
    add("--exists-var", metavar="NAME", help="which variable to read, if that file holds several")
    add_curve_dim(parser)
    add("--split", metavar="DIM", help="fill each index of this dimension by itself, such as band")
    add("--n-jobs", type=int, metavar="N", help="cores to use (default: all)")
    add_dry_run(parser)
    add_variable_options(parser)
    add_worker_options(parser)


def run(arguments: argparse.Namespace) -> None:
    outputs = [] if arguments.dry_run else _outputs(output_name(arguments), input_paths(arguments))
    with ExitStack() as resources:
        for output in outputs:
            resources.enter_context(output.reserved())
        workers = resources.enter_context(Workers(arguments.workers, arguments.scheduler))
        with collecting_notes() as notes:
            data, account = read_input(
                arguments.files, arguments, arguments.split, arguments.curve_dim
            )
            job = filling_job(data, arguments.curve_dim, arguments.split)
            filling = Filling(job, read_map(arguments, "exists"), arguments.n_jobs)
        if outputs and outputs[0].format == "geotiff":
            raster_for(outputs[0], job.description.sites)  # refuses a mesh before any work
        print_summary(job, account, notes, dry_run=arguments.dry_run)
        if arguments.dry_run:
            return
        lines = _write(job, filling, outputs, workers)
    flag = outputs[1] if len(outputs) > 1 else f"its variable {FILLED_FLAG}"
    print(*lines, f"wrote {outputs[0]}; {flag} flags the filled values", sep="\n")


def _outputs(name: str, inputs: list[Path]) -> list[Output]:
    """Return the output; and after a GeoTIFF, whose bands are the dates, another for the flag."""
    output = Output.for_maps(name, inputs)
    if output.format != "geotiff":
        return [output]
    flag_name = Path(name).with_suffix(f".{FILLED_FLAG}{Path(name).suffix}")
    return [output, Output.for_maps(flag_name, inputs)]


def _write(job: Job, filling: Filling, outputs: list[Output], workers: Workers) -> list[str]:
    """Fill and write each field, and return a line on each."""
    name = _name_of(job)
    lines = []
    with StageDisplay(None) as display, _drafts(job, filling, outputs) as (file, flag_file):
        for field in job.fields:
            prefix = "" if field.label is None else f"field {field.label}: "
            display.show(f"{prefix}learning from the data")
            learnt = filling.learnt_from(field)
            n_filled = 0
            display.show(f"{prefix}filling")
            for indexers, values, were_filled in filling.pieces(field, learnt, workers):
                place = tuple(indexers[dim] for dim in job.description.dims)
                file.put(name, place, values.values)
                flag_file.put(FILLED_FLAG, place, were_filled.values.view(np.int8))
                n_filled += int(np.count_nonzero(were_filled))
                display.show(f"{prefix}filled {n_filled:,} values so far")
            units = job.description.attrs.get("units", "")
            lines.append(prefix + _describe(n_filled, learnt.error, units))
    return lines


def _name_of(job: Job) -> str:
    return str(job.data.name or "filled")


@contextmanager
def _drafts(job: Job, filling: Filling, outputs: list[Output]) -> Iterator[tuple[Any, Any]]:
    """Yield the open drafts for the values and for the flag, which in netCDF are the same."""
    description = job.description
    name = _name_of(job)
    coords = {
        key: xr.Variable(coord.dims, coord.values, lasting_attributes(coord.attrs))
        for key, coord in job.data.coords.items()
        if key not in (MIDDLE, MESH_INDEX)
    }
    frame = labelled_frame(description, coords, f"{name}, with its gaps filled")
    placing = mesh_attributes(frame) | coordinates_attribute(frame, description.dims)
    grid_mapping = grid_mapping_of(coords)
    if grid_mapping:
        placing["grid_mapping"] = grid_mapping
    attrs = {"long_name": name} | description.attrs | placing
    attrs["ancillary_variables"] = FILLED_FLAG

    sliced_along = (description.curve.dim, description.split_dim or "")
    with ExitStack() as files:
        drafts: list[Any] = []
        for output in reversed(outputs):  # so that the flag is replaced only after the values are
            drafts.insert(0, files.enter_context(writing_maps(output, frame, description.sites)))
        drafts[0].add(name, description.sizes, filling.dtype.str[1:], attrs, sliced_along)
        drafts[-1].add(
            FILLED_FLAG, description.sizes, "i1", _FLAG_ATTRIBUTES | placing, sliced_along
        )
        yield drafts[0], drafts[-1]


def _describe(n_filled: int, error: HiddenError, units: str) -> str:
    """Return a line on how many values were filled, and how well."""
    if not n_filled:
        return "no site with data had gaps"
    if not error.n_hidden:
        return f"filled {n_filled:,} value(s); too few to measure an error"
    size = f"{error.rmse:.4g} {units}".rstrip()
    return (
        f"filled {n_filled:,} value(s); RMSE {size} on {error.n_hidden:,} observed value(s) that "
        "were hidden in the shape of the real gaps"
    )
