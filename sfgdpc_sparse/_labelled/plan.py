"""Settle everything about a labelled fit that needs no data, before any is read."""

from dataclasses import dataclass

import xarray as xr

from .._files.records import to_record
from .._files.schema import Record, keep_coordinates, new_frame, orientation_of
from .._fitting.field_fit import fit_field
from .._fitting.settings import Settings
from .axes import find_axes, orient


@dataclass(frozen=True)
class Plan:
    data: xr.DataArray
    frame: xr.Dataset
    settings: Settings

    def fit(self) -> Record:
        values = orientation_of(self.frame).apply(self.data.values)
        return to_record(fit_field(values, self.settings), self.frame)


def make_plan(data: xr.DataArray, settings: Settings, curve_dim: str | None) -> Plan:
    axes = find_axes(data, curve_dim)
    data = data.squeeze(axes.spare).transpose(axes.row, axes.col, axes.curve)
    grid = axes.row, axes.col
    frame = new_frame(
        grid, orient(data, axes), settings, settings.n_components, data.shape[2], settings.max_iter
    )
    on_grid = {name: c for name, c in data.coords.items() if set(c.dims) <= set(grid)}
    return Plan(data, keep_coordinates(frame, on_grid), settings)
