"""Numba's cache on disk, keyed on the source of all kernels, and unable to stop a fit.

Numba itself looks only at a kernel's own file, though the code of those that it calls is compiled
into it. It also keeps an index beside numbered files of code, and the two can disagree after a
failed write, or when two processes write at once.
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
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@cache
def _source_digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return _digest(b"".join(source.read_bytes() for source in sources))


@cache
def announce_compiling() -> None:
    logging.getLogger("sfgdpc_sparse").warning(
        "sfgdpc: compiling its kernels, which can take a minute; later runs reuse them"
    )


def _log(action: str, path: Path) -> None:
    """Report as Numba's own cache does under NUMBA_DEBUG_CACHE."""
    if numba.config.DEBUG_CACHE:
        print(f"[cache] data {action} {str(path)!r}")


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
        saved_key, code = pickle.loads(self._path(key).read_bytes())
        _log("loaded from", self._path(key))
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
    """Raises RuntimeError if no folder is writable."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        module = function.__module__.rpartition(".")[2]
        name = f"{module}.{function.__name__}.{sys.implementation.cache_tag}"
        self._cache_file = _CodeFiles(Path(self.cache_path), name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = None
        with suppress(Exception):  # a damaged file can fail in any way
            found = super().load_overload(signature, context)
        if found is None:
            announce_compiling()
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # a full disk or quota
            super().save_overload(signature, compiled)
