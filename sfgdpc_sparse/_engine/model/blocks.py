"""Where the working matrix lives: in blocks of whole subgrids, here or on other machines."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from ..._base.types import Array
from ..sites.subgrids import Subgrids

_Result = TypeVar("_Result")


class Block:
    def __init__(self, subgrids: Subgrids, data: Array) -> None:
        self.subgrids, self._data = subgrids, data

    @property
    def data(self) -> Array:
        """A row for each site of `subgrids`, packed."""
        return self._data


@dataclass(frozen=True, eq=False)
class PerBlock:
    """A value for each block, kept where that block is."""

    parts: list[Any]


class Blocks(Protocol):
    """Each method calls ``work(block, *arguments)`` on every block. A `PerBlock` among the
    arguments stands for that block's part of it."""

    n_sites: int
    m: int

    def collect(self, work: Callable[..., _Result], *arguments: Any) -> list[_Result]:
        """Bring back results that are small."""

    def map(self, work: Callable[..., Any], *arguments: Any) -> PerBlock:
        """Leave the results beside their blocks."""

    def update(self, work: Callable[..., None], *arguments: Any) -> None:
        """Let `work` overwrite the data."""

    def merge(self, work: Callable[[list[Any]], Block], pieces: PerBlock, n_sites: int) -> "Blocks":
        """The one block that ``work(pieces.parts)`` makes, which has `n_sites`."""


class LocalBlocks:
    """One block, in this process."""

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
