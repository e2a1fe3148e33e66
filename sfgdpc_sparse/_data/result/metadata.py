"""Carry the input's attributes into a result, as far as they still hold and netCDF can store them.

`lasting_attributes` filters a variable's attributes. `with_true_geotransform` corrects the one
attribute that cutting or thinning a grid makes wrong, but that can be worked out again.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..._base.types import Array
from ..input.coordinates import grid_mapping_of
from ..input.missing import numbers_in

# These describe how the input was stored, or points that the result may no longer have.
_OUTDATED = (
    "bounds", "climatology", "edges", "actual_range", "valid_range", "valid_min", "valid_max",
    "_ChunkSizes", "_FillValue", "missing_value", "coordinates", "resolution", "step", "delta_t",
    "pointwidth", "data_min", "data_max",
)  # fmt: skip
# Steps within this share of their mean count as even, since coordinates are often rounded.
_EVEN_STEP_TOLERANCE = 0.02


def _has_netcdf_type(value: Any) -> bool:
    """Return whether the value is text, a number, or a flat list of numbers."""
    if isinstance(value, str | bytes):
        return True
    try:
        array = np.asarray(value)
    except ValueError:  # a ragged list
        return False
    return array.dtype.kind in "iuf" and array.ndim <= 1 and array.dtype != np.float16


def _storable(value: Any) -> Any:
    """Return the value itself if netCDF has a type for it, and otherwise its JSON text."""
    if _has_netcdf_type(value):
        return value
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return json.dumps(value, default=str)


def lasting_attributes(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the attributes that still hold in a result, in a form that netCDF can store.

    A value that netCDF has no type for, such as true, null or an object, becomes JSON text. A
    slash in a name becomes an underscore, and a name must begin with a letter or a digit.
    """
    lasting = {}
    for key, value in attrs.items():
        name = str(key).strip().replace("/", "_")
        if key not in _OUTDATED and name[:1].isalnum():
            lasting[name] = _storable(value)
    return lasting


def _even_step(coordinate: xr.DataArray, dim: str) -> float | None:
    """Return by how much a coordinate grows from cell to cell along `dim`; None if unevenly."""
    if dim not in coordinate.dims:
        return 0.0
    steps: Array = np.diff(coordinate.values.astype(float), axis=coordinate.get_axis_num(dim))
    if steps.size and np.allclose(steps, steps.mean(), rtol=_EVEN_STEP_TOLERANCE, atol=0):
        return float(steps.mean())
    return None


def _geotransform(y: xr.DataArray, x: xr.DataArray, dims: tuple[str, str]) -> list[float] | None:
    """Return GDAL's GeoTransform for cells with these centres; None if they are unevenly spaced.

    It has three numbers for x and then three for y: the value at the first cell's outer corner,
    the step to the next column, and the step to the next row. The coordinates are 2-D if the grid
    is rotated.
    """
    row_dim, col_dim = dims
    numbers = []
    for coordinate in (x, y):
        down = _even_step(coordinate, row_dim)
        across = _even_step(coordinate, col_dim)
        if down is None or across is None:
            return None
        corner = float(coordinate.values.flat[0]) - (down + across) / 2
        numbers += [corner, across, down]
    return numbers


def _is_same_geotransform(first: Sequence[float], second: Sequence[float]) -> bool:
    step = max(abs(number) for number in second[1:3])
    return len(first) == len(second) and np.allclose(first, second, rtol=1e-12, atol=1e-9 * step)


def with_true_geotransform(frame: xr.Dataset) -> xr.Dataset:
    """Correct GDAL's GeoTransform for the rows and columns that are left, or drop it if uneven."""
    name = grid_mapping_of(frame.coords)
    if name is None or "GeoTransform" not in frame[name].attrs:
        return frame
    grid_mapping = frame[name].variable.copy()
    stated = grid_mapping.attrs.pop("GeoTransform")

    dims = (frame.attrs["row_dim"], frame.attrs["col_dim"])
    # A rotated raster has no axes, but 2-D coordinates under these names.
    y_name, x_name = dims if set(dims) <= set(frame.indexes) else ("yc", "xc")
    if {y_name, x_name} <= set(frame.coords):
        geotransform = _geotransform(frame[y_name], frame[x_name], dims)
        if geotransform is not None:
            # Worked out again, it would differ from the input's in its last digits.
            is_still_true = _is_same_geotransform(numbers_in(stated), geotransform)
            text = " ".join(repr(number) for number in geotransform)
            grid_mapping.attrs["GeoTransform"] = stated if is_still_true else text
    return frame.assign_coords({name: grid_mapping})
