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
def _joint_not_fitted_error(sklearn_error: type[Exception]) -> type[NotFittedError]:
    """Return a subclass of both our `NotFittedError` and scikit-learn's. It pickles as ours."""
    namespace = {
        "__module__": "sfgdpc_sparse",
        "__reduce__": lambda self: (NotFittedError, self.args),
    }
    return type("NotFittedError", (NotFittedError, sklearn_error), namespace)


def not_fitted(message: str) -> NotFittedError:
    """Return a `NotFittedError` to raise.

    If the program has imported scikit-learn, and so could catch its error, it is that one too.
    """
    sklearn_error = getattr(sys.modules.get("sklearn.exceptions"), "NotFittedError", None)
    if sklearn_error is None:
        return NotFittedError(message)
    return _joint_not_fitted_error(sklearn_error)(message)


def note(message: str, forwarded: bool = False) -> None:
    """Issue a `DataWarning` that points at the user's own call, however deep it arises.

    One that is `forwarded` reaches the clients of a Dask worker too.
    """
    if forwarded:
        with suppress(KeyError, ValueError):  # not on a worker
            distributed = sys.modules["distributed"]
            if distributed.get_worker():
                distributed.warn(message, DataWarning)
                return
    frame = sys._getframe()  # noqa: SLF001
    level = 1
    while frame.f_back and str(frame.f_globals.get("__package__")).startswith("sfgdpc_sparse"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, DataWarning, stacklevel=level)


def is_deliberate(error: BaseException) -> bool:
    """Return whether an error is about the user's input or machine, and so no bug of ours."""
    return isinstance(error, InputError | OSError | MemoryError | ImportError)
