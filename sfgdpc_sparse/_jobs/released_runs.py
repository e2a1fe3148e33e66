"""How earlier releases described their unfinished runs.

Releases 31a88e7 and ce2bc58 did so in `run.json`. Release bfc8ed2 had today's manifest, but did not
always note the spacing on points.
"""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.exceptions import InputError
from .._base.types import Array
from .._engine.fitting.settings import DEFAULTS, Settings

if TYPE_CHECKING:
    from .job import Job

NAME = "run.json"
_ABSENT = DEFAULTS | dict.fromkeys(("shared", "gram", "weights", "init", "sites"))


def read_run(folder: Path) -> dict[str, Any] | None:
    """None unless the file is one of those, and not the user's."""
    try:
        run = json.loads((folder / NAME).read_text())
        ours = len(run["data"]) == 64 and {"criterion", "max_radius", "n_starts"} <= set(run)
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return _ABSENT | run if ours else None


def with_point_spacing(earlier: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    """Return the identity of an `earlier` run with the spacing of points as it is noted `now`.

    Release bfc8ed2 noted it as "stretch", except in `SFGDPC.fit`, where any float counted as 1.
    """
    if "stretch" not in earlier or not isinstance(now["spacing"], float):
        return earlier
    if earlier["stretch"] is not None:
        return earlier | {"spacing": earlier["stretch"]}
    if earlier["spacing"] == [1, 1] and earlier.get("sites") == now["sites"]:
        raise InputError(
            "cannot resume: the checkpoint is of an earlier release, which did not save the "
            "spacing on points. Delete it, or choose another folder"
        )
    pair = earlier["spacing"] or [1, 1]  # it is None for "auto"
    return earlier | {"spacing": pair[0]}


def _digest(pieces: Iterable[bytes | Array]) -> str:
    digest = hashlib.sha256()
    for piece in pieces:
        for row in [piece] if isinstance(piece, bytes) else np.atleast_2d(piece):
            digest.update(row if isinstance(row, bytes) else row.astype(np.float64).tobytes())
    return digest.hexdigest()


def _options(settings: Settings) -> dict[str, Any]:
    return json.loads(settings.as_json(without=("n_jobs", "progress")))


def array_run(settings: Settings, **arrays: Array | None) -> dict[str, Any]:
    return _options(settings) | {
        name: None if values is None else _digest([str(values.shape).encode(), values])
        for name, values in arrays.items()
    }


def job_run(job: "Job") -> dict[str, Any]:
    unranged = replace(job.task.validity, ranges=(), byte_fill=None)

    def pieces() -> Iterable[bytes | Array]:
        for field in job.fields:
            curves = unranged.apply(job.read(field))[0]
            yield f"{field.label} {curves.shape}".encode() + field.positions.tobytes()
            yield curves
        for ranks in ("row_rank", "col_rank"):
            yield np.argsort(frame[ranks].values).tobytes()

    frame, run = job.frame, _options(job.task.settings)
    for name in ("basis", "n_basis", "orthonormalize", "anomalies", "shared"):
        run[name] = frame.attrs.get(name)
    for name in ("gram", "weights"):
        run[name] = _digest([frame[name].values.tobytes()]) if name in frame.coords else None
    return run | {"data": _digest(pieces())}
