"""Let one run at a time work towards a path."""

import errno
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _acquire(marker: Path, path: str) -> int:
    while True:
        descriptor = os.open(marker, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _lock(descriptor)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                os.close(descriptor)
                raise OSError(
                    f"another run is already writing {path}; wait for it, or choose another name"
                ) from None
            message = f"{path} cannot be locked on this disk; let no other run write to it"
            warnings.warn(message, stacklevel=1)
        # Its last holder may have removed the file since we opened it.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), marker.stat()):
                return descriptor
        os.close(descriptor)


@contextmanager
def exclusively(target: Path, name: str) -> Iterator[None]:
    """The system's lock ends with its process, so a killed run blocks nothing."""
    marker = target.with_name(f".{target.name}.lock")
    descriptor = _acquire(marker, name)
    try:
        yield
    finally:
        with suppress(OSError):  # Windows removes no open file; it does no harm there
            if not os.fstat(descriptor).st_size:  # ours are empty
                marker.unlink()
        os.close(descriptor)
