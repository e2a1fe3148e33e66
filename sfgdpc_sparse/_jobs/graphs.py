"""The pieces of which our Dask graphs are built: keys, constants, and a task for each chunk.

This module can be imported without Dask, which is optional.
"""

import uuid
from collections.abc import Callable
from typing import Any

from .._engine.sites.pooling import Corner


def unique_key(name: str) -> str:
    """Return a random task key, which Dask's dashboard shows under `name`."""
    words = name.strip("_").replace("_", "-")  # Dask drops a word with an underscore from a label
    return f"sfgdpc-{words}-{uuid.uuid4().hex}"


def as_delayed(value: Any) -> Any:
    """Return `value` as a delayed constant, unless it is delayed already.

    Dask neither takes it apart nor hashes it, and the tasks that need it share one copy.
    """
    import dask

    if dask.is_dask_collection(value):
        return value
    return dask.delayed(value, name=unique_key("given"), traverse=False)


def by_chunk(work: Callable[..., Any], curves: Any, *arguments: Any) -> list[Any]:
    """Return the delayed ``work(chunk, corner, *arguments)`` for each chunk of `curves`.

    `curves` is a (rows, columns, samples) Dask array whose chunks hold whole curves, and `corner`
    is a chunk's first row and column. A Dask array among the `arguments` must be chunked alike, and
    stands for its chunk at the same place.
    """
    import dask
    import dask.array as da
    from dask.array.core import slices_from_chunks

    corners = [(rows.start, cols.start) for rows, cols, _ in slices_from_chunks(curves.chunks)]

    def for_each_chunk(argument: Any) -> Any:
        if isinstance(argument, da.Array):
            return argument.to_delayed(optimize_graph=False).ravel()
        return [argument] * len(corners)

    delayed_work = dask.delayed(work, name=unique_key("chunk"))
    chunks = for_each_chunk(curves)
    chunk_arguments = [for_each_chunk(argument) for argument in arguments]
    return [delayed_work(*call) for call in zip(chunks, corners, *chunk_arguments, strict=True)]


def corner_of(block_info: Any) -> Corner:
    """Return a chunk's first row and column, from the `block_info` that `map_blocks` passes."""
    row_range, col_range = block_info[0]["array-location"][:2]
    return row_range[0], col_range[0]
