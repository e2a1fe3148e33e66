"""One field of a result, ready to draw."""

from contextlib import AbstractContextManager
from os import PathLike
from typing import Any, Protocol

import numpy as np
import xarray as xr

from .._base import checks
from .._base.exceptions import InputError
from .._base.types import Array
from .._data.input.arrays import as_labelled
from .._data.input.axes import axis_coordinate, planes
from .._data.input.coordinates import is_angle
from .._data.input.mesh_sources import unwrapped
from .._data.input.missing import Validity
from .._data.result.picking import only_field
from .._data.result.reading import ResultLike, field_index, open_result
from .._data.result.reconstruction import Reconstruction
from ._points import map_positions


class FittedModel(Protocol):
    def to_dataset(self) -> xr.Dataset: ...


Source = ResultLike | FittedModel


def as_result(source: Source) -> AbstractContextManager[xr.Dataset]:
    return open_result(
        source if isinstance(source, xr.Dataset | str | PathLike) else source.to_dataset()
    )


def plain_tick(label: str) -> str:
    """Ticks are made anew at each drawing, so their dollar signs must be escaped."""
    return label.replace("$", r"\$")


class FieldView:
    """`data` is the result for this field alone, without that dimension."""

    def __init__(self, source: Source, field: Any, on_a_map: bool = True) -> None:
        with as_result(source) as opened:
            number = 0 if field is None else field_index(opened, field)
            result = only_field(opened, number).compute()
        if "slot" in result.dims and on_a_map:
            raise InputError(
                "a table of sites has no positions to draw; "
                "only criterion, gains, convergence and fields can be"
            )
        self.data = result.isel(field=0, missing_dims="ignore")
        self.rebuilt = Reconstruction(result)
        self.description = described = self.rebuilt.description
        self.suffix = "" if described.labels is None else f", {described.labels.values[0]}"
        self.grid, self.orientation = described.sites.dims, described.sites.orientation
        self.units = described.attrs.get("units", "")
        self.n_samples = len(described.curve.positions)
        self.n_components = int((self.data["radius"] >= 0).sum())

    @property
    def extent(self) -> tuple[float, float]:
        """The map's height and width, in any one unit."""
        if (points := self.description.sites.points) is None:
            return self.description.sites.shape
        width, height = np.nanmax(places := map_positions(points), axis=0) - np.nanmin(
            places, axis=0
        )
        return height, width or height

    def component(self, number: int) -> xr.Dataset:
        if number not in range(1, self.n_components + 1):
            raise InputError(f"component must be from 1 to {self.n_components}, not {number!r}")
        return self.data.isel(component=number - 1)

    def map_coordinates(self) -> list[tuple[Array, str]]:
        """Values and a label for y and for x on the ascending grid, longitudes unwrapped."""
        if both := planes(self.data):
            y, x = (self.orientation.apply(axis.transpose(*self.grid).values) for axis in both)
            if np.isfinite(x + y).all():
                if angles := is_angle(both[1]):
                    x = np.unwrap(np.unwrap(x, period=360, axis=0), period=360, axis=1)
                # Around a pole the longitudes cannot be unwrapped, so the grid's own axes serve.
                if (
                    not angles
                    or max(np.abs(np.diff(x, axis=n)).max(initial=0) for n in (0, 1)) < 170
                ):
                    return [(y, str(both[0].name)), (x, str(both[1].name))]
        found = []
        for dim, order in zip(
            self.grid, (self.orientation.rows, self.orientation.cols), strict=True
        ):
            coordinate = axis_coordinate(self.data, dim)
            values = order if coordinate is None else coordinate.values[order].astype(float)
            if coordinate is not None and is_angle(coordinate):
                values = np.unwrap(values, period=360)
                values -= 360 * (values[0] >= 180 and values[-1] >= 360)
            found.append((values, dim if coordinate is None else str(coordinate.name)))
        return found

    def curve_axis(self) -> tuple[Array, str]:
        """Values and a label for the samples. Other calendars than the standard become days."""
        name, stamps = self.description.curve.dim, self.description.curve.stamps
        if stamps is None:
            return np.arange(self.n_samples), name
        if (values := stamps.values).dtype.kind == "m":
            return values / np.timedelta64(1, "h"), f"{name} in hours"
        if isinstance(values[0], str):
            return np.array([plain_tick(label) for label in values]), name
        if hasattr(values[0], "calendar"):
            days = [(date - values[0]).total_seconds() / 86400 for date in values]
            return np.array(days), f"days from {values[0].strftime('%Y-%m-%d')}"
        return values, name

    def observed_on_grid(self, observed: Any) -> xr.DataArray:
        """The observed curves at the result's sites and samples, not yet read."""
        if not isinstance(unwrapped(observed)[0], xr.DataArray):
            values, dims = checks.real_array("observed", observed), self.description.dims
            dims = (
                dims
                if values.ndim == len(dims)
                else tuple(d for d in dims if d != self.description.split_dim)
            )
            if values.ndim != len(dims):
                raise InputError(
                    f"observed must have the dimensions {dims}, not the shape {values.shape}"
                )
            observed = xr.DataArray(values, dims=dims)
        return self.description.first_field_in(as_labelled(observed))

    def observed_map(self, observed: Any, sample: int) -> Array:
        chosen = self.observed_on_grid(observed).isel({self.description.curve.dim: sample})
        return (
            Validity.of(chosen)
            .apply(chosen.compute().variable.set_dims(self.grid).values)[0]
            .astype(float)
        )

    def fitted_map(self, sample: int) -> Array:
        values = np.empty(self.description.sites.shape)
        for rows, curves in self.rebuilt.strips(0):
            values[rows] = curves[..., sample]
        return values

    def sample_label(self, sample: int) -> str:
        if "sample_coordinate" not in self.data.coords:
            return f"{self.description.curve.dim} {sample}{self.suffix}"
        label = sample_labels(self.data)[sample].removesuffix(":00").removesuffix(" 00:00")
        return label if "sample_field" in self.data.coords else label + self.suffix


def sample_labels(result: xr.Dataset) -> list[str]:
    values: Array = (
        result["sample_coordinate"].values if "sample_coordinate" in result.coords else np.empty(0)
    )
    if values.dtype.kind == "M":
        values = np.datetime_as_string(values, "s")
    return [
        str(value).replace("T", " ") if values.dtype.kind == "U" else str(value) for value in values
    ]


def locate_sample(result: xr.Dataset, field: Any, time: Any) -> tuple[FieldView, int]:
    """The field and sample for an index, or the first sample whose label begins as `time` does."""
    text, view = str(getattr(time, "values", time)).replace("T", " "), FieldView(result, field)
    count = view.n_samples
    if text.removeprefix("-").isdigit() and -count <= int(text) < count:
        return view, int(text) % count
    anywhere = field is None and "sample_field" in result.coords
    labels = sample_labels(result if anywhere else view.data)
    dated = bool(labels) and ":" in labels[0]
    for place, label in enumerate(labels):
        if label.startswith(text[:19]) if dated else text in (label, label.removesuffix(".0")):
            if not anywhere:
                return view, place
            number = int(result["sample_field"][place])
            first = int(np.argmax(result["sample_field"].values == number))
            return FieldView(result.isel(field=[number]), None), place - first
    known = f", or a time from {labels[0]} to {labels[-1]}" if labels else ""
    raise InputError(f"time must be an index below {count}{known}, not {time!r}")
