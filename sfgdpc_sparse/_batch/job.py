"""Settle everything about a labelled fit that needs no data, before any is read."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from .._conventions import checks
from .._conventions.exceptions import DataWarning
from .._conventions.types import Array
from .._curves.representation import Representation, basis_name
from .._fitting.settings import Settings, with_preset
from .._grid.lattice import check_ring
from .._input.axes import Axes, find_axes, orient
from .._input.coordinates import with_dates
from .._input.globe import require_full_circle
from .._input.periods import PERIODS, FieldSpan, cut_into_fields
from .._input.preparation import Preparation
from .._input.subset import as_indexer, choose_sites
from .._result.schema import new_frame
from .description import describe
from .field_task import FieldTask

# A lazy result needs its shape in advance, so a history is kept up to this many updates.
_LONGEST_HISTORY = 5000


@dataclass(frozen=True)
class Job:
    data: xr.DataArray
    axes: Axes
    field_dim: str | None
    fields: list[FieldSpan]
    anomalies: bool
    frame: xr.Dataset
    task: FieldTask

    def select(self, field: FieldSpan) -> xr.Variable:
        """The field's curves, not yet read."""
        indexers: dict[str, Any] = {self.axes.curve: as_indexer(field.samples)}
        if self.field_dim is not None:
            indexers[self.field_dim] = field.member
        return self.data.variable.isel(indexers)

    def read(self, field: FieldSpan) -> Array:
        # Transposing before reading would make xarray index the file point by point.
        axes = self.axes
        return self.select(field).compute().transpose(axes.row, axes.col, axes.curve).values

    @property
    def can_spread(self) -> bool:
        """Whether workers could share its sheets. A field's own basis needs all of it at once."""
        spaced = self.task.settings.spacing != (1, 1)
        return spaced and len(self.fields) == 1 and self.task.representation.basis != "fpca"

    def reading_chunks(self, n_values: int) -> dict[str, int]:
        """Chunks of whole curves with about so many values, on the edges of the file's own."""
        axes, preferred = self.axes, self.data.encoding.get("preferred_chunks", {})
        n_sites = max(1, n_values // len(self.fields[0].samples))
        height = preferred.get(axes.row, 1)
        width = preferred.get(axes.col, self.data.sizes[axes.col])
        width = min(self.data.sizes[axes.col], width * max(1, n_sites // (height * width)))
        height *= max(1, n_sites // (height * width))
        return {axes.row: height, axes.col: width, axes.curve: -1}

    def with_values(self, values: Any) -> "Job":
        return replace(self, data=self.data.copy(deep=False, data=values))

    def frame_with(self, mean: Any, n_components: int | None) -> xr.Dataset:
        """The frame with what only the data can tell: the mean curve, and the components needed."""
        frame = self.frame.isel(component=slice(n_components))
        if mean is None:
            return frame
        dims, meaning = (self.axes.row, self.axes.col, "mean_term"), "mean curve over the fields"
        return frame.assign_coords(mean_curve=(dims, mean, {"long_name": meaning}))


def _fields_that_fit(fields: list[FieldSpan], representation: Representation) -> list[FieldSpan]:
    if representation.basis == "none":
        for field in fields:
            if len(field.samples) != representation.m:
                raise ValueError(
                    f"field {field.label} has {len(field.samples)} samples and another has "
                    f"{representation.m}; choose a basis (--basis) to fit curves of unequal length"
                )
    verdicts = [representation.determined_by(field.positions) for field in fields]
    cause = f"too few samples, or gaps too long, for {representation.m} basis functions"
    if not any(verdicts):
        raise ValueError(f"the curves have {cause}; lower n_basis")
    if sparse := [
        str(field.label) for field, fits in zip(fields, verdicts, strict=True) if not fits
    ]:
        message = f"incomplete field(s) left out, with {cause}: {', '.join(sparse)}"
        warnings.warn(message, DataWarning, stacklevel=5)
    return [field for field, fits in zip(fields, verdicts, strict=True) if fits]


def make_job(data: xr.DataArray, preparation: Preparation, settings: Settings) -> Job:
    split, basis = preparation.split, basis_name(preparation.basis)
    if data.dtype.kind not in "biuf":
        raise ValueError(f"the data must hold real numbers, not {data.dtype}")
    field_dim = split if split in data.dims else None
    if split is not None and field_dim is None:
        split = checks.one_of("split", split, (*PERIODS, *map(str, data.dims)))
    data = with_dates(data)
    axes = find_axes(data, preparation.curve_dim, field_dim)
    data = data.isel(dict.fromkeys(axes.spare, 0))
    data, weights = choose_sites(data, axes, preparation)
    if settings.periodic:
        require_full_circle(data, axes)
        check_ring(True, settings.spacing or (1, 1), data.sizes[axes.col])
    checks.radius_fits(settings.radii[-1], data.sizes[axes.row] * data.sizes[axes.col])

    fields = cut_into_fields(data, axes.curve, split, basis)
    nodes = max((field.positions for field in fields), key=len)
    representation = Representation.check(
        basis, preparation.n_basis, preparation.gram, preparation.orthonormalize, nodes
    )
    fields = _fields_that_fit(fields, representation)
    anomalies = checks.switch("anomalies", preparation.anomalies)
    if anomalies and len(fields) < 2:
        raise ValueError(
            "anomalies remove each site's mean over the fields, so they need a split that gives "
            "at least two fields"
        )

    grid, m = (axes.row, axes.col), representation.m
    history = min(settings.max_iter, _LONGEST_HISTORY)
    most = settings.n_components or m  # a lazy result needs a limit for a share of variance
    settings = replace(settings, n_components=most)
    frame = new_frame(grid, orient(data, axes), settings, most, m, history)
    if weights is not None:
        frame = frame.assign_coords(weights=(grid, np.array(weights.transpose(*grid).values)))
    if basis != "none":
        frame = frame.assign_coords(curve_point=np.arange(len(nodes)))
    task = FieldTask(frame, settings, representation)
    frame = describe(frame, data, axes, fields, replace(preparation, split=split), representation)
    return Job(data, axes, field_dim, fields, anomalies, frame, task)


def job_for(data: Any, arguments: dict[str, Any]) -> Job:
    """The job for the arguments of `decompose`."""
    if isinstance(data, xr.Dataset):
        names = ", ".join(map(str, data.data_vars))
        raise TypeError(f"pass one variable of the Dataset, as dataset[name]; it has {names}")
    if not isinstance(data, xr.DataArray):
        raise TypeError(f"expected an xarray.DataArray, not {type(data).__name__}; see SFGDPC")
    preparation, rest = Preparation.taken_from(arguments)
    preset = rest.pop("preset", None)
    return make_job(data, preparation, Settings.check(with_preset(preset, rest)))
