"""Where the working matrix lives: in blocks of whole sheets, here or on other machines."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from .._conventions.types import Array
from .._grid.sheets import Sheets

_Result = TypeVar("_Result")


class Block:
    def __init__(self, sheets: Sheets, data: Array) -> None:
        self.sheets, self._data = sheets, data

    @property
    def data(self) -> Array:
        """A row for each site of `sheets`, packed."""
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

    def gather(self, work: Callable[..., _Result], *arguments: Any) -> list[_Result]:
        """Bring back results that are small."""

    def keep(self, work: Callable[..., Any], *arguments: Any) -> PerBlock:
        """Leave the results beside their blocks."""

    def change(self, work: Callable[..., None], *arguments: Any) -> None:
        """Let `work` overwrite the data."""

    def merge(self, work: Callable[[list[Any]], Block], pieces: PerBlock, n_sites: int) -> "Blocks":
        """The one block that ``work(pieces.parts)`` makes, which has `n_sites`."""


class LocalBlocks:
    """One block, in this process."""

    def __init__(self, block: Block) -> None:
        self.block = block
        self.n_sites, self.m = block.data.shape

    def gather(self, work: Callable[..., _Result], *arguments: Any) -> list[_Result]:
        return self.keep(work, *arguments).parts

    def keep(self, work: Callable[..., Any], *arguments: Any) -> PerBlock:
        local = [given.parts[0] if isinstance(given, PerBlock) else given for given in arguments]
        return PerBlock([work(self.block, *local)])

    def change(self, work: Callable[..., None], *arguments: Any) -> None:
        self.gather(work, *arguments)

    def merge(
        self, work: Callable[[list[Any]], Block], pieces: PerBlock, n_sites: int
    ) -> "LocalBlocks":
        return LocalBlocks(work(pieces.parts))
