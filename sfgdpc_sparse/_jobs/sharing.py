"""The execution mode "shared": one set of loadings for all of a job's fields.

`fit_shared` treats the fields as subgrids of one stack, which no window joins. It keeps no scores,
so its `SharedFit` is small. From that, `shared_record` finds each field's scores and makes its
record, one field at a time.

The fields are held either in this process or on Dask workers. The steps of the fit are written
once, for a `_Host` that hides which.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from .._base import memory
from .._base.threads import ThreadPool, blas_threads
from .._base.types import Array
from .._data.input.periods import FieldSpan
from .._data.result.schema import Record
from .._engine.fitting.auto_spacing import probe_lines
from .._engine.fitting.deflation import fit_components
from .._engine.fitting.extraction import FitWithoutScores
from .._engine.fitting.monitor import Store
from .._engine.fitting.pooled import PooledFit, fit_pooled
from .._engine.fitting.state import FitState
from .._engine.model.blocks import Block, Blocks, LocalBlocks
from .._engine.model.components import Component, Fit
from .._engine.model.errors import with_errors
from .._engine.model.sample_error import field_mean_and_count
from .._engine.model.split import FieldSums, field_sums
from .._engine.sites.arrays import kept_sites, site_values
from .._engine.sites.lattice import Lattice
from .._engine.sites.points import PlacedSites
from .._engine.sites.pooling import Nodes
from .._engine.sites.subgrids import Subgrids, split
from .._engine.sites.weightless import filled_for_pooling, hidden
from .._engine.sites.weights import WeightRange, weighted
from .field_task import FieldTask, naming_field
from .graphs import as_delayed
from .job import Job
from .remote_blocks import RemoteBlocks, StoredBlock

# On workers, small fields are stacked into blocks of up to this many values, to save on tasks.
_BLOCK_VALUES = 1 << 22
# Even a small job is cut into about this many blocks, so that several workers can take part.
_FEWEST_BLOCKS = 4
# In one process, allow for four copies of every coefficient in double precision.
_BYTES_PER_COEFFICIENT = 32


@dataclass(frozen=True)
class SharedFit:
    """The loadings of all fields, and what it takes to find any one field's scores.

    Attributes
    ----------
    model : FitWithoutScores or PooledFit
        The components, without their scores.
    lattice : Lattice
        The windows and edges that every field has. Each field brings its own mask.
    weight_range : WeightRange or None
        The scale of the weights over all fields, if there are weights.
    field_keys : list
        The `FieldSpan.key` of each field, in the order in which the model numbers them.
    """

    model: FitWithoutScores | PooledFit
    lattice: Lattice
    weight_range: WeightRange | None
    field_keys: list[Any]


def fit_shared(client: Any, job: Job, mean: Array | None, store: Store | None = None) -> SharedFit:
    """Fit one set of loadings to all of a job's fields, less the `mean` curve if there is one.

    The workers of the `client` read the fields and keep them. If it is None, this process does.
    """
    host: _Host = _ThisProcess(job) if client is None else _Cluster(job, client)
    task = host.send(job.task)
    sent_mean = host.send(mean)
    fields = [
        host.call(_working_coefficients, task, host.send(field), host.read(field), sent_mean)
        for field in job.fields
    ]
    lattice, weight_range = _lay_out_sites(host, job, task, fields, store)
    settings = replace(job.task.settings, pooling=lattice.pooling)
    other_metric = job.task.other_metric

    model: FitWithoutScores | PooledFit
    if lattice.pooled:
        nodes = Nodes.over(lattice.shape, lattice.pooling, lattice.periodic, lattice.places)
        sent_nodes = host.send(nodes)
        sums = [host.call(_pooling_sums, task, sent_nodes, weight_range, field) for field in fields]
        sums = host.fetch(host.call(list, sums))
        model = fit_pooled(nodes, lattice, sums, settings, other_metric, store)
    else:
        stored = _stack_into_blocks(host, task, fields, lattice, weight_range)
        del fields  # the blocks hold copies
        blocks = host.blocks(stored)
        model = fit_components(blocks, replace(settings, cores=host.cores), other_metric, store)[0]
    return SharedFit(model, lattice, weight_range, [field.key for field in job.fields])


def _lay_out_sites(
    host: "_Host", job: Job, task: Any, fields: list[Any], store: Store | None
) -> tuple[Lattice, WeightRange | None]:
    """Return the lattice that the fields have in common, and the range of their sites' weights.

    `task` and `fields` are on the host. A spacing or pooling of "auto" follows the first field.
    """
    settings = job.task.settings
    weights = job.task.weights
    points = job.task.points

    spacing = settings.spacing
    if spacing is None:
        spacing = host.fetch(host.call(_choose_spacing, task, fields[0]))

    # How many fields have data at each site matters only to weights and to points.
    n_fields_at_site = np.ones(job.description.sites.shape)
    if weights is not None or points is not None:
        masks = [host.call(_has_data, field) for field in fields]
        n_fields_at_site = host.fetch(host.call(sum, masks))
    lattice = settings.lattice(n_fields_at_site > 0, spacing, points)

    pooling = settings.pooling
    if pooling is None:
        places = host.send(lattice.places)
        saved = host.send(store.load() if store else None)
        pooling = host.fetch(host.call(_choose_pooling, task, fields[0], places, saved))
    lattice = replace(lattice, pooling=pooling)

    if weights is None:
        return lattice, None
    return lattice, WeightRange.checked(*WeightRange.parts(weights, n_fields_at_site))


def _stack_into_blocks(
    host: "_Host", task: Any, fields: list[Any], lattice: Lattice, weight_range: WeightRange | None
) -> list[Any]:
    """Return a `StoredBlock` on the host for each run of consecutive fields."""
    sent_lattice = host.send(lattice)
    stored = []
    for first in range(0, len(fields), host.fields_per_block):
        members = fields[first : first + host.fields_per_block]
        stored.append(host.call(_stored_block, task, first, sent_lattice, weight_range, *members))
    return stored


def shared_record(
    task: FieldTask, field: FieldSpan, curves: Array, mean: Array | None, shared: SharedFit
) -> Record:
    """Return one field's record: its scores and errors under the shared loadings."""
    model = shared.model
    prepared = task.prepare(field, curves, mean)
    values = prepared.coefficients.values
    number = shared.field_keys.index(field.key)
    lattice = replace(shared.lattice, kept=kept_sites(values))
    lattice = weighted(lattice, task.weights, shared.weight_range)
    with blas_threads(1):
        if isinstance(model, PooledFit):
            components = _pooled_components(model, number, lattice, task, values)
        else:
            components = _replayed_components(model, number, lattice, task, values)
        components = task.in_input_basis(components)
    fit = Fit(
        lattice=lattice,
        components=components,
        column_weights=model.scale.column_weights,
        site_mse=np.empty(0),  # `with_errors` works it out
        params=task.settings.given,
        gram_root=task.gram_root,
        gains=model.gains,
    )
    record = task.record_of(with_errors(fit, values, task.other_metric), prepared)
    record["overall_mse"][:] = [component.mse for component in model.components]
    record["overall_nmse"][:] = [component.nmse for component in model.components]
    return record | field_mean_and_count(fit, values, prepared.samples)


def _pooled_components(
    model: PooledFit, number: int, lattice: Lattice, task: FieldTask, values: Array
) -> list[Component]:
    """Return a pooled model's components, with the scores of the field that has that `number`."""
    weights = lattice.weight_grid()
    filled = filled_for_pooling(model.nodes, task.to_working(values), weights, ThreadPool())
    maps = model.maps(number, filled, ThreadPool())[lattice.kept]
    return [
        replace(component, scores=maps[:, column])
        for column, component in enumerate(model.components)
    ]


def _replayed_components(
    model: FitWithoutScores, number: int, lattice: Lattice, task: FieldTask, values: Array
) -> list[Component]:
    """Return a plain model's components, with the scores of the field that has that `number`."""
    subgrids = Subgrids(list(split(lattice, (number, 0, 0))))
    data = subgrids.pack(task.to_working(values)[lattice.kept].astype(np.float64))
    return model.replayed(Block(subgrids, data))


# The steps that run on the host. A field there is its (n1, n2, m) working coefficients.


def _working_coefficients(
    task: FieldTask, field: FieldSpan, curves: Array, mean: Array | None
) -> Array:
    values = task.prepare(field, curves, mean).coefficients.values
    with naming_field(field), blas_threads(1):
        # These two only check, while an error can still give the field's label.
        kept = kept_sites(values)
        if task.weights is not None:
            site_values("weights", task.weights, kept)
        return task.to_working(values)


def _has_data(values: Array) -> Array:
    return ~np.isnan(values[..., 0])


def _choose_spacing(task: FieldTask, values: Array) -> tuple[int, int]:
    return task.settings.spacing_for(probe_lines(hidden(values, task.weights)))


def _choose_pooling(
    task: FieldTask, values: Array, places: PlacedSites | None, saved: FitState | None
) -> tuple[int, int]:
    return task.settings.pooling_for(hidden(values, task.weights), places, saved)


def _stored_block(
    task: FieldTask, first: int, lattice: Lattice, weight_range: WeightRange | None, *fields: Array
) -> StoredBlock:
    """Return the block of consecutive `fields`, which are numbered from `first`."""
    stack = np.stack(fields)
    lattice = weighted(replace(lattice, kept=_has_data(stack)), task.weights, weight_range)
    return StoredBlock.from_grid(lattice, (first, 0, 0), stack)


def _pooling_sums(
    task: FieldTask, nodes: Nodes, weight_range: WeightRange | None, values: Array
) -> FieldSums:
    weights = None if weight_range is None else weight_range.relative_grid(task.weights)
    filled = filled_for_pooling(nodes, values, weights, ThreadPool())
    return field_sums(nodes, filled, weights, ThreadPool())


class _Host(Protocol):
    """Where the fields are read and kept. A value "on the host" may only stand for a later one.

    Attributes
    ----------
    fields_per_block : int
        How many fields are stacked into each block.
    cores : int
        How many cores the work on one block may use.
    """

    fields_per_block: int
    cores: int

    def send(self, value: Any) -> Any:
        """Put a value of ours on the host."""

    def read(self, field: FieldSpan) -> Any:
        """Return a field's stored numbers, on the host."""

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return ``function(*arguments)``, on the host."""

    def fetch(self, value: Any) -> Any:
        """Bring a small value back from the host."""

    def blocks(self, stored: list[Any]) -> Blocks:
        """Return the working matrix that the `StoredBlock`s on the host make up."""


class _ThisProcess:
    """The host that does each step at once, and keeps all the fields in one block."""

    def __init__(self, job: Job) -> None:
        n_fields = len(job.fields)
        memory.require(
            _BYTES_PER_COEFFICIENT * n_fields * job.task.n_coefficients,
            f"sharing loadings among {n_fields} fields",
            "workers on more machines, or --coarsen",
        )
        self._job = job
        self.fields_per_block = n_fields
        self.cores = job.task.settings.cores

    def send(self, value: Any) -> Any:
        return value

    def read(self, field: FieldSpan) -> Any:
        return self._job.read(field)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)

    def fetch(self, value: Any) -> Any:
        return value

    def blocks(self, stored: list[Any]) -> Blocks:
        (block,) = stored
        return LocalBlocks(Block(Subgrids(block.lattice), block.data.astype(float, copy=False)))


class _Cluster:
    """The host whose values are Dask delayed ones, which a client's workers compute."""

    def __init__(self, job: Job, client: Any) -> None:
        self._job = job
        self._sent_job = as_delayed(job)
        self._client = client
        most_by_size = _BLOCK_VALUES // job.task.n_coefficients
        most_by_count = math.ceil(len(job.fields) / _FEWEST_BLOCKS)
        self.fields_per_block = max(1, min(most_by_size, most_by_count))
        self.cores = 1

    def send(self, value: Any) -> Any:
        return as_delayed(value)

    def read(self, field: FieldSpan) -> Any:
        if self._job.data.chunks is not None:
            return self._job.delayed_curves(field)
        return self.call(Job.read, self._sent_job, self.send(field))

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        import dask  # it is optional

        return dask.delayed(function)(*arguments)

    def fetch(self, value: Any) -> Any:
        return self._client.compute(value).result()

    def blocks(self, stored: list[Any]) -> Blocks:
        return RemoteBlocks(self._client, self._client.compute(stored, optimize_graph=False))
