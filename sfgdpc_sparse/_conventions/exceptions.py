"""The errors and warnings that users can catch."""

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
