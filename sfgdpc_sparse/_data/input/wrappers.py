"""Take the arrays and grids of xugrid and uxarray apart into plain xarray objects.

Neither package is imported: their objects are known by their attributes.
"""

from typing import Any

import xarray as xr


def unwrapped(data: Any) -> tuple[Any, Any]:
    """Return the plain xarray object in one of xugrid or uxarray, and its grid.

    Anything else comes back as it is, with None.
    """
    is_xarray = isinstance(data, xr.DataArray | xr.Dataset)
    if not is_xarray and hasattr(data, "obj") and hasattr(data, "ugrid"):  # xugrid wraps
        grid = getattr(data, "grid", None) if isinstance(data.obj, xr.DataArray) else None
        return data.obj, grid
    is_subclass = isinstance(data, xr.DataArray) and type(data) is not xr.DataArray
    if is_subclass and hasattr(data, "uxgrid"):  # uxarray inherits
        coords = {name: coord.variable for name, coord in data.coords.items()}
        plain = xr.DataArray(data.variable, coords, name=data.name)
        plain.encoding = dict(data.encoding)
        return plain, data.uxgrid
    return data, None


def as_ugrid(grid: Any) -> Any:
    """Return a grid of xugrid or uxarray as a UGRID Dataset, and anything else as it is."""
    if isinstance(grid, xr.Dataset):
        return grid
    if hasattr(grid, "face_node_connectivity") and hasattr(grid, "to_xarray"):  # uxarray
        return grid.to_xarray("ugrid")
    if hasattr(grid, "face_node_connectivity") or hasattr(grid, "edge_node_connectivity"):
        return grid.to_dataset()
    return grid
