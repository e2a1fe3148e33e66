"""A cache of compiled kernels on disk that never serves outdated code and never stops a fit.

Numba's own cache will not do. It looks only at a kernel's own file, though the code of the kernels
that it calls is compiled into it. It also keeps an index beside numbered files of code, and the two
can disagree after a failed write, or when two processes write at once.

`KernelCache` lets Numba choose the folder and serialise the code, but stores it through
`_CodeFiles`, under a digest of the source of all kernels. That relies on private parts of Numba.
Where they are missing, `cache_for` gives no cache at all, and each process compiles for itself.
"""

import hashlib
import logging
import pickle
import sys
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

try:
    from numba.core.caching import FunctionCache
    from numba.core.serialize import dumps
except ImportError:
    FunctionCache = object  # KernelCache can then be defined, but refuses to be made


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@cache
def _source_digest() -> str:
    """Return a digest of every source file in this package."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return _digest(b"".join(source.read_bytes() for source in sources))


@cache
def announce_compiling() -> None:
    """Tell the user why the fit is slow to start, once in each process."""
    logging.getLogger("sfgdpc_sparse").warning(
        "sfgdpc: compiling its kernels, which can take a minute; later runs reuse them"
    )


def _log(action: str, path: Path) -> None:
    """Report as Numba's own cache does under NUMBA_DEBUG_CACHE."""
    if numba.config.DEBUG_CACHE:
        print(f"[cache] data {action} {str(path)!r}")


def is_first_to_claim(function: Any, task: str) -> bool:
    """Return whether no process has claimed this task before, for the cache of this source.

    `function` is any kernel's own. Where there is no cache, nothing can be claimed.
    """
    kernel_cache = cache_for(function)
    if kernel_cache is None:
        return False
    version = _digest(f"{_source_digest()} {numba.__version__} {sys.version}".encode())
    try:
        Path(kernel_cache.cache_path, f"{task}.{version}.claimed").touch(exist_ok=False)
    except OSError:
        return False
    return True


class _CodeFiles:
    """One kernel's compiled code, in a file for each key. It stands in for Numba's index.

    A key holds the arguments' types and the processor. A file's name follows from its key and from
    the source, and the file is written whole or not at all. So no name ever leads to other code.
    """

    def __init__(self, folder: Path, kernel_name: str) -> None:
        self._folder = folder
        self._kernel_name = kernel_name
        self._prefix = f"{kernel_name}.{_source_digest()}."

    def _path(self, key: Any) -> Path:
        described = repr((numba.__version__, key))
        return self._folder / f"{self._prefix}{_digest(described.encode())}.nbc"

    def load(self, key: Any) -> Any:
        """Return the code for `key`. Raises if its file is absent or damaged."""
        path = self._path(key)
        saved_key, code = pickle.loads(path.read_bytes())
        _log("loaded from", path)
        return code if saved_key == key else None

    def save(self, key: Any, code: Any) -> None:
        """Write the code for `key`, and remove this kernel's code from any other source."""
        for path in self._folder.glob(f"{self._kernel_name}.*.nbc"):
            if not path.name.startswith(self._prefix):
                path.unlink(missing_ok=True)
        draft = self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            draft.write_bytes(dumps((key, code)))
            draft.replace(self._path(key))
            _log("saved to", self._path(key))
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        """Remove all of this kernel's code, as Numba asks when it is told to recompile."""
        for path in self._folder.glob(f"{self._kernel_name}.*.nbc"):
            path.unlink(missing_ok=True)


class KernelCache(FunctionCache):
    """Numba's cache of one function, with `_CodeFiles` as its storage, and silent about failures.

    Making one raises RuntimeError if no folder is writable, or if Numba lacks a part that this
    class replaces.
    """

    def __init__(self, function: Any) -> None:
        for method in ("load_overload", "save_overload"):
            if not hasattr(FunctionCache, method):
                raise RuntimeError(f"Numba has no FunctionCache.{method}")
        super().__init__(function)
        # If Numba keeps its storage under another name, it would go on using its own.
        if not hasattr(self, "_cache_file"):
            raise RuntimeError("Numba has no FunctionCache._cache_file")
        module = function.__module__.rpartition(".")[2]
        name = f"{module}.{function.__name__}.{sys.implementation.cache_tag}"
        self._cache_file = _CodeFiles(Path(self.cache_path), name)

    def load_overload(self, *arguments: Any, **keywords: Any) -> Any:
        """Return the compiled code for a signature, or None, upon which Numba compiles it."""
        code = None
        with suppress(Exception):  # a damaged file can fail in any way
            code = super().load_overload(*arguments, **keywords)
        if code is None:
            announce_compiling()
        return code

    def save_overload(self, *arguments: Any, **keywords: Any) -> None:
        """Save the compiled code for a signature, if that is possible."""
        with suppress(Exception):  # a full disk or quota
            super().save_overload(*arguments, **keywords)


def cache_for(function: Any) -> KernelCache | None:
    """Return a cache for the function, or None if this Numba or the file system allows none."""
    try:
        return KernelCache(function)
    except Exception:  # a Numba whose private classes have changed can fail in any way
        return None
