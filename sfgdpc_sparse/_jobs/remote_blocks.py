"""The engine's `Blocks`, for a working matrix whose blocks stay on Dask workers.

A worker keeps a block's input, a `StoredBlock`, and never changes it. When the engine updates the
working matrix, `RemoteBlocks` only notes the step. Each later call replays those steps on a fresh
copy. So every value on a worker is a function of the input and of small arguments, and Dask can
work out again whatever a lost worker held.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from .._base.threads import blas_threads
from .._base.types import Array
from .._engine.fitting.state import LostBlocks
from .._engine.model.blocks import Block, Blocks, LocalBlocks, PerBlock
from .._engine.sites.lattice import Lattice
from .._engine.sites.subgrids import Subgrids, split
from .graphs import unique_key
from .workers import CONNECTION_LOST, WORKERS_KILLED

_Result = TypeVar("_Result")
# An update of so few values takes less time than asking a worker for it.
_FETCHED_VALUES = 1 << 20


class StoredBlock:
    """The input of some whole subgrids, in its own precision.

    Attributes
    ----------
    lattice : Lattice
        The grid, or stack of grids, that these subgrids form by themselves.
    first : tuple of int
        The label of the first subgrid in the whole job: its field, first row and first column.
    data : (N, m) array
        The sites' coefficients, packed in the order of `subgrids`.
    subgrids : Subgrids
        The subgrids of the lattice.
    """

    def __init__(self, lattice: Lattice, first: tuple[int, ...], data: Array) -> None:
        self.lattice = lattice
        self.first = first
        self.data = data
        self.subgrids = Subgrids(list(split(lattice, first)), frugal=True)

    @classmethod
    def from_grid(cls, lattice: Lattice, first: tuple[int, ...], grid: Array) -> "StoredBlock":
        """Return the block of coefficients that are laid out on the lattice's grid."""
        stored = cls(lattice, first, grid[lattice.kept])
        stored.data = stored.subgrids.pack(stored.data)
        return stored

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the block without its subgrids, which follow from the rest."""
        return StoredBlock, (self.lattice, self.first, self.data)

    def __sizeof__(self) -> int:
        """Estimate the bytes held, from which Dask decides what to move or spill."""
        lattice_allowance = 6 * len(self.data) + 3 * self.lattice.weights.nbytes
        return self.data.nbytes + lattice_allowance


class RemoteBlocks:
    """Blocks on the workers of a Dask client. The methods are those of `Blocks`.

    `stored` holds a future of each block. Those without sites are left out.
    """

    def __init__(self, client: Any, stored: Sequence[Any]) -> None:
        self._client = client
        shapes = client.gather(self._submit_each(_shape, "shape", stored))
        site_counts = [n_sites for n_sites, _ in shapes]
        self._stored = [block for block, count in zip(stored, site_counts, strict=True) if count]
        self._updates: list[_Step] = []
        self.n_sites = sum(site_counts)
        self.m = shapes[0][1]

    def map(self, work: Callable[..., Any], *arguments: Any) -> PerBlock:
        # Dask must see the futures in each `PerBlock`, so they become arguments of the task itself.
        steps = []
        per_block_futures = []
        for step in [*self._updates, _Step(work, arguments)]:
            plain_arguments = []
            for argument in step.arguments:
                if isinstance(argument, PerBlock):
                    per_block_futures.append(argument.parts)
                    plain_arguments.append(_Placeholder())
                else:
                    plain_arguments.append(argument)
            steps.append(_Step(step.work, tuple(plain_arguments)))
        call = _BlockCall(tuple(steps))
        return PerBlock(self._submit_each(call, work.__name__, self._stored, *per_block_futures))

    def collect(self, work: Callable[..., _Result], *arguments: Any) -> list[_Result]:
        from distributed import KilledWorker  # it is optional

        if self._client.status != "running":
            raise LostBlocks(CONNECTION_LOST)
        try:
            return self._client.gather(self.map(work, *arguments).parts)
        except KilledWorker as error:
            raise LostBlocks(WORKERS_KILLED) from error

    def update(self, work: Callable[..., None], *arguments: Any) -> None:
        self._updates.append(_Step(work, arguments))

    def merge(self, work: Callable[[list[Any]], Block], pieces: PerBlock, n_sites: int) -> Blocks:
        if n_sites * self.m <= _FETCHED_VALUES:
            return LocalBlocks(work(self._client.gather(pieces.parts)))
        merged = self._client.submit(_merge, work, *pieces.parts, key=unique_key("merge"))
        return RemoteBlocks(self._client, [merged])

    def _submit_each(
        self, call: Callable[..., Any], name: str, blocks: Sequence[Any], *more: Sequence[Any]
    ) -> list[Any]:
        """Return the future of ``call(blocks[i], more[0][i], …)`` for each block i."""
        prefix = unique_key(name)
        keys = [f"{prefix}-{number}" for number in range(len(blocks))]
        return self._client.map(call, blocks, *more, key=keys)


@dataclass(frozen=True)
class _Step:
    """The call ``work(block, *arguments)``, for any block."""

    work: Callable[..., Any]
    arguments: tuple[Any, ...]


class _Placeholder:
    """Stands among a step's arguments for one block's part of a `PerBlock`."""


@dataclass(frozen=True)
class _BlockCall:
    """The task that runs on each block. Its `steps` are the updates so far, and then the work."""

    steps: tuple[_Step, ...]

    def __call__(self, stored: Any, *parts: Any) -> Any:
        """Fill the placeholders with the `parts`, in order, and return the last step's result."""
        unused_parts = iter(parts)
        steps = []
        for step in self.steps:
            arguments = tuple(
                next(unused_parts) if isinstance(argument, _Placeholder) else argument
                for argument in step.arguments
            )
            steps.append(_Step(step.work, arguments))
        *updates, last = steps
        with blas_threads(1):
            return last.work(_WorkingBlock(stored, updates), *last.arguments)


class _WorkingBlock(Block):
    """A stored block after some updates, for the length of one call.

    Its working matrix is made only if the call asks for it, and is never kept: in double precision
    it would be twice the size of the input.
    """

    def __init__(self, stored: Any, updates: Sequence[_Step]) -> None:
        super().__init__(stored.subgrids, stored.data)
        self._updates = updates
        self._block: Block | None = None

    @property
    def data(self) -> Array:
        if self._block is None:
            self._block = Block(self.subgrids, self._data.astype(np.float64))
            for update in self._updates:
                update.work(self._block, *update.arguments)
        return self._block.data


def _merge(work: Callable[[list[Any]], Block], *pieces: Any) -> Block:
    return work(list(pieces))


def _shape(stored: Any) -> tuple[int, ...]:
    return stored.data.shape
