"""How much memory a job may still take."""

from pathlib import Path

import psutil

_CGROUP_FILES = (
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.stat", "anon"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.stat", "rss"),
)


def available_bytes() -> int:
    """The least of free memory, the container's allowance and ``ulimit -v``."""
    limits = [psutil.virtual_memory().available]
    for limit, statistics, used in _CGROUP_FILES:
        try:
            counts = dict(line.split() for line in Path(statistics).read_text().splitlines())
            limits.append(int(Path(limit).read_text()) - int(counts[used]))
        except (OSError, ValueError, KeyError):
            continue
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        address_space = process.rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            limits.append(address_space - process.memory_info().vms)
    return max(0, min(limits))


def describe_bytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"


def require(needed: float, job: str, advice: str) -> None:
    """Refuse a job that cannot fit. Small ones pass without asking the system."""
    if needed > 1e8 and needed > (available := available_bytes()):
        raise MemoryError(
            f"{job} needs about {describe_bytes(needed)}, and {describe_bytes(available)} of "
            f"memory is available. Use {advice}."
        )
