"""A job: everything about a labelled fit that can be settled before any curve is read.

`job_for` makes one from the arguments of `decompose`, `make_job` from checked arguments, and
`described_job` for data that has a description already.
"""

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
from .._data.result.described import with_description, with_fitting_inputs, with_mean
from .._data.result.schema import new_frame
from .._engine.fitting.settings import Settings, with_preset
from .._engine.gaps.handling import Gaps
from .._engine.sites.points import in_space
from .checkpoints import run_identity
from .field_task import FieldTask

# A lazy result needs its shape in advance, so a history is kept up to this many updates.
_LONGEST_HISTORY = 5000
# The fit's working copy is in double precision; this allows a byte more for each coefficient.
_WORKING_BYTES = 9


@dataclass(frozen=True)
class Job:
    """The fields to be fitted, and how.

    Attributes
    ----------
    data : xarray.DataArray
        The stored numbers of all fields. They may be in memory, in a file, or in Dask chunks.
    description : Description
        The data's sites, its curves, and their basis.
    fields : list of FieldSpan
        Where each field lies in the data.
    frame : xarray.Dataset
        The result's coordinates and attributes.
    task : FieldTask
        The work on any one field.
    """

    data: xr.DataArray
    description: Description
    fields: list[FieldSpan]
    frame: xr.Dataset
    task: FieldTask

    @property
    def shared(self) -> bool:
        """Whether all fields are to have one set of loadings."""
        return "shared" in self.frame.attrs

    @property
    def applies_a_model(self) -> bool:
        """Whether the scores or the loadings are a saved model's, so that nothing iterates."""
        return "transformed" in self.frame.attrs or "projected" in self.frame.attrs

    def execution_mode(self, on_workers: bool) -> Literal["shared", "spread", "each"]:
        """Return how the job is fitted: all fields together, one in parts, or each one whole."""
        if self.shared:
            return "shared"
        task = self.task
        if len(self.fields) != 1 or task.points is not None:
            return "each"
        if task.representation.basis == "fpca":  # that basis comes from all of the field's curves
            return "each"
        # A pooling or spacing of "auto" is None here, and so counts as one above 1.
        is_chunked = self.data.chunks is not None
        if task.settings.pooling != (1, 1) and (on_workers or is_chunked):
            return "spread"
        if task.settings.spacing != (1, 1) and on_workers:
            return "spread"
        return "each"

    def select(self, field: FieldSpan) -> xr.Variable:
        """Return the field's part of the data, without reading it."""
        indexers: dict[str, Any] = {self.description.curve.dim: as_indexer(field.samples)}
        split_dim = self.description.split_dim
        if split_dim is not None:
            indexers[split_dim] = field.member
        return self.data.variable.isel(indexers)

    def require_memory(self, field: FieldSpan) -> None:
        """Raise if the field has yet to be read, and is too large to be read and fitted whole."""
        curves = self.select(field)
        if isinstance(curves._data, np.ndarray):  # noqa: SLF001  (`data` would read it)
            return
        itemsize = self.task.validity.dtype_for(curves.dtype).itemsize
        # The values are held twice: as they are read, and as they are joined.
        needed = 2 * curves.size * itemsize + _WORKING_BYTES * self.task.n_coefficients
        advice = "--coarsen, --region or --split, or --pooling with --workers"
        memory.require(needed, f"a field of {dict(curves.sizes)}", advice)

    def read(self, field: FieldSpan) -> Array:
        """Return the field's stored numbers, as (rows, columns, samples)."""
        self.require_memory(field)
        # Transposing before reading would make xarray index the file point by point.
        return self.select(field).compute().set_dims(self.description.field_dims).values

    def delayed_curves(self, field: FieldSpan) -> Any:
        """Return what `read` would, as a Dask delayed value. The data must be chunked."""
        chunked = self.select(field).set_dims(self.description.field_dims).data
        # Left unoptimised, a chunk that several fields share is read once.
        return chunked.rechunk(-1).to_delayed(optimize_graph=False).item()

    def reading_chunks(self, n_values: int) -> dict[str, int]:
        """Return the sides of chunks that hold whole curves, and about `n_values` values.

        They are multiples of the file's own chunks, which are widened first and then heightened.
        """
        row_dim, col_dim, curve_dim = self.description.field_dims
        n_cols = self.description.sites.shape[1]
        n_sites = max(1, n_values // len(self.fields[0].samples))
        file_chunks = self.data.encoding.get("preferred_chunks", {})
        height = file_chunks.get(row_dim, 1)
        width = file_chunks.get(col_dim, n_cols)
        width = min(n_cols, width * max(1, n_sites // (height * width)))
        height *= max(1, n_sites // (height * width))
        return {row_dim: height, col_dim: width, curve_dim: -1}

    def identity(self, checksums: list[int]) -> dict[str, Any]:
        """Return the job's `run_identity`, given the checksum of each field's valid samples."""
        representation = self.task.representation
        points = self.task.points
        return run_identity(
            self.task.settings,
            checksums,
            grid=np.append(self.frame["row_rank"].values, self.frame["col_rank"].values),
            times=np.concatenate([field.positions for field in self.fields]),
            basis=[representation.basis, representation.m],
            gram=representation.gram,
            orthonormalize=representation.gram is None or representation.orthonormalize,
            anomalies=self.description.anomalies,
            shared=self.shared,
            weights=self.task.weights,
            sites=None if points is None else in_space(points),
        )

    def with_values(self, values: Any) -> "Job":
        """Return the same job on another array of the data's shape."""
        return replace(self, data=self.data.copy(deep=False, data=values))

    def frame_with(self, mean: Any, n_components: int | None) -> xr.Dataset:
        """Return the frame with the `mean` curve, if any, and cut to the components needed."""
        return with_mean(self.frame.isel(component=slice(n_components)), mean)


def job_for(data: Any, arguments: dict[str, Any]) -> Job:
    """Check the arguments of `decompose`, and return their job."""
    preparation, rest = Preparation.taken_from(arguments)
    data = as_labelled(data, rest.pop("grid", None), rest.pop("columns", None))
    preset = rest.pop("preset", None)
    settings = Settings.check(with_preset(preset, rest))
    return make_job(data, preparation, settings)


def make_job(data: xr.DataArray, preparation: Preparation, settings: Settings) -> Job:
    """Describe the data, refuse any settings that it cannot bear, and return the job."""
    gaps = Gaps(settings.gaps, settings.standardize)
    data, description, fields = describe_data(data, preparation, gaps)
    sites = description.sites
    settings = settings.for_field(sites.shape, description.representation.m, sites.points)
    if settings.periodic:
        require_full_circle(data, sites.dims[1])
    mode = "shared" if preparation.shared else None
    return described_job(data, description, fields, settings, mode)


def described_job(
    data: xr.DataArray,
    description: Description,
    fields: list[FieldSpan],
    settings: Settings,
    mode: str | None,
) -> Job:
    """Return the job for data that is already on the description's sites.

    `mode` is as for `new_frame`.
    """
    if data.dtype.kind not in "biuf":
        raise InputError(f"the data must hold real numbers, not {data.dtype}")
    sites = description.sites
    representation = description.representation
    frame = new_frame(
        sites.dims,
        sites.orientation,
        settings,
        n_components=settings.n_components or representation.m,
        m=representation.m,
        n_updates=min(settings.max_iter, _LONGEST_HISTORY),
        mode=mode,
        listed=sites.positions is not None,
        mean_beside_basis=representation.constant_mean and representation.basis != "none",
    )
    task_frame = with_fitting_inputs(frame, description)
    task = FieldTask(task_frame, settings, representation, Validity.of(data), sites.points)
    return Job(data, description, fields, with_description(task_frame, description), task)
