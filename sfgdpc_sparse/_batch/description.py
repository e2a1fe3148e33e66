"""Record in the result's frame what was fitted, so that it can be reconstructed and drawn."""

import json

import numpy as np
import xarray as xr

from .._curves.representation import Representation
from .._input.axes import Axes
from .._input.periods import FieldSpan
from .._input.preparation import Preparation
from .._result.schema import keep_coordinates


def _describe_samples(
    frame: xr.Dataset, data: xr.DataArray, axes: Axes, fields: list[FieldSpan], split: str | None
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


def describe(
    frame: xr.Dataset,
    data: xr.DataArray,
    axes: Axes,
    fields: list[FieldSpan],
    preparation: Preparation,
    representation: Representation,
) -> xr.Dataset:
    on_grid = {name: c for name, c in data.coords.items() if set(c.dims) <= {axes.row, axes.col}}
    frame = _describe_samples(
        keep_coordinates(frame, on_grid), data, axes, fields, preparation.split
    )
    if representation.gram is not None:
        dims = "coefficient", "other_coefficient"
        frame = frame.assign_coords(gram=(dims, representation.gram))
    if preparation.anomalies and representation.basis == "fpca":
        frame = frame.assign_coords(mean_position=("mean_term", representation.nodes))
    units = {"variable_units": str(data.attrs["units"])} if "units" in data.attrs else {}
    return frame.assign_attrs(
        basis=representation.basis,
        n_basis=representation.m,
        orthonormalize=int(representation.orthonormalize),
        split=preparation.split or "none",
        anomalies=int(preparation.anomalies),
        coarsen=int(preparation.coarsen),
        variable=str(data.name or "reconstruction"),
        variable_dims=json.dumps(list(map(str, data.dims))),
        curve_dim=axes.curve,
        **units,
    )
