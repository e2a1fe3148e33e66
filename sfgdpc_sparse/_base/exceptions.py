"""The errors and warnings that users can catch, and how to tell them from bugs of ours."""

import sys
import warnings
from contextlib import suppress
from functools import cache

from .public import public


@public()
class InputError(ValueError):
    """The data, a file or an argument cannot be used. The message names the cause."""


@public()
class NotFittedError(InputError, AttributeError):
    """A fitted attribute or method was used before `fit`."""


@public()
class ConvergenceWarning(UserWarning):
    """A fit stopped before it reached what was asked."""


@public()
class DataWarning(UserWarning):
    """Part of the input could not be used, and was left out."""


@cache
def _also(theirs: type[Exception]) -> type[NotFittedError]:
    plain = {"__module__": "sfgdpc_sparse", "__reduce__": lambda self: (NotFittedError, self.args)}
    return type("NotFittedError", (NotFittedError, theirs), plain)


def not_fitted(message: str) -> NotFittedError:
    """It is scikit-learn's error too for a program that could catch that, having imported it."""
    theirs = getattr(sys.modules.get("sklearn.exceptions"), "NotFittedError", None)
    return (NotFittedError if theirs is None else _also(theirs))(message)


def note(message: str, forwarded: bool = False) -> None:
    """A `DataWarning` that points at the user's own call, however deep it arises.

    One that is `forwarded` reaches the clients of a Dask worker too.
    """
    with suppress(KeyError, ValueError):  # not on a worker
        if forwarded and (distributed := sys.modules["distributed"]).get_worker():
            distributed.warn(message, DataWarning)
            return
    frame, level = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back and str(frame.f_globals.get("__package__")).startswith("sfgdpc_sparse"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)


def is_deliberate(error: BaseException) -> bool:
    """Whether an error is about the user's input or machine, and so no bug of ours."""
    return isinstance(error, InputError | OSError | MemoryError | ImportError)
