"""Turn long tables, with a row for each station and date, into a labelled array of points.

`stations_in` reads the samples of each table, and then lays them out as (time, station). The
stations are sorted, so the order of the rows changes nothing. `list_of_stations` reads a table that
only says where the stations are.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...._base.exceptions import InputError, note
from ...._base.types import Array
from ...._engine.sites.points import Points
from ..file_matching import same_unit
from ..points.layouts import fixed_positions, tabulate
from ..points.matching import SORTED
from ..points.positions import Positions, as_coordinates
from ..request import Account, abridged_list
from .columns import among, assign_roles, name_and_units
from .dates import read_dates
from .numbers import holds_numbers, read_numbers
from .rows import cell_name, distinct_texts, numbered, row_name

_DIM = "station"
_PAIRS = (("lon", "lat"), ("x", "y"))
_DATE_PARTS = ("year", "month", "day", "hour", "minute")
# pandas and R write the rows' numbers under such a header.
_ROW_NUMBERS = ("", "index", "unnamed: 0")
# Archives write these, with either sign, for a missing value, but nothing in a table declares them.
_USUAL_FILLS = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999)
_HOW_TO_NAME = "Name it with --column {0}=NAME, or with columns={{'{0}': NAME}}"


class _Samples(NamedTuple):
    """One table's `rows`, with the columns under their roles, and what its headers said.

    The numbers have been read. The dates have not, since other tables may settle their order.
    """

    rows: pd.DataFrame
    name: str
    units: str
    date_name: str


def rows_of(table: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """Return a program's table in the form of `rows.py`, with its named index as columns."""
    frame = table.to_frame() if isinstance(table, pd.Series) else table
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    is_dated_by_index = isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None
    if is_dated_by_index and "date" not in assign_roles(list(frame.columns), {}, "the table"):
        frame = frame.rename_axis("date")
        levels = ["date"]
    if levels:
        frame = frame.reset_index(levels)
    labels = (
        frame.index if frame.index.is_unique and frame.index.nlevels == 1 else range(len(frame))
    )
    return numbered(frame, "the table", labels).dropna(how="all")


def stations_in(
    tables: list[pd.DataFrame],
    columns: Mapping[str, str],
    date_format: str | None,
    account: Account,
    *,
    has_grid: bool,
) -> xr.DataArray:
    """Return the values in some long tables as (time, station), with NaN where there is no row.

    `columns` are the user's names for some roles, and `date_format` is their pattern of the dates.
    If the data `has_grid`, the names of positions may be of that table's columns.
    """
    if has_grid:
        others = {role: name for role, name in columns.items() if role not in sum(_PAIRS, ())}
        columns = others | among(tables[0].columns, columns)
    parts = [_samples_in(table, columns, account) for table in tables]
    _require_alike(parts)
    samples = pd.concat([part.rows for part in parts])
    _, name, units, date_name = parts[0]
    dates = read_dates(samples["date"].rename(date_name), date_format, account.guesses)
    _require_filled(samples, pd.isna(dates), "date")
    sites, coords = _stations_of(samples)
    if (np.diff(pd.unique(sites)) < 0).any():
        next(iter(coords.values())).encoding[SORTED] = True
    values = samples["value"].to_numpy()
    _warn_of_fills(samples, values, name)

    def clash(first: int, second: int) -> str:
        return (
            f"{row_name(samples, second)} repeats the station and date of "
            f"{row_name(samples, first)} with another value: {values[second]:g}, and not "
            f"{values[first]:g}. Remove one; or, if another column tells such rows apart, keep "
            "only one kind"
        )

    times, table = tabulate(sites, dates, values, sites.max() + 1, clash)
    attrs = {"units": units} if units else {}
    name = name.replace("/", "_")  # which netCDF does not allow
    return xr.DataArray(table, coords | {"time": times}, ("time", _DIM), name, attrs)


def list_of_stations(table: pd.DataFrame, columns: Mapping[str, str]) -> xr.Dataset:
    """Return the identifiers and positions in a table, as coordinates.

    Of the user's `columns`, it takes those that this table has, since the others are the data's.
    """
    source = _source_of(table)
    headers = list(table.columns)
    roles = assign_roles(headers, among(headers, columns), source)
    pair = _pair_in(roles)
    if pair is None:
        raise _no_column(table, "longitudes and latitudes", "lon")
    if "id" not in roles:  # any column that tells all rows apart may be what the data goes by
        others = [place for place in range(len(headers)) if place not in roles.values()]
        labels = [place for place in others if _could_identify(table.iloc[:, place])]
        roles |= {"id": labels[0]} if len(labels) == 1 else {}
    samples = _parsed_columns(table, roles, {role: table.iloc[:, roles[role]] for role in pair})
    if "id" not in samples:  # then only their order can pair them with the data's
        points = Points(samples[pair[0]], samples[pair[1]], spherical=pair == _PAIRS[0])
        return xr.Dataset(coords=as_coordinates(points, _DIM))
    sites, coords = _stations_of(samples)
    # Data without identifiers goes by the order of the rows.
    return xr.Dataset(coords=coords).isel({_DIM: pd.unique(sites)})


# The columns of one table


def _could_identify(column: pd.Series) -> bool:
    """Return whether a column has a word or a whole number of its own in every row."""
    if str(column.name).lower() in _ROW_NUMBERS:
        return False
    _, texts = distinct_texts(column, keep_words=True)
    return len(texts) == len(column) and not texts.str.fullmatch(r"-?\d*[.,]\d+").any()


def _source_of(table: pd.DataFrame) -> str:
    source = str(table.index.levels[0][0])
    if table.empty:
        raise InputError(f"{source} has no rows")
    return source


def _no_column(table: pd.DataFrame, what: str, role: str) -> InputError:
    headers = abridged_list(list(table.columns), most=20)
    return InputError(
        f"{_source_of(table)} must be a long table, with a row for each station and date, but no "
        f"column of {what} is recognised among {headers}. {_HOW_TO_NAME.format(role)}"
    )


def _pair_in(roles: Any) -> tuple[str, str] | None:
    """Return the two roles that place the stations, if the table has both."""
    return next((pair for pair in _PAIRS if pair[0] in roles and pair[1] in roles), None)


def _site_roles(roles: dict[str, int]) -> tuple[str, ...]:
    """Return the roles that tell one station from another."""
    return ("id",) if "id" in roles else _pair_in(roles) or ()


def _samples_in(table: pd.DataFrame, columns: Mapping[str, str], account: Account) -> _Samples:
    """Find the columns of one table, and read its numbers."""
    roles = assign_roles(list(table.columns), columns, _source_of(table))
    pair = _pair_in(roles)
    if "date" not in roles and "year" not in roles:
        alone = [part for part in _DATE_PARTS if part in roles]
        if len(alone) != 1:
            raise _no_column(table, "dates", "date")
        roles["date"] = roles.pop(alone[0])
    if pair is None and ("lon" in roles) != ("lat" in roles):
        lacking = ("latitudes", "lat") if "lon" in roles else ("longitudes", "lon")
        raise _no_column(table, *lacking)
    if pair is None and "id" not in roles:
        raise _no_column(table, "longitudes and latitudes", "lon")

    table, stated_units = _without_remarks(table, roles, account)
    if "value" not in roles:
        roles["value"] = _value_column(table, roles)
    numeric = {role: table.iloc[:, roles[role]] for role in (*(pair or ()), "value")}
    samples = _parsed_columns(table, roles, numeric)
    dates = _dates_column(table, roles)
    samples["date"] = dates.array

    name, units = name_and_units(table.columns[roles["value"]])
    units = units or stated_units[roles["value"]] or _units_in_column(table, roles)
    unused = [h for place, h in enumerate(table.columns) if place not in roles.values() and str(h)]
    if unused:
        account.left_out.append(f"other columns: {abridged_list(unused)}")
    return _Samples(samples, name, units, str(dates.name))


def _parsed_columns(
    table: pd.DataFrame, roles: dict[str, int], numeric: dict[str, pd.Series]
) -> pd.DataFrame:
    """Return the `numeric` columns as numbers, and any identifiers as text, under their roles."""
    samples = pd.DataFrame(read_numbers(numeric, angles=_PAIRS[0]), index=table.index)
    for role, letter in (("lon", "w"), ("lat", "s")):  # as in the header "longitude (°W)"
        _, units = name_and_units(numeric[role].name) if role in numeric else ("", None)
        if units and re.search(rf"(^|[^a-z]|deg|degrees){letter}(est|outh)?$", units.lower()):
            samples[role] *= 1 if (samples[role] < 0).any() else -1
    if "id" in roles:
        codes, texts = distinct_texts(table.iloc[:, roles["id"]], keep_words=True)
        samples["id"] = texts.str.replace(r"^(\d+)\.0$", r"\1", regex=True).to_numpy()[codes]
    return samples


def _without_remarks(
    table: pd.DataFrame, roles: dict[str, int], account: Account
) -> tuple[pd.DataFrame, list[str]]:
    """Drop a row of units below the header, and any notes or totals below the last date.

    Return the table, and each column's units from that row.
    """
    dates = table.iloc[:, roles.get("date", roles.get("year"))]
    units = [""] * table.shape[1]
    if dates.dtype != object:
        return table, units
    codes, texts = distinct_texts(dates)
    is_dated = texts.str.contains(r"\d").to_numpy(bool)[codes]
    is_dated &= (table != "").sum(axis="columns").to_numpy() > 1  # a note fills only one cell
    if not is_dated.any():
        return table, units

    site_cells = table.iloc[:, [roles[role] for role in _site_roles(roles)]].to_numpy()

    def holds_no_sample(place: int) -> bool:
        """Return whether a row has neither a date nor the station of a row that has one."""
        if is_dated[place]:
            return False
        return not (site_cells[is_dated] == site_cells[place]).all(axis=1).any()

    start = 0
    if holds_no_sample(0) and not any(holds_numbers(pd.Series([cell])) for cell in table.iloc[0]):
        units = [str(cell).strip(" ()[]") for cell in table.iloc[0]]
        start = 1
    stop = len(table)
    while holds_no_sample(stop - 1):
        stop -= 1
    if stop < len(table):
        account.left_out.append(f"{row_name(table, stop)} and any below it, which have no date")
    return table.iloc[start:stop], units


def _value_column(table: pd.DataFrame, roles: dict[str, int]) -> int:
    """Return the place of the only other column of numbers that change within a station."""
    places = [
        place
        for place, header in enumerate(table.columns)
        if place not in roles.values()
        and str(header).lower() not in _ROW_NUMBERS
        and holds_numbers(table.iloc[:, place])
    ]
    if len(places) > 1:  # a station's height, say, is no curve
        by_site = [table.iloc[:, roles[role]].to_numpy() for role in _site_roles(roles)]
        places = [p for p in places if table.iloc[:, p].groupby(by_site).nunique().max() > 1]
    if not places:
        raise _no_column(table, "values", "value")
    if len(places) > 1:
        names = ", ".join(str(table.columns[place]) for place in places)
        raise InputError(
            f"{_source_of(table)} holds several columns that could be fitted: {names}. "
            "Choose one with --var, or with columns={'value': NAME}"
        )
    return places[0]


def _units_in_column(table: pd.DataFrame, roles: dict[str, int]) -> str:
    """Return the units that a column states for all rows, or "". Raise if they change."""
    if "units" not in roles:
        return ""
    column = table.iloc[:, roles["units"]]
    codes, texts = distinct_texts(column)
    stated = next((text for text in texts if text), "")
    differs = [bool(text) and not same_unit(text, stated) for text in texts]
    if any(differs):
        raise InputError(f"{cell_name(column, codes, differs)}, but {stated!r} before it")
    return stated


def _dates_column(table: pd.DataFrame, roles: dict[str, int]) -> pd.Series:
    """Return the dates as one column, though the table may have their parts in several."""

    def text_of(role: str, default: str = "") -> pd.Series:
        if role not in roles:
            return pd.Series(default, table.index, dtype=object)
        codes, texts = distinct_texts(table.iloc[:, roles[role]])
        return pd.Series(texts.str.removesuffix(".0").to_numpy()[codes], table.index, dtype=object)

    if "date" in roles:
        dates = table.iloc[:, roles["date"]]
        if not {"time", "hour"} & set(roles):
            return dates
        days = text_of("date").str.removesuffix(" 00:00:00")
        if days.str.contains(":").any():  # the dates have a clock of their own
            return dates
    elif "month" not in roles and "day" not in roles:
        return table.iloc[:, roles["year"]]
    elif "month" not in roles:  # the days are those of the year
        days = text_of("year") + " " + text_of("day")
        parsed = pd.to_datetime(days, format="%Y %j", errors="coerce")
        days = days.mask(parsed.notna(), parsed.dt.strftime("%Y-%m-%d"))
    else:
        days = text_of("year") + "-" + text_of("month") + "-" + text_of("day", "1")
    clock = text_of("time")
    if clock.str.isdecimal().all():  # hours, or hours and minutes as in 930
        clock = clock + "00" if clock.str.len().max() <= len("23") else clock
        clock = clock.str.zfill(4).str[:2] + ":" + clock.str.zfill(4).str[2:]
    if "hour" in roles and "time" not in roles:
        clock = text_of("hour") + ":" + text_of("minute", "0").str.zfill(2)
    return (days + " " + clock).rename("the date")


# The samples of all tables


def _require_alike(parts: list[_Samples]) -> None:
    """Raise unless all tables tell their stations in one way, and have values in one unit."""
    first = parts[0]
    for part in parts[1:]:
        sources = f"{_source_of(part.rows)} and {_source_of(first.rows)}"
        differing = ", ".join(sorted(set(part.rows.columns) ^ set(first.rows.columns)))
        if differing:
            raise InputError(f"{sources} must have the same columns, and only one has {differing}")
        if part.name.casefold() != first.name.casefold() or not same_unit(part.units, first.units):
            raise InputError(
                f"{sources} hold different values: {part.name} in {part.units or 'no units'}, and "
                f"{first.name} in {first.units or 'no units'}"
            )


def _require_filled(samples: pd.DataFrame, is_empty: Array, what: str) -> None:
    if is_empty.any():
        raise InputError(f"{row_name(samples, int(is_empty.argmax()))} has no {what}")


def _stations_of(samples: pd.DataFrame) -> tuple[Array, dict[str, xr.Variable]]:
    """Return the number of each sample's station, and the stations' coordinates."""
    pair = _pair_in(samples.columns)
    coords = {}
    if "id" in samples:
        _require_filled(samples, samples["id"].to_numpy() == "", "identifier")
        sites, labels = _numbered_labels(samples, pair)
        coords[_DIM] = xr.Variable(_DIM, labels, {"cf_role": "timeseries_id"})
    else:
        _require_filled(
            samples, samples[list(pair or ())].isna().any(axis=1).to_numpy(), "position"
        )
        sites = samples.groupby(list(pair or ()), sort=True).ngroup().to_numpy()
    if pair is None:
        return sites, coords

    x, y = (samples[role].to_numpy() for role in pair)
    spherical = pair == _PAIRS[0]
    if spherical and (np.abs(y) > 90).any():
        place = int((np.abs(y) > 90).argmax())
        raise InputError(f"{row_name(samples, place)} has the latitude {y[place]:g}, beyond a pole")
    stated = Positions.of_points(Points(x, y, spherical), _DIM)
    fixed, moved = fixed_positions(stated, sites, sites.max() + 1)
    points = fixed.points()
    if moved is not None:
        site = sites[moved]
        usual = np.flatnonzero((sites == site) & (x == points.x[site]) & (y == points.y[site]))[0]
        raise InputError(
            f"station {samples['id'].iloc[moved]} moves: it is at ({x[moved]:.8g}, {y[moved]:.8g}) "
            f"in {row_name(samples, moved)}, and at ({x[usual]:.8g}, {y[usual]:.8g}) in "
            f"{row_name(samples, usual)}. Give it one position, or each position its own identifier"
        )
    unplaced = ~np.isfinite(points.x + points.y)
    _require_filled(samples, unplaced[sites], "position, nor has any other row of its station")
    return sites, coords | as_coordinates(points, _DIM)


def _numbered_labels(samples: pd.DataFrame, pair: tuple[str, str] | None) -> tuple[Array, Array]:
    """Return the number of each sample's identifier, and the identifiers in ascending order.

    Those that differ only in case are one, unless their positions show them to be two.
    """
    codes, labels = pd.factorize(samples["id"], sort=True)
    labels = np.asarray(labels, dtype=str)
    _, firsts, folded = np.unique(np.char.lower(labels), return_index=True, return_inverse=True)
    places = samples[list(pair or ())].groupby(codes).first().to_numpy()
    if np.array_equal(places, places[firsts][folded], equal_nan=True):
        codes = folded[codes]
        labels = labels[firsts]
    if all(label.isdecimal() and len(label) < 19 and str(int(label)) == label for label in labels):
        numbers = labels.astype(np.int64)
        return np.argsort(np.argsort(numbers))[codes], np.sort(numbers)
    return codes, labels


def _warn_of_fills(samples: pd.DataFrame, values: Array, name: str) -> None:
    is_fill = np.isin(np.abs(values), _USUAL_FILLS)
    others = values[~is_fill & ~np.isnan(values)]
    if len(others):  # among the other values, such a number is just a value
        margin = np.ptp(others) / 2
        is_fill &= (values < others.min() - margin) | (values > others.max() + margin)
    if is_fill.any():
        first = int(is_fill.argmax())
        note(
            f"{name} is {values[first]:g} in {row_name(samples, first)}, and {is_fill.sum()} "
            "value(s) in all look like such marks of a missing value. They are fitted as data "
            "unless you empty their cells"
        )
