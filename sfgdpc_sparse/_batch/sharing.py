"""One set of loadings for all of a job's fields.

The fit sees the fields as sheets, and leaves only a few numbers. The runner then makes each field's
record from those, as it would fit that field alone.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._conventions.types import Array
from .._curves.sample_error import field_facts
from .._fitting.auto_spacing import probe_lines
from .._fitting.deflation import fit_components
from .._fitting.extraction import Extracted
from .._fitting.monitor import Store
from .._grid.lattice import Lattice
from .._grid.sheets import Sheets
from .._grid.sites import WeightRange, kept_sites, site_values, weighted
from .._input.periods import FieldSpan
from .._model.blocks import Block, LocalBlocks
from .._model.components import Fit
from .._model.errors import measured
from .._result.schema import Record
from .._runtime import memory
from .._runtime.native_threads import blas_threads
from .field_task import FieldTask, naming
from .job import Job
from .remote_blocks import RemoteBlocks, StoredBlock, later

_BLOCK_VALUES, _FEWEST_BLOCKS = 1 << 22, 4


@dataclass(frozen=True)
class SharedFit:
    extracted: Extracted
    spacing: tuple[int, int]
    weights: WeightRange | None


def _lattice(task: FieldTask, kept: Array, spacing: Any, limits: WeightRange | None) -> Lattice:
    return weighted(task.settings.lattice(kept, spacing), task.weights, limits)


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
    return task.settings.spacing_for(probe_lines(first))


def _limits(task: FieldTask, counts: Any) -> WeightRange | None:
    """`counts` says in how many fields each site has data."""
    return (
        None
        if task.weights is None
        else WeightRange.checked(*WeightRange.parts(task.weights, counts))
    )


def _store(task: FieldTask, first: int, spacing: Any, limits: Any, *fields: Array) -> StoredBlock:
    values = np.stack(fields)
    lattice = _lattice(task, _has_data(values), spacing, limits)
    return StoredBlock.from_grid(lattice, (first, 0, 0), values)


def _fit_here(job: Job, mean: Array | None, store: Store | None = None) -> SharedFit:
    task = job.task
    needed = 32 * len(job.fields) * task.n_coefficients
    memory.require(
        needed,
        f"sharing loadings among {len(job.fields)} fields",
        "workers on more machines, or --coarsen",
    )
    fields = [_working(task, field, job.read(field), mean) for field in job.fields]
    spacing, limits = _spacing(task, fields[0]), _limits(task, sum(map(_has_data, fields)))
    stored = _store(task, 0, spacing, limits, *fields)
    del fields
    blocks = LocalBlocks(
        Block(Sheets(stored.lattice), stored.values.astype(np.float64, copy=False))
    )
    found, _ = fit_components(blocks, task.settings, task.other_metric, store)
    return SharedFit(found, spacing, limits)


def _fit_on(client: Any, job: Job, mean: Array | None, store: Store | None = None) -> SharedFit:
    """The workers read the fields, and keep them."""
    import dask  # it is optional

    task, usual = later(job.task), later(mean)
    whole = None if job.data.chunks is not None else later(job)
    curves = (
        job.delayed_curves(field) if whole is None else dask.delayed(Job.read)(whole, later(field))
        for field in job.fields
    )
    pairs = zip(job.fields, curves, strict=True)
    fields = [dask.delayed(_working)(task, later(field), mean, usual) for field, mean in pairs]
    spacing, limits = job.task.settings.spacing, None
    if spacing is None:
        spacing = client.compute(dask.delayed(_spacing)(task, fields[0])).result()
    if job.task.weights is not None:
        counts = dask.delayed(sum)([dask.delayed(_has_data)(field) for field in fields])
        limits = _limits(job.task, client.compute(counts).result())
    step = max(
        1, min(_BLOCK_VALUES // job.task.n_coefficients, math.ceil(len(fields) / _FEWEST_BLOCKS))
    )
    stored = [
        dask.delayed(_store)(task, first, spacing, limits, *fields[first : first + step])
        for first in range(0, len(fields), step)
    ]
    blocks = RemoteBlocks(client, client.compute(stored, optimize_graph=False))
    found, _ = fit_components(
        blocks, replace(job.task.settings, cores=1), job.task.other_metric, store
    )
    return SharedFit(found, spacing, limits)


def fit_shared(client: Any, job: Job, mean: Array | None, store: Store | None = None) -> SharedFit:
    """On the `client`'s workers, or here if it is None."""
    return _fit_here(job, mean, store) if client is None else _fit_on(client, job, mean, store)


def shared_record(
    task: FieldTask, field: FieldSpan, curves: Array, mean: Array | None, shared: SharedFit
) -> Record:
    prepared, found = task.prepare(field, curves, mean), shared.extracted
    values = prepared.found.values
    lattice = _lattice(task, kept_sites(values), shared.spacing, shared.weights)
    sheets = Sheets(lattice)
    with blas_threads(1):
        block = Block(sheets, sheets.pack(task.working(values)[lattice.kept].astype(np.float64)))
        components = task.in_own_basis(found.replayed(block))
    weights = found.scale.column_weights
    fit = Fit(lattice, components, weights, np.empty(0), task.settings.given, task.root)
    record = task.record_of(measured(fit, values, task.other_metric), prepared)
    record["overall_mse"][:] = [part.mse for part in found.components]
    record["overall_nmse"][:] = [part.nmse for part in found.components]
    return record | field_facts(fit, values, prepared.curves)
