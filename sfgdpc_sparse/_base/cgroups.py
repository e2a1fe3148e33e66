"""The limits of this process's control groups, as Docker, Slurm and systemd set them.

A limit may stand on any group between the process's own and the root, in version 1 or 2.
"""

import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMORY_FILES = (("memory.max", ("anon",)), ("memory.limit_in_bytes", ("total_rss", "rss")))


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except (OSError, ValueError):
        return ""


def _folders(controller: str) -> Iterator[Path]:
    """The process's group and its ancestors, in each hierarchy that may have the controller."""
    groups = {}
    for line in _read(Path("/proc/self/cgroup")).splitlines():
        _, names, path = line.split(":", 2)
        if not names or controller in names.split(","):
            groups["cgroup" if names else "cgroup2"] = PurePosixPath(path)
    for line in _read(Path("/proc/self/mountinfo")).splitlines() if groups else ():
        mount, _, system = (part.split() for part in line.partition(" - "))
        if len(system) < 3 or system[0] not in groups:
            continue
        if system[0] == "cgroup2" or controller in system[2].split(","):
            group, root = groups[system[0]], mount[3]
            inner = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            yield from (Path(mount[4], part) for part in (inner, *inner.parents))


def memory_left() -> float:
    """File caches do not count as used, since the kernel gives them up."""
    left = math.inf
    for folder in _folders("memory"):
        for name, used in _MEMORY_FILES:
            if (limit := _read(folder / name)).isdigit():
                counts = dict(
                    line.split()[:2] for line in _read(folder / "memory.stat").splitlines()
                )
                if (inherited := counts.get("hierarchical_memory_limit")) is not None:
                    limit = min(limit, inherited, key=int)
                taken = next((int(counts[key]) for key in used if key in counts), 0)
                left = min(left, int(limit) - taken)
    return left


def core_quota() -> float:
    cores = math.inf
    for folder in _folders("cpu"):
        words = _read(folder / "cpu.max").split() or [
            _read(folder / f"cpu.cfs_{name}_us") for name in ("quota", "period")
        ]
        if len(words) == 2 and all(map(str.isdigit, words)):
            cores = min(cores, math.ceil(int(words[0]) / int(words[1])))
    return cores
