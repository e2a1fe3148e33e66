"""Save what a long run has done so far, so that it can resume.

Saved work is of use only to the same run. `run_identity` describes a run by the options that change
its result, and by a `checksum` of the values that it fits. `checkpoints_in` opens a folder as
`Checkpoints`, which compare that identity with the saved one, and then keep the finished fields
and a `StateFile` for each fit that is under way.

The names of the files, and the keys of the manifest and of the identity, are file format.

The estimator uses this module too, so it must import neither xarray nor Dask.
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

_MANIFEST_NAME = "sfgdpc-run.json"
_STATE_VERSION = 1
# A run may resume with other values of these. "given" only repeats the other settings.
_SETTINGS_WITHOUT_EFFECT = ("given", "progress", "cores")

# A checksum takes about this many values at a time, so that it never copies a whole field.
_STRIP_VALUES = 1 << 16
_CHECKSUM_MODULUS = 2**64
# SplitMix64's constants (Steele, Lea and Flood, 2014).
_GOLDEN_GAMMA = 0x9E3779B97F4A7C15
_SHIFTS_AND_FACTORS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
_LAST_SHIFT = 31


def checksum(values: Array, corner: tuple[int, int] = (0, 0), n_cols: int | None = None) -> int:
    """Return a checksum of a (rows, columns, ...) grid, or of a part of one.

    A part begins at `corner` of a grid that has `n_cols` columns. Each value is hashed with its
    index in the whole grid, and the hashes are added. So the checksums of the parts add up to that
    of the whole, modulo 2⁶⁴, however it is cut.

    The type in which a number is held does not count, nor the sign of 0, nor the bits of a NaN.
    """
    grid = np.atleast_3d(values)
    top, left = corner
    width = grid.shape[1]
    depth = grid[0, 0].size
    values_per_row = (n_cols or width) * depth
    index_in_row = np.arange(left * depth, (left + width) * depth, dtype=np.uint64)
    strip_height = max(1, _STRIP_VALUES // len(index_in_row))
    total = 0
    for start in range(0, len(grid), strip_height):
        # Adding 0 turns −0 into 0.
        strip = np.add(grid[start : start + strip_height], 0.0, dtype=np.float64, order="C")
        strip[np.isnan(strip)] = np.nan
        rows = np.arange(top + start, top + start + len(strip), dtype=np.uint64)
        bits = (rows[:, None] * values_per_row + index_in_row + 1) * _GOLDEN_GAMMA
        bits += strip.view(np.uint64).reshape(bits.shape)
        for shift, factor in _SHIFTS_AND_FACTORS:
            bits ^= bits >> shift
            bits *= factor
        bits ^= bits >> _LAST_SHIFT
        total += int(bits.sum())
    return total


def run_identity(settings: Settings, checksums: list[int], **facts: Any) -> dict[str, Any]:
    """Return everything that decides a run's result, in a form that JSON can hold.

    There is one of the `checksums` for each field. `facts` are whatever else matters, such as the
    weights. The keys are shown to the user when two runs differ, so they are the arguments' names.
    """
    identity = {
        name: value
        for name, value in asdict(settings).items()
        if name not in _SETTINGS_WITHOUT_EFFECT
    }
    identity["radius"] = list(identity.pop("radii"))
    seed = identity.pop("seed")
    identity["random_state"] = None if settings.n_starts == 1 else seed
    point_spacing = identity.pop("stretch")
    if point_spacing is not None:
        identity["spacing"] = point_spacing

    weights = facts.get("weights")
    pools_or_chooses_spacing = settings.spacing is None or settings.pooling != (1, 1)
    if pools_or_chooses_spacing and weights is not None and (weights <= 0).any():
        # Earlier releases read those sites for this, and so fitted another problem.
        identity["sites of weight 0"] = "not read"

    for name, fact in facts.items():
        if isinstance(fact, np.ndarray):
            identity[name] = [fact.shape, checksum(fact) % _CHECKSUM_MODULUS]
        else:
            identity[name] = fact
    identity["data"] = [total % _CHECKSUM_MODULUS for total in checksums]
    return identity


@dataclass(frozen=True)
class StateFile:
    """A JSON file that holds the state of a fit that is under way.

    Attributes
    ----------
    path : Path
        The file, which need not exist yet.
    lasting : bool
        Whether the state is saved at the end of the fit, however short that was.
    """

    path: Path
    lasting: bool = False

    def load(self) -> FitState | None:
        """Return the saved state, or None if there is none."""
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
    """The saved work of one run, in a folder.

    ``sfgdpc-run.json``
        The manifest: the run's identity, and its number of fields.
    ``field-000000.npz``, …
        The record of each finished field.
    ``field-000000.json``, …
        The state of each fit that is under way. A shared fit's is numbered after the last field.

    The folder may hold the user's files too. A file counts as ours only if the manifest covers its
    name, so the manifest is written first and removed last.

    Attributes
    ----------
    folder : Path
        Where the files are.
    made_folder : bool
        Whether this run, or the one that it resumes, made the folder, and so may remove it.
    """

    def __init__(self, folder: Path, n_fields: int, made_folder: bool, way_out: str) -> None:
        """`way_out` ends the message that refuses another run's work: it says what to do."""
        self.folder = folder
        self._n_fields = n_fields
        self._way_out = way_out
        self._manifest_path = folder / _MANIFEST_NAME
        self._released_run: dict[str, Any] | None = None
        if not self._manifest_path.exists():
            self._released_run = released_runs.read_run(folder)
        self._manifest = self._read_manifest()
        self.made_folder = made_folder or self._manifest.get("made_folder", False)

    def resume(
        self, identity: dict[str, Any], released_identity: Callable[[], dict[str, Any]]
    ) -> set[int] | None:
        """Claim the folder for a run, and return the numbers of the fields that are finished.

        Return None if nothing at all was saved. The work of a run with another `identity` is
        refused, and kept. If that work is from an earlier release, `released_identity` is called
        to describe this run as that release would have.
        """
        saved = set(self.saved())
        identity = json.loads(json.dumps(identity))  # as it would be read back: no tuples
        if saved:
            self._require_same_run(identity, released_identity)
        for path in self._paths_for(self._n_fields):
            if path not in saved and path.exists():
                raise self._name_taken(path)
        self._write_manifest(identity)
        self._remove_released_run()
        if not saved:
            return None
        return {
            number
            for number in range(self._n_fields)
            if self._record_path(number) in saved and _is_intact(self._record_path(number))
        }

    def saved(self) -> list[Path]:
        """Return the records and states that exist, of those that the manifest covers."""
        return [path for path in self._claimed_paths() if path.exists()]

    def state_file(self, number: int, lasting: bool = False) -> StateFile:
        return StateFile(self._state_path(number), lasting)

    def save(self, number: int, record: dict[str, Array]) -> None:
        """Save a finished field's record, in place of the state of its fit."""
        with replacing(self._record_path(number)) as draft, draft.open("wb") as file:
            np.savez(file, **record)  # type: ignore[arg-type]
        self._state_path(number).unlink(missing_ok=True)

    def load(self, number: int) -> dict[str, Array]:
        """Return a finished field's record."""
        with np.load(self._record_path(number), allow_pickle=False) as arrays:
            return dict(arrays)

    def n_components(self, number: int) -> int:
        """Return how many components a finished field has, without loading its grids."""
        with np.load(self._record_path(number), allow_pickle=False) as arrays:
            return len(arrays["radius"])

    def forget(self, number: int) -> None:
        """Remove a finished field's record."""
        self._record_path(number).unlink()

    def discard(self) -> None:
        """Remove the manifest and all that it covers, and nothing else."""
        for path in self.saved():
            path.unlink()
        remove_drafts(self._manifest_path, *self._claimed_paths())
        self._remove_released_run()
        self._manifest_path.unlink(missing_ok=True)
        self._manifest = {}

    def _read_manifest(self) -> dict[str, Any]:
        """Return the manifest, which is empty if no run has claimed the folder."""
        try:
            manifest = json.loads(self._manifest_path.read_text())
        except FileNotFoundError:
            return self._guessed_manifest() if self._released_run else {}
        except ValueError:
            return self._guessed_manifest()
        if not isinstance(manifest, dict) or manifest.get("made_by") != MARK:
            raise self._name_taken(self._manifest_path)
        return manifest

    def _guessed_manifest(self) -> dict[str, Any]:
        """Return a stand-in for a manifest that is damaged, or that an earlier release lacked."""
        n_files = len(list(self.folder.glob("field-??????.*")))
        return {"n_fields": max(self._n_fields, n_files), "run": {}, "made_folder": True}

    def _write_manifest(self, identity: dict[str, Any]) -> None:
        manifest = {
            "made_by": MARK,
            "made_folder": self.made_folder,
            "n_fields": self._n_fields,
            "run": identity,
        }
        with replacing(self._manifest_path) as draft:
            draft.write_text(json.dumps(manifest))
        self._manifest = manifest

    def _require_same_run(
        self, identity: dict[str, Any], released_identity: Callable[[], dict[str, Any]]
    ) -> None:
        if self._released_run:
            earlier = self._released_run
            current = released_identity()
        else:
            earlier = released_runs.with_point_spacing(self._manifest["run"], identity)
            current = identity
        changed = [key for key in current if earlier.get(key) != current[key]]
        if changed:
            raise InputError(
                f"cannot resume: {self.folder} holds fields of a run with different data or "
                f"settings ({', '.join(changed)}). Repeat it, or {self._way_out}"
            )

    def _remove_released_run(self) -> None:
        if self._released_run:
            (self.folder / released_runs.FILE_NAME).unlink()
        self._released_run = None

    def _name_taken(self, path: Path) -> OSError:
        return FileExistsError(
            f"cannot keep checkpoints in {self.folder}: sfgdpc did not make its {path.name}, and "
            "needs that name. Move the file, or choose another folder"
        )

    def _record_path(self, number: int) -> Path:
        return self.folder / f"field-{number:06}.npz"

    def _state_path(self, number: int) -> Path:
        return self.folder / f"field-{number:06}.json"

    def _paths_for(self, n_fields: int) -> list[Path]:
        """Return every record and state that a run of so many fields may save."""
        paths = []
        for number in range(n_fields + 1):  # the last is a shared fit's
            paths.append(self._record_path(number))
            paths.append(self._state_path(number))
        return paths

    def _claimed_paths(self) -> list[Path]:
        if "n_fields" not in self._manifest:
            return []
        return self._paths_for(self._manifest["n_fields"])


@contextmanager
def checkpoints_in(
    path: PathLike, n_fields: int, way_out: str = "choose another folder"
) -> Iterator[Checkpoints]:
    """Open the checkpoints in a folder, which is made if need be, and lock out other runs.

    A run that ends with nothing saved leaves no trace. `way_out` is as for `Checkpoints`.
    """
    folder = absolute(path)
    try:
        made_folder = not folder.is_dir()
        if made_folder:
            folder.mkdir()
    except OSError as error:
        causes = {FileExistsError: "it is a file", FileNotFoundError: "its parent does not exist"}
        cause = causes.get(type(error), error.strerror)
        raise type(error)(f"cannot keep checkpoints in {path}: {cause}") from error
    try:
        with exclusively(folder / _MANIFEST_NAME, str(path)):
            checkpoints = Checkpoints(folder, n_fields, made_folder, way_out)
            made_folder = checkpoints.made_folder
            try:
                yield checkpoints
            finally:
                if not checkpoints.saved():
                    checkpoints.discard()
    finally:
        if made_folder:
            with suppress(OSError):  # it holds saved work, or the user's files
                folder.rmdir()


def _is_intact(record_path: Path) -> bool:
    try:
        with zipfile.ZipFile(record_path) as archive:
            return archive.testzip() is None
    except zipfile.BadZipFile:
        return False
