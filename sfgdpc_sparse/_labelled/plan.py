"""Settle everything about a labelled fit that needs no data, before any is read."""

import json
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from .. import _checks
from .._conventions import DataWarning
from .._coordinates import is_time, with_dates
from .._files.schema import keep_coordinates, new_frame
from .._fitting.settings import Settings
from .._types import Array
from .axes import Axes, find_axes, orient
from .field_task import FieldTask
from .globe import area_weights, given_weights, require_full_circle
from .periods import PERIODS, Field, calendar_fields, sorted_samples, whole_curve
from .representation import Representation, basis_name
from .subset import as_indexer, select_region, thin

# A lazy result needs its shape in advance, so a history is kept up to this many updates.
_LONGEST_HISTORY = 5000


@dataclass(frozen=True)
class Preparation:
    """The arguments of `decompose` that say what is fitted."""

    curve_dim: str | None = None
    basis: str | None = None
    n_basis: int = 15
    split: str | None = None
    anomalies: bool = False
    gram: Any = None
    orthonormalize: bool = True
    coarsen: int = 1
    region: Any = None
    weights: Any = None
    area_weights: bool = False


@dataclass(frozen=True)
class Plan:
    data: xr.DataArray
    axes: Axes
    field_dim: str | None
    fields: list[Field]
    anomalies: bool
    frame: xr.Dataset
    task: FieldTask

    def select(self, field: Field) -> xr.Variable:
        """The field's curves, not yet read."""
        indexers: dict[str, Any] = {self.axes.curve: as_indexer(field.samples)}
        if self.field_dim is not None:
            indexers[self.field_dim] = field.member
        return self.data.variable.isel(indexers)

    def read(self, field: Field) -> Array:
        # Transposing before reading would make xarray index the file point by point.
        axes = self.axes
        return self.select(field).compute().transpose(axes.row, axes.col, axes.curve).values

    def frame_with(self, mean: Any, n_components: int | None) -> xr.Dataset:
        """The frame with what only the data can tell: the mean curve, and the components needed."""
        frame = self.frame.isel(component=slice(n_components))
        if mean is None:
            return frame
        dims, meaning = (self.axes.row, self.axes.col, "mean_term"), "mean curve over the fields"
        return frame.assign_coords(mean_curve=(dims, mean, {"long_name": meaning}))


def _choose_sites(
    data: xr.DataArray, axes: Axes, preparation: Preparation
) -> tuple[xr.DataArray, xr.Variable | None]:
    """The data on the part of the grid that is fitted, and the weights there."""
    carrier = "sfgdpc weights"  # as a coordinate, they are cut along with the data
    if preparation.weights is not None:
        data = data.assign_coords({carrier: given_weights(data, axes, preparation.weights)})
    if preparation.region is not None:
        data = select_region(data, axes, preparation.region)
    data = thin(data, axes, preparation.coarsen)
    weights = data[carrier].variable.astype(float) if carrier in data.coords else None
    if _checks.switch("area_weights", preparation.area_weights):
        weights = area_weights(data, axes) * (1 if weights is None else weights)
    return data.drop_vars(carrier, errors="ignore"), weights


def _cut_into_fields(data: xr.DataArray, axes: Axes, split: str | None, basis: str) -> list[Field]:
    coordinate = data[axes.curve]
    if split is None:
        return [whole_curve(coordinate, basis)]
    if split not in data.dims:
        return calendar_fields(coordinate, split)
    if is_time(data[split]):
        sorted_samples(data[split])
    curve = whole_curve(coordinate, basis)
    return [replace(curve, label=label, member=n) for n, label in enumerate(data[split].values)]


def _fields_that_fit(fields: list[Field], representation: Representation) -> list[Field]:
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


def _describe_samples(
    frame: xr.Dataset, data: xr.DataArray, axes: Axes, fields: list[Field], split: str | None
) -> xr.Dataset:
    """Add what it takes to evaluate a reconstruction at the original times."""
    by_period = split is not None and split not in data.dims
    listed = fields if by_period else fields[:1]
    frame = frame.assign_coords(
        sample_position=("sample", np.concatenate([f.positions for f in listed]))
    )
    if by_period:
        owners = np.repeat(np.arange(len(fields)), [len(field.samples) for field in fields])
        frame = frame.assign_coords(sample_field=("sample", owners))
    coordinate = data[axes.curve]
    if coordinate.name in data.coords:
        samples = coordinate.variable[np.concatenate([field.samples for field in listed])]
        attrs = {key: value for key, value in samples.attrs.items() if key != "bounds"}
        frame = frame.assign_coords(sample_coordinate=("sample", samples.values, attrs))
    if split is not None:
        frame = frame.assign_coords(field=np.array([field.label for field in fields]))
    return frame


def make_plan(data: xr.DataArray, preparation: Preparation, settings: Settings) -> Plan:
    split, basis = preparation.split, basis_name(preparation.basis)
    if data.dtype.kind not in "biuf":
        raise ValueError(f"the data must hold real numbers, not {data.dtype}")
    field_dim = split if split in data.dims else None
    if split is not None and field_dim is None:
        split = _checks.one_of("split", split, (*PERIODS, *map(str, data.dims)))
    data = with_dates(data)
    axes = find_axes(data, preparation.curve_dim, field_dim)
    data = data.isel(dict.fromkeys(axes.spare, 0))
    data, weights = _choose_sites(data, axes, preparation)
    if settings.periodic:
        require_full_circle(data, axes)
    _checks.radius_fits(settings.radii[-1], data.sizes[axes.row] * data.sizes[axes.col])

    fields = _cut_into_fields(data, axes, split, basis)
    nodes = max((field.positions for field in fields), key=len)
    representation = Representation.check(
        basis, preparation.n_basis, preparation.gram, preparation.orthonormalize, nodes
    )
    fields = _fields_that_fit(fields, representation)
    anomalies = _checks.switch("anomalies", preparation.anomalies)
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
    task = FieldTask(frame.copy(), settings, representation)
    frame = keep_coordinates(
        frame, {n: c for n, c in data.coords.items() if set(c.dims) <= set(grid)}
    )
    frame = _describe_samples(frame, data, axes, fields, split)
    if representation.gram is not None:
        frame = frame.assign_coords(
            gram=(("coefficient", "other_coefficient"), representation.gram)
        )
    if anomalies and basis == "fpca":
        frame = frame.assign_coords(mean_position=("mean_term", nodes))
    frame.attrs |= {
        "basis": basis,
        "n_basis": m,
        "orthonormalize": int(representation.orthonormalize),
        "split": split or "none",
        "anomalies": int(anomalies),
        "coarsen": int(preparation.coarsen),
        "variable": str(data.name or "reconstruction"),
        "variable_dims": json.dumps(list(map(str, data.dims))),
        "curve_dim": axes.curve,
    }
    if "units" in data.attrs:
        frame.attrs["variable_units"] = str(data.attrs["units"])
    return Plan(data, axes, field_dim, fields, anomalies, frame, task)
