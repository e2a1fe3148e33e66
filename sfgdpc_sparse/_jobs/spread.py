"""One field with its subgrids spread over Dask workers. No process ever holds all of it."""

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
from .._engine.fitting.extraction import Extracted
from .._engine.fitting.monitor import Store
from .._engine.model.applying import fitted_rows
from .._engine.model.blocks import Block, Blocks, LocalBlocks
from .._engine.model.components import Component
from .._engine.model.sample_error import sample_squares
from .._engine.sites.arrays import weighted
from .._engine.sites.lattice import Lattice
from .._engine.sites.subgrids import Subgrids
from .._engine.sites.weightless import hidden
from .chunked_field import ChunkedField, chunk_squares
from .folding import Folding, Share
from .remote_blocks import RemoteBlocks, StoredBlock, later, unique_key
from .rereading import read_again
from .survey import Survey, by_chunk


@dataclass(frozen=True)
class SpreadFit:
    """`record` lacks the grids, which the rest can make again from any block."""

    record: Record
    extracted: Extracted
    survey: Survey


def _lattice(survey: Survey, values: Array, weights: Array | None, spacing: Any) -> Lattice:
    lattice = survey.task.settings.lattice(~np.isnan(values[..., 0]), spacing)
    return weighted(lattice, None if weights is None else weights[..., 0], survey.limits)


def _store(share: Share, folded: Array, weights: Array | None, survey: Survey) -> StoredBlock:
    values, weights = share.grid(folded), None if weights is None else share.grid(weights)
    lattice = _lattice(survey, values, weights, share.spacing)
    return StoredBlock.from_grid(lattice, (0, *share.first), values)


def _replayed(stored: StoredBlock, fit: SpreadFit) -> tuple[list[Component], Array]:
    """The block's components in the input's basis, and its working residual."""
    block, found = Block(stored.subgrids, stored.data.astype(float)), fit.extracted
    parts = found.replayed(block) if len(block.data) else found.components
    return fit.survey.task.in_own_basis(parts), stored.subgrids.unpack(block.data)


def _grids(share: Share, room: int, n_errors: int, stored: StoredBlock, fit: SpreadFit) -> Array:
    (parts, residual), scale = _replayed(stored, fit), fit.extracted.scale
    rows = np.full((len(residual), room + n_errors), np.nan)
    rows[:, : len(parts)] = np.column_stack([part.scores for part in parts])
    rows[:, room] = stored.lattice.counted(scale.site_mse(residual))
    if n_errors > 1 and (gram := fit.survey.task.representation.gram) is not None:
        rows[:, -1] = stored.lattice.counted(squared_norms(residual * scale.columns, gram))
    return share.folded(stored.lattice.to_grid(rows))


def _fitted(stored: StoredBlock, fit: SpreadFit) -> Array:
    """The (N, p, m) coefficients that the first component gives, the first two, and so on."""
    each = [
        fitted_rows(stored.lattice, [part], [part.scores]) for part in _replayed(stored, fit)[0]
    ]
    return np.stack(each, axis=1).cumsum(axis=1)


def _folded_fitted(share: Share, stored: StoredBlock, fit: SpreadFit) -> Array:
    grid = stored.lattice.to_grid(_fitted(stored, fit))
    return share.folded(grid.reshape(*share.shape, -1))


def _block_squares(stored: StoredBlock, fit: SpreadFit) -> Array:
    samples = stored.subgrids.unpack(hidden(stored.data, stored.subgrids.weights))
    return np.array(
        [sample_squares(samples, fitted) for fitted in _fitted(stored, fit).swapaxes(0, 1)]
    )


class SpreadField(ChunkedField):
    @property
    def _folding(self) -> Folding:
        return Folding(self._shape, self._spacing)

    def divides(self, client: Any) -> bool:
        """Reads the field, if the spacing is left to it."""
        settings = self._task.settings
        if settings.spacing is None and widest_spacing(self._shape, settings.radii[-1]) > 1:
            lines = dask.compute(*probe_lines(self._counted_values(client)), scheduler=client)
            self._spacing = settings.spacing_for(lines)
        return self._spacing != (1, 1)

    def stored(self, survey: Any, after: Any = None) -> list[Any]:
        """The delayed blocks, for a `Survey` that may be delayed too. With a delayed `after`, the
        input is read anew once that is known."""

        def read(grid: Any) -> Any:
            return grid if after is None else read_again(grid, after)

        folding, survey = self._folding, later(survey)
        blocks = folding.blocks(self._values(read(self._curves), survey))
        weights = (
            [None] * len(blocks) if self._weights is None else folding.blocks(read(self._weights))
        )
        return [
            dask.delayed(partial(_store, share), name=unique_key("store"))(*parts, survey)
            for share, *parts in zip(folding.shares(), blocks, weights, strict=True)
        ]

    def _held_here(self) -> Blocks:
        values, weights = dask.compute(self._values(self._curves, self._survey), self._weights)
        lattice = _lattice(self._survey, values, weights, self._spacing)
        subgrids = Subgrids(lattice)
        return LocalBlocks(Block(subgrids, subgrids.pack(values[lattice.kept].astype(float))))

    def _rmse(self, stored: list[Any], done: SpreadFit, client: Any) -> Array:
        survey, found, fit = self._survey, done.extracted, later(done)
        if self._values_are_samples and survey.predictor is None:
            if survey.limits is None:
                return np.sqrt([part.mse for part in found.components])
            parts = [dask.delayed(_block_squares)(block, fit) for block in stored]
        else:  # the blocks lack the samples, so the fitted coefficients go to those
            fitted = self._unfolded(
                _folded_fitted, stored, fit, len(found.components) * self._shape[2]
            )
            fitted = fitted.rechunk((*self._curves.chunks[:2], -1), method="tasks")
            parts = by_chunk(chunk_squares, self._curves, fitted, later(survey))
        squares, count = np.sum(dask.compute(*parts, scheduler=client), axis=0).T
        return np.sqrt(squares / count)

    def fit(self, client: Any, store: Store | None = None) -> tuple[SpreadFit, list[Any]]:
        """The fit, and the blocks."""
        survey, task = self.survey(client), self._task
        stored = self.stored(survey)
        if client is None:
            blocks = self._held_here()
        else:
            blocks = RemoteBlocks(client, stored := client.compute(stored, optimize_graph=False))
        if blocks.n_sites == 0:
            raise InputError("every site is missing")
        settings = replace(task.settings, cores=1)
        found, _ = fit_components(blocks, settings, task.other_metric, store)
        parts = task.in_own_basis(found.components)
        record = summary_record(
            parts,
            found.scale.column_weights,
            Lattice(np.ones((1, 1), bool), spacing=self._spacing),
            found.gains,
            task.frame,
        )
        task.describe(record, parts, survey.found)
        fit = SpreadFit(record, found, survey)
        record["removed"], record["rmse"][:] = survey.removed, self._rmse(stored, fit, client)
        return fit, stored

    def record(self, client: Any, store: Store | None) -> Record:
        """Fit now. The record's grids stay on the workers."""
        fit, stored = self.fit(client, store)
        grids = self.grids(stored, fit, len(fit.extracted.components))
        return fit.record | dict(zip(grids, client.persist(list(grids.values())), strict=True))

    def _unfolded(self, work: Any, stored: list[Any], fit: Any, depth: int, *sizes: int) -> Any:
        folding, fit = self._folding, later(fit)
        blocks = [
            dask.delayed(partial(work, share, *sizes), name=unique_key("grids"))(block, fit)
            for share, block in zip(folding.shares(), stored, strict=True)
        ]
        return folding.grid(blocks, depth)

    def grids(self, stored: list[Any], fit: Any, room: int) -> Record:
        """The result's `scores`, with `room` components, and its maps of errors, as Dask arrays."""
        count = len(self._error_names)
        return self._as_stored(
            self._unfolded(_grids, stored, fit, room + count, room, count), room, True
        )

    def later_grids(self, fit: Any, room: int) -> Record:
        """For a delayed fit. The blocks are made again, and not before it has ended."""
        return self.grids(self.stored(fit.survey, after=fit), fit, room)
