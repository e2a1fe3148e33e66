"""Compile kernels ahead of their first call, in processes that share the cache on disk.

Numba compiles one function at a time in a process, and only once it knows the arguments' types. So
``signatures.txt`` lists every kernel with the types that fits give it. Its sections are lists:

- ``plain`` and ``pooled``: what a small fit of each kind needs, in the order in which it does;
- ``others``: all the rest.

``make signatures`` writes that file, and the tests fail if it lacks a kernel that they called.
"""

import configparser
import importlib
import inspect
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba

from . import caching
from .cholesky import factor_dense

SIGNATURES = Path(__file__).with_name("signatures.txt")
SECTIONS = ("plain", "pooled", "others")


def listed(section: str) -> list[str]:
    """Return a section's entries, each of the form ``module.kernel (types)``."""
    sections = configparser.ConfigParser()
    sections.read_string(SIGNATURES.read_text())
    return sections["signatures"][section].strip().splitlines()


def _dispatcher_of(kernel: Any) -> Any:
    """Return the object that compiles a kernel, which a Python wrapper may hold."""
    return getattr(kernel, "dispatcher", kernel)


def compiled_here() -> Iterator[str]:
    """Yield an entry for each kernel and signature that this process has compiled or loaded."""
    for module_name, module in list(sys.modules.items()):
        package, _, short_name = module_name.partition(".")
        if package != __package__:
            continue
        for name, member in vars(module).items():
            dispatcher = _dispatcher_of(member)
            function = getattr(dispatcher, "py_func", None)
            if inspect.isfunction(function) and function.__module__ == module_name:
                for types in dispatcher.signatures:
                    yield f"{short_name}.{name} {types!r}"


def types_of(entry: str) -> tuple[Any, ...]:
    """Return an entry's types. Numba would take their text too, but cache it under another key."""
    return eval(entry.partition(" ")[2], dict(vars(numba.types)))


def compile_entry(entry: str) -> None:
    """Compile one kernel for one signature, unless the cache has it."""
    module_name, name = entry.partition(" ")[0].split(".")
    module = importlib.import_module(f"{__package__}.{module_name}")
    _dispatcher_of(getattr(module, name)).compile(types_of(entry))


def cache_folder() -> str | None:
    """Return where compiled kernels are kept, or None if no folder is writable."""
    kernel_cache = caching.cache_for(inspect.unwrap(factor_dense))
    return None if kernel_cache is None else kernel_cache.cache_path


def is_first_to_claim(section: str) -> bool:
    """Return whether no process has set out to compile this section into the cache before."""
    return caching.is_first_to_claim(inspect.unwrap(factor_dense), section)


def can_start_processes() -> bool:
    """Return whether `sys.executable` is Python, and not a program that embeds it."""
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    return is_python and not getattr(sys, "frozen", False)


def start_compiling(
    entries: list[str], errors: int = subprocess.DEVNULL
) -> subprocess.Popen[bytes]:
    """Start a process that compiles these entries in turn. Its standard error goes to `errors`.

    It runs this module alone, so the user's own script needs no ``__main__`` guard.
    """
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(SIGNATURES.parent.parent), *map(str, sys.path)]),
        "NUMBA_CACHE_DIR": numba.config.CACHE_DIR,
    }
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        env=environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=errors,
    )
    assert process.stdin is not None
    # A command line on Windows is too short for them all.
    with process.stdin:
        process.stdin.write("\n".join(entries).encode())
    process.stdin = None
    return process


if __name__ == "__main__":
    for line in sys.stdin.read().splitlines():
        compile_entry(line)
