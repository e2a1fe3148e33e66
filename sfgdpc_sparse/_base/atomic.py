"""Write a file whole or not at all, and by one run at a time.

`replacing` has the caller write a hidden *draft* beside the target, and renames it at the end.
`exclusively` holds the system's lock on a hidden file beside the target. Every path that is passed
here has been resolved.
"""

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

# `require_room` allocates at most this many bytes as a trial.
_LARGEST_TRIAL = 1 << 26
# A full disk, an exhausted quota, and a limit on the size of a file.
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


# Drafts


def _draft_prefix(target: Path) -> str:
    """Return how the names of the target's drafts begin. It is short however long the name is."""
    return f".sfgdpc-{zlib.crc32(os.fsencode(target.name)):08x}-"


def _create_draft(target: Path) -> Path:
    """Create an empty file with a name of its own beside `target`."""
    draft = target.with_name(f"{_draft_prefix(target)}{uuid.uuid4().hex[:12]}.tmp")
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        raise type(error)(f"cannot write {target}: {error.strerror}") from error
    return draft


def remove_drafts(*targets: Path) -> None:
    """Remove the drafts that killed runs left of `targets`, which lie in one folder.

    The caller must hold their lock.
    """
    prefixes = tuple(_draft_prefix(target) for target in targets)
    for draft in targets[0].parent.glob(".sfgdpc-*-*.tmp"):
        if not draft.name.startswith(prefixes):
            continue
        if draft.is_dir():
            shutil.rmtree(draft)
        else:
            draft.unlink()


def require_room(target: Path, size: int = 0, largest_file: int = 0) -> None:
    """Raise unless `size` bytes can be written at `target`, with `largest_file` in one file.

    Rights, quotas and limits on a file's size show only when the room is really taken, so this
    tries it with a draft.
    """
    free = shutil.disk_usage(target.parent).free
    draft = _create_draft(target)
    cause = f"only {describe_bytes(free)} is free" if size > free else None
    try:
        if cause is None and largest_file and hasattr(os, "posix_fallocate"):
            with draft.open("rb+") as file:
                file.truncate(largest_file)
                os.posix_fallocate(file.fileno(), 0, min(largest_file, _LARGEST_TRIAL))
    except OSError as error:
        cause = error.strerror if error.errno in _NO_ROOM else None
    finally:
        draft.unlink()
    if cause:
        raise OSError(
            f"there is no room on the disk for {target}, which needs at least "
            f"{describe_bytes(size)}: {cause}"
        )


@contextmanager
def scratch(target: Path) -> Iterator[Path]:
    """Yield a draft beside `target`, and remove it when the block ends."""
    draft = _create_draft(target)
    try:
        yield draft
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Yield a draft beside `target`, which takes its place only if the block succeeds."""
    with scratch(target) as draft:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)


@contextmanager
def replacing_folder(target: Path) -> Iterator[Path]:
    """Yield a path for a folder, which takes the place of `target` only if the block succeeds.

    The old folder is removed only once the new one stands.
    """
    holder = _create_draft(target)
    holder.unlink()
    holder.mkdir()
    new = holder / "new"
    old = holder / "old"
    try:
        yield new
        if target.exists():
            target.rename(old)
        new.rename(target)
    finally:
        if not target.exists() and old.exists():
            old.rename(target)
        shutil.rmtree(holder, ignore_errors=True)


# Locks


def _lock(descriptor: int) -> None:
    """Lock an open file without waiting, or raise `OSError`."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _lock_file_of(target: Path) -> Path:
    return target.with_name(f".{target.name}.lock")


def _is_held_by_another(error: OSError) -> bool:
    return error.errno in (errno.EAGAIN, errno.EACCES)


def _another_run_error(name: str) -> OSError:
    return OSError(f"another run is already writing {name}; wait for it, or choose another name")


def _acquire(lock_file: Path, name: str) -> int:
    """Create and lock a lock file, and return its descriptor. Raise if another run holds it.

    On a disk that has no locks, it warns and goes on.
    """
    while True:
        descriptor = os.open(lock_file, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _lock(descriptor)
        except OSError as error:
            if _is_held_by_another(error):
                os.close(descriptor)
                raise _another_run_error(name) from None
            message = f"{name} cannot be locked on this disk; let no other run write to it"
            warnings.warn(message, stacklevel=1)
        # Its last holder may have removed the file since we opened it.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock_file.stat()):
                return descriptor
        os.close(descriptor)


def _release(lock_file: Path, descriptor: int) -> None:
    """Close a lock, and remove its file, unless the user has put something in it.

    The file goes while it is still locked, so that no other run can have taken it. Windows refuses
    that, but then also refuses to remove a file that another run has opened since we closed it.
    """
    left_behind = False
    try:
        if not os.fstat(descriptor).st_size:
            lock_file.unlink()
    except OSError as error:
        left_behind = isinstance(error, PermissionError)
    os.close(descriptor)
    if left_behind:
        with suppress(OSError):
            lock_file.unlink()


@contextmanager
def exclusively(target: Path, name: str) -> Iterator[None]:
    """Keep other runs from `target`, which errors call `name`.

    The system's lock ends with its process, so a killed run blocks nothing.
    """
    lock_file = _lock_file_of(target)
    descriptor = _acquire(lock_file, name)
    try:
        yield
    finally:
        _release(lock_file, descriptor)


def require_unlocked(target: Path, name: str) -> None:
    """Raise if a run holds `target`, without keeping it from anyone."""
    try:
        descriptor = os.open(_lock_file_of(target), os.O_RDWR)
    except OSError:
        return
    try:
        _lock(descriptor)
    except OSError as error:
        if _is_held_by_another(error):
            raise _another_run_error(name) from None
    finally:
        os.close(descriptor)
