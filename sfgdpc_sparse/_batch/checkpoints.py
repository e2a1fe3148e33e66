"""Keep the finished fields of a long command, so that it can resume."""

import contextlib
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .._result.schema import Record
from .._runtime.atomic import PathLike, replacing


class Checkpoints:
    """The folder OUT.partial: a description of the run, and one .npz file for each field."""

    def __init__(self, output: PathLike) -> None:
        self.folder = Path(f"{Path(output).expanduser()}.partial")
        self._manifest = self.folder / "run.json"

    def _path(self, number: int) -> Path:
        return self.folder / f"field-{number:06}.npz"

    def _saved(self) -> list[Path]:
        return sorted(self.folder.glob("field-*.npz"))

    def resume(self, run: dict[str, Any]) -> set[int]:
        """The fields that are done. Refuses the leftovers of a run that `run` does not describe."""
        if self._saved():
            try:
                earlier = json.loads(self._manifest.read_text())
            except (OSError, ValueError):
                earlier = {}
            if changed := [key for key in {**run, **earlier} if earlier.get(key) != run.get(key)]:
                raise ValueError(
                    f"cannot resume: {self.folder} holds fields of a run with different data or "
                    f"settings ({', '.join(changed)}). Repeat it, or discard it with --restart"
                )
        self.folder.mkdir(exist_ok=True)
        with replacing(self._manifest) as draft:
            draft.write_text(json.dumps(run))
        return {int(path.stem.removeprefix("field-")) for path in self._saved() if _is_whole(path)}

    def save(self, number: int, record: Record) -> None:
        with replacing(self._path(number)) as draft, draft.open("wb") as file:
            np.savez(file, **record)  # type: ignore[arg-type]

    def load(self, number: int) -> Record:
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

    def discard_if_empty(self) -> None:
        if not self._saved():
            self.discard()


def _is_whole(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except zipfile.BadZipFile:
        return False
