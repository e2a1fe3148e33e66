"""The errors and warnings that users can catch."""

import sys
from functools import cache

from .public import public


@public()
class NotFittedError(ValueError, AttributeError):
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
