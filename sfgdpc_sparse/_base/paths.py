"""Resolve, compare and fingerprint the paths that a user gives.

A path is resolved once, where it enters, so that it means one file to every thread and worker.
"""

import glob
import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

from .exceptions import InputError

PathLike = str | os.PathLike[str]


def absolute(path: PathLike) -> Path:
    """Return the absolute path, with ``~`` expanded and the links among its folders resolved.

    The last part stays as it is even if it is a link, since a name can hold a date or a format.
    """
    expanded = Path(os.path.expanduser(path))
    if expanded.name in ("", ".."):
        return Path(os.path.realpath(expanded))
    return Path(os.path.realpath(expanded.parent), expanded.name)


def input_files(patterns: Iterable[PathLike]) -> list[Path]:
    """Return the absolute paths that match the patterns, for when no shell has expanded them.

    A file whose name only looks like a pattern stands for itself, as does a pattern with no match.
    """
    files: list[Path] = []
    for pattern in patterns:
        expanded = os.path.expanduser(pattern)
        matches = [] if os.path.exists(expanded) else sorted(glob.glob(expanded))
        files += [absolute(match) for match in matches or [expanded]]
    return files


def input_file(pattern: PathLike) -> Path:
    """Return the one path that `input_files` gives for a pattern. Raise if there are several."""
    first, *others = input_files([pattern])
    if others:
        raise InputError(f"{pattern} must name one file, and matches {1 + len(others)}")
    return first


def _is_within(inner: Path, outer: Path) -> bool:
    """Return whether `inner`, or what it links to, is `outer` or lies inside it.

    It compares the files themselves, since names can differ by case, mounts and hard links.
    """
    resolved = Path(os.path.realpath(inner))
    enclosing = {inner, *inner.parents, resolved, *resolved.parents}
    return outer.exists() and any(path.exists() and path.samefile(outer) for path in enclosing)


def overlap(one: Path, other: Path) -> bool:
    """Return whether either path is the other, or lies inside it."""
    return _is_within(one, other) or _is_within(other, one)


def _files_in(path: Path) -> list[Path]:
    """Return all files beneath a folder, in order; or the path itself, if it is no folder."""
    if not path.is_dir():
        return [path]
    return sorted(entry for entry in path.rglob("*") if entry.is_file())


def stamp(path: Path, by_content: bool = False) -> str | None:
    """Return a fingerprint of a file or folder, or None if it cannot be read.

    Two machines get the same one if they see the same thing at `path`. It covers each file's name,
    size and time of change; or with `by_content`, its bytes in place of the time.
    """
    digest = hashlib.sha256()
    try:
        for member in _files_in(path):
            with member.open("rb") as file:
                status = os.fstat(file.fileno())
                if by_content:
                    version = hashlib.file_digest(file, "sha256").hexdigest()
                else:
                    version = str(status.st_mtime_ns)
            digest.update(os.fsencode(f"{member} {status.st_size} {version}"))
    except OSError:
        return None
    return digest.hexdigest()
