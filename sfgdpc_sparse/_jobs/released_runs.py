"""Recognise the unfinished runs of earlier releases, so that they can resume too.

Releases 31a88e7 and ce2bc58 described a run in `run.json`, by its arguments and SHA-256 digests of
its data. `read_run` reads that file, and `array_run` and `job_run` describe the present run in the
same way, for comparison. Every byte that they digest is therefore file format.

Release bfc8ed2 had the manifest of `checkpoints`, but did not always note the spacing on points.
`with_point_spacing` makes up for that.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.exceptions import InputError
from .._base.types import Array
from .._engine.fitting.settings import DEFAULTS, Settings

if TYPE_CHECKING:
    from .job import Job

FILE_NAME = "run.json"
# What a key counts as if the file lacks it.
_DEFAULTS = DEFAULTS | dict.fromkeys(("shared", "gram", "weights", "init", "sites"))
# These tell our file from a user's of the same name.
_KEYS_ALWAYS_SAVED = {"criterion", "max_radius", "n_starts"}
_DIGEST_LENGTH = 64


def read_run(folder: Path) -> dict[str, Any] | None:
    """Return the run that an earlier release described in the folder, or None if none did."""
    try:
        run = json.loads((folder / FILE_NAME).read_text())
        is_ours = len(run["data"]) == _DIGEST_LENGTH and _KEYS_ALWAYS_SAVED.issubset(run)
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return _DEFAULTS | run if is_ours else None


def array_run(settings: Settings, **arrays: Array | None) -> dict[str, Any]:
    """Describe a call of `SFGDPC.fit` on those arrays as `run.json` would have."""
    run = _arguments(settings)
    for name, values in arrays.items():
        run[name] = None if values is None else _digest([str(values.shape).encode(), values])
    return run


def job_run(job: "Job") -> dict[str, Any]:
    """Describe a job as `run.json` would have. This reads every field."""
    frame = job.frame
    run = _arguments(job.task.settings)
    for name in ("basis", "n_basis", "orthonormalize", "anomalies", "shared"):
        run[name] = frame.attrs.get(name)
    for name in ("gram", "weights"):
        run[name] = _digest([frame[name].values.tobytes()]) if name in frame.coords else None
    run["data"] = _digest(_data_pieces(job))
    return run


def with_point_spacing(earlier: dict[str, Any], current: dict[str, Any]) -> dict[str, Any]:
    """Return the identity of an `earlier` run, with the spacing on points noted as in `current`.

    Release bfc8ed2 noted it as "stretch", except in `SFGDPC.fit`, where any float counted as 1.
    """
    if "stretch" not in earlier or not isinstance(current["spacing"], float):
        return earlier
    if earlier["stretch"] is not None:
        return earlier | {"spacing": earlier["stretch"]}
    if earlier["spacing"] == [1, 1] and earlier.get("sites") == current["sites"]:
        raise InputError(
            "cannot resume: the checkpoint is of an earlier release, which did not save the "
            "spacing on points. Delete it, or choose another folder"
        )
    pair = earlier["spacing"] or [1, 1]  # it is None for "auto"
    return earlier | {"spacing": pair[0]}


def _arguments(settings: Settings) -> dict[str, Any]:
    return json.loads(settings.as_json(without=("n_jobs", "progress")))


def _data_pieces(job: "Job") -> Iterator[bytes | Array]:
    """Yield what the digest of a job's data covers, reading one field at a time."""
    # The digest is of the values before a valid range, or a byte's default fill, masks any.
    validity = replace(job.task.validity, ranges=(), byte_fill=None)
    for field in job.fields:
        curves, _ = validity.apply(job.read(field))
        yield f"{field.label} {curves.shape}".encode() + field.positions.tobytes()
        yield curves
    for ranks in ("row_rank", "col_rank"):
        yield np.argsort(job.frame[ranks].values).tobytes()


def _digest(pieces: Iterable[bytes | Array]) -> str:
    """Return the SHA-256 of the pieces, with each array in double precision."""
    digest = hashlib.sha256()
    for piece in pieces:
        if isinstance(piece, bytes):
            digest.update(piece)
        else:
            for row in np.atleast_2d(piece):  # so that no whole field is copied
                digest.update(row.astype(np.float64).tobytes())
    return digest.hexdigest()
