"""Long tables of stations, as people save them."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

from networks import SHUFFLE, N, assert_placed, network
from samples import assert_close
from sfgdpc_sparse import DataWarning, InputError, decompose, plot, reconstruct, transform
from sfgdpc_sparse._data.input.arrays import as_labelled
from sfgdpc_sparse._data.input.tables.dates import read_dates
from sfgdpc_sparse._data.input.tables.matrices import read_matrix
from sfgdpc_sparse._data.input.tables.numbers import read_numbers
from sfgdpc_sparse._data.input.tables.stations import rows_of

pytestmark = pytest.mark.filterwarnings("error::sfgdpc_sparse.DataWarning")

TABLE = network().to_dataframe(["station", "time"]).reset_index()
TABLE = TABLE[["code", "lon", "lat", "time", "v"]].rename(columns={"code": "id", "time": "date"})
SHUFFLED = TABLE.sample(frac=1, random_state=0)


def text(table=TABLE, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def with_line(number, line, table=TABLE):
    lines = text(table).splitlines()
    lines[number - 1] = line
    return "\n".join(lines)


CLEAN = text()
HEADER, BODY = CLEAN.split("\n", 1)
DATES = TABLE.date.dt
SPELLINGS = {
    "clean": CLEAN,
    "in any order": text(SHUFFLED[["v", "date", "lat", "id", "lon"]]),
    "with pandas' row numbers": text(SHUFFLED, index=True),
    "from a German spreadsheet": text(sep=";", decimal=",", date_format="%d.%m.%Y").encode(
        "cp1252"
    ),
    "with quoted decimal commas": text(decimal=","),
    "with tabs, in UTF-16": text(sep="\t", lineterminator="\r\n").encode("utf-16"),
    "with a byte-order mark": text(lineterminator="\r").encode("utf-8-sig"),
    "with blanks": text(sep=" ", decimal=",").replace(" ", "   "),
    "with a declared separator": "sep=:\n" + text(sep=":"),
    "with padded cells": text(sep="|").replace("|", " | "),
    "with titles": f"Rain, by station and date, 2001\n,,,,\nsource: us\n\n{CLEAN}",
    "with comments": f"# made today\n# {HEADER}\n# checked\n{BODY}",
    "with empty rows and columns": CLEAN.replace("\n", ",,\n\n,,,,,,\n"),
    "with its header again": text(TABLE[:99]) + text(TABLE[99:]),
    "with a row twice": CLEAN + text(TABLE[5:7], header=False),
    "with a row of units": f"{HEADER}\n,degrees_east,degrees_north,UTC,mm\n{BODY}",
    "with totals and a note": f"{CLEAN}Total,1,2,,3\n\nMade in 2002\n",
    "with other names": f"STATION_ID,Longitude (°E),LAT_deg,Date Time,v [mm]\n{BODY}",
    "with ids in either case": text(
        TABLE.assign(id=[i.lower() for i in TABLE.id[:3]] + [*TABLE.id[3:]])
    ),
    "with heights and names": text(TABLE.assign(height=TABLE.lat * 9, name="Here, or there")),
    "with each position once": text(TABLE.assign(lon=TABLE.lon.mask(TABLE.id.duplicated()))),
    "with R's row names": text(sep=" ", index=True).lstrip(),
    "with days of the year": text(TABLE.drop(columns="date").assign(year=2001, doy=DATES.day)),
    "with a column of units": text(TABLE.assign(unit="mm", time=0)),
    "with the hour apart": text(TABLE.assign(hour=0), date_format="%Y-%m-%d 00:00:00"),
    "with the date in parts": text(
        TABLE.drop(columns="date").assign(
            Year=DATES.year, Month=DATES.month, Day=DATES.day, Time="0:00"
        )
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_any_spelling_gives_the_clean_table(read, spelling):
    data = read(SPELLINGS[spelling])
    np.testing.assert_array_equal(data, network().v)
    assert_placed(data, N)
    assert data.station.values.tolist() == TABLE.id.unique().tolist()


def column(*cells):
    return rows_of(pd.DataFrame({"c": list(cells)}, dtype=object))["c"]


@pytest.mark.parametrize(
    "pattern",
    [
        *("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%Y.%m.%d %H:%M"),
        *("%Y%m%d%H%M", "%Y-%m-%dT%H:%M:%SZ", "%a, %d %b %Y %H:%M:%S GMT", "%B %d, %Y at %H:%M"),
        *("%d-%b-%y %H:%M", "%d.%m.%y %H:%M", "%d%b%Y %H:%M", "%Y/%m/%dT%H:%M"),
    ],
)
def test_dates_in_any_spelling(pattern):
    dates = pd.date_range("1999-12-30", "2000-03-05", freq="19h")
    np.testing.assert_array_equal(read_dates(column(*dates.strftime(pattern)), None, []), dates)


@pytest.mark.parametrize(
    ("cells", "dates"),
    [
        (["2001-01-02 01:00+01:00", "2001-01-02T22:00-02:00"], ["2001-01-02", "2001-01-03"]),
        (["2nd March 2001", "2001-03-04", "13/3/2001"], ["2001-03-02", "2001-03-04", "2001-03-13"]),
        (["Jan 2001", "02/2001", "2001-03"], ["2001-01-01", "2001-02-01", "2001-03-01"]),
        (["01/01/2001", "01/01/2002"], ["2001-01-01", "2002-01-01"]),
        (["31.12.68", "01.01.69"], ["1968-12-31", "1969-01-01"]),
        (["2001-01-02 01:00 GMT+1"], ["2001-01-02"]),
        (["36892", "36893,5"], ["2001-01-01", "2001-01-02T12"]),
        (["978307200", "978393600"], ["2001-01-01", "2001-01-02"]),
    ],
)
def test_dates_of_other_kinds(cells, dates):
    np.testing.assert_array_equal(read_dates(column(*cells), None, []), np.array(dates, "M8[us]"))


@pytest.mark.parametrize(
    ("cells", "latitude", "numbers"),
    [
        (["1.234", "2"], "1", [1.234, 2]),
        (["1,234", "2"], "1,500", [1.234, 2]),
        (["1,234", "2.5", "1,234,567.5"], "1", [1234, 2.5, 1234567.5]),
        (["1.234", "2,5", "1 234,5", "1'000", "NA"], "1", [1234, 2.5, 1234.5, 1000, np.nan]),
        (["1,234", "2"], "1.5", None),
        (["1.234", "2"], "1,5", None),
        (["1,234", "2"], "1", None),
    ],
)
def test_a_mark_is_decimal_only_if_the_table_shows_it(cells, latitude, numbers):
    columns = {"value": column(*cells), "lat": column(latitude)}
    if numbers is None:
        with pytest.raises(InputError, match="in row 0 of the table, which is ambiguous"):
            read_numbers(columns, ["lat"])
    else:
        np.testing.assert_array_equal(read_numbers(columns, ["lat"])["value"], numbers)


def test_angles_may_name_their_hemisphere():
    assert read_numbers({"a": column("12.5°W", "3 n")}, ["a"])["a"].tolist() == [-12.5, 3]


ROW = TABLE.iloc[2]  # row 4 of the file
PLACE = f"{ROW.lon},{ROW.lat}"
EARLY = TABLE[DATES.day < 13]


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (text(EARLY, date_format="%d/%m/%Y"), "row 2 of 0.csv, which is ambiguous: it could be"),
        (with_line(4, f"S00,{PLACE},2001-02-30,1"), "'2001-02-30' in row 4 of 0.csv, which is no"),
        (with_line(4, f"S00,{PLACE},,1"), "row 4 of 0.csv has no date"),
        (with_line(4, f",{PLACE},2001-01-12,1"), "row 4 of 0.csv has no identifier"),
        (with_line(4, f"S00,{PLACE},2001-01-12,1O"), "v is '1O' in row 4 of 0.csv"),
        (with_line(4, f"S00,{PLACE},2001-01-12,1,5"), "row 4 of 0.csv has more cells"),
        (with_line(4, f"S00,{PLACE},2001-01-10,1"), "row 4 of 0.csv repeats .* of row 2 of"),
        ("Title\n\n" + with_line(2, "S00,9,45,2001-01-10,1"), "S00 moves.*9, 45. in row 4 of"),
        (with_line(4, "S00,9,145,2001-01-12,1"), "row 4 of 0.csv has the latitude 145"),
        (
            text(date_format="%d/%m/%Y").replace("15/01", "01/15", 1),
            "row 7 of 0.csv, which has its day and month in another order",
        ),
        (text(TABLE.assign(w=TABLE.v)), "could be fitted: v, w. Choose one with --var"),
        (text(TABLE.rename(columns={"lat": "Breite"})), "--column lat=NAME"),
        (
            text(TABLE.pivot(index="id", columns="date", values="v"), index=True),
            "long table|no table",
        ),
        (text(TABLE.assign(unit=["mm"] * 9 + ["in"] * 231)), "unit is 'in' in row 11"),
        (BODY, "no table of stations"),
        (HEADER, "has no rows"),
    ],
    ids=lambda value: value[:25] if len(value) < 80 else "",
)
def test_a_table_in_doubt_is_refused_by_its_row(read, contents, cause):
    with pytest.raises(InputError, match=cause):
        read(contents)


def test_the_user_settles_what_is_in_doubt(read):
    names = {"id": "Pegel", "lon": "Länge", "lat": "Breite", "date": "Tag", "v": "Wert"}
    contents = text(
        EARLY.assign(w=EARLY.lat * DATES.day).rename(columns=names), date_format="%d/%m/%Y"
    )
    columns = {role: names[role].lower() for role in ("id", "lon", "lat", "date")}
    assert_placed(read(contents, columns=columns, variable="WERT", date_format="%d/%m/%Y"), N)


def test_what_a_table_lacks_is_a_gap(read):
    assert_placed(read(text(SHUFFLED[5:].assign(v=SHUFFLED.v[7:]), na_rep="NA")), N, n_gaps=7)


def test_a_usual_mark_of_a_missing_value_brings_a_warning(read):
    with pytest.warns(DataWarning, match="-9999 in row 4"):
        read(with_line(4, f"S00,{PLACE},2001-01-12,-9999"))


def test_a_header_may_name_the_hemisphere():
    data = as_labelled(TABLE.rename(columns={"lon": "Longitude (°W)", "lat": "lat (degrees)"}))
    np.testing.assert_array_equal([data.lon, data.lat], [-network().lon, network().lat])


def test_weights_find_the_stations_of_a_table_by_their_identifiers():
    weights = SHUFFLED.groupby("id", sort=False).lat.first()
    result = decompose(SHUFFLED, weights=weights, radius=0)
    np.testing.assert_array_equal(result.weights, result.lat)
    with pytest.warns(DataWarning, match="in ascending order"):
        decompose(SHUFFLED, weights=weights.values, radius=0)


def test_rows_may_be_divided_among_files_in_any_way(read):
    parts = text(SHUFFLED[:1]), text(SHUFFLED[1:90], sep=";", decimal=","), text(SHUFFLED[80:])
    assert_placed(read(*parts), N)


def test_positions_may_stand_in_a_table_of_their_own(read):
    places = TABLE[["id", "lon", "lat"]].drop_duplicates().iloc[SHUFFLE]
    values = TABLE[TABLE.id != "S07"].drop(columns=["lon", "lat"])
    assert_placed(read(text(values), grid=text(places)), N - 1)
    assert_placed(read(network().drop_vars(["lon", "lat"]), grid=text(places)), N)
    assert_placed(as_labelled(values, grid=places), N - 1)
    assert_placed(as_labelled(values, grid=places.rename(columns={"id": "Kennung"})), N - 1)
    in_order_of_rows = network().v.reset_coords(drop=True)[:, SHUFFLE]
    assert_placed(as_labelled(in_order_of_rows, grid=places), N)
    assert_placed(read(in_order_of_rows, grid=text(places[["lon", "lat"]])), N)


@pytest.mark.parametrize(
    "table",
    [
        SHUFFLED,
        TABLE.drop(columns="id"),
        TABLE.astype(str),
        TABLE.convert_dtypes().astype({"id": "category"}),
        TABLE.set_index(["id", "date"]),
        TABLE.set_index(["id", "lon", "lat", "date"]).v,
        TABLE.set_index("date").rename_axis(None),
        TABLE.assign(date=DATES.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
        TABLE.assign(date=DATES.date),
        TABLE.set_index(TABLE.date.values),
        TABLE.assign(date=DATES.to_period("D"), id=TABLE.id.str[1:].astype(float)),
        SHUFFLED.set_index(["id", "date"]).to_xarray().set_coords(["lon", "lat"]).v,
    ],
)
def test_a_program_may_hold_its_table_in_any_form(table):
    assert_placed(as_labelled(table), N)


def test_a_table_goes_from_file_to_picture(fit_files, command, tmp_path):
    table = SHUFFLED.rename(columns={"v": "rain rate (mm/day)", "id": "gauge no."})
    (tmp_path / "in.csv").write_text(text(table))
    result, _ = fit_files("in.csv", "--column", "id=gauge no.")
    expected = decompose(network().v, radius=1, max_iter=5)
    assert_close(result.scores, expected.scores)
    columns = {"id": "gauge no."}
    assert_close(decompose(table, columns=columns, radius=1, max_iter=5).scores, expected.scores)
    assert_close(transform(result, table).scores, transform(expected, network().v).scores)
    assert command("transform", "out.nc", "in.csv", "--out", "new.zarr")[0] == 0
    assert command("reconstruct", "new.zarr", "--out", "fitted.nc")[0] == 0
    fitted = xr.load_dataset("fitted.nc")["rain rate"]
    assert (fitted.units, fitted.station[3]) == ("mm/day", "S03")
    assert_close(fitted, reconstruct(transform(result, table)))
    pyplot.close(plot.curves(result, table))


def test_one_column_of_weights_may_have_decimal_commas(tmp_path):
    (path := tmp_path / "w.csv").write_text("Gewicht\n1,25\n0,05\n")
    assert read_matrix(path).tolist() == [[1.25], [0.05]]
    path.write_text(re.sub(",0", ",1", path.read_text()))
    with pytest.raises(InputError, match="decimal commas"):
        decompose(network().v[:, :2], weights=read_matrix(path), radius=0)
