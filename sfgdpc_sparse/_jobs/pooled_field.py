"""Fit one field with pooling, while its chunks stay where they lie.

A pooled fit needs only sums over the sites. So each chunk is summed, one process adds the sums and
fits the coarse grid, and each chunk then finds its own scores and errors from that fit. Only the
sums and the coarse fit travel.

`pooling="auto"` may choose not to pool. The field is then fitted whole, in one process. Either fit
serves the chunks as a `_ChunkModel`, so the steps that follow need not know which it is.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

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
from .._engine.fitting.settings import Settings
from .._engine.model.applying import fitted_grid
from .._engine.model.components import Component
from .._engine.model.split import FieldSums, field_sums
from .._engine.sites.lattice import Lattice
from .._engine.sites.pooling import Corner, Nodes, added
from .._engine.sites.weightless import LocalMeans, replaced
from .chunked_field import ChunkedField, chunk_error_sums, rmse_from_sums
from .graphs import as_delayed, by_chunk, corner_of, unique_key
from .job import Job
from .survey import Survey


class _ChunkModel(Protocol):
    """A fit of p components to the working coefficients, as the chunk at `corner` sees it."""

    def maps(self, values: Array, corner: Corner) -> Array:
        """Return the (rows, columns, p + 1) scores and then errors of a chunk's coefficients."""

    def fitted(self, maps: Array, n_components: int, corner: Corner) -> Array:
        """Return the (rows, columns, m) coefficients that the first components rebuild there."""


@dataclass(frozen=True)
class _PooledModel:
    """A pooled fit. A chunk's scores follow from its own coefficients and the coarse fit."""

    fit: PooledFit

    def maps(self, values: Array, corner: Corner) -> Array:
        return self.fit.maps(0, values, ThreadPool(), corner)

    def fitted(self, maps: Array, n_components: int, corner: Corner) -> Array:
        return self.fit.fitted(maps, n_components, corner)


@dataclass(frozen=True)
class _UnpooledModel:
    """A fit without pooling. It carries the maps of the whole field, and cuts out each chunk's.

    Attributes
    ----------
    lattice : Lattice
        The field's sites, with a spacing of 1 and without weights.
    components : list of Component
        The loadings and intercepts, without the scores.
    field_maps : (n1, n2, p + 1) array
        The scores, and then each site's error.
    """

    lattice: Lattice
    components: list[Component]
    field_maps: Array

    def maps(self, values: Array, corner: Corner) -> Array:
        return _cut_out(self.field_maps, corner, values.shape)

    def fitted(self, maps: Array, n_components: int, corner: Corner) -> Array:
        components = self.components[:n_components]
        top, left = corner
        height, width, _ = maps.shape
        # The chunk's windows reach no further than a margin of one radius around it. So that region
        # can be rebuilt as a field of its own, whose false edges spoil only the margin.
        margin = max(component.chosen.radius for component in components)
        rows = slice(max(0, top - margin), top + height + margin)
        cols = slice(max(0, left - margin), left + width + margin)
        if self.lattice.periodic:
            cols = slice(0, None)
        kept = np.ascontiguousarray(self.lattice.kept[rows, cols])
        if not kept.any():
            return np.full((height, width, len(components[0].intercept)), np.nan)
        scores = [self.field_maps[rows, cols, number][kept] for number in range(n_components)]
        region = fitted_grid(replace(self.lattice, kept=kept), components, scores)
        return _cut_out(region, (top - rows.start, left - cols.start), maps.shape)


def _cut_out(grid: Array, corner: Corner, shape: tuple[int, ...]) -> Array:
    top, left = corner
    return grid[top : top + shape[0], left : left + shape[1]]


class _Solution(NamedTuple):
    """What either kind of fit finds: the model for the chunks, and the figures for the record."""

    model: _ChunkModel
    components: list[Component]
    column_weights: Array
    gains: Array | None
    sample_rmse: Array | None


@dataclass(frozen=True)
class ChunkedFit:
    """The fit of a `PooledField`, from which any chunk can find its part of the grids.

    Attributes
    ----------
    record : Record
        The field's record, without the grids.
    model : _ChunkModel
        The fit of the working coefficients.
    signs : (p,) array
        The factors ±1 by which the model's scores match the record's loadings. Those are in the
        input's basis, where the rule for their sign may choose the other one.
    survey : Survey
        The field's survey.
    """

    record: Record
    model: _ChunkModel
    signs: Array
    survey: Survey

    @property
    def n_components(self) -> int:
        return len(self.signs)

    def fitted(self, maps: Array, n_components: int, corner: Corner) -> Array:
        """Return what the first components rebuild of a chunk, in the input's basis."""
        working = self.model.fitted(maps, n_components, corner)
        root = self.survey.task.gram_root
        return working if root is None else working @ np.linalg.inv(root)


class PooledField(ChunkedField):
    """A field that is pooled chunk by chunk."""

    def __init__(self, job: Job) -> None:
        super().__init__(job, keep_chunks=True)

    def fit(self, client: Any, store: Store | None = None) -> ChunkedFit:
        task = self._task
        pooling = self._choose_pooling(client, store)
        settings = replace(task.settings, pooling=pooling)
        windows_only = replace(settings.lattice(np.ones((1, 1), bool), (1, 1)), pooling=pooling)
        if windows_only.pooled:
            solution = self._fit_pooled(settings, windows_only, client, store)
        else:
            solution = self._fit_unpooled(settings, client, store)
        survey = self.survey(client)  # after the fit, which may add local means to it

        # A change of basis may flip a component's scores. Scores of 1 show whether it did.
        marked = [replace(component, scores=np.ones(1)) for component in solution.components]
        components = task.in_input_basis(marked)
        signs = np.ravel([component.scores for component in components])

        record = summary_record(
            components, solution.column_weights, windows_only, solution.gains, task.frame
        )
        task.add_basis_entries(record, components, survey.basis)
        record["removed"] = survey.removed
        fit = ChunkedFit(record, solution.model, signs, survey)

        nothing_filled_in = survey.predictor is None and survey.weightless is None
        if self._fits_samples and nothing_filled_in and solution.sample_rmse is not None:
            record["rmse"][:] = solution.sample_rmse
        else:
            error_sums = by_chunk(_error_sums, self._curves(), as_delayed(fit))
            record["rmse"][:] = rmse_from_sums(error_sums, client)
        return fit

    def lazy_grids(self, delayed_fit: Any, n_score_maps: int) -> Record:
        return self._grids(self._curves(after=delayed_fit), delayed_fit, n_score_maps)

    def fit_to_record(self, client: Any, store: Store | None) -> Record:
        """Fit the field at once, and return its record, whose grids are yet to be computed."""
        fit = self.fit(client, store)
        return fit.record | self._grids(self._curves(), as_delayed(fit), fit.n_components)

    def _choose_pooling(self, client: Any, store: Store | None) -> tuple[int, int]:
        """Return the pooling. For "auto", this reads the field, unless the choice was saved."""
        values = self._working_to_probe(client)
        saved = store.load() if store else None
        compute = partial(dask.compute, scheduler=client)
        return self._task.settings.pooling_for(values, None, saved, compute)

    def _fit_pooled(
        self, settings: Settings, lattice: Lattice, client: Any, store: Store | None
    ) -> _Solution:
        """Fit the sums of the chunks. The `lattice` supplies only the pooling and the edges."""
        nodes = Nodes.over(self._shape, lattice.pooling, settings.periodic)
        survey = self.survey(client)
        if survey.weightless is not None:
            # Those sites are pooled with the mean of their neighbours, which takes a pass to find.
            _, weighted_sums = self._field_sums(nodes, client)
            self._survey = replace(survey, local_means=LocalMeans.from_sums(nodes, weighted_sums))
        sums = self._field_sums(nodes, client)
        fit = fit_pooled(nodes, lattice, [sums], settings, self._task.other_metric, store)
        return _Solution(
            model=_PooledModel(fit),
            components=fit.components,
            column_weights=fit.scale.column_weights,
            gains=fit.gains,
            sample_rmse=fit.sample_rmse,
        )

    def _fit_unpooled(self, settings: Settings, client: Any, store: Store | None) -> _Solution:
        """Read the whole field into this process, and fit it."""
        working = self._working(self._curves(), self.survey(client))
        values, weights = dask.compute(working, self._weights(), scheduler=client)
        if weights is not None:
            weights = weights[..., 0]
        fit = fit_field(values, settings, weights, self._task.other_metric, store)
        del values

        columns = [component.scores for component in fit.components]
        columns.append(fit.site_mse)
        field_maps = fit.lattice.to_grid(np.column_stack(columns))
        components = [replace(component, scores=np.empty(0)) for component in fit.components]
        lattice = replace(fit.lattice, weights=np.empty(0))
        return _Solution(
            model=_UnpooledModel(lattice, components, field_maps),
            components=components,
            column_weights=fit.column_weights,
            gains=fit.gains,
            sample_rmse=fit.sample_rmse,
        )

    def _field_sums(self, nodes: Nodes, client: Any) -> FieldSums:
        """Return the sums of the whole field, without its weights and with them."""
        survey = self.survey(client)
        delayed_sums = by_chunk(
            _pooling_sums, self._curves(), self._weights(), as_delayed(survey), as_delayed(nodes)
        )
        chunk_sums = dask.compute(*delayed_sums, scheduler=client)
        plain_total = added([plain for plain, _ in chunk_sums])
        if survey.weight_range is None or survey.weight_range.equal:
            return plain_total, plain_total
        return plain_total, added([weighted for _, weighted in chunk_sums])

    def _grids(self, curves: Any, delayed_fit: Any, n_score_maps: int) -> Record:
        """Return the result's grids as Dask arrays that are computed from the `curves`."""
        n_error_maps = len(self._error_names)
        row_chunks, col_chunks, _ = curves.chunks
        maps = curves.map_blocks(
            _result_maps,
            delayed_fit,
            n_score_maps,
            n_error_maps,
            chunks=(row_chunks, col_chunks, (n_score_maps + n_error_maps,)),
            meta=np.empty((0, 0, 0)),
            name=unique_key("grids"),
        )
        return self._named_grids(maps, n_score_maps, rechunk=False)


# The tasks that run on each chunk. `curves` are its stored numbers.


def _pooling_sums(
    curves: Array, corner: Corner, weights: Any, survey: Survey, nodes: Nodes
) -> FieldSums:
    relative_weights = None
    if survey.weight_range is not None:
        relative_weights = survey.weight_range.relative_grid(weights[..., 0])
    return field_sums(nodes, survey.working(curves, corner), relative_weights, ThreadPool(), corner)


def _error_sums(curves: Array, corner: Corner, fit: ChunkedFit) -> Array:
    """Return the `chunk_error_sums` of the fit."""
    maps = fit.model.maps(fit.survey.working(curves, corner), corner)
    cumulative = [fit.fitted(maps, count, corner) for count in range(1, fit.n_components + 1)]
    return chunk_error_sums(curves, corner, np.concatenate(cumulative, axis=2), fit.survey)


def _result_maps(
    curves: Array, fit: ChunkedFit, n_score_maps: int, n_error_maps: int, block_info: Any
) -> Array:
    """Return a chunk's maps of scores and then its maps of errors."""
    corner = corner_of(block_info)
    values = fit.survey.working(curves, corner)
    maps = fit.model.maps(values, corner)
    n_components = fit.n_components
    gram = fit.survey.task.representation.gram

    result = np.full((*maps.shape[:2], n_score_maps + n_error_maps), np.nan)
    result[..., :n_components] = maps[..., :n_components] * fit.signs
    errors = result[..., n_score_maps:]
    errors[..., 0] = maps[..., -1]
    if n_error_maps > 1 and gram is not None:
        errors[..., -1] = squared_norms(values - fit.fitted(maps, n_components, corner), gram)
    errors[:] = replaced(errors, fit.survey.weightless_in(curves, corner), 0.0)
    return result
