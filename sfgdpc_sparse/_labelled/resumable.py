"""Fit many fields on workers, keeping each on disk as it finishes."""

import hashlib
import json
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from .._files.checkpoints import Checkpoints
from .._files.schema import Record, orientation_of
from .._runtime.workers import Workers
from .._types import Array
from .field_task import mean_of
from .plan import Plan

_WITHOUT_EFFECT = ("n_jobs", "progress")


def survey(plan: Plan) -> tuple[dict[str, Any], Array | None]:
    """Read all the data once: what identifies this run, and the mean curve."""
    digest, tally, frame = hashlib.sha256(), None, plan.frame
    shown = plan.task.settings.progress
    for field in tqdm(plan.fields, "reading", unit=" fields", leave=False, disable=not shown):
        curves = plan.read(field)
        digest.update(f"{field.label} {curves.shape}".encode() + field.positions.tobytes())
        for row in curves:
            digest.update(row.astype(np.float64).tobytes())
        if plan.anomalies:
            tally = plan.task.tally(field, curves, tally)
    orientation = orientation_of(frame)
    digest.update(orientation.rows.tobytes() + orientation.cols.tobytes())
    run = {key: value for key, value in frame.attrs.items() if key != "settings"}
    run |= {
        k: v for k, v in json.loads(frame.attrs["settings"]).items() if k not in _WITHOUT_EFFECT
    }
    for name in {"gram", "weights"} & set(frame.coords):
        run[str(name)] = hashlib.sha256(frame[name].values.tobytes()).hexdigest()
    return {**run, "data": digest.hexdigest()}, None if tally is None else mean_of(tally)


def fit_remaining(
    plan: Plan, mean: Array | None, done: set[int], checkpoints: Checkpoints, workers: Workers
) -> None:
    task = plan.task.with_cores(workers.cores)

    def jobs() -> Iterator[tuple[int, Callable[[], Record]]]:
        for number, field in enumerate(plan.fields):
            if number not in done:
                yield number, partial(task.fit, field, plan.read(field), mean)

    shown, total = plan.task.settings.progress, len(plan.fields)
    with tqdm(
        desc="fitting", total=total, initial=len(done), unit=" fields", disable=not shown
    ) as bar:
        for number, record in workers.run(jobs()):
            checkpoints.save(number, record)
            bar.update()
