"""One set of loadings for all of a job's fields.

The fit sees the fields as subgrids, and leaves only a few numbers. The runner then makes each field's
record from those, as it would fit that field alone.
"""

import math
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np

from .._base import memory
from .._base.threads import ThreadPool, blas_threads
from .._base.types import Array
from .._data.input.periods import FieldSpan
from .._data.result.schema import Record
from .._engine.fitting.auto_spacing import probe_lines
from .._engine.fitting.deflation import fit_components
from .._engine.fitting.extraction import Extracted
from .._engine.fitting.monitor import Store
from .._engine.fitting.pooled import PooledFit, fit_pooled
from .._engine.fitting.state import FitState
from .._engine.model.blocks import Block, Blocks, LocalBlocks
from .._engine.model.components import Fit
from .._engine.model.errors import with_errors
from .._engine.model.sample_error import field_facts
from .._engine.model.split import FieldSums, field_sums
from .._engine.sites.arrays import WeightRange, kept_sites, site_values, weighted
from .._engine.sites.lattice import Lattice
from .._engine.sites.points import PlacedSites
from .._engine.sites.pooling import Nodes
from .._engine.sites.subgrids import Subgrids, split
from .._engine.sites.weightless import filled_for_pooling, hidden
from .field_task import FieldTask, naming
from .job import Job
from .remote_blocks import RemoteBlocks, StoredBlock, later

_BLOCK_VALUES, _FEWEST_BLOCKS = 1 << 22, 4


@dataclass(frozen=True)
class SharedFit:
    """`lattice` has the sites of all fields. The fit knows its fields by their `keys`."""

    extracted: Extracted | PooledFit
    lattice: Lattice
    weights: WeightRange | None
    keys: list[Any]


def _working(task: FieldTask, field: FieldSpan, curves: Array, mean: Array | None) -> Array:
    values = task.prepare(field, curves, mean).found.values
    with naming(field), blas_threads(1):
        kept = kept_sites(values)
        if task.weights is not None:
            site_values("weights", task.weights, kept)
        return task.working(values)


def _has_data(values: Array) -> Array:
    return ~np.isnan(values[..., 0])


def _spacing(task: FieldTask, first: Array) -> tuple[int, int]:
    return task.settings.spacing_for(probe_lines(hidden(first, task.weights)))


def _pooling(
    task: FieldTask, first: Array, places: PlacedSites | None, saved: FitState | None
) -> tuple[int, int]:
    return task.settings.pooling_for(hidden(first, task.weights), places, saved)


def _store(
    task: FieldTask, first: int, lattice: Lattice, limits: Any, *fields: Array
) -> StoredBlock:
    values = np.stack(fields)
    lattice = weighted(replace(lattice, kept=_has_data(values)), task.weights, limits)
    return StoredBlock.from_grid(lattice, (first, 0, 0), values)


def _sums(task: FieldTask, nodes: Nodes, limits: WeightRange | None, values: Array) -> FieldSums:
    shares = limits.relative_grid(task.weights) if limits else None
    return field_sums(
        nodes, filled_for_pooling(nodes, values, shares, ThreadPool()), shares, ThreadPool()
    )


def fit_shared(client: Any, job: Job, mean: Array | None, store: Store | None = None) -> SharedFit:
    """On the `client`'s workers, which read the fields and keep them; or here, if it is None."""

    def step(work: Any, *arguments: Any) -> Any:
        return (
            work(*arguments) if client is None else import_module("dask").delayed(work)(*arguments)
        )

    def result(value: Any) -> Any:
        return value if client is None else client.compute(value).result()

    def sent(value: Any) -> Any:
        return value if client is None else later(value)

    settings, count, size = job.task.settings, len(job.fields), job.task.n_coefficients
    if client is None:
        advice = "workers on more machines, or --coarsen"
        memory.require(32 * count * size, f"sharing loadings among {count} fields", advice)
    task, usual, whole, fields = sent(job.task), sent(mean), sent(job), []
    for field in job.fields:
        chunked = client is not None and job.data.chunks is not None
        curves = job.delayed_curves(field) if chunked else step(Job.read, whole, sent(field))
        fields.append(step(_working, task, sent(field), curves, usual))
    spacing, limits = settings.spacing or result(step(_spacing, task, fields[0])), None
    counts, weights, points = (
        np.ones(job.description.sites.shape),
        job.task.weights,
        job.task.points,
    )
    if weights is not None or points is not None:
        counts = result(step(sum, [step(_has_data, field) for field in fields]))
    lattice, keys = (
        settings.lattice(counts > 0, spacing, points),
        [field.key for field in job.fields],
    )
    pooling = settings.pooling or result(
        step(_pooling, task, fields[0], sent(lattice.places), sent(store.load() if store else None))
    )
    settings = replace(settings, pooling=pooling)
    lattice = replace(lattice, pooling=pooling)
    if weights is not None:
        limits = WeightRange.checked(*WeightRange.parts(weights, counts))
    if lattice.pooled:
        nodes = Nodes.over(lattice.shape, pooling, lattice.periodic, lattice.places)
        common = task, sent(nodes), limits
        sums = result(step(list, [step(_sums, *common, field) for field in fields]))
        found = fit_pooled(nodes, lattice, sums, settings, job.task.other_metric, store)
        return SharedFit(found, lattice, limits, keys)
    run = (
        count
        if client is None
        else max(1, min(_BLOCK_VALUES // size, math.ceil(count / _FEWEST_BLOCKS)))
    )
    template = sent(lattice)
    stored = [
        step(_store, task, n, template, limits, *fields[n : n + run]) for n in range(0, count, run)
    ]
    del fields, curves
    if client is None:
        blocks: Blocks = LocalBlocks(
            Block(Subgrids(stored[0].lattice), stored[0].data.astype(float, copy=False))
        )
    else:
        blocks = RemoteBlocks(client, client.compute(stored, optimize_graph=False))
        settings = replace(settings, cores=1)
    return SharedFit(
        fit_components(blocks, settings, job.task.other_metric, store)[0], lattice, limits, keys
    )


def shared_record(
    task: FieldTask, field: FieldSpan, curves: Array, mean: Array | None, shared: SharedFit
) -> Record:
    prepared, found = task.prepare(field, curves, mean), shared.extracted
    values = prepared.found.values
    number = shared.keys.index(field.key)
    lattice = weighted(
        replace(shared.lattice, kept=kept_sites(values)), task.weights, shared.weights
    )
    with blas_threads(1):
        if isinstance(found, PooledFit):
            shares = lattice.weight_grid()
            filled = filled_for_pooling(found.nodes, task.working(values), shares, ThreadPool())
            maps = found.maps(number, filled, ThreadPool())
            pairs = zip(found.components, maps[lattice.kept].T, strict=False)
            components = [replace(part, scores=scores) for part, scores in pairs]
        else:
            subgrids = Subgrids(list(split(lattice, (number, 0, 0))))
            data = subgrids.pack(task.working(values)[lattice.kept].astype(np.float64))
            components = found.replayed(Block(subgrids, data))
        components = task.in_own_basis(components)
    weights = found.scale.column_weights
    fit = Fit(
        lattice, components, weights, np.empty(0), task.settings.given, task.root, gains=found.gains
    )
    record = task.record_of(with_errors(fit, values, task.other_metric), prepared)
    record["overall_mse"][:] = [part.mse for part in found.components]
    record["overall_nmse"][:] = [part.nmse for part in found.components]
    return record | field_facts(fit, values, prepared.curves)
