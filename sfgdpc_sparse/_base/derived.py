"""Remember what has been worked out from an object that never changes."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

_Value = TypeVar("_Value")


class Deriving:
    """A base class that caches the results of functions of the object.

    It takes no lock, unlike `functools.cached_property` in Python 3.11, so threads work side by
    side. Two that ask for the same value at once may both build it.
    """

    def __init__(self) -> None:
        self._derived: dict[Hashable, Any] = {}

    def derived(self, build: Callable[..., _Value], *arguments: Hashable) -> _Value:
        """Return ``build(self, *arguments)``, which is computed at the first call and then kept."""
        key = build, arguments
        if key not in self._derived:
            self._derived[key] = build(self, *arguments)
        return self._derived[key]
