"""Fit gridded curves from netCDF, Zarr or .npy, and write the result file."""

import argparse
import sys
from collections.abc import Iterable, Iterator
from functools import partial

import xarray as xr

from .._files.atomic import check_output
from .._files.checkpoints import Checkpoints
from .._files.schema import Record
from .._files.writing import write_result
from .._labelled.notices import Notices
from .._labelled.periods import Field
from .._labelled.plan import Plan
from .._labelled.resumable import fit_remaining, survey
from .._runtime.workers import Workers
from .input_options import (
    add_input_options,
    add_weight_options,
    add_worker_options,
    input_paths,
    plan_from,
)
from .model_options import add_model_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="OUT.nc", help="the result file")
    parser.add_argument("--restart", action="store_true", help="discard an unfinished run")
    add_input_options(parser)
    add_weight_options(parser)
    add_model_options(parser)
    add_worker_options(parser)


def run(arguments: argparse.Namespace) -> None:
    check_output(arguments.out, input_paths(arguments))
    with Workers(arguments.workers, arguments.scheduler) as workers:
        plan = plan_from(arguments)
        if len(plan.fields) > 1:
            _fit_many(plan, workers, arguments.out, arguments.restart)
            return
        task = plan.task.with_cores(workers.cores) if workers.remote else plan.task
        job = partial(task.fit, plan.fields[0], plan.read(plan.fields[0]), None)
        record = dict(workers.run([(0, job)]))[0]
        _finish(plan, plan.frame_with(None, len(record["radius"])), [record], arguments.out)


def _fit_many(plan: Plan, workers: Workers, out: str, restart: bool) -> None:
    checkpoints, total = Checkpoints(out), len(plan.fields)
    description, mean = survey(plan)
    if restart:
        checkpoints.discard()
    if done := checkpoints.resume(description):
        print(f"sfgdpc: resuming, with {len(done)} of {total} fields done", file=sys.stderr)
    try:
        fit_remaining(plan, mean, done, checkpoints, workers)
    finally:
        checkpoints.discard_if_empty()
    most = max(checkpoints.n_components(number) for number in range(total))
    _finish(plan, plan.frame_with(mean, most), map(checkpoints.load, range(total)), out)
    checkpoints.discard()


def _describe(field: Field, record: Record, has_gram: bool) -> Iterator[str]:
    where = "" if field.label is None else f"field {field.label}, "
    for number, radius in enumerate(record["radius"]):
        l2, plain = record["nmse_l2"][number], record["nmse_coefficient"][number]
        both = f" (L2 {l2:.6g}, coefficients {plain:.6g})" if has_gram else ""
        state = "converged" if record["converged"][number] else "not converged"
        yield (
            f"{where}component {number + 1}: radius {radius}, NMSE {record['nmse'][number]:.6g}"
            f"{both}, {state} after {record['n_iter'][number]} update(s)"
        )


def _finish(plan: Plan, frame: xr.Dataset, records: Iterable[Record], out: str) -> None:
    notices, lines = Notices(plan.task.settings), list[str]()

    def noted() -> Iterator[Record]:
        for field, record in zip(plan.fields, records, strict=True):
            notices.collect(field, record)
            lines.extend(_describe(field, record, "gram" in plan.frame.coords))
            yield record

    write_result(out, frame, noted())
    notices.warn()
    print(*lines, f"wrote {out}", sep="\n")
