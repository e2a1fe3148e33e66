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
from .._input.arrays import as_labelled
from .._input.axes import Axes, find_axes, orient
from .._input.globe import require_full_circle
from .._input.missing import Validity
from .._input.periods import (
    PERIODS,
    FieldSpan,
    cut_into_fields,
    require_same_times,
    without_bare_ends,
)
from .._input.preparation import Preparation
from .._input.subset import as_indexer, choose_sites
from .._result.schema import new_frame
from .._runtime import memory
from .description import describe
from .field_task import FieldTask
from .identity import run_identity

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
        axes, curves = self.axes, self.select(field)
        if not isinstance(curves._data, np.ndarray):  # noqa: SLF001  (`data` would read it)
            # The values as read and as they are joined, and a working copy in double precision.
            needed = curves.size * 2 * curves.dtype.itemsize + 9 * self.task.n_coefficients
            advice = "--coarsen, --region or --split, or a --spacing with --workers"
            memory.require(needed, f"a field of {dict(curves.sizes)}", advice)
        return curves.compute().transpose(axes.row, axes.col, axes.curve).values

    def delayed_curves(self, field: FieldSpan) -> Any:
        """What `read` gives, for chunked data."""
        blocks = self.select(field).transpose(self.axes.row, self.axes.col, self.axes.curve).data
        # Left unoptimised, a chunk that several fields share is read once.
        return blocks.rechunk(-1).to_delayed(optimize_graph=False).item()

    @property
    def shared(self) -> bool:
        return "shared" in self.frame.attrs

    @property
    def can_spread(self) -> bool:
        """Whether workers could share its sheets. A basis of its own needs all of it."""
        spaced = self.task.settings.spacing != (1, 1)
        whole = self.task.representation.basis == "fpca"
        return spaced and len(self.fields) == 1 and not (whole or self.shared)

    def reading_chunks(self, n_values: int) -> dict[str, int]:
        """Chunks of whole curves with about so many values, on the edges of the file's own."""
        axes, preferred = self.axes, self.data.encoding.get("preferred_chunks", {})
        n_sites = max(1, n_values // len(self.fields[0].samples))
        height = preferred.get(axes.row, 1)
        width = preferred.get(axes.col, self.data.sizes[axes.col])
        width = min(self.data.sizes[axes.col], width * max(1, n_sites // (height * width)))
        height *= max(1, n_sites // (height * width))
        return {axes.row: height, axes.col: width, axes.curve: -1}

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
            anomalies=self.anomalies,
            shared=self.shared,
            weights=self.task.weights,
        )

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
    for moved in without_bare_ends(fields) if representation.basis == "bspline" else ():
        others = [representation.determined_by(field.positions) for field in moved]
        if sum(others) > sum(verdicts):
            fields, verdicts = moved, others
    cause = f"too few samples, or gaps too long, for {representation.m} basis functions"
    if not any(verdicts):
        raise ValueError(f"the curves have {cause}; lower n_basis")
    if sparse := [
        str(field.label) for field, fits in zip(fields, verdicts, strict=True) if not fits
    ]:
        message = f"incomplete field(s) left out, with {cause}: {', '.join(sparse)}"
        warnings.warn(message, DataWarning, stacklevel=5)
    return [field for field, fits in zip(fields, verdicts, strict=True) if fits]


def make_job(
    data: xr.DataArray, preparation: Preparation, settings: Settings, transformed: bool = False
) -> Job:
    split, basis = preparation.split, basis_name(preparation.basis)
    if data.dtype.kind not in "biuf":
        raise ValueError(f"the data must hold real numbers, not {data.dtype}")
    field_dim = split if split in data.dims else None
    if split is not None and field_dim is None:
        split = checks.one_of("split", split, (*PERIODS, *map(str, data.dims)))
    if preparation.n_basis is not None and basis == "none":
        message = (
            f"n_basis={preparation.n_basis} is ignored without a basis, such as basis='fourier'"
        )
        warnings.warn(message, DataWarning, stacklevel=4)
    validity = Validity.of(data)
    axes = find_axes(data, preparation.curve_dim, field_dim)
    data = data.isel(dict.fromkeys(axes.spare, 0))
    data, weights = choose_sites(data, axes, preparation)
    if settings.periodic:
        require_full_circle(data, axes)

    fields = cut_into_fields(data, axes.curve, split, basis)
    nodes = max((field.positions for field in fields), key=len)
    representation = Representation.check(
        basis,
        preparation.n_basis,
        preparation.gram,
        preparation.orthonormalize,
        nodes,
        settings.gaps,
    )
    fields = _fields_that_fit(fields, representation)
    anomalies = checks.switch("anomalies", preparation.anomalies)
    if anomalies and len(fields) < 2:
        raise ValueError(
            "anomalies remove each site's mean over the fields, so they need a split that gives "
            "at least two fields"
        )

    shared = checks.switch("shared", preparation.shared)
    if shared and split is None:
        raise ValueError("shared fits one set of loadings to several fields, so it needs a split")
    if shared and basis == "fpca":
        raise ValueError(
            "shared needs a basis that all fields have in common, and with 'fpca' each has its "
            "own; choose 'fourier' or 'bspline'"
        )
    if (anomalies or shared) and basis == "none":
        require_same_times(fields, "anomalies" if anomalies else "shared loadings")
    mode = "shared" if shared else "transformed" if transformed else None

    grid, m = (axes.row, axes.col), representation.m
    history = min(settings.max_iter, _LONGEST_HISTORY)
    settings = settings.for_field(tuple(data.sizes[dim] for dim in grid), m)
    frame = new_frame(
        grid, orient(data, axes), settings, settings.n_components or m, m, history, mode
    )
    if weights is not None:
        frame = frame.assign_coords(
            weights=(
                grid,
                np.array(weights.transpose(*grid).values),
                {"long_name": "weight of each site"},
            )
        )
    if basis != "none":
        frame = frame.assign_coords(
            curve_point=("curve_point", np.arange(len(nodes)), {"long_name": "sample of a curve"})
        )
    if representation.gram is not None:
        dims, meaning = (
            ("coefficient", "other_coefficient"),
            "inner products of the basis functions",
        )
        frame = frame.assign_coords(gram=(dims, representation.gram, {"long_name": meaning}))
    frame.attrs["orthonormalize"] = int(representation.orthonormalize)
    task = FieldTask(frame, settings, representation, validity)
    frame = describe(frame, data, axes, fields, replace(preparation, split=split), representation)
    return Job(data, axes, field_dim, fields, anomalies, frame, task)


def job_for(data: Any, arguments: dict[str, Any]) -> Job:
    """The job for the arguments of `decompose`."""
    data = as_labelled(data)
    preparation, rest = Preparation.taken_from(arguments)
    preset = rest.pop("preset", None)
    return make_job(data, preparation, Settings.check(with_preset(preset, rest)))
