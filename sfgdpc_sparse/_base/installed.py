"""What is installed: this release, and its optional packages."""

import importlib
from importlib.metadata import PackageNotFoundError, version
from types import ModuleType

try:
    __version__ = version("sfgdpc-sparse")
except PackageNotFoundError:
    __version__ = "unknown"

# Every file that we make names its source, and the mark in that tells it from other files.
MARK = "sfgdpc-sparse"
SOURCE = f"{MARK} {__version__}"


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional module, or raise an error that names the `extra` which `purpose` needs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the extra '{extra}' ({error}). "
            f'In a clone of sfgdpc-sparse, run: pip install ".[{extra}]"'
        ) from error
