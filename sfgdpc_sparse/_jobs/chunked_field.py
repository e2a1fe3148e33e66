"""A job's only field as Dask arrays, for the fits that never hold it whole.

`ChunkedField` is the base of `SpacedField` and `PooledField`. It puts the input on the ascending
grid, surveys it, and turns it into working coefficients chunk by chunk. At the end, it puts the
result's grids back in the stored order.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from .._base.threads import blas_threads
from .._base.types import Array
from .._data.curves.representation import site_means
from .._data.input.missing import Validity
from .._data.result.schema import Record, variables_of
from .._engine.fitting.monitor import Store
from .._engine.model.sample_error import sample_squares
from .._engine.sites.lattice import Orientation
from .._engine.sites.pooling import Corner
from .._engine.sites.weightless import replaced
from .checkpoints import checksum
from .graphs import as_delayed, by_chunk, corner_of, unique_key
from .job import Job
from .rereading import read_again
from .survey import Survey, survey_field

# Where we choose the chunks, each has about this many values: 32 MiB in double precision.
_CHUNK_VALUES = 1 << 22
_CHUNK_BYTES = 8 * _CHUNK_VALUES


class ChunkedField(ABC):
    """A field in chunks of whole curves, on the ascending grid.

    With `keep_chunks`, the input's own chunks are kept, unless they cut the curves. Wherever a
    method takes a `client`, None means Dask's default scheduler.

    The result's *grids* are its maps of scores and its maps of errors. The latter are `site_mse`
    and, if the fit minimises the error of the coefficients, `site_mse_l2`. A subclass computes them
    all as one (n1, n2, maps) array, with the scores first.
    """

    def __init__(self, job: Job, keep_chunks: bool) -> None:
        task = job.task
        # Each chunk gets its own part of the weights, so the task need not carry them all.
        self._task = replace(task, frame=task.frame.drop_vars("weights", errors="ignore"))
        self._positions = job.fields[0].positions
        self._orientation = job.description.sites.orientation

        stored_curves = _curves_in_chunks(job, keep_chunks)
        self._curve_graph = _reoriented(stored_curves, self._orientation)
        self._grid_chunks = self._curve_graph.chunks[:2]
        self._weight_graph = None  # or an (n1, n2, 1) array, chunked like the curves
        if "weights" in job.frame.coords:
            weights = job.frame["weights"].values[..., None]
            stored_weights = da.from_array(weights, (*stored_curves.chunks[:2], 1), name=False)
            ascending_weights = _reoriented(stored_weights, self._orientation)
            self._weight_graph = ascending_weights.rechunk((*self._grid_chunks, 1))

        n_rows, n_cols, _ = self._curve_graph.shape
        self._shape = (n_rows, n_cols, task.representation.m)
        self._fits_samples = task.representation.basis == "none" and task.gram_root is None
        is_as_stored = self._fits_samples and not task.representation.constant_mean
        self._dtype = task.validity.dtype_for(stored_curves.dtype) if is_as_stored else float
        self._survey: Survey | None = None

    @abstractmethod
    def fit(self, client: Any, store: Store | None = None) -> Any:
        """Fit the field. The fit's `record` lacks the grids, which `lazy_grids` can supply."""

    @abstractmethod
    def lazy_grids(self, delayed_fit: Any, n_score_maps: int) -> Record:
        """Return the grids of a delayed `fit`, as Dask arrays that read the input again after it.

        Maps of scores beyond the fit's last component are NaN.
        """

    @abstractmethod
    def fit_to_record(self, client: Any, store: Store | None) -> Record:
        """Fit the field at once, and return its record, whose grids are Dask arrays."""

    def _curves(self, after: Any = None) -> Any:
        """Return the curves for one pass over the field, which starts once `after` is known.

        Each pass has task keys of its own. Dask fuses each graph in its own way, and the scheduler
        may fail if it meets one key with two meanings.
        """
        return read_again(self._curve_graph, after)

    def _weights(self, after: Any = None) -> Any:
        """Return the weights for one pass, as `_curves` does, or None if there are none."""
        return None if self._weight_graph is None else read_again(self._weight_graph, after)

    def survey(self, client: Any) -> Survey:
        """Return the field's survey, which the first call makes."""
        if self._survey is None:
            self._survey = survey_field(
                self._task, self._positions, self._curves(), self._weights(), client
            )
        return self._survey

    def site_means(self, survey: Any, after: Any = None) -> Any:
        """Return each site's mean as an (n1, n2, 1) Dask array, or None without anomalies.

        It is in the stored order. The `survey` may be delayed, and `after` is as for `_curves`.
        """
        if not self._task.representation.constant_mean:
            return None
        curves = self._curves(after)
        both = curves.map_blocks(
            _chunk_means_and_weightless,
            as_delayed(survey),
            chunks=(*curves.chunks[:2], (2,)),
            meta=np.empty((0, 0, 0)),
            name=unique_key("means"),
        )
        means = both[..., :1]
        if self._weight_graph is not None:  # a weightless site gets the mean of the others
            means = da.where(both[..., 1:], da.nanmean(means), means)
        return _reoriented(means, self._orientation.inverse)

    def checksum(self, client: Any) -> int:
        """Return the checksum of the valid samples, as if the field had been read whole."""
        validity = self.survey(client).task.validity
        n_cols = self._shape[1]
        checksums = by_chunk(partial(_chunk_checksum, validity, n_cols), self._curves())
        return sum(dask.compute(*checksums, scheduler=client))

    def _working(self, curves: Any, survey: Any) -> Any:
        """Return the working coefficients of the Dask `curves`. The `survey` may be delayed."""
        row_chunks, col_chunks, _ = curves.chunks
        return curves.map_blocks(
            _chunk_working,
            as_delayed(survey),
            chunks=(row_chunks, col_chunks, self._shape[2:]),
            meta=np.empty((0, 0, 0), self._dtype),
            name=unique_key("coefficients"),
        )

    def _working_to_probe(self, client: Any) -> Any:
        """Return the Dask array from which "auto" chooses: NaN stands at sites of weight 0."""
        survey = self.survey(client)
        return replaced(self._working(self._curves(), survey), survey.weightless, np.nan)

    @property
    def _error_names(self) -> list[str]:
        return [name for name in variables_of(self._task.frame) if name.startswith("site_mse")]

    def _named_grids(self, maps: Any, n_score_maps: int, rechunk: bool) -> Record:
        """Split an (n1, n2, maps) Dask array into the result's grids, in the stored order.

        With `rechunk`, the chunks are made even again after they have been reordered.
        """
        height, width, _ = maps.chunksize
        maps = _reoriented(maps, self._orientation.inverse)
        if rechunk:
            maps = maps.rechunk((height, width, -1))
        grids = {"scores": maps[..., :n_score_maps].transpose(2, 0, 1)}
        for index, name in enumerate(self._error_names, start=n_score_maps):
            grids[name] = maps[..., index]
        return grids


def chunk_error_sums(curves: Array, corner: Corner, fitted: Array, survey: Survey) -> Array:
    """Return a chunk's sum of squared errors and its count of valid samples, after each component.

    `fitted` is (rows, columns, p·m): the coefficients that the first component rebuilds, then those
    that the first two do, and so on. The result is (p, 2).
    """
    samples = survey.samples(curves, corner)
    functions = survey.basis.functions
    n_components = fitted.shape[2] // survey.task.representation.m
    sums = []
    with blas_threads(1):
        for rebuilt in np.split(fitted, n_components, axis=2):
            if functions is not None:
                rebuilt = rebuilt @ functions.T
            sums.append(sample_squares(samples, rebuilt))
    return np.array(sums)


def rmse_from_sums(error_sums: list[Any], client: Any) -> Array:
    """Compute the delayed (p, 2) sums of each part of a field, and return the field's p RMSEs."""
    totals = np.sum(dask.compute(*error_sums, scheduler=client), axis=0)
    squares, n_samples = totals.T
    return np.sqrt(squares / n_samples)


def _curves_in_chunks(job: Job, keep_chunks: bool) -> Any:
    """Return the only field's stored numbers as a Dask array whose chunks hold whole curves."""
    variable = job.select(job.fields[0])
    if variable.chunks is None:
        variable = variable.chunk(job.reading_chunks(_CHUNK_VALUES))
    curves = variable.transpose(*job.description.field_dims).data
    if keep_chunks and curves.numblocks[2] == 1:
        return curves
    return curves.rechunk({0: "auto", 1: "auto", 2: -1}, block_size_limit=_CHUNK_BYTES)


def _reoriented(grid: Any, orientation: Orientation) -> Any:
    """Return what `Orientation.apply` would, for a Dask array."""
    grid = _reordered(grid, orientation.rows, axis=0)
    return _reordered(grid, orientation.cols, axis=1)


def _reordered(grid: Any, order: Array, axis: int) -> Any:
    """Permute an axis by slices where possible, since Dask shuffles for a list of indices."""
    steps = np.diff(order)
    if (steps == -1).all():
        return da.flip(grid, axis)
    n_jumps = np.count_nonzero(steps != 1)
    if n_jumps == 0:
        return grid
    if n_jumps == 1:  # a permutation that is two ascending runs is a rotation
        return da.roll(grid, -int(order[0]), axis)
    return da.take(grid, order, axis)


def _chunk_working(curves: Array, survey: Survey, block_info: Any) -> Array:
    return survey.working(curves, corner_of(block_info))


def _chunk_means_and_weightless(curves: Array, survey: Survey, block_info: Any) -> Array:
    corner = corner_of(block_info)
    means = site_means(survey.valid_samples(curves, corner))
    weightless = survey.weightless_in(curves, corner)
    return np.dstack([means, np.zeros_like(means) if weightless is None else weightless])


def _chunk_checksum(validity: Validity, n_cols: int, curves: Array, corner: tuple[int, int]) -> int:
    samples, _ = validity.apply(curves)
    return checksum(samples, corner, n_cols)
