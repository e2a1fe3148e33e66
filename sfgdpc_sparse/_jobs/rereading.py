"""Read a Dask array a second time, later, so that its chunks need not wait in memory.

Dask computes each key once. If a chunk is needed both before and after a long fit, it is therefore
held throughout. `read_again` copies the array's graph under other keys, and makes the copy wait.

`dask.graph_manipulation.bind` is meant for this, but loses the dependencies of sliced and
rechunked arrays.
"""

import uuid
from dataclasses import dataclass
from typing import Any

import dask.array as da
from dask.core import flatten, get
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull


def read_again(array: Any, after: Any) -> Any:
    """Return `array` with tasks of its own, none of which starts before the delayed `after`.

    If `after` is None, they wait for nothing. Chunks that were persisted on a cluster are used as
    they are, but under other keys too. So what is built on the result shares no key with what is
    built on `array`.
    """
    name = f"reread-{uuid.uuid4().hex}"
    chunk_keys = list(flatten(array.__dask_keys__()))
    graph, dependencies = cull(dict(array.__dask_graph__()), chunk_keys)

    new_keys: dict[Any, Any] = {key: (f"step-{name}", number) for number, key in enumerate(graph)}
    for key in chunk_keys:
        chunk_index = key[1:]
        new_keys[key] = (name, *chunk_index)

    awaited = [] if after is None else [after]
    awaited_keys = [value.key for value in awaited]
    layer: dict[Any, Any] = {}
    for key, task in graph.items():
        if hasattr(task, "client"):  # the future of a persisted chunk
            layer[key] = task
            layer[new_keys[key]] = (_first_argument, key, *awaited_keys)
            continue
        old_inputs = list(dependencies[key])
        # Only the tasks without inputs need to wait, since all the others wait for them.
        inputs = [new_keys[old_key] for old_key in old_inputs] if old_inputs else awaited_keys
        layer[new_keys[key]] = (_CopiedTask(key, task, old_inputs), *inputs)

    new_graph = HighLevelGraph.from_collections(name, layer, dependencies=awaited)
    return da.Array(new_graph, name, array.chunks, dtype=array.dtype)


@dataclass(frozen=True, eq=False)
class _CopiedTask:
    """A task of the original graph, as a function of the values of its inputs.

    The task names its inputs by their old keys. So that it need not be rewritten, it is run in a
    tiny graph of its own, in which those keys hold the values.
    """

    key: Any
    task: Any
    input_keys: list[Any]

    def __call__(self, *values: Any) -> Any:
        # A task without inputs may be handed the value that it waited for, and ignores it.
        graph = {
            key: (_Constant(value),) for key, value in zip(self.input_keys, values, strict=False)
        }
        graph[self.key] = self.task
        return get(graph, [self.key])[0]


@dataclass(frozen=True, eq=False)
class _Constant:
    """A function that returns a value, so that Dask does not read the value as a key or a task."""

    value: Any

    def __call__(self) -> Any:
        return self.value


def _first_argument(value: Any, *_: Any) -> Any:
    return value
