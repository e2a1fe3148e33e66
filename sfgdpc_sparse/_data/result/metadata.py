"""Carry the input's description into a result, as far as it still holds and netCDF can store it."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..input.coordinates import grid_mapping_of

# Of the input's storage, or of points that the result may no longer have.
_OUTDATED = (
    "bounds", "climatology", "edges", "actual_range", "valid_range", "valid_min", "valid_max",
    "_ChunkSizes", "_FillValue", "missing_value", "coordinates", "resolution", "step", "delta_t",
    "pointwidth", "data_min", "data_max",
)  # fmt: skip


def _storable(value: Any) -> Any:
    if isinstance(value, str | bytes):
        return value
    try:
        array = np.asarray(value)
        if array.dtype.kind in "iuf" and array.ndim <= 1 and array.dtype != np.float16:
            return value
    except ValueError:
        pass
    return json.dumps(
        value.tolist() if isinstance(value, np.ndarray | np.generic) else value, default=str
    )


def lasting_attributes(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Whatever netCDF has no type for, such as true, null or an object, becomes JSON text."""
    names = {key: str(key).strip().replace("/", "_") for key in attrs if key not in _OUTDATED}
    return {name: _storable(attrs[key]) for key, name in names.items() if name[:1].isalnum()}


def _geotransform(y: xr.DataArray, x: xr.DataArray, dims: tuple[str, str]) -> str | None:
    """None unless the cells are evenly spaced. The coordinates are 2-D if the grid is rotated."""
    numbers = []
    for axis in (x, y):
        steps = [
            np.diff(axis.values.astype(float), axis=axis.get_axis_num(dim))
            if dim in axis.dims
            else np.zeros(1)
            for dim in dims
        ]
        if not all(
            step.size and np.allclose(step, step.mean(), rtol=0.02, atol=0) for step in steps
        ):
            return None
        down, across = (float(step.mean()) for step in steps)
        numbers += [float(axis.values.flat[0]) - (down + across) / 2, across, down]
    return " ".join(map(repr, numbers))


def with_true_geotransform(frame: xr.Dataset) -> xr.Dataset:
    """GDAL's GeoTransform, for the rows and columns that are left; dropped if they are uneven."""
    name = grid_mapping_of(frame.coords)
    if name is None or "GeoTransform" not in frame[name].attrs:
        return frame
    mapping, dims = frame[name].variable.copy(), (frame.attrs["row_dim"], frame.attrs["col_dim"])
    del mapping.attrs["GeoTransform"]
    places = dims if set(dims) <= set(frame.indexes) else ("yc", "xc")
    if set(places) <= set(frame.coords) and (
        text := _geotransform(frame[places[0]], frame[places[1]], dims)
    ):
        mapping.attrs["GeoTransform"] = text
    return frame.assign_coords({name: mapping})
