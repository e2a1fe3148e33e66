"""Fill the gaps of labelled data: at once, tile by tile for a file, or as a Dask graph.

`Filling` runs the steps of `tile_filling` on each field. They are the same calls either way: on
chunked data, each becomes a task.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .._base import checks, memory
from .._base.exceptions import InputError
from .._base.types import Array
from .._data.input.existence import existence_on
from .._data.input.periods import FieldSpan
from .._data.input.request import Preparation
from .._engine.fitting.settings import Settings
from . import tile_filling as steps
from .graphs import as_delayed, unique_key
from .job import Job, make_job
from .tiling import Tile, Tiling
from .workers import Workers


def filling_job(data: xr.DataArray, curve_dim: str | None, split: str | None) -> Job:
    """Return the job that describes the data to be filled. Nothing is fitted with its settings."""
    if split is not None and split not in data.dims:
        raise InputError(
            f"fill takes the whole record, and splits only along a dimension; {split!r} is not "
            f"among {data.dims}"
        )
    settings = Settings.check({"radius": 0, "gaps": "predict"})
    return make_job(data, Preparation(curve_dim=curve_dim, split=split), settings)


class Piece(NamedTuple):
    """A filled tile: its slices or indices by dimension, its values, and which `were_filled`."""

    indexers: dict[str, Any]
    values: xr.Variable
    were_filled: xr.Variable


class FieldFilling:
    """One field, and what was learnt from it. Making one reads the field, unless it is chunked.

    Attributes
    ----------
    error : HiddenError
        The filler's error on values that it hid. For a chunked field it is a Dask task.
    """

    def __init__(
        self, job: Job, field: FieldSpan, tiling: Tiling, exists: xr.Variable, cores: int
    ) -> None:
        member = {job.description.split_dim: field.member}
        self._stored = job.data.variable.isel(member, missing_dims="ignore")
        self._exists = exists.isel(member, missing_dims="ignore")
        self._tiling = tiling
        self._is_lazy = self._stored.chunks is not None
        if not self._is_lazy and len(tiling.tiles) == 1:
            self._stored = self._stored.compute()
        if not self._is_lazy and self._exists.chunks is not None:
            self._exists = self._exists.compute()

        self._validity = job.task.validity
        if self._validity.ranges:  # which to trust is judged on the whole field
            count_rejected = self._step(self._validity.count_rejected)
            censuses = [count_rejected(stored) for stored, _, _ in self._read_tiles(after=None)]
            self._validity = self._step(self._validity.with_chosen_range)(censuses)
        self._validity = self._shared(self._validity)
        self._shared_tiling = self._shared(tiling)
        validity = self._validity

        survey = self._step(steps.survey)
        surveys = [survey(validity, *read) for read in self._read_tiles(after=validity)]
        choice = self._step(steps.choose_sites)(self._shared_tiling, surveys)
        gather = self._step(steps.gather)
        n_cols = tiling.shape[1]
        gathered = [gather(validity, *read, n_cols, choice) for read in self._read_tiles(choice)]
        learn = self._step(steps.learn)
        learnt = learn(self._shared_tiling, choice, gathered, field.positions, cores)
        self._filler = learnt[0]
        self.error = learnt[1]

    def _step(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return the function, or on a chunked field one that makes a task of each call."""
        if not self._is_lazy:
            return function
        import dask

        return dask.delayed(function, name=unique_key(function.__name__), pure=False)

    def _shared(self, value: Any) -> Any:
        """Return the value, or on a chunked field one copy of it that all tasks share."""
        return as_delayed(value) if self._is_lazy else value

    def _source(self, after: Any) -> xr.Variable:
        """Return the stored numbers for another pass, which on Dask waits for the task `after`.

        Otherwise Dask would hold every chunk in memory from the first pass to the last.
        """
        if not self._is_lazy:
            return self._stored
        from .rereading import read_again

        return self._stored.copy(deep=False, data=read_again(self._stored.data, after))

    def _read_tiles(self, after: Any) -> Iterator[tuple[Any, Any, Tile]]:
        """Yield each tile's stored numbers, its flags of existence, and the tile."""
        source = self._source(after)
        for tile in self._tiling.tiles:
            stored = self._tiling.cut(source, tile)
            yield stored, self._tiling.cut(self._exists, tile), self._shared(tile)

    def calls(self, cores: int) -> Iterator[Callable[[], tuple[Array, Array]]]:
        """Yield a call of `fill_tile` for each tile. The tile is read as its call is drawn."""
        source = self._source(after=self._filler)
        fill_tile = self._step(steps.fill_tile)
        for tile in self._tiling.tiles:
            padded, core = self._tiling.with_halo(tile)
            stored = self._tiling.cut(source, padded)
            exists = self._tiling.cut(self._exists, padded)
            arguments = (self._validity, stored, exists, core, self._filler, cores)
            yield partial(fill_tile, self._shared_tiling, *arguments)


class Filling:
    """The filling of all a job's fields. `exists` and `n_jobs` are as for `fill`.

    Attributes
    ----------
    dtype : numpy.dtype
        The type of the filled values.
    """

    def __init__(self, job: Job, exists: Any, n_jobs: Any, *, in_one_piece: bool = False) -> None:
        self._job = job
        self._exists = xr.Variable((), True)
        if exists is not None:
            self._exists = existence_on(job.data, exists, job.description.sites.dims)
        self._tiling = Tiling.of(job, in_one_piece)
        is_task = job.data.chunks is not None and n_jobs is None  # Dask runs several at once
        self._cores = 1 if is_task else checks.core_count(n_jobs)
        self.dtype = steps.type_of_values(job.task.validity, job.data.dtype)

        padded = [self._tiling.with_halo(tile)[0] for tile in self._tiling.tiles]
        n_values = max(len(rows) * len(cols) for rows, cols in padded) * self._tiling.n_samples
        if in_one_piece:
            n_values *= len(job.fields)
        advice = "chunks of Dask, or the command sfgdpc fill; or else a shorter record"
        # The filled values, and two flags for each.
        memory.require((self.dtype.itemsize + 2) * n_values, f"filling {n_values:,} values", advice)

    def learnt_from(self, field: FieldSpan) -> FieldFilling:
        """Return a field's filling. Unless it is chunked, this reads it two or three times."""
        return FieldFilling(self._job, field, self._tiling, self._exists, self._cores)

    def pieces(self, field: FieldSpan, filling: FieldFilling, workers: Workers) -> Iterator[Piece]:
        """Yield the filled tiles of a field that is not chunked, as they are finished."""
        tiles = self._tiling.tiles
        cores = workers.cores if workers.remote else self._cores
        for number, (values, flags) in workers.run(enumerate(filling.calls(cores))):
            indexers, filled = self._tiling.in_stored_order(tiles[number], values)
            _, were_filled = self._tiling.in_stored_order(tiles[number], flags)
            if field.member is not None:
                indexers[str(self._job.description.split_dim)] = slice(
                    field.member, field.member + 1
                )
            yield Piece(indexers, self._like_data(filled), self._like_data(were_filled))

    def whole(self) -> xr.Variable:
        """Return all the filled data, which is chunked if the data is. Else it must be one tile."""
        fields = [self._whole_field(field) for field in self._job.fields]
        if len(fields) == 1:
            return fields[0]
        return xr.Variable.concat(fields, self._job.description.split_dim)

    def _whole_field(self, field: FieldSpan) -> xr.Variable:
        tiling = self._tiling
        by_tile = [call()[0] for call in self.learnt_from(field).calls(self._cores)]
        if self._job.data.chunks is None:
            (values,) = by_tile
        else:
            import dask.array as da

            n_samples = len(field.samples)
            blocks = [
                [da.from_delayed(task, (len(rows), len(cols), n_samples), self.dtype)]
                for task, (rows, cols) in zip(by_tile, tiling.tiles, strict=True)
            ]
            values = da.block(tiling.as_blocks(blocks))
        everything = Tile(*map(np.arange, tiling.shape))
        _, variable = tiling.in_stored_order(everything, values)
        return self._like_data(variable)

    def _like_data(self, variable: xr.Variable) -> xr.Variable:
        """Give (rows, columns, samples) of one field the data's own dimensions."""
        dims = self._job.description.dims
        without_column = variable.squeeze([dim for dim in variable.dims if dim not in dims])
        return without_column.set_dims(dims)
