"""A job's only field as Dask arrays on the ascending grid, for fits that never hold it whole."""

from dataclasses import replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from .._base.threads import blas_threads
from .._base.types import Array
from .._data.input.missing import Validity
from .._data.result.schema import Record, variables_of
from .._engine.model.sample_error import sample_squares
from .._engine.sites.weightless import replaced
from .checkpoints import checksum
from .job import Job
from .remote_blocks import later, unique_key
from .survey import Survey, by_chunk, corner_of

_CHUNK_VALUES = 1 << 22


def _working(curves: Array, survey: Survey, block_info: Any) -> Array:
    return survey.working(curves, corner_of(block_info))


def _checksum(validity: Validity, n_cols: int, curves: Array, corner: tuple[int, int]) -> int:
    return checksum(validity.apply(curves)[0], corner, n_cols)


def chunk_squares(curves: Array, corner: tuple[int, ...], fitted: Array, survey: Survey) -> Array:
    samples, functions = survey.samples(curves, corner), survey.found.functions
    each = np.split(fitted, fitted.shape[2] // survey.task.representation.m, axis=2)
    with blas_threads(1):
        return np.array(
            [
                sample_squares(
                    samples, coefficients if functions is None else coefficients @ functions.T
                )
                for coefficients in each
            ]
        )


def _reordered(grid: Any, order: Array, axis: int) -> Any:
    """By slices where it can: Dask shuffles for a list of indices."""
    steps = np.diff(order)
    if (steps == -1).all():
        return da.flip(grid, axis)
    if np.count_nonzero(steps != 1) == (order[0] != 0):
        return da.roll(grid, -int(order[0]), axis) if order[0] else grid
    return da.take(grid, order, axis)


class ChunkedField:
    """A `client` of None is no cluster. With `as_chunked`, chunks of whole curves are kept."""

    def __init__(self, job: Job, as_chunked: bool = False) -> None:
        field = job.fields[0]
        self._positions, self._orientation = field.positions, job.description.sites.orientation
        curves = job.select(field)
        if curves.chunks is None:
            curves = curves.chunk(job.reading_chunks(_CHUNK_VALUES))
        curves = curves.transpose(*job.description.field_dims).data
        if not as_chunked or curves.numblocks[2] > 1:
            curves = curves.rechunk(
                {0: "auto", 1: "auto", 2: -1}, block_size_limit=8 * _CHUNK_VALUES
            )
        self._curves = self._turned(curves)
        # Workers get the task without its grid of weights.
        self._task = replace(job.task, frame=job.task.frame.drop_vars("weights", errors="ignore"))
        representation = job.task.representation
        self._values_are_samples = representation.basis == "none" and job.task.root is None
        self._dtype = (
            job.task.validity.dtype_for(curves.dtype) if self._values_are_samples else float
        )
        self._shape = *self._curves.shape[:2], representation.m
        self._spacing, self._weights = job.task.settings.spacing or (1, 1), None
        self._survey: Any = None
        if "weights" in job.frame.coords:
            grid = da.from_array(
                job.frame["weights"].values[..., None], (*curves.chunks[:2], 1), name=False
            )
            self._weights = self._turned(grid).rechunk((*self._curves.chunks[:2], 1))

    def _turned(self, grid: Any) -> Any:
        return _reordered(_reordered(grid, self._orientation.rows, 0), self._orientation.cols, 1)

    def _values(self, curves: Any, survey: Any) -> Any:
        return curves.map_blocks(
            _working,
            later(survey),
            chunks=(*curves.chunks[:2], self._shape[2:]),
            meta=np.empty((0, 0, 0), self._dtype),
            name=unique_key("coefficients"),
        )

    def _counted_values(self, client: Any) -> Any:
        """Return the values that are fitted, as a Dask array with NaN at the sites of weight 0."""
        survey = self.survey(client)
        return replaced(self._values(self._curves, survey), survey.weightless, np.nan)

    def survey(self, client: Any) -> Survey:
        if self._survey is None:
            self._survey = Survey.of(
                self._task, self._positions, self._curves, self._weights, client
            )
        return self._survey

    def checksum(self, client: Any) -> int:
        validity = self.survey(client).task.validity
        parts = by_chunk(partial(_checksum, validity, self._shape[1]), self._curves)
        return sum(dask.compute(*parts, scheduler=client))

    @property
    def _error_names(self) -> list[str]:
        return [name for name in variables_of(self._task.frame) if name.startswith("site_mse")]

    def _as_stored(self, grid: Any, room: int, rechunk: bool) -> Record:
        """The result's grids, from one of `room` maps of scores and then those of errors."""
        side, back = grid.chunksize[:2], self._orientation.inverse
        grid = _reordered(_reordered(grid, back.rows, 0), back.cols, 1)
        grid = grid.rechunk((*side, -1)) if rechunk else grid
        errors = {name: grid[..., place] for place, name in enumerate(self._error_names, room)}
        return {"scores": grid[..., :room].transpose(2, 0, 1), **errors}
