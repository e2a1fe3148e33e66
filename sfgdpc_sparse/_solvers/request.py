"""What a caller knows of a system, and how well it needs it solved."""

from typing import NamedTuple


class Request(NamedTuple):
    """`follows` vouches that the matrix is one update on from the last.

    An iterative solve may end once the error e of its solution x has eᵀAe ≤ `slack` · xᵀAx.
    """

    follows: bool = False
    slack: float = 0.0


EXACT = Request()
