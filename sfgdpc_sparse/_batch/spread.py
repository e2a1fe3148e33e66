"""One field with its sheets spread over Dask workers. No process ever holds all of it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from .._conventions import checks
from .._conventions.types import Array
from .._fitting.auto_spacing import auto_spacing, probe_lines, widest_spacing
from .._fitting.deflation import fit_components
from .._fitting.extraction import Extracted
from .._fitting.monitor import NO_WATCHERS, Watchers
from .._grid.lattice import Lattice
from .._grid.sites import WeightRange
from .._input.missing import Removed, Validity
from .._model.blocks import Block
from .._result.records import summary_record
from .._result.schema import Record, orientation_of
from .._runtime.native_threads import blas_threads
from .field_task import FieldTask
from .folding import Folding, Share
from .identity import fingerprint
from .job import Job
from .remote_blocks import RemoteBlocks, StoredBlock, unique_key
from .rereading import read_again

_CHUNK_VALUES = 1 << 22


@dataclass(frozen=True)
class SpreadFit:
    """`record` lacks the grids, which the rest can make again from any block."""

    record: Record
    extracted: Extracted
    signs: Array
    weights: WeightRange | None


def _coefficients(task: FieldTask, positions: Array, curves: Array, block_info: Any) -> Array:
    corner = tuple(start for start, _ in block_info[0]["array-location"][:2])
    with blas_threads(1):
        return task.working(
            task.representation.of_part(task.validity.apply(curves)[0], positions, corner)
        )


def _observed(validity: Validity, curves: Array) -> Any:
    return ~np.isnan(validity.apply(curves)[0]).all(axis=2)


def _store(
    task: FieldTask, share: Share, folded: Array, weights: Array | None, limits: WeightRange | None
) -> StoredBlock:
    values = share.grid(folded)
    kept, settings = ~np.isnan(values[..., 0]), task.settings
    own = np.empty(0)
    if limits is not None and weights is not None:
        own = limits.relative(share.grid(weights)[kept, 0])
    lattice = Lattice(kept, settings.boundary, settings.periodic, own, share.spacing)
    return StoredBlock.from_grid(lattice, (0, *share.first), values)


def _grids(share: Share, room: int, stored: StoredBlock, fit: SpreadFit) -> Array:
    rows = np.full((len(stored.values), room + 1), np.nan)
    if len(rows):
        block, found = Block(stored.sheets, stored.values.astype(float)), fit.extracted
        with blas_threads(1):
            found.scale.apply(block)
            rows[:, : len(fit.signs)] = found.replay.scores(block) * fit.signs
        rows[:, -1] = found.scale.site_mse(block.data)
    return share.folded(stored.lattice.to_grid(stored.sheets.unpack(rows)))


def _reordered(grid: Any, order: Array, axis: int) -> Any:
    """By slices where it can: Dask shuffles for a list of indices."""
    steps = np.diff(order)
    if (steps == -1).all():
        return da.flip(grid, axis)
    if np.count_nonzero(steps != 1) == (order[0] != 0):
        return da.roll(grid, -int(order[0]), axis) if order[0] else grid
    return da.take(grid, order, axis)


class SpreadField:
    """A job's only field as Dask arrays on the ascending grid."""

    def __init__(self, job: Job) -> None:
        field, axes = job.fields[0], job.axes
        self._task, self._field = job.task, field
        self._orientation = orientation_of(job.frame)
        curves = job.select(field)
        if curves.chunks is None:
            curves = curves.chunk(job.reading_chunks(_CHUNK_VALUES))
        curves = curves.transpose(axes.row, axes.col, axes.curve).data
        curves = curves.astype(np.result_type(curves.dtype, np.float32))
        self._curves = self._turned(
            curves.rechunk({0: "auto", 1: "auto", 2: -1}, block_size_limit=8 * _CHUNK_VALUES)
        )
        # Workers get the task without its grid of weights.
        self._light = replace(job.task, frame=job.task.frame.drop_vars("weights", errors="ignore"))
        representation = job.task.representation
        self._values_are_samples = plain = (
            representation.basis == "none" and representation.gram is None
        )
        self._values = self._curves.map_blocks(
            partial(_coefficients, self._light, field.positions),
            chunks=(*self._curves.chunks[:2], (representation.m,)),
            meta=np.empty((0, 0, 0), curves.dtype if plain else float),
            name=unique_key("coefficients"),
        )
        self._weights = None
        if "weights" in job.frame.coords:
            grid = da.from_array(
                job.frame["weights"].values[..., None], curves.chunksize, name=False
            )
            self._weights = self._turned(grid).rechunk((*self._curves.chunks[:2], 1))

    def _turned(self, grid: Any) -> Any:
        return _reordered(_reordered(grid, self._orientation.rows, 0), self._orientation.cols, 1)

    def spacing(self, scheduler: Any) -> tuple[int, int]:
        """Reads the field, if the spacing is left to it."""
        settings, shape = self._task.settings, self._values.shape
        if settings.spacing is not None:
            return settings.spacing
        if widest_spacing(shape, settings.radii[-1]) == 1:
            return 1, 1
        lines = dask.compute(*probe_lines(self._values), scheduler=scheduler)
        return auto_spacing(lines, settings.radii[-1], settings.periodic, settings.standardize)

    def fingerprint(self, client: Any) -> str:
        chunks = self._curves.to_delayed(optimize_graph=False).ravel()
        prints = dask.compute(*map(dask.delayed(fingerprint), chunks), scheduler=client)
        return "".join(prints) + fingerprint(self._field.positions)

    def _survey(self, client: Any) -> tuple[WeightRange | None, int, Array]:
        """The weights at the sites with data, the sites masked, and the values removed."""
        kept, weights, lost = ~da.isnan(self._values[..., 0]), self._weights, 0
        task, removed = self._light, [Removed()]
        if task.representation.basis != "none" or task.settings.gaps == "mask":
            observed = self._curves.map_blocks(
                partial(_observed, task.validity), drop_axis=2, dtype=bool
            )
            lost = (~kept & observed).sum()
        if task.validity.ranges or task.validity.byte_fill:
            chunks = self._curves.to_delayed(optimize_graph=False).ravel()
            removed = [dask.delayed(task.validity.apply)(chunk)[1] for chunk in chunks]
        parts = [] if weights is None else WeightRange.parts(weights[..., 0], kept)
        lost, removed, *parts = dask.compute(lost, removed, *parts, scheduler=client)
        return WeightRange.checked(*parts) if parts else None, int(lost), np.sum(removed, axis=0)

    def stored(self, spacing: tuple[int, int], limits: Any, after: Any = None) -> list[Any]:
        """The delayed blocks. `limits` is the `WeightRange`, perhaps delayed too. With a
        delayed `after`, the input is read anew once that is known."""
        folding = Folding(self._values.shape, spacing)

        def in_blocks(grid: Any) -> list[Any]:
            return folding.blocks(grid if after is None else read_again(grid, after))

        blocks = in_blocks(self._values)
        weights = [None] * len(blocks) if self._weights is None else in_blocks(self._weights)
        return [
            dask.delayed(partial(_store, self._light, share), name=unique_key("store"))(
                *own, limits
            )
            for share, *own in zip(folding.shares(), blocks, weights, strict=True)
        ]

    def fit(
        self, client: Any, spacing: tuple[int, int], watchers: Watchers = NO_WATCHERS
    ) -> tuple[SpreadFit, list[Any]]:
        """The fit, and the futures of the blocks."""
        task, (limits, n_lost, removed) = self._light, self._survey(client)
        stored = client.compute(self.stored(spacing, limits), optimize_graph=False)
        blocks = RemoteBlocks(client, stored)
        if blocks.n_sites == 0:
            raise ValueError("every site is missing, or has too few valid samples for the basis")
        checks.radius_fits(task.settings.radii[-1], blocks.n_sites)
        settings = replace(task.settings, cores=1)
        found, _ = fit_components(blocks, settings, [], task.other_metric, watchers)
        components = task.in_own_basis(found.components)
        record = summary_record(components, found.scale.column_weights, spacing, task.frame)
        task.describe(record, components, task.representation.fixed(self._field.positions, n_lost))
        record["removed"] = removed
        if self._values_are_samples and limits is None:
            record["rmse"][:] = np.sqrt(record["mse"])
        signs = np.concatenate([part.scores for part in components])
        return SpreadFit(record, found, signs, limits), stored

    def record(
        self, client: Any, spacing: tuple[int, int], watchers: Watchers = NO_WATCHERS
    ) -> Record:
        """Fit now. The record's grids stay on the workers."""
        fit, stored = self.fit(client, spacing, watchers)
        grids = self.grids(spacing, stored, fit, len(fit.signs))
        return fit.record | dict(zip(grids, client.persist(list(grids.values())), strict=True))

    def grids(self, spacing: tuple[int, int], stored: list[Any], fit: Any, room: int) -> Record:
        """The result's `scores`, with `room` components, and `site_mse`, as Dask arrays."""
        folding, back = Folding(self._values.shape, spacing), self._orientation.inverse
        blocks = [
            dask.delayed(partial(_grids, share, room), name=unique_key("grids"))(block, fit)
            for share, block in zip(folding.shares(), stored, strict=True)
        ]
        grid = folding.grid(blocks, room + 1)
        side = grid.chunksize[:2]
        grid = _reordered(_reordered(grid, back.rows, 0), back.cols, 1).rechunk((*side, -1))
        return {"scores": grid[..., :-1].transpose(2, 0, 1), "site_mse": grid[..., -1]}
