"""Fit one field with a spacing, with its subgrids spread over Dask workers.

No window reaches from one subgrid to another. So `folding` rearranges the field into blocks of
whole subgrids, each worker keeps some blocks, and the engine fits them as `RemoteBlocks`. No
process ever holds the whole field.

The fit that comes back has no scores. Each block *replays* it, to find its own scores and errors,
and those are unfolded into the result's grids.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np

from .._base.exceptions import InputError
from .._base.types import Array
from .._data.curves.projection import squared_norms
from .._data.result.records import summary_record
from .._data.result.schema import Record
from .._engine.fitting.auto_spacing import probe_lines, widest_spacing
from .._engine.fitting.deflation import fit_components
from .._engine.fitting.extraction import FitWithoutScores
from .._engine.fitting.monitor import Store
from .._engine.model.applying import fitted_rows
from .._engine.model.blocks import Block, Blocks, LocalBlocks
from .._engine.model.components import Component
from .._engine.model.sample_error import sample_squares
from .._engine.sites.lattice import Lattice
from .._engine.sites.subgrids import Subgrids
from .._engine.sites.weightless import hidden
from .._engine.sites.weights import weighted
from .chunked_field import ChunkedField, chunk_error_sums, rmse_from_sums
from .folding import BlockLayout, Folding
from .graphs import as_delayed, by_chunk, unique_key
from .job import Job
from .remote_blocks import RemoteBlocks, StoredBlock
from .survey import Survey


@dataclass(frozen=True)
class SpacedFit:
    """The fit of a `SpacedField`, from which any block can find its part of the grids.

    Attributes
    ----------
    record : Record
        The field's record, without the grids.
    model : FitWithoutScores
        The components of the working coefficients, without their scores.
    survey : Survey
        The field's survey.
    """

    record: Record
    model: FitWithoutScores
    survey: Survey


class SpacedField(ChunkedField):
    """A field that is fitted in blocks of whole subgrids. Call `choose_spacing` first.

    Throughout, `stored` is a list with a delayed `StoredBlock`, or its future, for each share of
    the folding.
    """

    def __init__(self, job: Job) -> None:
        super().__init__(job, keep_chunks=False)
        self._spacing = job.task.settings.spacing or (1, 1)

    def choose_spacing(self, client: Any) -> tuple[int, int]:
        """Settle the spacing, and return it. For "auto", this may read the field."""
        settings = self._task.settings
        if settings.spacing is None and widest_spacing(self._shape, settings.radii[-1]) > 1:
            rows, cols = probe_lines(self._working_to_probe(client))
            self._spacing = settings.spacing_for(dask.compute(rows, cols, scheduler=client))
        return self._spacing

    def fit(self, client: Any, store: Store | None = None) -> SpacedFit:
        fit, _ = self._fit_blocks(client, store)
        return fit

    def lazy_grids(self, delayed_fit: Any, n_score_maps: int) -> Record:
        stored = self._stored_blocks(delayed_fit.survey, after=delayed_fit)
        return self._grids(stored, delayed_fit, n_score_maps)

    def fit_to_record(self, client: Any, store: Store | None) -> Record:
        """Fit the field at once, and return its record, whose grids are kept on the workers."""
        fit, stored = self._fit_blocks(client, store)
        grids = self._grids(stored, fit, n_score_maps=len(fit.model.components))
        persisted = client.persist(list(grids.values()))
        return fit.record | dict(zip(grids, persisted, strict=True))

    @property
    def _folding(self) -> Folding:
        return Folding(self._shape, self._spacing)

    def _fit_blocks(self, client: Any, store: Store | None) -> tuple[SpacedFit, list[Any]]:
        """Return the fit, and the stored blocks, which the workers keep while those are held."""
        task = self._task
        survey = self.survey(client)
        stored = self._stored_blocks(survey)
        blocks: Blocks
        if client is None:  # a lazy result that was made for a cluster is computed without one
            blocks = self._one_local_block(survey)
        else:
            stored = client.compute(stored, optimize_graph=False)
            blocks = RemoteBlocks(client, stored)
        if blocks.n_sites == 0:
            raise InputError("every site is missing")
        model, _ = fit_components(blocks, replace(task.settings, cores=1), task.other_metric, store)

        components = task.in_input_basis(model.components)
        windows_only = Lattice(np.ones((1, 1), bool), spacing=self._spacing)
        record = summary_record(
            components, model.scale.column_weights, windows_only, model.gains, task.frame
        )
        task.add_basis_entries(record, components, survey.basis)
        fit = SpacedFit(record, model, survey)
        record["rmse"][:] = self._sample_rmse(stored, fit, client)
        record["removed"] = survey.removed
        return fit, stored

    def _stored_blocks(self, survey: Any, after: Any = None) -> list[Any]:
        """Return the delayed blocks, for a `survey` that may be delayed too.

        With a delayed `after`, the input is read anew, once that is known.
        """
        folding = self._folding
        survey = as_delayed(survey)
        value_blocks = folding.blocks(self._working(self._curves(after), survey))
        weight_blocks: list[Any] = [None] * len(value_blocks)
        if self._weight_graph is not None:
            weight_blocks = folding.blocks(self._weights(after))
        stored = []
        for layout, values, weights in zip(
            folding.layouts(), value_blocks, weight_blocks, strict=True
        ):
            store_block = dask.delayed(partial(_stored_block, layout), name=unique_key("store"))
            stored.append(store_block(values, weights, survey))
        return stored

    def _one_local_block(self, survey: Survey) -> Blocks:
        """Read the whole field into this process."""
        values, weights = dask.compute(self._working(self._curves(), survey), self._weights())
        lattice = _lattice_of(values, weights, self._spacing, survey)
        subgrids = Subgrids(lattice)
        return LocalBlocks(Block(subgrids, subgrids.pack(values[lattice.kept].astype(float))))

    def _sample_rmse(self, stored: list[Any], fit: SpacedFit, client: Any) -> Array:
        """Return the unweighted RMSE against the valid samples, after each component."""
        survey = fit.survey
        components = fit.model.components
        blocks_hold_samples = self._fits_samples and survey.predictor is None
        if blocks_hold_samples and survey.weight_range is None:
            return np.sqrt([component.mse for component in components])

        delayed_fit = as_delayed(fit)
        if blocks_hold_samples:
            error_sums = [dask.delayed(_block_error_sums)(block, delayed_fit) for block in stored]
        else:  # the fitted coefficients go to the chunks of the input
            depth = len(components) * self._shape[2]
            fitted = self._unfolded(_folded_fitted, stored, delayed_fit, depth)
            fitted = fitted.rechunk((*self._grid_chunks, -1), method="tasks")
            error_sums = by_chunk(chunk_error_sums, self._curves(), fitted, as_delayed(survey))
        return rmse_from_sums(error_sums, client)

    def _grids(self, stored: list[Any], fit: Any, n_score_maps: int) -> Record:
        """Return the result's grids as Dask arrays, for a `fit` that may be delayed."""
        n_error_maps = len(self._error_names)
        work = partial(_folded_maps, n_score_maps=n_score_maps, n_error_maps=n_error_maps)
        maps = self._unfolded(work, stored, fit, depth=n_score_maps + n_error_maps)
        return self._named_grids(maps, n_score_maps, rechunk=True)

    def _unfolded(self, work: Callable[..., Array], stored: list[Any], fit: Any, depth: int) -> Any:
        """Return the (n1, n2, depth) Dask array that unfolds each ``work(share, block, fit)``."""
        folding = self._folding
        fit = as_delayed(fit)
        folded_blocks = [
            dask.delayed(partial(work, layout), name=unique_key("grids"))(block, fit)
            for layout, block in zip(folding.layouts(), stored, strict=True)
        ]
        return folding.grid(folded_blocks, depth)


# The tasks that run on each block


def _lattice_of(
    values: Array, weights: Array | None, spacing: tuple[int, int], survey: Survey
) -> Lattice:
    """Return the lattice of (rows, columns, m) `values` and (rows, columns, 1) `weights`."""
    kept = ~np.isnan(values[..., 0])
    lattice = survey.task.settings.lattice(kept, spacing)
    return weighted(lattice, None if weights is None else weights[..., 0], survey.weight_range)


def _stored_block(
    layout: BlockLayout, folded_values: Array, folded_weights: Array | None, survey: Survey
) -> StoredBlock:
    values = layout.grid(folded_values)
    weights = None if folded_weights is None else layout.grid(folded_weights)
    lattice = _lattice_of(values, weights, layout.spacing, survey)
    return StoredBlock.from_grid(lattice, (0, *layout.first), values)


def _replay(stored: StoredBlock, fit: SpacedFit) -> tuple[list[Component], Array]:
    """Return the components with a block's scores, and the (N, m) residual that they leave.

    The components are in the input's basis, and the residual is in the fit's working units.
    """
    block = Block(stored.subgrids, stored.data.astype(float))
    has_sites = len(block.data) > 0
    components = fit.model.replayed(block) if has_sites else fit.model.components
    return fit.survey.task.in_input_basis(components), stored.subgrids.unpack(block.data)


def _folded_maps(
    layout: BlockLayout, stored: StoredBlock, fit: SpacedFit, n_score_maps: int, n_error_maps: int
) -> Array:
    """Return a block's maps of scores and then its maps of errors, folded."""
    components, residual = _replay(stored, fit)
    scale = fit.model.scale
    gram = fit.survey.task.representation.gram
    lattice = stored.lattice
    maps = np.full((len(residual), n_score_maps + n_error_maps), np.nan)
    maps[:, : len(components)] = np.column_stack([component.scores for component in components])
    maps[:, n_score_maps] = lattice.counted(scale.site_mse(residual))
    if n_error_maps > 1 and gram is not None:
        maps[:, -1] = lattice.counted(squared_norms(residual * scale.columns, gram))
    return layout.folded(lattice.to_grid(maps))


def _cumulative_fitted(stored: StoredBlock, fit: SpacedFit) -> Array:
    """Return the (N, p, m) coefficients from the first component, the first two, and so on."""
    components = _replay(stored, fit)[0]
    terms = [
        fitted_rows(stored.lattice, [component], [component.scores]) for component in components
    ]
    return np.stack(terms, axis=1).cumsum(axis=1)


def _folded_fitted(layout: BlockLayout, stored: StoredBlock, fit: SpacedFit) -> Array:
    """Return a block's `_cumulative_fitted`, as p·m values at each site, folded."""
    grid = stored.lattice.to_grid(_cumulative_fitted(stored, fit))
    return layout.folded(grid.reshape(*layout.shape, -1))


def _block_error_sums(stored: StoredBlock, fit: SpacedFit) -> Array:
    """Return what `chunk_error_sums` does, for a block whose coefficients are the samples."""
    samples = stored.subgrids.unpack(hidden(stored.data, stored.subgrids.weights))
    by_component = _cumulative_fitted(stored, fit).swapaxes(0, 1)
    return np.array([sample_squares(samples, fitted) for fitted in by_component])
