"""Read the limits of this process's control groups, as Docker, Slurm and systemd set them.

A limit may stand on any group between the process's own and the root, in version 1 or 2 of Linux's
interface, and the tightest one holds. Where there is none, the result is infinite.
"""

import math
from functools import cache
from pathlib import Path, PurePosixPath

# For versions 2 and 1: the file with the limit, and the keys in memory.stat that may give the use.
_MEMORY_FILES = {
    "memory.max": ("anon",),
    "memory.limit_in_bytes": ("total_rss", "rss"),
}


def memory_left() -> float:
    """Return the bytes that the process's groups may still take.

    File caches do not count as used, since the kernel gives them up.
    """
    left = math.inf
    for folder in _folders("memory"):
        for limit_file, usage_keys in _MEMORY_FILES.items():
            text = _read(folder / limit_file)
            if not text.isdigit():  # there is no such file, or it says "max"
                continue
            limit = int(text)
            statistics = _memory_statistics(folder)
            # Version 1 also tells the limit of ancestors that a container cannot see.
            if "hierarchical_memory_limit" in statistics:
                limit = min(limit, int(statistics["hierarchical_memory_limit"]))
            used = next((int(statistics[key]) for key in usage_keys if key in statistics), 0)
            left = min(left, limit - used)
    return left


def core_quota() -> float:
    """Return how many cores' worth of time the process's groups may use, rounded up."""
    cores = math.inf
    for folder in _folders("cpu"):
        words = _read(folder / "cpu.max").split()
        if not words:  # version 1 has a file for each number
            words = [_read(folder / "cpu.cfs_quota_us"), _read(folder / "cpu.cfs_period_us")]
        if len(words) == 2 and all(word.isdigit() for word in words):
            quota, period = words
            cores = min(cores, math.ceil(int(quota) / int(period)))
    return cores


def _read(path: Path) -> str:
    """Return a file's text, or nothing if it cannot be read."""
    try:
        return path.read_text().strip()
    except (OSError, ValueError):
        return ""


def _memory_statistics(folder: Path) -> dict[str, str]:
    lines = _read(folder / "memory.stat").splitlines()
    return dict(line.split()[:2] for line in lines)


def _own_groups(controller: str) -> dict[str, PurePosixPath]:
    """Return the process's group in each hierarchy that may have the controller.

    The keys are the types of their file systems: "cgroup" for version 1, and "cgroup2".
    """
    groups = {}
    for line in _read(Path("/proc/self/cgroup")).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:
            groups["cgroup2"] = PurePosixPath(path)
        elif controller in controllers.split(","):
            groups["cgroup"] = PurePosixPath(path)
    return groups


@cache
def _folders(controller: str) -> tuple[Path, ...]:
    """Return the folders of the process's groups for a controller, and those of their ancestors.

    They are found once, since reading /proc each time would be a noticeable part of a small fit.
    The limits in them are read anew at each call.
    """
    groups = _own_groups(controller)
    if not groups:
        return ()
    folders = []
    for line in _read(Path("/proc/self/mountinfo")).splitlines():
        # A line reads: id parent device root mount-point ... - type source options
        mount_text, _, system_text = line.partition(" - ")
        system_fields = system_text.split()
        if len(system_fields) < 3:
            continue
        system_type, _, options = system_fields[:3]
        if system_type not in groups:
            continue
        if system_type == "cgroup" and controller not in options.split(","):
            continue
        root, mount_point = mount_text.split()[3:5]
        group = groups[system_type]
        relative = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
        folders.append(Path(mount_point, relative))
        folders += [Path(mount_point, ancestor) for ancestor in relative.parents]
    return tuple(folders)
