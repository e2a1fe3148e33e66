"""One field of a result, ready to draw."""

from contextlib import AbstractContextManager
from os import PathLike
from typing import Any, Protocol

import numpy as np
import xarray as xr

from .._conventions.types import Array
from .._input.arrays import as_labelled
from .._input.axes import axis_coordinate, geographic
from .._input.coordinates import is_angle
from .._input.missing import Validity
from .._result.reading import ResultLike, field_index, only_field, open_result
from .._result.reconstruction import Layout, field_curves, samples_of
from .._result.schema import orientation_of


class FittedModel(Protocol):
    def to_dataset(self) -> xr.Dataset: ...


Source = ResultLike | FittedModel


def as_result(source: Source) -> AbstractContextManager[xr.Dataset]:
    return open_result(
        source if isinstance(source, xr.Dataset | str | PathLike) else source.to_dataset()
    )


class FieldView:
    """`whole` is a result that holds this field alone, and `data` is that without `field`."""

    def __init__(self, source: Source, field: Any) -> None:
        with as_result(source) as opened:
            number = 0 if field is None else field_index(opened, field)
            self.whole = result = only_field(opened, number).compute()
        split = "field" in self.whole.dims
        self.data = self.whole.isel(field=0) if split else self.whole
        self.suffix = f", {self.data['field'].values}" if split else ""
        self.grid = result.attrs["row_dim"], result.attrs["col_dim"]
        self.units = result.attrs.get("variable_units", "")
        self.n_components = int((self.data["radius"] >= 0).sum())
        self.orientation, self.layout = orientation_of(result), Layout(self.whole)

    def component(self, number: int) -> xr.Dataset:
        if number not in range(1, self.n_components + 1):
            raise ValueError(f"component must be from 1 to {self.n_components}, not {number!r}")
        return self.data.isel(component=number - 1)

    def map_coordinates(self) -> list[tuple[Array, str]]:
        """Values and a label for y and for x on the ascending grid, longitudes unwrapped."""
        latitude, longitude = geographic(self.data, "latitude"), geographic(self.data, "longitude")
        if latitude is not None and longitude is not None and latitude.ndim == longitude.ndim == 2:
            y, x = (
                self.orientation.apply(c.transpose(*self.grid).values)
                for c in (latitude, longitude)
            )
            if np.isfinite(x + y).all():
                x = np.unwrap(np.unwrap(x, period=360, axis=0), period=360, axis=1)
                # Around a pole the longitudes cannot be unwrapped, so the grid's own axes serve.
                if (
                    np.abs(np.diff(x, axis=0)).max(initial=0)
                    < 170
                    > np.abs(np.diff(x)).max(initial=0)
                ):
                    return [(y, str(latitude.name)), (x, str(longitude.name))]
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

    def curve_axis(self, size: int) -> tuple[Array, str]:
        """Values and a label for the samples. Other calendars than the standard become days."""
        name = self.data.attrs.get("curve_dim", "coefficient")
        if "sample_coordinate" not in self.data.coords:
            return np.arange(size), name
        values = self.data["sample_coordinate"].values
        if hasattr(values[0], "calendar"):
            days = [(date - values[0]).total_seconds() / 86400 for date in values]
            return np.array(days), f"days from {values[0].strftime('%Y-%m-%d')}"
        return values, name

    def observed_on_grid(self, observed: Any) -> xr.DataArray:
        """The observed curves at the result's sites and samples, not yet read."""
        layout = self.layout
        if not isinstance(observed, xr.DataArray):
            observed = xr.DataArray(np.asarray(observed), dims=layout.dims)
        observed = as_labelled(observed)
        spare = [dim for dim in observed.dims if dim not in layout.dims]
        shared = set(layout.dims) & set(layout.coords) & set(observed.indexes)
        try:
            matched = observed.sel({dim: layout.coords[dim].values for dim in shared}).squeeze(
                spare
            )
        except (KeyError, ValueError) as error:
            raise ValueError(
                f"the observed data is not on the result's grid and times: {error}"
            ) from error
        if dict(matched.sizes) != layout.sizes:
            raise ValueError(
                f"the observed data has shape {dict(matched.sizes)}, and the fit {layout.sizes}"
            )
        return matched if layout.split_dim is None else matched.isel({layout.split_dim: 0})

    def observed_map(self, observed: Any, sample: int) -> Array:
        chosen = self.observed_on_grid(observed).isel({self.layout.curve: sample})
        return (
            Validity.of(chosen)
            .apply(chosen.compute().transpose(*self.grid).values)[0]
            .astype(float)
        )

    def fitted_map(self, sample: int) -> Array:
        values = np.empty([self.data.sizes[dim] for dim in self.grid])
        for rows, curves in field_curves(self.whole, 0, None):
            values[rows] = curves[..., sample]
        return values

    def sample_label(self, sample: int) -> str:
        if "sample_coordinate" not in self.data.coords:
            return f"{self.layout.curve} {sample}{self.suffix}"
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
    count = view.layout.sizes[view.layout.curve]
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
            return FieldView(result, result["field"].values[number]), place - samples_of(
                result, number
            ).start
    known = f", or a time from {labels[0]} to {labels[-1]}" if labels else ""
    raise ValueError(f"time must be an index below {count}{known}, not {time!r}")
