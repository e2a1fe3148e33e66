"""One field pooled chunk by chunk, where the chunks lie. Only sums and the coarse fit travel."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np

from .._base.threads import ThreadPool
from .._base.types import Array
from .._data.curves.projection import squared_norms
from .._data.result.records import summary_record
from .._data.result.schema import Record
from .._engine.fitting.field_fit import fit_field
from .._engine.fitting.monitor import Store
from .._engine.fitting.pooled import PooledFit, fit_pooled
from .._engine.model.applying import synthesise
from .._engine.model.components import Fit
from .._engine.model.split import FieldSums, field_sums
from .._engine.sites.lattice import Lattice
from .._engine.sites.pooling import Corner, Nodes, added
from .._engine.sites.weightless import LocalMeans, replaced
from .chunked_field import ChunkedField, chunk_squares
from .job import Job
from .remote_blocks import later, unique_key
from .rereading import read_again
from .spread import SpreadField
from .survey import Survey, by_chunk, corner_of


@dataclass(frozen=True)
class ChunkedFit:
    """`record` lacks the grids. What was `found` is a whole `Fit` if "auto" chose not to pool."""

    record: Record
    found: PooledFit | Fit
    survey: Survey

    def maps(self, values: Array, corner: Corner) -> Array:
        """A part's scores, and then its errors."""
        if isinstance(found := self.found, PooledFit):
            return found.maps(0, values, ThreadPool(), corner)
        rows = np.column_stack([*(part.scores for part in found.components), found.site_mse])
        return found.lattice.to_grid(rows)[corner[0] :, corner[1] :][
            : len(values), : values.shape[1]
        ]

    def fitted(self, maps: Array, count: int, corner: Corner) -> Array:
        """What the first components rebuild there, in the input's basis."""
        if isinstance(found := self.found, PooledFit):
            rebuilt = found.fitted(maps, count, corner)
        else:
            parts = found.components[:count]
            rebuilt = synthesise(found.lattice, parts, [part.scores for part in parts])
            rebuilt = rebuilt[corner[0] :, corner[1] :][: len(maps), : maps.shape[1]]
        return rebuilt if (root := self.survey.task.root) is None else rebuilt @ np.linalg.inv(root)


def _sums(curves: Array, corner: Corner, weights: Any, survey: Survey, nodes: Nodes) -> FieldSums:
    shares = survey.limits.relative_grid(weights[..., 0]) if survey.limits else None
    return field_sums(nodes, survey.working(curves, corner), shares, ThreadPool(), corner)


def _squares(curves: Array, corner: Corner, fit: ChunkedFit) -> Array:
    maps = fit.maps(fit.survey.working(curves, corner), corner)
    each = [fit.fitted(maps, count, corner) for count in range(1, maps.shape[2])]
    return chunk_squares(curves, corner, np.concatenate(each, axis=2), fit.survey)


def _grids(curves: Array, fit: ChunkedFit, room: int, n_errors: int, block_info: Any) -> Array:
    values = fit.survey.working(curves, corner := corner_of(block_info))
    maps, task = fit.maps(values, corner), fit.survey.task
    count, grids = maps.shape[2] - 1, np.full((*maps.shape[:2], room + n_errors), np.nan)
    grids[..., :count], grids[..., room] = maps[..., :count] * fit.record["signs"], maps[..., -1]
    if n_errors > 1 and (gram := task.representation.gram) is not None:
        grids[..., -1] = squared_norms(values - fit.fitted(maps, count, corner), gram)
    errors = grids[..., room:]
    errors[:] = replaced(errors, fit.survey.weightless_in(curves, corner), 0.0)
    return grids


class PooledField(ChunkedField):
    def divides(self, client: Any) -> bool:
        return True

    def _found(self, client: Any, store: Store | None) -> tuple[PooledFit | Fit, Lattice]:
        survey, task, compute = (
            self.survey(client),
            self._task,
            partial(dask.compute, scheduler=client),
        )
        saved = store.load() if store else None
        pooling = task.settings.pooling_for(self._counted_values(client), None, saved, compute)
        settings = replace(task.settings, pooling=pooling)
        lattice = replace(settings.lattice(np.ones((1, 1), bool), (1, 1)), pooling=pooling)
        if not lattice.pooled:
            whole, weights = compute(self._values(self._curves, survey), self._weights)
            weights = None if weights is None else weights[..., 0]
            return fit_field(whole, settings, weights, task.other_metric, store), lattice
        nodes = Nodes.over(self._shape, pooling, settings.periodic)
        if survey.weightless is not None:
            _, weighted = self._field_sums(nodes, client)
            self._survey = replace(survey, local_means=LocalMeans.from_sums(nodes, weighted))
        sums = self._field_sums(nodes, client)
        return fit_pooled(nodes, lattice, [sums], settings, task.other_metric, store), lattice

    def _field_sums(self, nodes: Nodes, client: Any) -> FieldSums:
        survey = self.survey(client)
        each = by_chunk(_sums, self._curves, self._weights, later(survey), later(nodes))
        plain, weighted = zip(*dask.compute(*each, scheduler=client), strict=True)
        total = added(list(plain))
        unweighted = not survey.limits or survey.limits.equal
        return total, total if unweighted else added(list(weighted))

    def fit(self, client: Any, store: Store | None = None) -> tuple[ChunkedFit, None]:
        (found, lattice), task, survey = self._found(client, store), self._task, self.survey(client)
        marked = [replace(part, scores=np.ones(1)) for part in found.components]
        parts = task.in_own_basis(marked)
        weights = (
            found.scale.column_weights if isinstance(found, PooledFit) else found.column_weights
        )
        record = summary_record(parts, weights, lattice, found.gains, task.frame)
        task.describe(record, parts, survey.found)
        record["removed"], record["signs"] = (
            survey.removed,
            np.ravel([part.scores for part in parts]),
        )
        fit = ChunkedFit(record, found, survey)
        unchanged = survey.predictor is None and survey.weightless is None
        if self._values_are_samples and unchanged and found.sample_rmse is not None:
            record["rmse"][:] = found.sample_rmse
        else:
            each = by_chunk(_squares, self._curves, later(fit))
            squares, count = np.sum(dask.compute(*each, scheduler=client), axis=0).T
            record["rmse"][:] = np.sqrt(squares / count)
        return fit, None

    def record(self, client: Any, store: Store | None) -> Record:
        """Fit now. The record's grids are worked out as they are written."""
        fit, _ = self.fit(client, store)
        return fit.record | self._lazy(self._curves, later(fit), len(fit.found.components))

    def later_grids(self, fit: Any, room: int) -> Record:
        """For a delayed fit. The input is read again, and not before that has ended."""
        return self._lazy(read_again(self._curves, fit), fit, room)

    def _lazy(self, curves: Any, fit: Any, room: int) -> Record:
        count = len(self._error_names)
        chunks, meta = (*curves.chunks[:2], (room + count,)), np.empty((0, 0, 0))
        grid = curves.map_blocks(
            _grids, fit, room, count, chunks=chunks, meta=meta, name=unique_key("grids")
        )
        return self._as_stored(grid, room, False)


def chunked_field(job: Job) -> SpreadField | PooledField:
    return (
        SpreadField(job)
        if job.task.settings.pooling == (1, 1)
        else PooledField(job, as_chunked=True)
    )
