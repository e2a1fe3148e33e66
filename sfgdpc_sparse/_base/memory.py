"""How much memory a job may still take."""

import ctypes
import os
import sys

import psutil

from . import cgroups

# The bytes that this process may take in all. Local workers are each given their share in it.
SHARE_VARIABLE = "SFGDPC_MEMORY_SHARE"
# Any machine is taken to have this much to spare.
NEGLIGIBLE_BYTES = 1e8


def _share_left() -> float:
    share, used = int(os.environ.get(SHARE_VARIABLE) or 0), psutil.Process().memory_info().rss
    if share:
        return share - used
    try:
        limit = sys.modules["distributed"].get_worker().memory_manager.memory_limit
    except (KeyError, ValueError, AttributeError):  # not on a Dask worker
        limit = None
    # Dask moves the data that it holds to disk, so only some of what is used is lost.
    return limit - min(used, limit / 3) if limit else float("inf")


def available_bytes() -> int:
    """The least of free memory, the job's allowance, a worker's share and ``ulimit -v``."""
    limits = [psutil.virtual_memory().available, cgroups.memory_left(), _share_left()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        address_space = process.rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            limits.append(address_space - process.memory_info().vms)
    return int(max(0, min(limits)))


def return_freed() -> None:
    """glibc keeps the pages of small arrays that were freed, where no large one can use them."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def describe_bytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"


def require(needed: float, job: str, advice: str) -> None:
    """Refuse a job that cannot fit. Small ones pass without asking the system."""
    if needed > NEGLIGIBLE_BYTES and needed > (available := available_bytes()):
        raise MemoryError(
            f"{job} needs about {describe_bytes(needed)}, and {describe_bytes(available)} of "
            f"memory is available. Use {advice}."
        )
