"""Read one field of a result, and give the values, coordinates and labels that a picture needs.

Nothing here draws. `FieldView` holds the field, and `locate_sample` finds the field and the sample
that the user means by a time.
"""

import re
from contextlib import AbstractContextManager
from os import PathLike
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from .._base import checks
from .._base.exceptions import InputError
from .._base.types import Array
from .._data.input.arrays import as_labelled
from .._data.input.axes import axis_coordinate, blank_positions, planes
from .._data.input.coordinates import is_angle
from .._data.input.missing import Validity
from .._data.input.wrappers import unwrapped
from .._data.result.modes import ResultModes
from .._data.result.picking import only_field
from .._data.result.reading import ResultLike, as_index, field_index, open_result
from .._data.result.reconstruction import Reconstruction
from .._engine.model.modes import mode_count
from ._points import map_positions

# Unwrapped longitudes that still jump by this many degrees between neighbours go round a pole.
_JUMP_AT_POLE = 170
_SECONDS_IN_DAY = 86400
# The labels of dates end with the seconds.
_DATE_LENGTH = len("2001-02-27 05:00:00")
_T_BEFORE_TIME = re.compile(r"(?<=-\d\d)T(?=\d\d)")


class FittedModel(Protocol):
    def to_dataset(self) -> xr.Dataset: ...


Source = ResultLike | FittedModel


class Extent(NamedTuple):
    """The size of a map, in any one unit."""

    height: float
    width: float


class PlotAxis(NamedTuple):
    """The values along one axis of a panel, and the label of that axis."""

    values: Array
    label: str


def as_result(source: Source) -> AbstractContextManager[xr.Dataset]:
    """Open a result, its file, or the result of a fitted estimator."""
    if isinstance(source, xr.Dataset | str | PathLike):
        return open_result(source)
    return open_result(source.to_dataset())


def plain_tick(label: str) -> str:
    """Escape dollar signs. Ticks are made anew at each drawing, so no setting keeps them plain."""
    return label.replace("$", r"\$")


class FieldView:
    """One field of a result, in memory. It is the first, unless `field` names another.

    With `needs_positions`, sites that have only a table of neighbours are refused.

    Attributes
    ----------
    data : xarray.Dataset
        The result for this field alone, without the `field` dimension.
    reconstruction : Reconstruction
        Its fitted curves.
    description : Description
        The description of its input.
    title_suffix : str
        A comma and the field's label, or nothing if the result was not split.
    grid_dims : (str, str)
        The names of the rows and the columns.
    orientation : Orientation
        The reordering from the stored grid to the ascending one.
    units : str
        The input's units, or nothing.
    n_samples : int
        How many samples a curve has.
    n_components : int
        How many components this field uses.
    """

    def __init__(self, source: Source, field: Any, needs_positions: bool = True) -> None:
        with as_result(source) as opened:
            number = 0 if field is None else field_index(opened, field)
            result = only_field(opened, number).compute()
        if "slot" in result.dims and needs_positions:
            raise InputError(
                "a table of sites has no positions to draw; "
                "only criterion, gains, convergence and fields can be"
            )
        self._result = result
        self._number = number
        self.data = result.isel(field=0, missing_dims="ignore")
        self.reconstruction = Reconstruction(result)
        description = self.reconstruction.description
        self.description = description
        labels = description.labels
        self.title_suffix = "" if labels is None else f", {labels.values[0]}"
        self.grid_dims = description.sites.dims
        self.orientation = description.sites.orientation
        self.units = description.attrs.get("units", "")
        self.n_samples = len(description.curve.positions)
        self.n_components = int((self.data["radius"] >= 0).sum())

    def component(self, number: int) -> xr.Dataset:
        """Return the result for one component, counted from 1."""
        if number not in range(1, self.n_components + 1):
            raise InputError(f"component must be from 1 to {self.n_components}, not {number!r}")
        return self.data.isel(component=number - 1)

    def modes(self, n_modes: int | None, most: int, whole: xr.Dataset | None = None) -> xr.Dataset:
        """Return the field's first `n_modes` modes or, for None, up to `most`.

        Given the `whole` result, fields that share their loadings get the modes of all together.
        """
        source = ResultModes(self._result) if whole is None else ResultModes(whole, self._number)
        (found,) = source.coefficients()
        available = len(found.shares)
        count = min(most, available) if n_modes is None else mode_count(n_modes, available)
        return source.dataset(source.arrays([found], count), count).isel(
            field=0, missing_dims="ignore"
        )

    @property
    def extent(self) -> Extent:
        """The size of the map: in cells for a grid, and in their own units for points."""
        points = self.description.sites.points
        if points is None:
            n_rows, n_cols = self.description.sites.shape
            return Extent(height=n_rows, width=n_cols)
        xy = map_positions(points)
        width, height = np.nanmax(xy, axis=0) - np.nanmin(xy, axis=0)
        return Extent(height=height, width=width or height)

    def map_axes(self) -> tuple[PlotAxis, PlotAxis]:
        """Return y and x on the ascending grid, with longitudes unwrapped.

        They are 2-D for a curvilinear grid whose coordinates can be drawn, and otherwise 1-D.
        """
        curvilinear = self._curvilinear_axes()
        if curvilinear is not None:
            return curvilinear
        row_dim, col_dim = self.grid_dims
        y = self._grid_axis(row_dim, self.orientation.rows)
        x = self._grid_axis(col_dim, self.orientation.cols)
        return y, x

    def _curvilinear_axes(self) -> tuple[PlotAxis, PlotAxis] | None:
        """Return the 2-D y and x; or None if there are none, they have holes, or hold a pole."""
        coordinates = planes(self.data)
        if coordinates is None:
            return None
        y_coordinate, x_coordinate = coordinates
        y = self.orientation.apply(y_coordinate.transpose(*self.grid_dims).values)
        x = self.orientation.apply(x_coordinate.transpose(*self.grid_dims).values)
        if blank_positions(y, x).any():
            return None
        if is_angle(x_coordinate):
            x = np.unwrap(x, period=360, axis=0)
            x = np.unwrap(x, period=360, axis=1)
            largest_jump = max(np.abs(np.diff(x, axis=axis)).max(initial=0) for axis in (0, 1))
            if largest_jump >= _JUMP_AT_POLE:
                return None
        return PlotAxis(y, str(y_coordinate.name)), PlotAxis(x, str(x_coordinate.name))

    def _grid_axis(self, dim: str, order: Array) -> PlotAxis:
        """Return the coordinate along `dim` in that order, or the stored indices if it has none."""
        coordinate = axis_coordinate(self.data, dim)
        if coordinate is None:
            return PlotAxis(order, dim)
        values = coordinate.values[order].astype(float)
        if is_angle(coordinate):
            values = np.unwrap(values, period=360)
            if values[0] >= 180 and values[-1] >= 360:  # so 350 to 370 reads as −10 to 10
                values -= 360
        return PlotAxis(values, str(coordinate.name))

    def curve_axis(self) -> PlotAxis:
        """Return the samples' times or levels, in a form that matplotlib can draw.

        Durations become hours, and dates of other calendars than the standard one become days.
        """
        name = self.description.curve.dim
        stamps = self.description.curve.stamps
        if stamps is None:
            return PlotAxis(np.arange(self.n_samples), name)
        values = stamps.values
        first = values[0]
        if values.dtype.kind == "m":
            return PlotAxis(values / np.timedelta64(1, "h"), f"{name} in hours")
        if isinstance(first, str):
            return PlotAxis(np.array([plain_tick(label) for label in values]), name)
        if hasattr(first, "calendar"):
            days = [(date - first).total_seconds() / _SECONDS_IN_DAY for date in values]
            return PlotAxis(np.array(days), f"days from {first.strftime('%Y-%m-%d')}")
        return PlotAxis(values, name)

    def _with_input_dims(self, observed: Any) -> xr.DataArray:
        """Give a plain array the input's dimensions. It may hold all fields, or just this one."""
        values = checks.real_array("observed", observed)
        dims = self.description.dims
        if values.ndim != len(dims):
            dims = tuple(dim for dim in dims if dim != self.description.split_dim)
        if values.ndim != len(dims):
            raise InputError(
                f"observed must have the dimensions {dims}, not the shape {values.shape}"
            )
        return xr.DataArray(values, dims=dims)

    def observed_on_grid(self, observed: Any) -> xr.DataArray:
        """Return the observed curves at this field's sites and samples, without reading them."""
        if not isinstance(unwrapped(observed)[0], xr.DataArray | pd.DataFrame):
            observed = self._with_input_dims(observed)
        return self.description.first_field_in(as_labelled(observed))

    def observed_map(self, observed: Any, sample: int) -> Array:
        """Return one sample's observed values on the stored grid, with NaN for what is missing."""
        at_sample = self.observed_on_grid(observed).isel({self.description.curve.dim: sample})
        validity = Validity.of(at_sample)
        values, _ = validity.apply(at_sample.compute().variable.set_dims(self.grid_dims).values)
        return values.astype(float)

    def fitted_map(self, sample: int) -> Array:
        """Return one sample's fitted values on the stored grid."""
        values = np.empty(self.description.sites.shape)
        for rows, curves in self.reconstruction.strips(0):
            values[rows] = curves[..., sample]
        return values

    def sample_label(self, sample: int) -> str:
        """Return a sample's name for a title, with the field's unless a date already tells that."""
        if "sample_coordinate" not in self.data.coords:
            return f"{self.description.curve.dim} {sample}{self.title_suffix}"
        label = _sample_labels(self.data)[sample]
        label = label.removesuffix(":00").removesuffix(" 00:00")  # zero seconds, then midnight
        return label if "sample_field" in self.data.coords else label + self.title_suffix


def _sample_labels(result: xr.Dataset) -> list[str]:
    """Return each sample's coordinate as text, or an empty list if the samples have none."""
    if "sample_coordinate" not in result.coords:
        return []
    values: Array = result["sample_coordinate"].values
    if values.dtype.kind == "M":
        values = np.datetime_as_string(values, "s")
    return [_T_BEFORE_TIME.sub(" ", str(value)) for value in values]


def _first_match(labels: list[str], text: str) -> int | None:
    """Return the place of the first date that begins with `text`, or of the label that is it."""
    are_dates = bool(labels) and ":" in labels[0]
    for place, label in enumerate(labels):
        if are_dates:
            matches = label.startswith(text[:_DATE_LENGTH])
        else:
            matches = text in (label, label.removesuffix(".0"))
        if matches:
            return place
    return None


def locate_sample(result: xr.Dataset, field: Any, time: Any) -> tuple[FieldView, int]:
    """Return the field that `time` lies in, and the index of its sample there.

    `time` is an index, a sample's label, or the beginning of a date. If the result was split by
    period and no `field` is given, a date is looked for in all fields.
    """
    text = _T_BEFORE_TIME.sub(" ", str(getattr(time, "values", time)))
    view = FieldView(result, field)
    index = as_index(text, view.n_samples)
    if index is not None:
        return view, index

    in_all_fields = field is None and "sample_field" in result.coords
    labels = _sample_labels(result if in_all_fields else view.data)
    place = _first_match(labels, text)
    if place is None:
        known = f", or a time from {labels[0]} to {labels[-1]}" if labels else ""
        raise InputError(f"time must be an index below {view.n_samples}{known}, not {time!r}")
    if not in_all_fields:
        return view, place
    field_of_sample = result["sample_field"].values
    number = int(field_of_sample[place])
    first_in_field = int(np.argmax(field_of_sample == number))
    return FieldView(result.isel(field=[number]), field=None), place - first_in_field
