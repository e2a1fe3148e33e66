"""Where the working matrix is held: in *blocks* of whole subgrids, here or on other machines.

The model reaches its data only through `Blocks`, by sending a function to every block. So the same
code fits a field in this process, with `LocalBlocks`, and one that is spread over a cluster.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from ..._base.types import Array
from ..sites.subgrids import Subgrids

_Result = TypeVar("_Result")


class Block:
    """Some `subgrids` of a field, with their rows of the working matrix."""

    def __init__(self, subgrids: Subgrids, data: Array) -> None:
        self.subgrids = subgrids
        self._data = data

    @property
    def data(self) -> Array:
        """The (n, m) curves of the block's sites, packed.

        A subclass may make them on first use, so read this before sharing work among threads.
        """
        return self._data


@dataclass(frozen=True, eq=False)
class PerBlock:
    """A value for each block, kept where that block is. `parts` are the values or their handles."""

    parts: list[Any]


class Blocks(Protocol):
    """The blocks of an (`n_sites`, `m`) working matrix.

    `collect`, `map` and `update` call ``work(block, *arguments)`` on every block. A `PerBlock`
    among the arguments stands for that block's part of it.
    """

    n_sites: int
    m: int

    def collect(self, work: Callable[..., _Result], *arguments: Any) -> list[_Result]:
        """Run `work` on every block, and bring back the results, which should be small."""

    def map(self, work: Callable[..., Any], *arguments: Any) -> PerBlock:
        """Run `work` on every block, and leave the results beside their blocks."""

    def update(self, work: Callable[..., None], *arguments: Any) -> None:
        """Run `work` on every block, and let it overwrite the block's data."""

    def merge(self, work: Callable[[list[Any]], Block], pieces: PerBlock, n_sites: int) -> "Blocks":
        """Return new blocks that hold only ``work(pieces.parts)``, a block of `n_sites`."""


class LocalBlocks:
    """`Blocks` with a single block, which is in this process."""

    def __init__(self, block: Block) -> None:
        self.block = block
        self.n_sites, self.m = block.data.shape

    def collect(self, work: Callable[..., _Result], *arguments: Any) -> list[_Result]:
        return self.map(work, *arguments).parts

    def map(self, work: Callable[..., Any], *arguments: Any) -> PerBlock:
        local = [given.parts[0] if isinstance(given, PerBlock) else given for given in arguments]
        return PerBlock([work(self.block, *local)])

    def update(self, work: Callable[..., None], *arguments: Any) -> None:
        self.collect(work, *arguments)

    def merge(
        self, work: Callable[[list[Any]], Block], pieces: PerBlock, n_sites: int
    ) -> "LocalBlocks":
        return LocalBlocks(work(pieces.parts))
