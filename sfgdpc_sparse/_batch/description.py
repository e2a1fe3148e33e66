"""Record in the result's frame what was fitted, so that it can be reconstructed and drawn."""

import json

import numpy as np
import xarray as xr

from .._curves.representation import Representation
from .._input.axes import Axes
from .._input.periods import FieldSpan
from .._input.preparation import Preparation
from .._input.times import MIDDLE
from .._result.metadata import DESCRIBING, lasting_attributes, with_true_geotransform
from .._result.schema import keep_coordinates


def _describe_samples(
    frame: xr.Dataset, data: xr.DataArray, axes: Axes, fields: list[FieldSpan], split: str | None
) -> xr.Dataset:
    """Add what it takes to evaluate a reconstruction at the original times."""
    by_period = split is not None and split not in data.dims
    listed = fields if by_period else fields[:1]
    frame = frame.assign_coords(
        sample_position=(
            "sample",
            np.concatenate([f.positions for f in listed]),
            {"long_name": "place of the sample in its curve"},
        )
    )
    if by_period:
        owners = np.repeat(np.arange(len(fields)), [len(field.samples) for field in fields])
        frame = frame.assign_coords(
            sample_field=("sample", owners, {"long_name": "index of the sample's field"})
        )
    coordinate = data[axes.curve]
    if coordinate.name in data.coords:
        samples = coordinate.variable[np.concatenate([field.samples for field in listed])]
        attrs = {"long_name": axes.curve} | lasting_attributes(samples.attrs)
        attrs.pop("axis", None)
        frame = frame.assign_coords(sample_coordinate=("sample", samples.values, attrs))
    if split is not None:
        frame = frame.assign_coords(
            field=("field", np.array([field.label for field in fields]), {"long_name": split})
        )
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
    on_grid.pop(MIDDLE, None)
    frame = _describe_samples(
        keep_coordinates(frame, on_grid), data, axes, fields, preparation.split
    )
    if preparation.anomalies and representation.basis == "fpca":
        frame = frame.assign_coords(
            mean_position=(
                "mean_term",
                representation.nodes,
                {"long_name": "place in the mean curve"},
            )
        )
    known = {name: str(data.attrs.get(name, "unknown")) for name in DESCRIBING}
    units = {f"variable_{name}": text for name, text in known.items() if text != "unknown"}
    if preparation.region is not None:
        frame = frame.assign_attrs(region=np.array(preparation.region, float))
    return with_true_geotransform(frame).assign_attrs(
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
