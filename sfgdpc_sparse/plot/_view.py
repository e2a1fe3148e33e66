"""One field of a result, ready to draw."""

from os import PathLike
from typing import Any, Protocol

import numpy as np
import xarray as xr

from .._conventions.types import Array
from .._input.axes import axis_coordinate, geographic
from .._input.coordinates import is_angle
from .._result.reading import ResultLike, field_index, only_field, open_result
from .._result.schema import orientation_of


class FittedModel(Protocol):
    def to_dataset(self) -> xr.Dataset: ...


Source = ResultLike | FittedModel


def as_result(source: Source) -> xr.Dataset:
    return open_result(
        source if isinstance(source, xr.Dataset | str | PathLike) else source.to_dataset()
    )


class FieldView:
    """`whole` is a result that holds this field alone, and `data` is that without `field`."""

    def __init__(self, source: Source, field: Any) -> None:
        result = as_result(source)
        self.whole = only_field(
            result, 0 if field is None else field_index(result, field)
        ).compute()
        split = "field" in self.whole.dims
        self.data = self.whole.isel(field=0) if split else self.whole
        self.suffix = f", {self.data['field'].values}" if split else ""
        self.grid = result.attrs["row_dim"], result.attrs["col_dim"]
        self.units = result.attrs.get("variable_units", "")
        self.n_components = int((self.data["radius"] >= 0).sum())
        self.orientation = orientation_of(result)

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

    def observed_on_grid(self, observed: Any, reconstruction: xr.DataArray) -> Array:
        """The observed curves at the sites and samples of a reconstruction."""
        if not isinstance(observed, xr.DataArray):
            observed = xr.DataArray(np.asarray(observed), dims=reconstruction.dims)
        spare = [dim for dim in observed.dims if dim not in reconstruction.dims]
        try:
            shared = {
                dim: reconstruction[dim].values
                for dim in reconstruction.indexes
                if dim in observed.indexes
            }
            matched = observed.sel(shared).squeeze(spare).compute().transpose(*reconstruction.dims)
        except (KeyError, ValueError) as error:
            raise ValueError(
                f"the observed data is not on the result's grid and times: {error}"
            ) from error
        if matched.shape != reconstruction.shape:
            raise ValueError(
                f"the observed data has shape {matched.shape}, and the fit {reconstruction.shape}"
            )
        return matched.values
