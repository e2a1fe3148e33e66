"""Give a public class the name under which users import it."""

from collections.abc import Callable
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)


def public(module: str = "sfgdpc_sparse") -> Callable[[_Class], _Class]:
    """Return a decorator that makes a class say that it belongs to the public `module`.

    Pickles name a class by its module, so they must not see a private one, which may move.
    """

    def rename(cls: _Class) -> _Class:
        cls.__module__ = module
        return cls

    return rename
