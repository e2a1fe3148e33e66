"""Carry the input's description into a result, as far as it still holds and netCDF can store it."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from .._input.projections import grid_mapping_of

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


def with_true_geotransform(frame: xr.Dataset) -> xr.Dataset:
    """GDAL's GeoTransform, for the rows and columns that are left; dropped if they are uneven."""
    name = grid_mapping_of(frame.coords)
    if name is None or "GeoTransform" not in frame[name].attrs:
        return frame
    mapping = frame[name].variable.copy()
    del mapping.attrs["GeoTransform"]
    y, x = (frame.coords.get(frame.attrs[dim]) for dim in ("row_dim", "col_dim"))
    if (
        x is not None
        and y is not None
        and {x.name, y.name} <= set(frame.indexes)
        and min(x.size, y.size) > 1
    ):
        starts = [float(axis[0]) for axis in (x, y)]
        steps = [(float(axis[-1]) - float(axis[0])) / (axis.size - 1) for axis in (x, y)]
        if all(
            np.allclose(np.diff(axis), step, rtol=0.02, atol=0)
            for axis, step in zip((x, y), steps, strict=True)
        ):
            numbers = (
                starts[0] - steps[0] / 2,
                steps[0],
                0.0,
                starts[1] - steps[1] / 2,
                0.0,
                steps[1],
            )
            mapping.attrs["GeoTransform"] = " ".join(map(repr, numbers))
    return frame.assign_coords({name: mapping})
