"""Tell an error that names bad input from one that shows a bug of ours."""

import traceback
from pathlib import Path

import numpy as np

_PACKAGE = Path(__file__).parent.parent.name


def is_deliberate(error: BaseException) -> bool:
    """A ValueError counts only if one of our own `raise` statements raised it."""
    if isinstance(error, OSError | MemoryError | ImportError):
        return True
    frames = traceback.extract_tb(error.__traceback__)
    if not isinstance(error, ValueError) or isinstance(error, np.linalg.LinAlgError) or not frames:
        return False
    ours = _PACKAGE in Path(frames[-1].filename).parts
    return ours and (frames[-1].line or "raise").startswith("raise")
