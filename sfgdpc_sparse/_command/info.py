"""``sfgdpc info``: show the solvers, libraries, cores and memory that a fit would use."""

import argparse
import platform
from importlib.metadata import version
from pathlib import Path

from sfgdpc_kernels.cholesky import factor_dense

from .._base.installed import __version__
from .._base.memory import available_bytes, describe_bytes
from .._base.threads import native_libraries, usable_cores
from .._engine.solvers.choice import SOLVERS
from .._engine.solvers.scikit_sparse import INSTALL_HINT, cholmod_blas, cholmod_installed

SUMMARY = "Show the solvers, BLAS libraries and threads that a fit would use."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add nothing: this subcommand has no options."""


def _cholmod_status() -> str:
    if not cholmod_installed():
        return f"not installed. {INSTALL_HINT}"
    status = f"scikit-sparse {version('scikit-sparse')} (BLAS: {cholmod_blas()})"
    if cholmod_blas() == "reference":
        status += ", which is slow: install OpenBLAS (libopenblas0-pthread on Debian or Ubuntu)"
    return status


def run(arguments: argparse.Namespace) -> None:
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    print(f"sfgdpc-sparse {__version__} on Python {platform.python_version()}, {packages}")
    print("Solvers:")
    for name in SOLVERS:
        if name != "auto":
            status = _cholmod_status() if name == "cholmod" else "available"
            print(f"  {name:10} {status}")
    print("BLAS and OpenMP:")
    for library in native_libraries():
        label = f"{library.internal_api} {library.version or ''}"
        print(f"  {label:24} {library.num_threads} threads  {Path(library.filepath).name}")
    print(f"Threads: {usable_cores()} usable cores")
    print(f"Memory: {describe_bytes(available_bytes())} available")
    # Any compiled kernel can tell where Numba keeps them.
    cache = factor_dense.stats.cache_path  # type: ignore[attr-defined]
    print(f"Kernel cache: {cache or 'none is writable; set NUMBA_CACHE_DIR to stop recompiling'}")
