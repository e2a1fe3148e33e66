"""Import an optional package, or say how to install it."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the extra '{extra}' ({error}). "
            f'In a clone of sfgdpc-sparse, run: pip install ".[{extra}]"'
        ) from error
