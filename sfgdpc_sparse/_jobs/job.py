"""Settle everything about a labelled fit that needs no data, before any is read."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from .._base import memory
from .._base.exceptions import InputError
from .._base.types import Array
from .._data.description.description import Description
from .._data.description.learning import describe_data
from .._data.input.arrays import as_labelled
from .._data.input.globe import require_full_circle
from .._data.input.missing import Validity
from .._data.input.periods import FieldSpan
from .._data.input.request import Preparation
from .._data.input.subset import as_indexer
from .._data.result.described import with_description, with_loss, with_mean
from .._data.result.schema import new_frame
from .._engine.fitting.settings import Settings, with_preset
from .._engine.gaps.handling import Gaps
from .._engine.sites.points import in_space
from .checkpoints import run_identity
from .field_task import FieldTask

# A lazy result needs its shape in advance, so a history is kept up to this many updates.
_LONGEST_HISTORY = 5000


@dataclass(frozen=True)
class Job:
    data: xr.DataArray
    description: Description
    fields: list[FieldSpan]
    frame: xr.Dataset
    task: FieldTask

    def select(self, field: FieldSpan) -> xr.Variable:
        """The field's curves, not yet read."""
        indexers: dict[str, Any] = {self.description.curve.dim: as_indexer(field.samples)}
        if (dim := self.description.split_dim) is not None:
            indexers[dim] = field.member
        return self.data.variable.isel(indexers)

    def require_memory(self, field: FieldSpan) -> None:
        curves = self.select(field)
        if not isinstance(curves._data, np.ndarray):  # noqa: SLF001  (`data` would read it)
            size = self.task.validity.dtype_for(curves.dtype).itemsize
            # The values as read and as they are joined, and a working copy in double precision.
            needed = curves.size * 2 * size + 9 * self.task.n_coefficients
            advice = "--coarsen, --region or --split, or --pooling with --workers"
            memory.require(needed, f"a field of {dict(curves.sizes)}", advice)

    def read(self, field: FieldSpan) -> Array:
        """The numbers as they are stored."""
        self.require_memory(field)
        # Transposing before reading would make xarray index the file point by point.
        return self.select(field).compute().set_dims(self.description.field_dims).values

    def delayed_curves(self, field: FieldSpan) -> Any:
        """What `read` gives, for chunked data."""
        blocks = self.select(field).set_dims(self.description.field_dims).data
        # Left unoptimised, a chunk that several fields share is read once.
        return blocks.rechunk(-1).to_delayed(optimize_graph=False).item()

    @property
    def shared(self) -> bool:
        return "shared" in self.frame.attrs

    def execution_mode(self, on_workers: bool) -> Literal["shared", "spread", "each"]:
        """How it is fitted: all fields together, one field in parts, or each field whole.

        A basis that is a field's own needs all of that field.
        """
        if self.shared:
            return "shared"
        task, alone = self.task, len(self.fields) == 1
        if not alone or task.representation.basis == "fpca" or task.points is not None:
            return "each"
        if task.settings.pooling != (1, 1) and (on_workers or self.data.chunks is not None):
            return "spread"
        return "spread" if on_workers and task.settings.spacing != (1, 1) else "each"

    def reading_chunks(self, n_values: int) -> dict[str, int]:
        """Chunks of whole curves with about so many values, on the edges of the file's own."""
        (row, col, curve) = self.description.field_dims
        preferred = self.data.encoding.get("preferred_chunks", {})
        n_sites = max(1, n_values // len(self.fields[0].samples))
        height = preferred.get(row, 1)
        width = preferred.get(col, n_cols := self.description.sites.shape[1])
        width = min(n_cols, width * max(1, n_sites // (height * width)))
        height *= max(1, n_sites // (height * width))
        return {row: height, col: width, curve: -1}

    def identity(self, sums: list[int]) -> dict[str, Any]:
        """For the checksum of each field's valid samples."""
        frame, representation = self.frame, self.task.representation
        return run_identity(
            self.task.settings,
            sums,
            grid=np.append(frame["row_rank"].values, frame["col_rank"].values),
            times=np.concatenate([field.positions for field in self.fields]),
            basis=[representation.basis, representation.m],
            gram=representation.gram,
            orthonormalize=representation.gram is None or representation.orthonormalize,
            anomalies=self.description.anomalies,
            shared=self.shared,
            weights=self.task.weights,
            sites=self.task.points and in_space(self.task.points),
        )

    def with_values(self, values: Any) -> "Job":
        return replace(self, data=self.data.copy(deep=False, data=values))

    def frame_with(self, mean: Any, n_components: int | None) -> xr.Dataset:
        """The frame with what only the data can tell: the mean curve, and the components needed."""
        return with_mean(self.frame.isel(component=slice(n_components)), mean)


def described_job(
    data: xr.DataArray,
    description: Description,
    fields: list[FieldSpan],
    settings: Settings,
    mode: str | None,
) -> Job:
    """For data on the description's sites. `mode` is as for `new_frame`."""
    if data.dtype.kind not in "biuf":
        raise InputError(f"the data must hold real numbers, not {data.dtype}")
    sites, representation = description.sites, description.representation
    count = settings.n_components or representation.m
    history = min(settings.max_iter, _LONGEST_HISTORY)
    frame = new_frame(
        sites.dims,
        sites.orientation,
        settings,
        count,
        representation.m,
        history,
        mode,
        sites.positions is not None,
    )
    task = FieldTask(
        frame := with_loss(frame, description),
        settings,
        representation,
        Validity.of(data),
        sites.points,
    )
    return Job(data, description, fields, with_description(frame, description), task)


def make_job(data: xr.DataArray, preparation: Preparation, settings: Settings) -> Job:
    data, description, fields = describe_data(
        data, preparation, Gaps(settings.gaps, settings.standardize)
    )
    sites = description.sites
    settings = settings.for_field(sites.shape, description.representation.m, sites.points)
    if settings.periodic:
        require_full_circle(data, sites.dims[1])
    return described_job(
        data, description, fields, settings, "shared" if preparation.shared else None
    )


def job_for(data: Any, arguments: dict[str, Any]) -> Job:
    """The job for the arguments of `decompose`."""
    preparation, rest = Preparation.taken_from(arguments)
    data = as_labelled(data, rest.pop("grid", None))
    preset = rest.pop("preset", None)
    return make_job(data, preparation, Settings.check(with_preset(preset, rest)))
