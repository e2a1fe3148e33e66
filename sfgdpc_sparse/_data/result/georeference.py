"""Place a regular grid as a raster: find the order of its pixels, its transform and its CRS.

The *transform* is GDAL's affine map from a pixel's column and row to x and y. The CRS is the
coordinate reference system of those. `georeference` refuses any sites that the two cannot place.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError
from ..._base.types import Array
from ..._engine.sites.lattice import Orientation
from ..description.sites import Sites
from ..input.axes import axis_coordinate, planes
from ..input.coordinates import (
    geographic_role,
    grid_mapping_of,
    in_degrees,
    projection_name,
    projection_of,
)
from ..input.globe import in_units_of
from ..input.lookup import ROUNDING
from ..input.missing import numbers_in

# A transform that the input states is kept if it is right to within this share of a cell.
_STATED_TOLERANCE = 1e-6
_WGS84 = "EPSG:4326"


class Georeference(NamedTuple):
    """Where a raster's pixels lie.

    Attributes
    ----------
    order : Orientation
        The stored row and column of each row and column of pixels.
    transform : (6,) array or None
        In GDAL's order: x at the outer corner of the first pixel, and its steps to the next column
        and to the next row; then the same for y. None if the grid has no coordinates.
    crs : rasterio.crs.CRS or None
        None if the grid states none, and has no latitudes and longitudes.
    """

    order: Orientation
    transform: Array | None
    crs: Any


def georeference(sites: Sites) -> Georeference:
    """Return the raster of these sites: north up, unless they were read from a raster."""
    if sites.positions is not None:
        raise InputError("a GeoTIFF holds a regular grid, and these sites are points or a mesh")
    grid = sites.grid
    stated = _stated_transform(grid)
    order = Orientation.unchanged(sites.shape)
    coordinates = _map_coordinates(sites)
    if coordinates is None:  # a stated transform may still place it
        crs = None if stated is None else _stated_crs(grid)
        return Georeference(order, None if crs is None else stated, _storable_crs(crs, grid))
    y, x = coordinates
    if stated is None and y.ndim == 1:
        order = Orientation(sites.orientation.rows[::-1], sites.orientation.cols)

    crs = _crs_of(grid, y, x)
    centres = [_centres(coordinate, crs, sites, order) for coordinate in (x, y)]
    if geographic_role(x) == "longitude":
        centres[0] = _without_jump(centres[0])
    transform = _fitted_transform(*centres)
    if stated is not None and _misplacement(stated, *centres) <= _STATED_TOLERANCE:
        transform = stated
    if not _misplacement(transform, *centres) <= ROUNDING:
        raise InputError(
            f"a GeoTIFF holds a regular grid, and {y.name} and {x.name} are not evenly spaced"
        )
    return Georeference(order, transform, _storable_crs(crs, grid))


def _stated_transform(grid: xr.Dataset) -> Array | None:
    """Return the transform of the raster that the grid was read from, if there was one."""
    name = grid_mapping_of(grid.coords)
    if name is None or "GeoTransform" not in grid[name].attrs:
        return None
    return np.array(numbers_in(grid[name].attrs["GeoTransform"]), float)


def _map_coordinates(sites: Sites) -> tuple[xr.DataArray, xr.DataArray] | None:
    """Return the (y, x) that place the sites, which are 2-D unless the grid has axes on a map."""
    y, x = (axis_coordinate(sites.grid, dim) for dim in sites.dims)
    curvilinear = planes(sites.grid)
    if y is None or x is None:
        return curvilinear
    # Beside 2-D latitudes, axes without a projection may only count cells.
    return (y, x) if projection_of(sites.grid.coords) else curvilinear or (y, x)


def _stated_crs(grid: xr.Dataset) -> Any:
    """Return pyproj's CRS for the grid's projection, or None if it has none."""
    import pyproj

    projection = projection_of(grid.coords)
    if not projection.keys() & {"grid_mapping_name", "crs_wkt", "spatial_ref"}:
        return None
    try:
        return pyproj.CRS.from_cf(projection)
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise InputError(
            f"the projection {projection_name(projection)} is not understood ({error})"
        ) from error


def _crs_of(grid: xr.Dataset, y: xr.DataArray, x: xr.DataArray) -> Any:
    """Return pyproj's CRS of the coordinates. Latitudes that state none are taken as WGS 84."""
    import pyproj

    crs = _stated_crs(grid)
    is_geographic = (geographic_role(y), geographic_role(x)) == ("latitude", "longitude")
    if is_geographic and (crs is None or not crs.is_geographic or crs.is_derived):
        return pyproj.CRS(_WGS84)
    return crs


def _centres(coordinate: xr.DataArray, crs: Any, sites: Sites, order: Orientation) -> Array:
    """Return a coordinate at the centre of each pixel, in the units of the CRS."""
    values = coordinate.variable
    if crs is not None and crs.is_geographic:
        radians_in_unit = crs.axis_info[0].unit_conversion_factor
        values = in_degrees(coordinate) * round(np.deg2rad(1) / radians_in_unit, 12)
    elif crs is not None:
        values = in_units_of(crs, coordinate.astype(float))
    sizes = dict(zip(sites.dims, sites.shape, strict=True))
    return order.apply(values.astype(float).set_dims(sizes).values)


def _without_jump(longitudes: Array) -> Array:
    """Return longitudes that run on across 0° or 180°, as from −10 to 10 or from 170 to 190."""
    if not (np.abs(np.diff(longitudes[0])) > 180).any():
        return longitudes
    unwrapped = np.unwrap(longitudes, period=360)
    return unwrapped - 360 * (unwrapped.max() > 360)


def _fitted_transform(x: Array, y: Array) -> Array:
    """Return the transform that is right at three corners of these (rows, columns) centres."""
    n_rows, n_cols = x.shape
    across = np.array([axis[0, -1] - axis[0, 0] for axis in (x, y)]) / max(1, n_cols - 1)
    down = np.array([axis[-1, 0] - axis[0, 0] for axis in (x, y)]) / max(1, n_rows - 1)
    # A single row or column has no step of its own, so its pixels are square.
    if n_cols == 1:
        across = np.array([-down[1], down[0]])
    if n_rows == 1:
        down = np.array([across[1], -across[0]])
    corner = np.array([x[0, 0], y[0, 0]]) - (across + down) / 2
    return np.column_stack([corner, across, down]).ravel()


def _misplacement(transform: Array, x: Array, y: Array) -> float:
    """Return by how many pixels at most the transform misses these centres. It may be NaN."""
    if transform.shape != (6,):
        return np.nan
    (x_corner, x_across, x_down), (y_corner, y_across, y_down) = transform.reshape(2, 3)
    area = x_across * y_down - x_down * y_across
    # Some thousand lines along each side show any distortion, in little memory.
    rows, cols = np.ix_(*(np.unique(np.linspace(0, n - 1, 2048).astype(int)) for n in x.shape))
    east = x[rows, cols] - x_corner
    north = y[rows, cols] - y_corner
    with np.errstate(all="ignore"):
        found_cols = (east * y_down - north * x_down) / area - 0.5
        found_rows = (north * x_across - east * y_across) / area - 0.5
    return float(np.maximum(np.abs(found_cols - cols), np.abs(found_rows - rows)).max())


def _storable_crs(crs: Any, grid: xr.Dataset) -> Any:
    """Return pyproj's CRS as rasterio's. Raise if a GeoTIFF would silently lose it."""
    import pyproj
    import rasterio

    if crs is None:
        return None
    was_given_as_wkt = pyproj.crs.is_wkt(crs.srs)  # that text is kept, as pyproj would respell it
    converted = rasterio.crs.CRS.from_wkt(crs.srs if was_given_as_wkt else crs.to_wkt())
    pixel = {"width": 1, "height": 1, "count": 1, "dtype": "uint8"}
    placed = {"crs": converted, "transform": rasterio.Affine.scale(2)}
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), rasterio.MemoryFile() as trial:
        trial.open(driver="GTiff", **pixel, **placed).close()
        with trial.open() as written:
            stored = written.crs
    if not stored or stored.to_dict().get("proj") != converted.to_dict().get("proj"):
        projection = projection_of(grid.coords)
        name = projection.get("grid_mapping_name") or projection_name(projection)
        raise InputError(f"a GeoTIFF cannot hold the projection {name}")
    return converted
