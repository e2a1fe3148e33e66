"""``sfgdpc compile``: build every kernel ahead of time, so that no fit has to."""

import argparse
import subprocess
import time

from sfgdpc_kernels import ahead

from .._base import checks
from .._base.exceptions import InputError
from .._base.first_fit import n_compilers

SUMMARY = "Compile every kernel now, as for a container image or a cluster, so that no fit has to."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--n-jobs", type=int, metavar="N", help="cores to use (default: all)")


def run(arguments: argparse.Namespace) -> None:
    cores = checks.core_count(arguments.n_jobs)
    folder = ahead.cache_folder()
    if folder is None:
        raise InputError("no folder for the kernels is writable; name one in NUMBA_CACHE_DIR")
    entries = list(dict.fromkeys(e for section in ahead.SECTIONS for e in ahead.listed(section)))
    print(
        f"compiling {len(entries)} kernels into {folder}, which takes a minute or two", flush=True
    )
    start = time.monotonic()
    _compile(entries, n_processes=max(1, n_compilers(cores)))
    for section in ahead.SECTIONS:
        ahead.is_first_to_claim(section)  # so that no fit starts processes to compile them
    print(f"done in {time.monotonic() - start:.0f} s")


def _compile(entries: list[str], n_processes: int) -> None:
    processes = []
    try:
        for number in range(n_processes):
            processes.append(ahead.start_compiling(entries[number::n_processes], subprocess.PIPE))
        for process in processes:
            _, errors = process.communicate()
            if process.returncode:
                raise RuntimeError(f"a kernel did not compile: {errors.decode(errors='replace')}")
    finally:
        for process in processes:
            process.kill()
