"""Keep what a long job has done so far, so that it can resume."""

import contextlib
import json
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._conventions.types import Array
from .._fitting.state import FitState
from .._runtime.atomic import PathLike, replacing

_STATE_VERSION = 1


@dataclass(frozen=True)
class StateFile:
    """The state of one field's fit. `before_saving` makes the folder ready."""

    path: Path
    before_saving: Callable[[], None] | None = None

    def load(self) -> FitState | None:
        if not self.path.exists():
            return None
        try:
            saved = json.loads(self.path.read_text())
            if saved["version"] != _STATE_VERSION:
                raise ValueError(f"it has version {saved['version']}")
            return FitState.from_plain(saved["state"])
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"cannot resume from {self.path}, which is damaged or from another release "
                f"({error}). Delete it to fit that field from the start"
            ) from error

    def save(self, state: FitState) -> None:
        if self.before_saving is not None:
            self.before_saving()
        with replacing(self.path) as draft:
            draft.write_text(json.dumps({"version": _STATE_VERSION, "state": state.to_plain()}))


class Checkpoints:
    """A folder with a description of the run, a .npz file for each finished field, and the state
    of each that is under way.

    `describe` may have to read all the data, so it is called only once there is something to check
    or to save. `way_out` tells the user how to discard another run's leftovers.
    """

    def __init__(
        self, folder: PathLike, describe: Callable[[], dict[str, Any]], way_out: str = "delete it"
    ) -> None:
        self.folder, self._describe, self._way_out = Path(folder).expanduser(), describe, way_out
        self._manifest, self._begun = self.folder / "run.json", False
        if self.folder.exists() and not self.folder.is_dir():
            raise OSError(f"cannot keep checkpoints in {folder}: it is a file, not a folder")
        if not self.folder.parent.is_dir():
            raise FileNotFoundError(
                f"cannot keep checkpoints in {folder}: its parent does not exist"
            )

    def _path(self, number: int) -> Path:
        return self.folder / f"field-{number:06}.npz"

    def _saved(self) -> list[Path]:
        return sorted([*self.folder.glob("field-*.npz"), *self.folder.glob("field-*.json")])

    def resume(self) -> set[int] | None:
        """The fields that are done, or None if nothing was saved. Refuses another run's work."""
        if not self._saved():
            return None
        try:
            earlier = json.loads(self._manifest.read_text())
        except (OSError, ValueError):
            earlier = {}
        run = json.loads(json.dumps(self._describe()))
        if changed := [key for key in {**run, **earlier} if earlier.get(key) != run.get(key)]:
            raise ValueError(
                f"cannot resume: {self.folder} holds fields of a run with different data or "
                f"settings ({', '.join(changed)}). Repeat it, or {self._way_out}"
            )
        self._begun = True
        return {int(path.stem.removeprefix("field-")) for path in self._saved() if _is_whole(path)}

    def begin(self) -> None:
        if not self._begun:
            self.folder.mkdir(exist_ok=True)
            with replacing(self._manifest) as draft:
                draft.write_text(json.dumps(self._describe()))
            self._begun = True

    def state_file(self, number: int) -> StateFile:
        """After `begin`, it can be sent to another process."""
        return StateFile(
            self._path(number).with_suffix(".json"), None if self._begun else self.begin
        )

    def save(self, number: int, record: dict[str, Array]) -> None:
        self.begin()
        with replacing(self._path(number)) as draft, draft.open("wb") as file:
            np.savez(file, **record)  # type: ignore[arg-type]
        self.state_file(number).path.unlink(missing_ok=True)

    def load(self, number: int) -> dict[str, Array]:
        with np.load(self._path(number), allow_pickle=False) as arrays:
            return dict(arrays)

    def n_components(self, number: int) -> int:
        with np.load(self._path(number), allow_pickle=False) as arrays:
            return len(arrays["radius"])

    def discard(self) -> None:
        """Remove what this class wrote, and nothing else."""
        for path in (*self._saved(), *self.folder.glob(".sfgdpc-*.tmp"), self._manifest):
            path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self.folder.rmdir()
        self._begun = False

    def discard_if_empty(self) -> None:
        if not self._saved():
            self.discard()


def _is_whole(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except zipfile.BadZipFile:
        return False
