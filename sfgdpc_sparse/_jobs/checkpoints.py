"""What a checkpoint belongs to: the values fitted, and the options that change the result.

Keep what a long job has done so far, so that it can resume.
"""

import json
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._base.atomic import exclusively, remove_drafts, replacing
from .._base.exceptions import InputError
from .._base.installed import MARK
from .._base.paths import PathLike, absolute
from .._base.types import Array
from .._engine.fitting.settings import Settings
from .._engine.fitting.state import FitState
from . import released_runs

_WITHOUT_EFFECT = ("given", "progress", "cores")
_STRIP_VALUES = 1 << 16
# SplitMix64's constants (Steele, Lea and Flood, 2014).
_GOLDEN, _MIXERS = 0x9E3779B97F4A7C15, ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))


def checksum(values: Array, corner: tuple[int, int] = (0, 0), n_cols: int | None = None) -> int:
    """Of a part of a (rows, `n_cols`, ...) grid that begins at `corner`.

    Each value is mixed with its place, so the parts' sums add up to the whole's however it is cut.
    The type in which a number is held does not count, nor the bits of a NaN.
    """
    grid = np.atleast_3d(values)
    width, depth = grid.shape[1], grid[0, 0].size
    across = np.arange(corner[1] * depth, (corner[1] + width) * depth, dtype=np.uint64)
    total, step = 0, max(1, _STRIP_VALUES // len(across))
    for top in range(0, len(grid), step):
        strip = np.add(grid[top : top + step], 0.0, dtype=np.float64, order="C")  # no −0
        strip[np.isnan(strip)] = np.nan
        rows = np.arange(corner[0] + top, corner[0] + top + len(strip), dtype=np.uint64)
        bits = (rows[:, None] * ((n_cols or width) * depth) + across + 1) * _GOLDEN
        bits += strip.view(np.uint64).reshape(bits.shape)
        for shift, factor in _MIXERS:
            bits ^= bits >> shift
            bits *= factor
        total += int((bits ^ (bits >> 31)).sum())
    return total


def run_identity(settings: Settings, sums: list[int], **facts: Any) -> dict[str, Any]:
    """`sums` are each field's `checksum`. `facts` are whatever else decides the result."""
    options = {name: v for name, v in asdict(settings).items() if name not in _WITHOUT_EFFECT}
    options["radius"] = list(options.pop("radii"))
    options["random_state"] = options.pop("seed")
    if settings.n_starts == 1:
        options["random_state"] = None
    stretch = options.pop("stretch")
    if stretch is not None:
        options["spacing"] = stretch
    weights = facts.get("weights")
    widened = settings.spacing is None or settings.pooling != (1, 1)
    if widened and weights is not None and (weights <= 0).any():
        # Earlier releases read those sites for this, and so fitted another problem.
        options["sites of weight 0"] = "not read"
    for name, fact in facts.items():
        options[name] = (
            [fact.shape, checksum(fact) % 2**64] if isinstance(fact, np.ndarray) else fact
        )
    return options | {"data": [total % 2**64 for total in sums]}


_MANIFEST = "sfgdpc-run.json"
_STATE_VERSION = 1


@dataclass(frozen=True)
class StateFile:
    """The state of one field's fit. A `lasting` one is saved at its end however short it was."""

    path: Path
    lasting: bool = False

    def load(self) -> FitState | None:
        if not self.path.exists():
            return None
        try:
            saved = json.loads(self.path.read_text())
            if saved["version"] != _STATE_VERSION:
                raise InputError(f"it has version {saved['version']}")
            return FitState.from_plain(saved["state"])
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"cannot resume from {self.path}, which is damaged or from another release "
                f"({error}). Delete it to fit that field from the start"
            ) from error

    def save(self, state: FitState) -> None:
        with replacing(self.path) as draft:
            draft.write_text(json.dumps({"version": _STATE_VERSION, "state": state.to_plain()}))


class Checkpoints:
    """A manifest, a .npz file for each finished field, and the state of each fit that is under way.

    The folder may hold the user's files too. The manifest claims the names of ours, which stand
    there only while it does. `way_out` tells the user how to discard another run's work.
    """

    def __init__(self, folder: Path, n_fields: int, made_folder: bool, way_out: str) -> None:
        self.folder, self._n_fields, self._way_out = folder, n_fields, way_out
        self._manifest = folder / _MANIFEST
        self._released = None if self._manifest.exists() else released_runs.read_run(folder)
        self._claim = self._read_claim()
        self.made_folder = made_folder or self._claim.get("made_folder", False)

    def _read_claim(self) -> dict[str, Any]:
        # A released or damaged manifest does not say how many fields its run had.
        count = max(self._n_fields, len(list(self.folder.glob("field-??????.*"))))
        unknown = {"n_fields": count, "run": {}, "made_folder": True}
        try:
            claim = json.loads(self._manifest.read_text())
        except FileNotFoundError:
            return unknown if self._released else {}
        except ValueError:
            return unknown
        if not isinstance(claim, dict) or claim.get("made_by") != MARK:
            raise self._in_the_way(self._manifest)
        return claim

    def _in_the_way(self, path: Path) -> OSError:
        return FileExistsError(
            f"cannot keep checkpoints in {self.folder}: sfgdpc did not make its {path.name}, and "
            "needs that name. Move the file, or choose another folder"
        )

    def _path(self, number: int, suffix: str = ".npz") -> Path:
        return self.folder / f"field-{number:06}{suffix}"

    def _names(self, n_fields: int) -> list[Path]:
        """A shared fit's state stands after those of the fields."""
        return [self._path(n, suffix) for n in range(n_fields + 1) for suffix in (".npz", ".json")]

    def saved(self) -> list[Path]:
        return [path for path in self._names(self._claim.get("n_fields", -1)) if path.exists()]

    def resume(
        self, run: dict[str, Any], as_released: Callable[[], dict[str, Any]]
    ) -> set[int] | None:
        """Claim the folder for the `run`, and give the fields that are done, or None if nothing
        was saved. Another run's work is refused and kept."""
        saved, run = set(self.saved()), json.loads(json.dumps(run))
        if saved:
            earlier, now = released_runs.with_point_spacing(self._claim["run"], run), run
            if self._released:
                earlier, now = self._released, as_released()
            if changed := [key for key in now if earlier.get(key) != now[key]]:
                raise InputError(
                    f"cannot resume: {self.folder} holds fields of a run with different data or "
                    f"settings ({', '.join(changed)}). Repeat it, or {self._way_out}"
                )
        for path in self._names(self._n_fields):
            if path not in saved and path.exists():
                raise self._in_the_way(path)
        claim = {"made_by": MARK, "made_folder": self.made_folder, "n_fields": self._n_fields}
        with replacing(self._manifest) as draft:
            draft.write_text(json.dumps(claim | {"run": run}))
        self._claim = claim | {"run": run}
        self._remove_released()
        finished = (number for number in range(self._n_fields) if self._path(number) in saved)
        return {number for number in finished if _is_whole(self._path(number))} if saved else None

    def state_file(self, number: int, lasting: bool = False) -> StateFile:
        return StateFile(self._path(number, ".json"), lasting)

    def save(self, number: int, record: dict[str, Array]) -> None:
        with replacing(self._path(number)) as draft, draft.open("wb") as file:
            np.savez(file, **record)  # type: ignore[arg-type]
        self.state_file(number).path.unlink(missing_ok=True)

    def load(self, number: int) -> dict[str, Array]:
        with np.load(self._path(number), allow_pickle=False) as arrays:
            return dict(arrays)

    def n_components(self, number: int) -> int:
        with np.load(self._path(number), allow_pickle=False) as arrays:
            return len(arrays["radius"])

    def forget(self, number: int) -> None:
        self._path(number).unlink()

    def _remove_released(self) -> None:
        if self._released:
            (self.folder / released_runs.NAME).unlink()
        self._released = None

    def discard(self) -> None:
        """Remove what was claimed, and nothing else."""
        for path in self.saved():
            path.unlink()
        remove_drafts(self._manifest, *self._names(self._claim.get("n_fields", -1)))
        self._remove_released()
        self._manifest.unlink(missing_ok=True)
        self._claim = {}


@contextmanager
def checkpoints_in(
    path: PathLike, n_fields: int, way_out: str = "choose another folder"
) -> Iterator[Checkpoints]:
    """For one run at a time. If it leaves nothing saved, it leaves no trace."""
    folder = absolute(path)
    try:
        if made := not folder.is_dir():
            folder.mkdir()
    except OSError as error:
        causes = {FileExistsError: "it is a file", FileNotFoundError: "its parent does not exist"}
        cause = causes.get(type(error), error.strerror)
        raise type(error)(f"cannot keep checkpoints in {path}: {cause}") from error
    try:
        with exclusively(folder / _MANIFEST, str(path)):
            checkpoints = Checkpoints(folder, n_fields, made, way_out)
            made = checkpoints.made_folder
            try:
                yield checkpoints
            finally:
                if not checkpoints.saved():
                    checkpoints.discard()
    finally:
        if made:
            with suppress(OSError):  # it holds saved work, or the user's files
                folder.rmdir()


def _is_whole(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except zipfile.BadZipFile:
        return False
