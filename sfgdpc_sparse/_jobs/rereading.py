"""Read a Dask array a second time, later, so that its chunks need not wait in memory.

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


@dataclass(frozen=True, eq=False)
class _Given:
    value: Any

    def __call__(self) -> Any:
        return self.value


@dataclass(frozen=True, eq=False)
class _Again:
    """One task of the original graph, to be run on the values of the tasks that it `needs`."""

    key: Any
    task: Any
    needs: list[Any]

    def __call__(self, *values: Any) -> Any:
        known = {key: (_Given(value),) for key, value in zip(self.needs, values, strict=False)}
        return get({**known, self.key: self.task}, [self.key])[0]


def _first_of(value: Any, *_: Any) -> Any:
    return value


def read_again(array: Any, after: Any) -> Any:
    """Return `array` with tasks of its own, none of which starts before the delayed `after`.

    Chunks that were persisted on a cluster are used as they are, but under new names too. So what
    is built on the result shares no key with what is built on `array`.
    """
    outputs = list(flatten(array.__dask_keys__()))
    name = f"reread-{uuid.uuid4().hex}"
    graph, needs = cull(dict(array.__dask_graph__()), outputs)
    renamed: dict[Any, Any] = {key: (f"step-{name}", number) for number, key in enumerate(graph)}
    renamed |= {key: (name, *key[1:]) for key in outputs}
    first = [] if after is None else [after.key]
    layer: dict[Any, Any] = {}
    for key, task in graph.items():
        if hasattr(task, "client"):  # a future
            layer[key] = task
            layer[renamed[key]] = (_first_of, key, *first)
        else:
            needed = list(needs[key])
            inputs = [renamed[need] for need in needed]
            layer[renamed[key]] = (_Again(key, task, needed), *(inputs or first))
    whole = HighLevelGraph.from_collections(name, layer, dependencies=[after] * len(first))
    return da.Array(whole, name, array.chunks, dtype=array.dtype)
