"""Remember what has been worked out from an object that never changes."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

_Value = TypeVar("_Value")


class Deriving:
    """Unlike `functools.cached_property` in Python 3.11, this lets threads work side by side."""

    def __init__(self) -> None:
        self._derived: dict[Hashable, Any] = {}

    def derived(self, build: Callable[..., _Value], *arguments: Hashable) -> _Value:
        """``build(self, *arguments)``, made once."""
        key = build, arguments
        if key not in self._derived:
            self._derived[key] = build(self, *arguments)
        return self._derived[key]
