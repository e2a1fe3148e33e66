"""Dates in the names of files or bands. One pattern, at one place, must fit them all.

GeoTIFF through rasterio, with rioxarray's coordinates. Every band and page is accounted for.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from itertools import count, product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError
from ..._base.installed import import_extra
from ..._base.types import Array
from .coordinates import is_time
from .map_stack import map_stack, tabled
from .missing import numbers_in
from .request import Account, ReadOptions
from .times import decoded_time

_FIELDS = {"Y": r"\d{4}", "j": r"\d{3}", "b": "[A-Za-z]{3}", "B": "[A-Za-z]{3,9}"}
_FIELDS |= dict.fromkeys("ymdHMS", r"\d\d")
_LIKELY_YEAR = r"(?:1[89]|2[01])\d\d"
# As in 2020_01_30m: a number with one of these is a size, and no part of a date.
_SIZE = r"(?!(?:[kcm]?m|deg|min|arc[a-z]*|px|days?|d)(?![a-z]))"
_MARKS = ("", "-", "_", ".")
_DAYS = [mark.join(order) for order in (("%Y", "%m", "%d"), ("%Y", "%j")) for mark in _MARKS]
_TURNED = [
    mark.join(order)
    for order in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"), ("%d", "%b", "%Y"))
    for mark in _MARKS
]
_MONTHS = [
    m.join(order)
    for order in (("%Y", "%m"), ("%m", "%Y"), ("%Y", "%b"), ("%b", "%Y"))
    for m in _MARKS
]
_CLOCKS = ["%H", *(mark.join(("%H", "%M", "%S")[:n]) for n in (2, 3) for mark in (*_MARKS, ":"))]


@dataclass(frozen=True)
class DateReading:
    """The `dates` that a strptime `pattern` finds at the `spans` of the names; NaT where none."""

    pattern: str
    dates: Array
    spans: list[tuple[int, int]]

    @property
    def n_distinct(self) -> int:
        return len(np.unique(self.dates[~np.isnat(self.dates)]))

    @property
    def fits(self) -> bool:
        return not np.isnat(self.dates).any()

    @property
    def rank(self) -> tuple[bool, bool, int, int]:
        """Dates that vary come first, then whole days, then the first in the name, the longest."""
        start, end = self.spans[int(np.isnat(self.dates).argmin())]
        return self.n_distinct == 1, not re.search("%[dj]", self.pattern), start, -end


def _expression(pattern: str, guessed: bool) -> re.Pattern[str]:
    parts = []
    for field, literal in re.findall(r"%(.?)|([^%]+)", pattern):
        if not literal and field not in _FIELDS:
            known = ", ".join(f"%{name}" for name in _FIELDS)
            raise InputError(f"--date-format {pattern}: %{field} is not among {known}")
        year = guessed and field == "Y"
        parts.append(re.escape(literal) or (_LIKELY_YEAR if year else _FIELDS[field]))
    apart = guessed and re.search(r"[-_.]%[^Y]$", pattern)
    return re.compile(
        rf"(?<!\d)(?=({''.join(parts)})(?!\d){_SIZE if apart else ''})", re.IGNORECASE
    )


def _parsed(text: str, pattern: str) -> datetime | None:
    try:
        date = datetime.strptime(text, pattern)
    except (ValueError, re.error):
        return None
    return date if date.strftime(pattern).lower() == text.lower() else None


def _readings(names: list[str], pattern: str, expression: re.Pattern[str]) -> list[DateReading]:
    """One for the first match in each name, one for the second, and so on."""
    if not any(map(expression.search, names[:: max(1, len(names) // 8)])):
        return []
    matches, readings = [list(expression.finditer(name)) for name in names], []
    for number in count():
        nth = [found[number] if number < len(found) else None for found in matches]
        if not any(nth):
            break
        dates = np.array([match and _parsed(match[1], pattern) for match in nth], "M8[us]")
        if not np.isnat(dates).all():
            readings.append(DateReading(pattern, dates, [m.span(1) if m else (0, 0) for m in nth]))
    return readings


def _guesses(names: list[str]) -> list[DateReading]:
    def read(patterns: list[str]) -> list[DateReading]:
        return [
            one
            for pattern in patterns
            for one in _readings(names, pattern, _expression(pattern, True))
        ]

    readings = read([*_DAYS, *_TURNED, *_MONTHS, "%Y"])
    days = {reading.pattern for reading in readings if re.search("%[dj]", reading.pattern)}
    if re.search(r"\d{9}", names[0]):  # a clock that follows at once hides the day
        days |= {"%Y%m%d", "%Y%j"}
    starts = {
        reading.spans[0][0] for reading in readings if reading.fits and reading.pattern != "%Y"
    }
    for day, mark, clock in product(sorted(days), ("", "T", " ", *_MARKS[1:]), _CLOCKS):
        for timed in read([day + mark + clock]):
            if timed.spans[0][0] + len(datetime.max.strftime(day + mark)) in starts:
                continue  # it is the beginning of a second date
            # Two digits after a date may be a version, so they are an hour only if they vary.
            hours = timed.dates - timed.dates.astype("M8[D]")
            if clock != "%H" or mark in ("", "T") or len(np.unique(hours[~np.isnat(hours)])) > 1:
                readings.append(timed)
    return readings


def _unread(names: list[str], reading: DateReading) -> str:
    unread, read = (names[find(np.isnat(reading.dates))] for find in (np.argmax, np.argmin))
    return f"{reading.pattern} finds a date in {read}, but none in {unread}"


def dates_in(names: list[str], pattern: str | None = None) -> DateReading | None:
    """None if most hold no date. Raises if the names leave a doubt that a `pattern` must settle."""
    if pattern is not None:
        if not re.search("%[Yy]", pattern):
            raise InputError(f"--date-format {pattern} must hold the year, as in %Y%m%d")
        readings = _readings(names, pattern, _expression(pattern, False))
        if not readings:  # it may stand within a longer number
            loose = (
                _expression(pattern, False).pattern.replace(r"(?<!\d)", "").replace(r"(?!\d)", "")
            )
            readings = _readings(names, pattern, re.compile(loose, re.IGNORECASE))
        if fitting := [reading for reading in readings if reading.fits]:
            return min(fitting, key=lambda reading: reading.rank)
        why = _unread(names, readings[0]) if readings else f"{pattern} finds no date in {names[0]}"
        raise InputError(f"--date-format {why}")
    readings = [
        reading for reading in _guesses(names) if 2 * np.isnat(reading.dates).sum() <= len(names)
    ]
    if not readings:
        return None
    readings.sort(key=lambda reading: (reading.rank, not reading.fits))
    best = readings[0]
    if not best.fits:
        # A longer pattern may fit some names by chance, where a shorter one tells them all apart.
        start = best.rank[2]
        shorter = (reading for reading in readings if reading.fits and reading.rank[2] == start)
        if (whole := next(shorter, None)) is None or whole.n_distinct < len(names):
            raise InputError(
                f"no one date pattern fits all the names: {_unread(names, best)}. "
                "Rename it, or leave it out"
            )
        best = whole
    rivals = [reading for reading in readings if reading.fits and reading.rank == best.rank]
    if other := next((reading for reading in rivals if (reading.dates != best.dates).any()), None):
        raise InputError(
            f"the dates in names such as {names[0]} can be read in two ways. Choose the first "
            f"(--date-format {best.pattern}) or the second (--date-format {other.pattern})"
        )
    return best


DEFAULT_NAME = "band_data"
_KEPT_TAGS = ("units", "standard_name", "long_name", "valid_range", "valid_min", "valid_max")
_DIMENSION_TAG = "NETCDF_DIM_"


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    import_extra("rioxarray", "geotiff", f"{path} is a GeoTIFF, and reading it")
    import rasterio

    try:
        quiet = warnings.catch_warnings(
            action="ignore", category=rasterio.errors.NotGeoreferencedWarning
        )
        with quiet, rasterio.open(path, sharing=False) as file:
            yield file
    except rasterio.errors.RasterioError as error:
        raise InputError(
            f"{path} is a truncated or damaged GeoTIFF ({error}); gdalinfo may say more"
        ) from error


@dataclass(frozen=True)
class _Page:
    path: str

    def read(self, keys: list[int], window: tuple[slice, ...]) -> Array:
        """GDAL masks the stored numbers, and only then are they scaled."""
        with _opened(self.path) as file:
            stored = file.read(
                keys, window=tuple((side.start, side.stop) for side in window), masked=True
            )
            values = np.empty(stored.shape, np.result_type(stored.dtype, np.float32))
            for place, (band, page) in enumerate(zip(keys, stored, strict=True)):
                tags = file.tags(band)
                marks = np.array(numbers_in(tags.get("missing_value", ())), values.dtype)
                missing, page = np.ma.getmaskarray(page) | np.isin(page.data, marks), page.data
                if tags.get("_Unsigned") == "true" and page.dtype.kind == "i":
                    page = page.view(f"u{page.itemsize}")
                unpacked = (
                    page.astype(values.dtype) * file.scales[band - 1] + file.offsets[band - 1]
                )
                values[place] = np.where(missing, np.nan, unpacked)
        return values


@dataclass(frozen=True)
class _Raster:
    """One file: its `grid`, and for each band of data its place, description and tags."""

    path: Path
    grid: xr.DataArray
    bands: list[tuple[Any, int]]
    descriptions: list[str]
    tags: list[dict[str, str]]
    file_tags: dict[str, str]


def _name_axes(grid: xr.DataArray, crs: Any) -> None:
    for axis, role, way in (("x", "longitude", "east"), ("y", "latitude", "north")):
        if (
            name := next((label for label in (axis, f"{axis}c") if label in grid.coords), None)
        ) is None:
            continue
        unit, factor = crs.units_factor  # to radians, or to metres
        if crs.is_geographic:
            degrees = np.isclose(factor, np.pi / 180)
            attrs = {"standard_name": role, "units": f"degrees_{way}" if degrees else unit}
        else:
            attrs = {
                "standard_name": f"projection_{axis}_coordinate",
                "units": "m" if factor == 1 else f"{factor} m",
            }
        grid[name].attrs.update(attrs | ({"axis": axis.upper()} if name == axis else {}))


def _grid_of(file: Any) -> xr.DataArray:
    """An empty map with the file's coordinates, and the first band's type and packing."""
    from rioxarray.rioxarray import affine_to_coords

    with warnings.catch_warnings(action="ignore", category=PendingDeprecationWarning):
        places = affine_to_coords(file.transform, file.width, file.height)
    coords = {
        n if place.ndim == 1 else f"{n}c": (n if place.ndim == 1 else ("y", "x"), place)
        for n, place in places.items()
    }
    empty = np.broadcast_to(np.zeros((), file.dtypes[0].replace("_int16", "64")), file.shape)
    grid = xr.DataArray(empty, {} if file.gcps[0] else coords, ("y", "x"))
    grid.rio.write_transform(file.transform, inplace=True)
    if file.crs:
        grid.rio.write_crs(file.crs, inplace=True)
        _name_axes(grid, file.crs)
    grid.encoding = {
        "dtype": grid.dtype,
        "scale_factor": file.scales[0],
        "add_offset": file.offsets[0],
        "preferred_chunks": dict(zip("yx", file.block_shapes[0], strict=True)),
    }
    return grid


def _raster(path: Path, account: Account) -> _Raster:
    with _opened(str(path)) as file:
        # rasterio sorts GTIFF_DIR:10 before GTIFF_DIR:2.
        pages = sorted(file.subdatasets, key=lambda page: (len(page), page)) or [str(path)]
        raster = _Raster(path, _grid_of(file), [], [], [], file.tags())
        place = file.shape, file.transform, file.crs
    for number, page in enumerate(pages, 1):
        with _opened(page) as file:
            if (file.shape, file.transform, file.crs) != place:
                raise InputError(
                    f"the pages of {path} are on different grids: page {number} differs"
                )
            for band, colour in zip(file.indexes, file.colorinterp, strict=True):
                if colour.name == "alpha" and file.count in (2, 4):  # only then GDAL masks by it
                    account.left_out.append(
                        f"band {band}, which is the alpha band that masks the others"
                    )
                    continue
                units = {"units": file.units[band - 1]} if file.units[band - 1] else {}
                raster.bands.append((_Page(page), band))
                raster.descriptions.append(file.descriptions[band - 1] or "")
                raster.tags.append(file.tags(band) | units)
    if len(pages) > 1:
        account.guesses.append(f"the {len(pages)} pages of a file are taken as bands")
    return raster


def _netcdf_dimensions(raster: _Raster) -> tuple[dict[str, Any], dict[str, dict[str, str]]]:
    """GDAL tags each band with its place along the other dimensions of a netCDF variable."""
    listed = re.findall(r"[^{},\s]+", raster.file_tags.get(f"{_DIMENSION_TAG}EXTRA", ""))
    dims = [dim for dim in listed if all(_DIMENSION_TAG + dim in tags for tags in raster.tags)]
    columns = {dim: [float(tags[_DIMENSION_TAG + dim]) for tags in raster.tags] for dim in dims}
    attrs = {
        dim: {
            key.partition("#")[2]: text
            for key, text in raster.file_tags.items()
            if key.startswith(f"{dim}#")
        }
        for dim in dims
    }
    return columns, attrs


def _said(kind: str, names: Sequence[str], reading: DateReading) -> str:
    first = int(reading.dates.argmin())
    date = str(reading.dates[first].item()).removesuffix(" 00:00:00")
    return f"{kind} are read as dates by {reading.pattern}, so {names[first]} is {date}"


def _described_dimensions(
    raster: _Raster, request: ReadOptions, account: Account
) -> dict[str, Any]:
    """Bands whose descriptions hold dates: one for each date, or the same few for each."""
    names, count = raster.descriptions, len(raster.bands)
    given = request.date_format if len(account.paths) == 1 else None
    reading = dates_in(names, given) if all(names) else None
    if reading is None or reading.n_distinct == 1:
        return {"band": np.arange(1, count + 1)}
    if raster.path == account.paths[0]:
        account.guesses.append(_said("band descriptions", names, reading))
    kinds = [
        name[:start] + name[end:] for name, (start, end) in zip(names, reading.spans, strict=True)
    ]
    order = list(dict.fromkeys(kinds))
    if (
        1 < len(order) < count
        and len(set(zip(reading.dates, kinds, strict=True)))
        == count
        == len(order) * reading.n_distinct
    ):
        return {"time": reading.dates, "band": [1 + order.index(kind) for kind in kinds]}
    return {"time": reading.dates}


def _attributes(raster: _Raster, dated: bool) -> dict[str, Any]:
    """What all the bands agree on."""
    attrs: dict[str, Any] = {}
    for name in _KEPT_TAGS:
        texts = {tags.get(name, raster.file_tags.get(name)) for tags in raster.tags}
        if len(texts) == 1 and (text := texts.pop()) is not None:
            numbers = (
                np.array(numbers_in(text), float if re.search("[.e]", text) else int)
                if name.startswith("valid")
                else None
            )
            attrs[name] = text if numbers is None else numbers
    if len(set(raster.descriptions)) == 1 and raster.descriptions[0] and not dated:
        attrs.setdefault("long_name", raster.descriptions[0])
    return attrs


def _as_array(raster: _Raster, request: ReadOptions, account: Account) -> xr.DataArray:
    (columns, attrs), count, grid = _netcdf_dimensions(raster), len(raster.bands), raster.grid
    if not columns and count > 1:
        columns = _described_dimensions(raster, request, account)
    coords, table = tabled(columns, count, sort=False)
    if len(columns) == 1:  # with any repeats, as in netCDF
        coords = {name: np.asarray(column) for name, column in columns.items()}
        table = np.arange(count)
    elif np.count_nonzero(table >= 0) < count:
        raise InputError(f"{raster.path} has two bands for one place along {', '.join(columns)}")
    values = map_stack(raster.bands, table, grid.shape, np.result_type(grid.dtype, np.float32))
    along = {
        dim: decoded_time(dim, xr.Variable(dim, values, attrs.get(dim)))
        for dim, values in coords.items()
    }
    name = raster.tags[0].get("NETCDF_VARNAME", DEFAULT_NAME)
    if request.variable not in (None, name, DEFAULT_NAME):
        raise InputError(
            f"{raster.path} has no variable {request.variable!r}; it has {name}. "
            "Bands are picked with --isel"
        )
    dated = bool(re.search(r"\d{4}", raster.descriptions[0]))
    variable = xr.Variable((*coords, "y", "x"), values, _attributes(raster, dated))
    data = xr.DataArray(variable, along | dict(grid.coords.variables), name=name)
    data.encoding = grid.encoding
    return data


def _in_one_band_order(rasters: list[_Raster]) -> None:
    """A band's name must stand for the same band in every file."""
    names = rasters[0].descriptions
    for raster in rasters[1:] if len(set(names)) == len(names) > 1 else ():
        if sorted(raster.descriptions) == sorted(names):
            order = [raster.descriptions.index(name) for name in names]
            columns: Any = raster.bands, raster.descriptions, raster.tags
            for column in columns:
                column[:] = [column[place] for place in order]
        elif (
            set(raster.descriptions) & set(names)
            and _DIMENSION_TAG not in str(raster.tags[0])
            and not dates_in(names)
        ):
            raise InputError(
                f"the bands differ: {names} in {rasters[0].path}, "
                f"{raster.descriptions} in {raster.path}"
            )


def open_geotiffs(
    paths: Sequence[Path], request: ReadOptions, account: Account
) -> list[xr.DataArray]:
    """Files without dates of their own get those of their names, or else of their first bands."""
    rasters = [_raster(path, account) for path in paths]
    _in_one_band_order(sorted(rasters, key=lambda raster: raster.path.name))
    arrays = [_as_array(raster, request, account) for raster in rasters]
    if len(account.paths) == 1 or any(
        is_time(c) for array in arrays for c in array.coords.values()
    ):
        return arrays
    sources = {
        "file names": [path.name for path in paths],
        "band descriptions": [raster.descriptions[0] for raster in rasters],
    }
    found = {}
    for kind, names in sources.items():
        if (reading := dates_in(names, request.date_format)) is not None:
            found[kind] = reading
            if reading.n_distinct > 1 or request.date_format:
                break
    if not found:
        return arrays
    kind = max(found, key=lambda source: found[source].n_distinct)
    account.guesses.append(_said(kind, sources[kind], found[kind]))
    return [
        array.assign_coords(time=date)
        for array, date in zip(arrays, found[kind].dates, strict=True)
    ]
