"""What must be the same for a run to go on from another's results."""

import hashlib
import json
from typing import TYPE_CHECKING, Any

import numpy as np

from .._conventions.types import Array
from .._fitting.settings import Settings

if TYPE_CHECKING:
    import xarray as xr

    from .._input.periods import FieldSpan

_WITHOUT_EFFECT = (
    "settings",
    "n_jobs",
    "progress",
    "Conventions",
    "title",
    "history",
    "region",
    "variable_standard_name",
    "variable_long_name",
)


def _with_effect(run: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in run.items() if key not in _WITHOUT_EFFECT}


def _absorb(digest: Any, values: Array) -> None:
    for row in np.atleast_2d(values):
        digest.update(row.astype(np.float64).tobytes())


def fingerprint(values: Array) -> str:
    digest = hashlib.sha256(str(values.shape).encode())
    _absorb(digest, values)
    return digest.hexdigest()


def array_run(settings: Settings, **arrays: Array | None) -> dict[str, Any]:
    """For a fit of plain arrays."""
    prints = {name: fingerprint(values) for name, values in arrays.items() if values is not None}
    return _with_effect(json.loads(settings.as_json()) | prints)


class JobIdentity:
    def __init__(self, frame: "xr.Dataset") -> None:
        self._frame, self._digest = frame, hashlib.sha256()

    def add(self, field: "FieldSpan", curves: Array) -> None:
        self._digest.update(f"{field.label} {curves.shape}".encode() + field.positions.tobytes())
        _absorb(self._digest, curves)

    def add_fingerprint(self, text: str) -> None:
        self._digest.update(text.encode())

    def describe(self) -> dict[str, Any]:
        frame, digest = self._frame, self._digest.copy()
        for ranks in ("row_rank", "col_rank"):
            digest.update(np.argsort(frame[ranks].values).tobytes())
        run = frame.attrs | json.loads(frame.attrs["settings"]) | {"data": digest.hexdigest()}
        for name in {"gram", "weights"} & set(frame.coords):
            run[str(name)] = hashlib.sha256(frame[name].values.tobytes()).hexdigest()
        return _with_effect(run)
