"""Write one variable on a regular grid as a GeoTIFF, with a band for each of its maps.

The pieces come in any shape and order, but a compressed tile takes new room each time that it is
written. So they go into an uncompressed file first, which GDAL then compresses tile by tile.

A band's description names its date or its mode. Its tags say the same as GDAL's do for netCDF, so
that our reader gets the dimensions back exactly, in any calendar.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..._base import atomic
from ..._base.exceptions import InputError
from ..._base.installed import SOURCE
from ..._base.types import Array
from ..description.sites import Sites
from ..input.coordinates import holds_dates
from ..input.geotiff import DIMENSION_TAG, NAME_TAG
from .georeference import Georeference, georeference
from .output import BAND_COUNT_TAG, Output

_TILE_SIDE = 256
_LAYOUT = {
    "driver": "GTiff",
    "tiled": True,
    "blockxsize": _TILE_SIDE,
    "blockysize": _TILE_SIDE,
    "interleave": "band",
    "bigtiff": "if_safer",
}
# The format counts bands in 16 bits.
_MOST_BANDS = 65_535
# GDAL would otherwise keep 5% of the machine's memory in tiles.
_CACHE_BYTES = 1 << 26
# The attributes that mean something in a GeoTIFF.
_KEPT_ATTRIBUTES = ("units", "standard_name", "long_name", "flag_values", "flag_meanings")


def raster_for(output: Output, sites: Sites) -> Georeference:
    """Return the `georeference` of the sites, or raise an error that says what to write instead."""
    try:
        return georeference(sites)
    except InputError as error:
        raise InputError(
            f"cannot write {output}: {error}. Name it {output.as_netcdf}, which keeps the "
            "coordinates and any mesh"
        ) from error


class GeotiffDraft:
    """An uncompressed GeoTIFF, to which one variable is added and then filled in.

    Its methods `add` and `put` are those of `NetcdfDraft`.
    """

    def __init__(self, output: Output, frame: xr.Dataset, sites: Sites, files: ExitStack) -> None:
        self._output = output
        self._frame = frame
        self._grid_dims = sites.dims
        self._raster = raster_for(output, sites)
        self._pixel_of = self._raster.order.inverse  # for each stored row and column
        self._files = files
        self._sizes: dict[str, int] = {}
        self.file: Any = None

    def add(
        self,
        name: str,
        sizes: dict[str, int],
        dtype: str,
        attributes: dict[str, Any],
        sliced_along: tuple[str, ...],
    ) -> None:
        """Create the file, with a band for each index of the dimensions beside the grid's."""
        import rasterio

        self._sizes = sizes
        height, width = (sizes[dim] for dim in self._grid_dims)
        n_bands = math.prod(self._band_sizes.values())
        if n_bands > _MOST_BANDS:
            raise InputError(
                f"cannot write {self._output}: a GeoTIFF holds at most {_MOST_BANDS:,} bands, and "
                f"there are {n_bands:,} maps. Name it {self._output.as_netcdf}"
            )
        # A small grid takes a whole tile in each band, so it begins in strips.
        layout = _LAYOUT if min(height, width) > _TILE_SIDE else _LAYOUT | {"tiled": False}
        # GDAL does not report a disk that fills as the file is closed.
        size = n_bands * height * width * np.dtype(dtype).itemsize
        atomic.require_room(self._output.path, 2 * size, largest_file=size)

        transform = self._raster.transform
        self.file = rasterio.open(
            self._files.enter_context(atomic.scratch(self._output.path)),
            "w",
            height=height,
            width=width,
            count=n_bands,
            dtype=np.dtype(dtype).name,
            nodata=np.nan if np.dtype(dtype).kind == "f" else None,
            crs=self._raster.crs,
            transform=None if transform is None else rasterio.Affine.from_gdal(*transform),
            **layout,
        )
        self._files.callback(self.file.close)
        self._describe(name, attributes)

    @property
    def _band_sizes(self) -> dict[str, int]:
        return {dim: size for dim, size in self._sizes.items() if dim not in self._grid_dims}

    def _describe(self, name: str, attributes: dict[str, Any]) -> None:
        """Name and tag the file and its bands."""
        file = self.file
        tags = {key: _as_text(attributes[key]) for key in _KEPT_ATTRIBUTES if key in attributes}
        file.units = [tags.pop("units", "")] * file.count
        tags["TIFFTAG_SOFTWARE"] = SOURCE
        tags[BAND_COUNT_TAG] = str(file.count)
        tags[f"{DIMENSION_TAG}EXTRA"] = "{" + ",".join(map(_tag_name, self._band_sizes)) + "}"

        labels = {}
        numbers = {}
        for dim, size in self._band_sizes.items():
            coordinate = (
                self._frame[dim] if dim in self._frame.coords else xr.DataArray(range(size))
            )
            labels[dim] = _band_labels(dim, coordinate)
            numbers[dim], dim_attributes = _as_numbers(coordinate)
            tags |= {f"{_tag_name(dim)}#{key}": text for key, text in dim_attributes.items()}
        file.update_tags(**tags)

        for band, index in enumerate(np.ndindex(*self._band_sizes.values()), 1):
            places = dict(zip(self._band_sizes, index, strict=True))
            file.set_band_description(band, ", ".join(labels[d][at] for d, at in places.items()))
            band_tags = {DIMENSION_TAG + _tag_name(d): numbers[d][at] for d, at in places.items()}
            file.update_tags(band, **band_tags, **{NAME_TAG: name})

    def tag_bands(self, name: str, values: list[Any]) -> None:
        """Give each band a tag of this name, with its own one of the `values`."""
        for band, value in enumerate(values, 1):
            self.file.update_tags(band, **{name: _as_text(value)})

    def put(self, name: str, place: tuple[Any, ...], values: Array) -> None:
        """Write values at the index `place`, which has a slice or an array for each dimension."""
        indices = {
            dim: np.arange(size)[along]
            for (dim, size), along in zip(self._sizes.items(), place, strict=True)
        }
        band_sizes = self._band_sizes
        all_bands = 1 + np.arange(self.file.count).reshape(tuple(band_sizes.values()))
        bands = all_bands[np.ix_(*(indices[dim] for dim in band_sizes))].ravel().tolist()
        row_dim, col_dim = self._grid_dims
        maps = xr.Variable(tuple(self._sizes), values).transpose(..., row_dim, col_dim).values
        maps = maps.reshape(len(bands), *maps.shape[-2:])

        for pixel_rows, rows in _runs(self._pixel_of.rows[indices[row_dim]]):
            for pixel_cols, cols in _runs(self._pixel_of.cols[indices[col_dim]]):
                self.file.write(maps[:, rows[:, None], cols], bands, (pixel_rows, pixel_cols))


def _runs(pixels: Array) -> Iterator[tuple[tuple[int, int], Array]]:
    """Yield each run of consecutive numbers as (start, stop), with their places in `pixels`."""
    order = np.argsort(pixels)
    for places in np.split(order, np.flatnonzero(np.diff(pixels[order]) != 1) + 1):
        yield (int(pixels[places[0]]), int(pixels[places[-1]]) + 1), places


def _tag_name(dim: str) -> str:
    """Return a dimension's name without the characters that GDAL's tags give a meaning."""
    return "".join(letter if letter.isalnum() else "_" for letter in dim)


def _as_text(value: Any) -> str:
    return value if isinstance(value, str) else " ".join(map(str, np.ravel(value).tolist()))


def _band_labels(dim: str, coordinate: xr.DataArray) -> list[str]:
    """Return a text for each value: an ISO date, or the dimension and its value, as "mode 1"."""
    if not holds_dates(coordinate):
        return [f"{dim} {value}" for value in coordinate.values]
    dates = coordinate.dt.strftime("%Y-%m-%dT%H:%M:%S").values.tolist()
    days = [date.removesuffix("T00:00:00") for date in dates]
    return dates if any("T" in day for day in days) else days


def _as_numbers(coordinate: xr.DataArray) -> tuple[list[str], dict[str, str]]:
    """Return a coordinate as the texts of numbers, and the CF attributes that say what they mean.

    Labels that are neither numbers nor times are counted from 0.
    """
    variable = xr.Variable("band", coordinate.values, coordinate.attrs)
    if holds_dates(coordinate) or variable.dtype.kind == "m":
        variable.attrs = {}
        variable = xr.conventions.encode_cf_variable(variable)
    if variable.dtype.kind not in "iuf":
        variable = xr.Variable("band", np.arange(variable.size))
    attrs = {
        key: str(variable.attrs[key]) for key in ("units", "calendar") if key in variable.attrs
    }
    return [str(number) for number in variable.values.tolist()], attrs


@contextmanager
def writing_geotiff(output: Output, frame: xr.Dataset, sites: Sites) -> Iterator[GeotiffDraft]:
    """Yield a draft for one variable on these sites. The `frame` has its other coordinates."""
    import rasterio
    import rasterio.shutil
    from rasterio._err import CPLE_BaseError

    with ExitStack() as files:
        # Without PAM, GDAL puts nothing in a second file beside the draft.
        files.enter_context(rasterio.Env(GDAL_PAM_ENABLED="NO", GDAL_CACHEMAX=_CACHE_BYTES))
        files.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        draft = GeotiffDraft(output, frame, sites, files)
        try:
            yield draft
            draft.file.close()
            is_float = np.dtype(draft.file.dtypes[0]).kind == "f"
            compression = {"compress": "deflate", "predictor": 3 if is_float else 1}
            with output.draft() as path:
                rasterio.shutil.copy(Path(draft.file.name), path, **_LAYOUT, **compression)
        except (rasterio.errors.RasterioError, CPLE_BaseError) as error:
            raise OSError(f"cannot write {output}: {error}. Is the disk full?") from error
