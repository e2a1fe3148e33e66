"""Write a file whole or not at all."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .memory import describe_bytes

_LARGEST_TRIAL = 1 << 26
PathLike = str | os.PathLike[str]


def is_zarr_store(path: Path) -> bool:
    return any((path / marker).exists() for marker in ("zarr.json", ".zgroup"))


def _target(path: PathLike, folder: bool = False) -> Path:
    target = Path(path).expanduser().resolve()  # write through a link; do not replace it
    if folder and target.is_dir():
        if any(target.iterdir()) and not is_zarr_store(target):
            raise OSError(f"cannot write {path}: it is a folder that holds no Zarr store")
    elif target.exists() and not target.is_file():
        kind = "a folder" if target.is_dir() else "not a regular file"
        raise OSError(f"cannot write {path}: it is {kind}")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"cannot write {path}: it is read-only")
    return target


def _create_draft(target: Path) -> Path:
    draft = target.with_name(f".sfgdpc-{uuid.uuid4().hex[:12]}.tmp")
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        raise type(error)(f"cannot write {target}: {error.strerror}") from error
    return draft


def check_output(path: PathLike, inputs: Iterable[PathLike] = (), folder: bool = False) -> None:
    """Raise now what writing `path` would raise after a long job."""
    target = _target(path, folder)
    for source in map(Path, inputs):
        same = source.exists() and target.exists() and target.samefile(source)
        if same or source.resolve() in target.parents or target in source.resolve().parents:
            raise ValueError(f"the output {path} would overwrite the input {source}")
    _create_draft(target).unlink()


def require_room(path: PathLike, size: int, largest_file: int) -> None:
    """Quotas and limits on a file's size show only when the room is really taken."""
    target = Path(path).expanduser().resolve()
    free, draft = shutil.disk_usage(target.parent).free, _create_draft(target)
    cause = f"only {describe_bytes(free)} is free" if size > free else None
    try:
        if cause is None and largest_file and hasattr(os, "posix_fallocate"):
            with draft.open("rb+") as file:
                file.truncate(largest_file)
                os.posix_fallocate(file.fileno(), 0, min(largest_file, _LARGEST_TRIAL))
    except OSError as error:
        cause = error.strerror if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else None
    finally:
        draft.unlink()
    if cause:
        raise OSError(
            f"there is no room on the disk for {path}, which needs at least "
            f"{describe_bytes(size)}: {cause}"
        )


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a draft beside `path`, which takes its place only if the block succeeds."""
    target = _target(path)
    draft = _create_draft(target)
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def replacing_folder(path: PathLike) -> Iterator[Path]:
    """The same for a Zarr store. The old one is removed only once the new one stands."""
    target = _target(path, folder=True)
    holder = _create_draft(target)
    holder.unlink()
    holder.mkdir()
    try:
        yield holder / "new"
        if target.exists():
            target.rename(holder / "old")
        (holder / "new").rename(target)
    finally:
        if not target.exists() and (holder / "old").exists():
            (holder / "old").rename(target)
        shutil.rmtree(holder, ignore_errors=True)
