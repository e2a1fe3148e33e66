"""Find how much memory this process may still take, and refuse a job that needs more."""

import ctypes
import math
import os
import sys

import psutil

from . import cgroups

# The environment variable with the bytes that this process may take in all. Local workers are each
# given their share in it.
SHARE_VARIABLE = "SFGDPC_MEMORY_SHARE"
# Any machine is taken to have this much to spare.
NEGLIGIBLE_BYTES = 1e8
# Dask moves the data that it holds to disk, so at most a third of a worker's limit counts as used.
_DASK_USE_DIVISOR = 3


def _share_left() -> float:
    """Return the bytes left of this process's share as a local or Dask worker; else infinity."""
    share = int(os.environ.get(SHARE_VARIABLE) or 0)
    used = psutil.Process().memory_info().rss
    if share:
        return share - used
    try:
        limit = sys.modules["distributed"].get_worker().memory_manager.memory_limit
    except (KeyError, ValueError, AttributeError):  # not on a Dask worker
        limit = None
    if not limit:
        return math.inf
    return limit - min(used, limit / _DASK_USE_DIVISOR)


def available_bytes() -> int:
    """Return the bytes that this process may still take.

    That is the least of the free memory, and of what is left under the limits of its control
    groups, of its share as a worker, and of ``ulimit -v``.
    """
    limits = [psutil.virtual_memory().available, cgroups.memory_left(), _share_left()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        address_space, _ = process.rlimit(psutil.RLIMIT_AS)
        if address_space != psutil.RLIM_INFINITY:
            limits.append(address_space - process.memory_info().vms)
    return int(max(0, min(limits)))


def return_freed() -> None:
    """Hand freed memory back to the system, where the C library can.

    glibc keeps the pages of small arrays that were freed, where no large one can use them.
    """
    if sys.platform == "linux":
        trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
        if trim is not None:
            trim(0)


def describe_bytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"


def require(needed: float, job: str, advice: str) -> None:
    """Raise `MemoryError` if `needed` bytes are not available. Small jobs pass without a look.

    The message reads "`job` needs about ... Use `advice`."
    """
    if needed <= NEGLIGIBLE_BYTES:
        return
    available = available_bytes()
    if needed > available:
        raise MemoryError(
            f"{job} needs about {describe_bytes(needed)}, and {describe_bytes(available)} of "
            f"memory is available. Use {advice}."
        )
