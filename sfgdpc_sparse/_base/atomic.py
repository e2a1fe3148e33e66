"""Write a file whole or not at all, and by one run at a time. Every path here has been resolved."""

import errno
import os
import shutil
import sys
import uuid
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .memory import describe_bytes

_LARGEST_TRIAL = 1 << 26


def _draft_prefix(target: Path) -> str:
    return f".sfgdpc-{zlib.crc32(os.fsencode(target.name)):08x}-"


def _create_draft(target: Path) -> Path:
    draft = target.with_name(f"{_draft_prefix(target)}{uuid.uuid4().hex[:12]}.tmp")
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        raise type(error)(f"cannot write {target}: {error.strerror}") from error
    return draft


def remove_drafts(*targets: Path) -> None:
    """Those that killed runs left of targets in one folder. The caller holds their lock."""
    prefixes = tuple(map(_draft_prefix, targets))
    for draft in targets[0].parent.glob(".sfgdpc-*-*.tmp"):
        if draft.name.startswith(prefixes):
            shutil.rmtree(draft) if draft.is_dir() else draft.unlink()


def require_room(target: Path, size: int = 0, largest_file: int = 0) -> None:
    """Rights, quotas and limits on a file's size show only when the room is really taken."""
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
            f"there is no room on the disk for {target}, which needs at least "
            f"{describe_bytes(size)}: {cause}"
        )


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Yield a draft beside `target`, which takes its place only if the block succeeds."""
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
def replacing_folder(target: Path) -> Iterator[Path]:
    """The same for a folder. The old one is removed only once the new one stands."""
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


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _marker(target: Path) -> Path:
    return target.with_name(f".{target.name}.lock")


def _is_held_by_another(error: OSError) -> bool:
    return error.errno in (errno.EAGAIN, errno.EACCES)


def _another_run(name: str) -> OSError:
    return OSError(f"another run is already writing {name}; wait for it, or choose another name")


def _acquire(marker: Path, name: str) -> int:
    while True:
        descriptor = os.open(marker, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _lock(descriptor)
        except OSError as error:
            if _is_held_by_another(error):
                os.close(descriptor)
                raise _another_run(name) from None
            message = f"{name} cannot be locked on this disk; let no other run write to it"
            warnings.warn(message, stacklevel=1)
        # Its last holder may have removed the file since we opened it.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), marker.stat()):
                return descriptor
        os.close(descriptor)


def _release(marker: Path, descriptor: int) -> None:
    """Close a lock, and remove its file, unless the user has put something in it.

    The file goes while it is still locked, so that no other run can have taken it. Windows refuses
    that, but then also refuses to remove a file that another run has opened since we closed it.
    """
    left_behind = False
    try:
        if not os.fstat(descriptor).st_size:
            marker.unlink()
    except OSError as error:
        left_behind = isinstance(error, PermissionError)
    os.close(descriptor)
    if left_behind:
        with suppress(OSError):
            marker.unlink()


@contextmanager
def exclusively(target: Path, name: str) -> Iterator[None]:
    """Keep other runs from `target`, which errors call `name`.

    The system's lock ends with its process, so a killed run blocks nothing.
    """
    descriptor = _acquire(_marker(target), name)
    try:
        yield
    finally:
        _release(_marker(target), descriptor)


def require_unlocked(target: Path, name: str) -> None:
    """Raise if a run holds `target`, without keeping it from anyone."""
    try:
        descriptor = os.open(_marker(target), os.O_RDWR)
    except OSError:
        return
    try:
        _lock(descriptor)
    except OSError as error:
        if _is_held_by_another(error):
            raise _another_run(name) from None
    finally:
        os.close(descriptor)
