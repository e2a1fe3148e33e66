"""Read GeoTIFF files as lazy arrays with dates, through rasterio and with rioxarray's coordinates.

`open_geotiffs` is the entry. Every band of every page is either used, or named as left out.
A GeoTIFF has no time axis, so dates come from the first of these that has them: the tags of a
stack that GDAL made from netCDF, the bands' descriptions, and the files' names.

The module has three parts:

1. Reading a file: its grid, its bands and their values.
2. From bands to arrays: which dimensions the bands lie along, and which date a file has.
3. Finding dates in names (`dates_in`). One pattern, at one place, must fit all the names.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..._base.exceptions import InputError
from ..._base.installed import import_extra
from ..._base.types import Array
from .coordinates import is_time
from .map_stack import NO_MAP, map_stack, tabulate_maps
from .missing import numbers_in
from .request import Account, ReadOptions
from .times import decoded_time

# The variable's name, as rioxarray has it, unless the tags give one.
DEFAULT_NAME = "band_data"
# The tags that become the variable's attributes.
_KEPT_TAGS = ("units", "standard_name", "long_name", "valid_range", "valid_min", "valid_max")
# How the tags begin in which GDAL keeps the dimensions of a netCDF variable.
DIMENSION_TAG = "NETCDF_DIM_"
# The tag with that variable's name.
NAME_TAG = "NETCDF_VARNAME"


def open_geotiffs(
    paths: Sequence[Path], request: ReadOptions, account: Account
) -> list[xr.DataArray]:
    """Return a lazy array for each file, with the dimensions of its bands and then (y, x).

    If the input has several files and none of these has times, each gets a date from its name.
    """
    rasters = [_read_raster(path, account) for path in paths]
    _align_bands(sorted(rasters, key=lambda raster: raster.path.name))
    arrays = [_as_array(raster, request, account) for raster in rasters]
    if len(account.paths) == 1:
        return arrays
    if any(is_time(coord) for array in arrays for coord in array.coords.values()):
        return arrays
    dates = _dates_of_files(rasters, request, account)
    if dates is None:
        return arrays
    return [array.assign_coords(time=date) for array, date in zip(arrays, dates, strict=True)]


# 1. Reading a file.


@contextmanager
def opened_geotiff(path: str) -> Iterator[Any]:
    """Yield rasterio's dataset, and turn its errors into ones that name the file."""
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
    """One image of a TIFF file, by the name that GDAL opens it with. It is a `MapSource`."""

    path: str

    def read(self, keys: list[int], window: tuple[slice, ...]) -> Array:
        """Return the `window` of the bands with these numbers, with NaN for what is missing.

        What is missing is found in the stored numbers, and only then are they scaled.
        """
        bounds = tuple((side.start, side.stop) for side in window)
        with opened_geotiff(self.path) as file:
            stored = file.read(keys, window=bounds, masked=True)
            values = np.empty(stored.shape, np.result_type(stored.dtype, np.float32))
            for index, (band, masked) in enumerate(zip(keys, stored, strict=True)):
                tags = file.tags(band)
                numbers = masked.data
                fills = np.array(numbers_in(tags.get("missing_value", ())), values.dtype)
                missing = np.ma.getmaskarray(masked) | np.isin(numbers, fills)
                if tags.get("_Unsigned") == "true" and numbers.dtype.kind == "i":
                    numbers = numbers.view(f"u{numbers.itemsize}")
                scale = file.scales[band - 1]
                offset = file.offsets[band - 1]
                unpacked = numbers.astype(values.dtype) * scale + offset
                values[index] = np.where(missing, np.nan, unpacked)
        return values


@dataclass(frozen=True)
class _Band:
    """One map of data.

    Attributes
    ----------
    page : _Page
        The image that holds it.
    number : int
        Its number there, counted from 1 as GDAL does.
    description : str
        Its name, which may be empty.
    tags : dict of str
        Its metadata, with its "units" if it has any.
    """

    page: _Page
    number: int
    description: str
    tags: dict[str, str]


@dataclass
class _Raster:
    """All that one file holds, but for its values.

    Attributes
    ----------
    path : Path
        The file.
    grid : DataArray
        An empty map with its coordinates.
    bands : list of _Band
        The bands of all its pages.
    tags : dict of str
        The metadata of the file as a whole.
    """

    path: Path
    grid: xr.DataArray
    bands: list[_Band]
    tags: dict[str, str]

    @property
    def descriptions(self) -> list[str]:
        return [band.description for band in self.bands]


def _read_raster(path: Path, account: Account) -> _Raster:
    """Describe a file. Its pages count as further bands, so they must be on one grid."""
    with opened_geotiff(str(path)) as file:
        # rasterio sorts GTIFF_DIR:10 before GTIFF_DIR:2.
        pages = sorted(file.subdatasets, key=lambda page: (len(page), page)) or [str(path)]
        grid = _empty_map(file)
        tags = file.tags()
        geometry = (file.shape, file.transform, file.crs)
    bands = []
    for number, page in enumerate(pages, 1):
        with opened_geotiff(page) as file:
            if (file.shape, file.transform, file.crs) != geometry:
                raise InputError(
                    f"the pages of {path} are on different grids: page {number} differs"
                )
            bands += _bands_of(file, _Page(page), account)
    if len(pages) > 1:
        account.guesses.append(f"the {len(pages)} pages of a file are taken as bands")
    return _Raster(path, grid, bands, tags)


def _bands_of(file: Any, page: _Page, account: Account) -> list[_Band]:
    """Return the bands of an open page, except for an alpha band that masks the others."""
    bands = []
    for number, colour in zip(file.indexes, file.colorinterp, strict=True):
        if colour.name == "alpha" and file.count in (2, 4):  # only then GDAL masks by it
            account.left_out.append(f"band {number}, which is the alpha band that masks the others")
            continue
        tags = dict(file.tags(number))
        if file.units[number - 1]:
            tags["units"] = file.units[number - 1]
        description = file.descriptions[number - 1] or ""
        bands.append(_Band(page, number, description, tags))
    return bands


def _empty_map(file: Any) -> xr.DataArray:
    """Return a map of zeros with the file's coordinates, and the first band's type and packing."""
    # GDAL's complex integers have no type in NumPy, and are read as complex64.
    dtype = file.dtypes[0].replace("complex_int16", "complex64")
    zeros = np.broadcast_to(np.zeros((), dtype), file.shape)
    control_points = file.gcps[0]  # a file that is placed by these has no coordinates
    coords = {} if control_points else _cell_centres(file)
    grid = xr.DataArray(zeros, coords, ("y", "x"))
    grid.rio.write_transform(file.transform, inplace=True)
    if file.crs:
        grid.rio.write_crs(file.crs, inplace=True)
        _describe_axes(grid, file.crs)
    block_height, block_width = file.block_shapes[0]
    grid.encoding = {
        "dtype": grid.dtype,
        "scale_factor": file.scales[0],
        "add_offset": file.offsets[0],
        "preferred_chunks": {"y": block_height, "x": block_width},
    }
    return grid


def _cell_centres(file: Any) -> dict[str, Any]:
    """Return the coordinates x and y or, for a rotated grid, the two-dimensional xc and yc."""
    from rioxarray.rioxarray import affine_to_coords

    with warnings.catch_warnings(action="ignore", category=PendingDeprecationWarning):
        centres = affine_to_coords(file.transform, file.width, file.height)
    coords: dict[str, Any] = {}
    for axis, values in centres.items():
        if values.ndim == 1:
            coords[axis] = (axis, values)
        else:
            coords[f"{axis}c"] = (("y", "x"), values)
    return coords


def _describe_axes(grid: xr.DataArray, crs: Any) -> None:
    """Give the grid's coordinates the CF attributes that its coordinate system implies."""
    for axis, role, direction in (("x", "longitude", "east"), ("y", "latitude", "north")):
        name = axis if axis in grid.coords else f"{axis}c"
        if name not in grid.coords:
            continue
        unit, factor = crs.units_factor  # to radians, or to metres
        attrs = grid[name].attrs
        if crs.is_geographic:
            in_degrees = np.isclose(factor, np.pi / 180)
            attrs["standard_name"] = role
            attrs["units"] = f"degrees_{direction}" if in_degrees else unit
        else:
            attrs["standard_name"] = f"projection_{axis}_coordinate"
            attrs["units"] = "m" if factor == 1 else f"{factor} m"
        if name == axis:
            attrs["axis"] = axis.upper()


# 2. From bands to arrays. A *column* holds the label of every band along one dimension.


def _align_bands(rasters: list[_Raster]) -> None:
    """Reorder each file's bands as the first file's, if those have distinct names.

    A band's name must stand for the same band in every file. So raise if a file has only some of
    the names, unless its bands are steps in time, which may overlap.
    """
    names = rasters[0].descriptions
    if len(names) < 2 or len(set(names)) < len(names):
        return
    for raster in rasters[1:]:
        if sorted(raster.descriptions) == sorted(names):
            by_name = {band.description: band for band in raster.bands}
            raster.bands = [by_name[name] for name in names]
        elif set(raster.descriptions) & set(names):
            from_netcdf = any(tag.startswith(DIMENSION_TAG) for tag in raster.bands[0].tags)
            if not from_netcdf and not dates_in(names):
                raise InputError(
                    f"the bands differ: {names} in {rasters[0].path}, "
                    f"{raster.descriptions} in {raster.path}"
                )


def _as_array(raster: _Raster, request: ReadOptions, account: Account) -> xr.DataArray:
    """Return a file as a lazy array, with its bands laid out along their dimensions."""
    grid = raster.grid
    columns = _netcdf_columns(raster)
    dim_attrs = {dim: _netcdf_attributes(raster, dim) for dim in columns}
    if not columns and len(raster.bands) > 1:
        columns = _described_columns(raster, request, account)
    labels, table = _tabulate_bands(raster, columns)
    coords = {
        dim: decoded_time(dim, xr.Variable(dim, values, dim_attrs.get(dim)))
        for dim, values in labels.items()
    }
    name = raster.bands[0].tags.get(NAME_TAG, DEFAULT_NAME)
    if request.variable not in (None, name, DEFAULT_NAME):
        raise InputError(
            f"{raster.path} has no variable {request.variable!r}; it has {name}. "
            "Bands are picked with --isel"
        )
    maps: list[Any] = [(band.page, band.number) for band in raster.bands]
    lazy = map_stack(maps, table, grid.shape, np.result_type(grid.dtype, np.float32))
    variable = xr.Variable((*labels, "y", "x"), lazy, _common_attributes(raster))
    data = xr.DataArray(variable, coords | dict(grid.coords.variables), name=name)
    data.encoding = grid.encoding
    return data


def _netcdf_columns(raster: _Raster) -> dict[str, Any]:
    """Return the columns of a stack that GDAL made from netCDF; none for any other file.

    GDAL tags each band with its place along the variable's other dimensions, and lists those
    dimensions in a tag of the file, as "{time,level}".
    """
    columns = {}
    for dim in re.findall(r"[^{},\s]+", raster.tags.get(f"{DIMENSION_TAG}EXTRA", "")):
        tag = DIMENSION_TAG + dim
        if all(tag in band.tags for band in raster.bands):
            columns[dim] = [float(band.tags[tag]) for band in raster.bands]
    return columns


def _netcdf_attributes(raster: _Raster, dim: str) -> dict[str, str]:
    """Return the attributes of a netCDF dimension, which GDAL keeps in tags such as time#units."""
    return {
        tag.partition("#")[2]: text
        for tag, text in raster.tags.items()
        if tag.startswith(f"{dim}#")
    }


def _described_columns(raster: _Raster, request: ReadOptions, account: Account) -> dict[str, Any]:
    """Return the columns that the bands' descriptions give.

    Without dates that vary, the bands are just numbered along "band". With them they lie along
    "time", and along "band" as well if every date has the same few, as in red_2020, nir_2020.
    """
    names = raster.descriptions
    n_bands = len(names)
    # With several files, --date-format is for the files' names.
    pattern = request.date_format if len(account.paths) == 1 else None
    reading = dates_in(names, pattern) if all(names) else None
    if reading is None or reading.n_distinct == 1:
        return {"band": np.arange(1, n_bands + 1)}
    if raster.path == account.paths[0]:
        account.guesses.append(_describe_guess("band descriptions", names, reading))
    undated = [
        name[:start] + name[end:] for name, (start, end) in zip(names, reading.spans, strict=True)
    ]
    kinds = list(dict.fromkeys(undated))
    n_pairs = len(set(zip(reading.dates, undated, strict=True)))
    each_kind_once_a_date = n_pairs == n_bands == len(kinds) * reading.n_distinct
    if 1 < len(kinds) < n_bands and each_kind_once_a_date:
        return {"time": reading.dates, "band": [1 + kinds.index(kind) for kind in undated]}
    return {"time": reading.dates}


def _tabulate_bands(raster: _Raster, columns: dict[str, Any]) -> tuple[dict[str, Array], Array]:
    """Return the labels along each dimension and the table of the bands, for `map_stack`."""
    n_bands = len(raster.bands)
    if len(columns) == 1:  # a label may repeat, as it may in netCDF
        return {dim: np.asarray(column) for dim, column in columns.items()}, np.arange(n_bands)
    labels, table = tabulate_maps(columns, n_bands, sort=False)
    if np.count_nonzero(table != NO_MAP) < n_bands:
        raise InputError(f"{raster.path} has two bands for one place along {', '.join(columns)}")
    return labels, table


def _common_attributes(raster: _Raster) -> dict[str, Any]:
    """Return the variable's attributes: the tags, and the description, that all bands agree on."""
    attrs: dict[str, Any] = {}
    for name in _KEPT_TAGS:
        texts = {band.tags.get(name, raster.tags.get(name)) for band in raster.bands}
        text = texts.pop() if len(texts) == 1 else None
        if text is None:
            continue
        if name.startswith("valid"):
            # The limits' type tells whether they are stored numbers or unpacked values.
            attrs[name] = np.array(numbers_in(text), float if re.search("[.e]", text) else int)
        else:
            attrs[name] = text
    description = raster.bands[0].description
    may_hold_year = re.search(r"\d{4}", description)
    if description and len(set(raster.descriptions)) == 1 and not may_hold_year:
        attrs.setdefault("long_name", description)
    return attrs


def _dates_of_files(rasters: list[_Raster], request: ReadOptions, account: Account) -> Array | None:
    """Return a date for each file, from its name or else its first band's description; or None.

    The descriptions are tried if the names hold no date, or if a guess finds the same in all.
    """
    sources = {
        "file names": [raster.path.name for raster in rasters],
        "band descriptions": [raster.bands[0].description for raster in rasters],
    }
    readings = {}
    for source, names in sources.items():
        reading = dates_in(names, request.date_format)
        if reading is None:
            continue
        readings[source] = reading
        if reading.n_distinct > 1 or request.date_format:
            break
    if not readings:
        return None
    best = max(readings, key=lambda source: readings[source].n_distinct)
    account.guesses.append(_describe_guess(best, sources[best], readings[best]))
    return readings[best].dates


def _describe_guess(source: str, names: Sequence[str], reading: "DateReading") -> str:
    """Return a sentence on how the names were read, with the earliest as an example."""
    earliest = int(reading.dates.argmin())
    date = str(reading.dates[earliest].item()).removesuffix(" 00:00:00")
    return f"{source} are read as dates by {reading.pattern}, so {names[earliest]} is {date}"


# 3. Finding dates in names. A *pattern* is in strptime's codes, and an *expression* is the regular
# expression that finds it in a name.

# The codes that a pattern may hold, and the expression for each.
_CODES = {"Y": r"\d{4}", "j": r"\d{3}", "b": "[A-Za-z]{3}", "B": "[A-Za-z]{3,9}"}
_CODES |= dict.fromkeys("ymdHMS", r"\d\d")
# A guess takes four digits for a year only from 1800 to 2199.
_LIKELY_YEAR = r"(?:1[89]|2[01])\d\d"
# As in 2020_01_30m: a number with one of these units is a size, and no part of a date.
_NO_UNIT_FOLLOWS = r"(?!(?:[kcm]?m|deg|min|arc[a-z]*|px|days?|d)(?![a-z]))"
# A pattern is first tried on about so many of the names, since most patterns fit none.
_N_PROBED_NAMES = 8

_SEPARATORS = ("", "-", "_", ".")


def _spellings(*orders: str, separators: Sequence[str] = _SEPARATORS) -> list[str]:
    """Return a pattern for each order of codes and each separator: "%Y %m" gives %Y%m, %Y-%m …"""
    return [order.replace(" ", separator) for order in orders for separator in separators]


_DAY_PATTERNS = _spellings("%Y %m %d", "%Y %j", "%d %m %Y", "%m %d %Y", "%d %b %Y")
_MONTH_PATTERNS = _spellings("%Y %m", "%m %Y", "%Y %b", "%b %Y")
_CLOCK_PATTERNS = ["%H", *_spellings("%H %M", "%H %M %S", separators=(*_SEPARATORS, ":"))]
_BEFORE_CLOCK = ("", "T", " ", "-", "_", ".")


class _Rank(NamedTuple):
    """How likely a reading is to be the one meant. The least is the best.

    Dates that vary come first, then whole days, then the first in the name, then the longest.
    """

    is_constant: bool
    lacks_day: bool
    start: int
    minus_end: int


@dataclass(frozen=True)
class DateReading:
    """One way to read a date in each of some names.

    Attributes
    ----------
    pattern : str
        The dates' form, in strptime's codes.
    dates : ndarray of datetime64
        The date in each name, or NaT where the pattern finds none.
    spans : list of (int, int)
        Where the date starts and ends in each name.
    """

    pattern: str
    dates: Array
    spans: list[tuple[int, int]]

    @property
    def n_distinct(self) -> int:
        return _n_distinct(self.dates)

    @property
    def fits(self) -> bool:
        """Whether every name has a date."""
        return not np.isnat(self.dates).any()

    @property
    def has_day(self) -> bool:
        return "%d" in self.pattern or "%j" in self.pattern

    @property
    def rank(self) -> _Rank:
        first_dated = int(np.isnat(self.dates).argmin())
        start, end = self.spans[first_dated]
        return _Rank(
            is_constant=self.n_distinct == 1,
            lacks_day=not self.has_day,
            start=start,
            minus_end=-end,
        )


def dates_in(names: list[str], pattern: str | None = None) -> DateReading | None:
    """Return the best reading of a date in every name, by `pattern` or else by a guess.

    A guess returns None if most names hold no date. It raises if only some lack one, or if the
    names leave a doubt that a pattern must settle. A pattern raises unless it fits every name.
    """
    if pattern is None:
        return _best_guess(names)
    return _best_reading_by(pattern, names)


def _best_reading_by(pattern: str, names: list[str]) -> DateReading:
    if "%Y" not in pattern and "%y" not in pattern:
        raise InputError(f"--date-format {pattern} must hold the year, as in %Y%m%d")
    readings = _readings(names, pattern, _expression(pattern))
    if not readings:
        readings = _readings(names, pattern, _expression(pattern, within_number=True))
    if not readings:
        raise InputError(f"--date-format {pattern} finds no date in {names[0]}")
    fitting = [reading for reading in readings if reading.fits]
    if not fitting:
        raise InputError(f"--date-format {_describe_misfit(names, readings[0])}")
    return min(fitting, key=lambda reading: reading.rank)


def _best_guess(names: list[str]) -> DateReading | None:
    readings = [
        reading for reading in _guesses(names) if 2 * np.isnat(reading.dates).sum() <= len(names)
    ]
    if not readings:
        return None
    readings.sort(key=lambda reading: (reading.rank, not reading.fits))
    fitting = [reading for reading in readings if reading.fits]
    best = readings[0]
    if not best.fits:
        # A longer pattern may fit some names by chance, where a shorter one tells them all apart.
        shorter = [reading for reading in fitting if reading.rank.start == best.rank.start]
        if not shorter or shorter[0].n_distinct < len(names):
            raise InputError(
                f"no one date pattern fits all the names: {_describe_misfit(names, best)}. "
                "Rename it, or leave it out"
            )
        best = shorter[0]
    for rival in fitting:
        if rival.rank == best.rank and (rival.dates != best.dates).any():
            raise InputError(
                f"the dates in names such as {names[0]} can be read in two ways. Choose the first "
                f"(--date-format {best.pattern}) or the second (--date-format {rival.pattern})"
            )
    return best


def _describe_misfit(names: list[str], reading: DateReading) -> str:
    undated = np.isnat(reading.dates)
    with_date = names[undated.argmin()]
    without_date = names[undated.argmax()]
    return f"{reading.pattern} finds a date in {with_date}, but none in {without_date}"


def _guesses(names: list[str]) -> list[DateReading]:
    """Return the readings by all the usual patterns: days, months, years, and days with a clock."""
    readings = []
    for pattern in (*_DAY_PATTERNS, *_MONTH_PATTERNS, "%Y"):
        readings += _readings(names, pattern, _expression(pattern, guessed=True))
    return readings + _guesses_with_clock(names, readings)


def _guesses_with_clock(names: list[str], without_clock: list[DateReading]) -> list[DateReading]:
    """Return the readings in which a time of day follows one of the days that were found."""
    days = {reading.pattern for reading in without_clock if reading.has_day}
    if re.search(r"\d{9}", names[0]):  # a clock that follows at once hides the day
        days |= {"%Y%m%d", "%Y%j"}
    date_starts = {
        reading.spans[0][0] for reading in without_clock if reading.fits and reading.pattern != "%Y"
    }
    readings = []
    for day, separator, clock in product(sorted(days), _BEFORE_CLOCK, _CLOCK_PATTERNS):
        pattern = day + separator + clock
        for reading in _readings(names, pattern, _expression(pattern, guessed=True)):
            clock_start = reading.spans[0][0] + len(datetime.max.strftime(day + separator))
            if clock_start in date_starts:  # it is the beginning of a second date
                continue
            # Two digits after a date may be a version, so they are an hour only if they vary.
            may_be_version = clock == "%H" and separator not in ("", "T")
            times_of_day = reading.dates - reading.dates.astype("M8[D]")
            if not may_be_version or _n_distinct(times_of_day) > 1:
                readings.append(reading)
    return readings


def _expression(
    pattern: str, *, guessed: bool = False, within_number: bool = False
) -> re.Pattern[str]:
    """Return an expression whose group 1 is a text of this pattern. Its matches may overlap.

    No digit may adjoin the text, unless it may stand `within_number`. A `guessed` pattern must
    have a likely year, and must not end in what is rather a size.
    """
    date = ""
    for code, literal in re.findall(r"%(.?)|([^%]+)", pattern):
        if literal:
            date += re.escape(literal)
        elif code not in _CODES:
            known = ", ".join(f"%{name}" for name in _CODES)
            raise InputError(f"--date-format {pattern}: %{code} is not among {known}")
        elif guessed and code == "Y":
            date += _LIKELY_YEAR
        else:
            date += _CODES[code]
    before = "" if within_number else r"(?<!\d)"
    after = "" if within_number else r"(?!\d)"
    last_number_stands_apart = re.search(r"[-_.]%[^Y]$", pattern)
    if guessed and last_number_stands_apart:
        after += _NO_UNIT_FOLLOWS
    # A lookahead consumes nothing, which lets the matches overlap.
    return re.compile(f"{before}(?=({date}){after})", re.IGNORECASE)


def _readings(names: list[str], pattern: str, expression: re.Pattern[str]) -> list[DateReading]:
    """Return a reading for the first match in each name, one for the second, and so on.

    Those that give no valid date at all are left out.
    """
    probed = names[:: max(1, len(names) // _N_PROBED_NAMES)]
    if not any(expression.search(name) for name in probed):
        return []
    matches_by_name = [list(expression.finditer(name)) for name in names]
    readings = []
    for number in range(max(len(matches) for matches in matches_by_name)):
        dates: list[datetime | None] = []
        spans = []
        for matches in matches_by_name:
            if number < len(matches):
                dates.append(_parse_date(matches[number][1], pattern))
                spans.append(matches[number].span(1))
            else:
                dates.append(None)
                spans.append((0, 0))
        if any(date is not None for date in dates):
            readings.append(DateReading(pattern, np.array(dates, "M8[us]"), spans))
    return readings


def _parse_date(text: str, pattern: str) -> datetime | None:
    """Return the date that the pattern writes as this very text, or None if there is none."""
    try:
        date = datetime.strptime(text, pattern)
    except (ValueError, re.error):
        return None
    # strptime is lenient: it takes day 366 of a common year for New Year's Day.
    return date if date.strftime(pattern).lower() == text.lower() else None


def _n_distinct(times: Array) -> int:
    """Return how many different dates or durations there are, not counting NaT."""
    return len(np.unique(times[~np.isnat(times)]))
