"""Shorten the first fit after installing, by compiling its kernels in several processes."""

import atexit
import subprocess
from contextlib import suppress
from functools import cache

from sfgdpc_kernels import ahead

from . import memory

# A process that compiles needs about this much memory.
_COMPILER_BYTES = 4e8
# More processes than this would each take longer to start than to do their share.
_MOST_HELPERS = 7


def n_compilers(cores: int) -> int:
    """Return how many processes may compile at once. They leave half the memory to the fit."""
    return int(min(cores, memory.available_bytes() / 2 // _COMPILER_BYTES))


@cache
def compile_beside_fit(section: str, cores: int) -> None:
    """Have other processes compile a section of the kernels, unless that was ever done before.

    The fit compiles them as it comes to need them, so the others begin with the last. It never
    waits for them: if they fail or are slow, it compiles everything itself.
    """
    if cores < 2 or not ahead.can_start_processes() or not ahead.is_first_to_claim(section):
        return
    n_helpers = min(n_compilers(cores - 1), _MOST_HELPERS)
    entries = ahead.listed(section)[::-1]
    for number in range(n_helpers):
        with suppress(OSError):  # a limit on processes, for example
            atexit.register(_stop, ahead.start_compiling(entries[number::n_helpers]))


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    process.wait()
