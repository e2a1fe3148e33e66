"""Resolve a path once, where it enters, so that it means one file to every thread and worker."""

import glob
import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

from .exceptions import InputError

PathLike = str | os.PathLike[str]


def absolute(path: PathLike) -> Path:
    """The last part stays as it is even if it is a link: a name can hold a date or a format."""
    expanded = Path(os.path.expanduser(path))
    if expanded.name in ("", ".."):
        return Path(os.path.realpath(expanded))
    return Path(os.path.realpath(expanded.parent), expanded.name)


def input_files(patterns: Iterable[PathLike]) -> list[Path]:
    """Expand what no shell has. A file whose name only looks like a pattern stands for itself."""
    found: list[Path] = []
    for pattern in map(os.path.expanduser, patterns):
        matches = [] if os.path.exists(pattern) else sorted(glob.glob(pattern))
        found += map(absolute, matches or [pattern])
    return found


def input_file(pattern: PathLike) -> Path:
    first, *others = input_files([pattern])
    if others:
        raise InputError(f"{pattern} must name one file, and matches {1 + len(others)}")
    return first


def _is_within(inner: Path, outer: Path) -> bool:
    """By the files themselves, since names can differ by case, mounts and hard links."""
    ways = {inner, Path(os.path.realpath(inner))}
    chain = (part for way in ways for part in (way, *way.parents))
    return outer.exists() and any(part.exists() and part.samefile(outer) for part in chain)


def overlap(one: Path, other: Path) -> bool:
    """Whether either is the other, or lies inside it."""
    return _is_within(one, other) or _is_within(other, one)


def _files_in(path: Path) -> list[Path]:
    return (
        sorted(entry for entry in path.rglob("*") if entry.is_file()) if path.is_dir() else [path]
    )


def stamp(path: Path, by_content: bool = False) -> str | None:
    """Equal on two machines if they see the same file or folder there; None if it is unreadable."""
    digest = hashlib.sha256()
    try:
        for member in _files_in(path):
            with member.open("rb") as file:
                state = os.fstat(file.fileno())
                known = hashlib.file_digest(file, "sha256").hexdigest() if by_content else ""
            digest.update(os.fsencode(f"{member} {state.st_size} {known or state.st_mtime_ns}"))
    except OSError:
        return None
    return digest.hexdigest()
