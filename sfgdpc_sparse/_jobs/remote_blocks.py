"""A working matrix whose blocks stay on Dask workers.

Every value there is a function of the input and of small arguments, so Dask can work out again
whatever a lost worker held.
"""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from .._base.threads import blas_threads
from .._base.types import Array
from .._engine.model.blocks import Block, Blocks, LocalBlocks, PerBlock
from .._engine.sites.lattice import Lattice
from .._engine.sites.subgrids import Subgrids, split

_Result = TypeVar("_Result")
# An update of so few values takes less time than asking a worker for it.
_FETCHED_VALUES = 1 << 20


class StoredBlock:
    """Some subgrids' input in its own precision. They form a grid of their own, `lattice`, whose
    first subgrid has the label `first` in the whole field. `values` are packed."""

    def __init__(self, lattice: Lattice, first: tuple[int, ...], values: Array) -> None:
        self.lattice, self.first, self.data = lattice, first, values
        self.subgrids = Subgrids(list(split(lattice, first)), frugal=True)

    @classmethod
    def from_grid(cls, lattice: Lattice, first: tuple[int, ...], grid: Array) -> "StoredBlock":
        stored = cls(lattice, first, grid[lattice.kept])
        stored.data = stored.subgrids.pack(stored.data)
        return stored

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredBlock, (self.lattice, self.first, self.data)

    def __sizeof__(self) -> int:  # how Dask knows what to move or spill
        return self.data.nbytes + 6 * len(self.data) + 3 * self.lattice.weights.nbytes


class WorkingBlock(Block):
    """Makes the working matrix only if it is asked for, and only for one call: in double
    precision it would be twice the input."""

    def __init__(self, stored: Any, changes: Sequence[tuple[Any, ...]]) -> None:
        self.subgrids, self._values, self._changes = stored.subgrids, stored.data, changes
        self._block: Block | None = None

    @property
    def data(self) -> Array:
        if self._block is None:
            self._block = Block(self.subgrids, self._values.astype(np.float64))
            for work, *arguments in self._changes:
                work(self._block, *arguments)
        return self._block.data


class _Part:
    """Stands for the next value that Dask hands to a call."""


@dataclass(frozen=True)
class _Call:
    """The changes so far and then the work, each as (function, *arguments)."""

    steps: tuple[tuple[Any, ...], ...]

    def __call__(self, stored: Any, *parts: Any) -> Any:
        waiting = iter(parts)
        *changes, (work, *arguments) = (
            tuple(next(waiting) if isinstance(entry, _Part) else entry for entry in step)
            for step in self.steps
        )
        with blas_threads(1):
            return work(WorkingBlock(stored, changes), *arguments)


def _merge(work: Callable[[list[Any]], Block], *pieces: Any) -> Block:
    return work(list(pieces))


def _shape(stored: Any) -> tuple[int, ...]:
    return stored.data.shape


def unique_key(name: str) -> str:
    return f"sfgdpc-{name.strip('_')}-{uuid.uuid4().hex}"


def later(value: Any) -> Any:
    """As a delayed value, which Dask neither takes apart nor hashes."""
    import dask  # it is optional

    if dask.is_dask_collection(value):
        return value
    return dask.delayed(value, name=unique_key("given"), traverse=False)


class RemoteBlocks:
    """`stored` are futures of blocks. Those without sites are left out."""

    def __init__(self, client: Any, stored: Sequence[Any]) -> None:
        shapes = client.gather(self._map(client, _shape, "shape", stored))
        self._client, self._changes = client, list[tuple[Any, ...]]()
        self._stored = [block for block, shape in zip(stored, shapes, strict=True) if shape[0]]
        self.n_sites, self.m = sum(shape[0] for shape in shapes), shapes[0][1]

    @staticmethod
    def _map(client: Any, call: Callable[..., Any], name: str, *columns: Sequence[Any]) -> Any:
        key = unique_key(name)
        return client.map(call, *columns, key=[f"{key}-{n}" for n in range(len(columns[0]))])

    def map(self, work: Callable[..., Any], *arguments: Any) -> PerBlock:
        steps = [*self._changes, (work, *arguments)]
        columns = [entry.parts for step in steps for entry in step if isinstance(entry, PerBlock)]
        call = _Call(
            tuple(tuple(_Part() if isinstance(e, PerBlock) else e for e in step) for step in steps)
        )
        return PerBlock(self._map(self._client, call, work.__name__, self._stored, *columns))

    def collect(self, work: Callable[..., _Result], *arguments: Any) -> list[_Result]:
        return self._client.gather(self.map(work, *arguments).parts)

    def update(self, work: Callable[..., None], *arguments: Any) -> None:
        self._changes.append((work, *arguments))

    def merge(self, work: Callable[[list[Any]], Block], pieces: PerBlock, n_sites: int) -> Blocks:
        if n_sites * self.m <= _FETCHED_VALUES:
            return LocalBlocks(work(self._client.gather(pieces.parts)))
        merged = self._client.submit(_merge, work, *pieces.parts, key=unique_key("merge"))
        return RemoteBlocks(self._client, [merged])
