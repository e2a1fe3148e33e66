"""Time axes and sets of files as producers write them."""

import numpy as np
import pytest
import xarray as xr

from samples import assert_close, climate
from sfgdpc_sparse import DataWarning, decompose, reconstruct

DATA, YEARLY = climate(), ("--split", "year", "--anomalies")
QUICK = {"radius": 1, "max_iter": 5}
WHOLE, BY_YEAR = decompose(DATA, **QUICK), decompose(DATA, split="year", anomalies=True, **QUICK)
DIGITS = DATA.time.dt.strftime("%Y%m%d").astype(int).values


def timed(values, name="time", **attrs):
    return DATA.assign_coords(time=("time", values, attrs)).rename(time=name)


@pytest.mark.parametrize(
    "data",
    [
        timed(np.arange(36) + 0.5, units="months since 2001-01-01"),
        timed(np.arange(36) + 492.5, units="months since 1960-01-01", calendar="360"),
        timed(np.arange(36) / 12, units="years since 2001-1-1 00:00"),
        timed(DIGITS, "date", units="1"),
        timed(DIGITS // 100),
        timed(DIGITS + 0.5, units="day as %Y%m%d.%f"),
        DATA.assign_coords(start=((), 3.0, {"units": "months since 1960-01-01"})),
    ],
)
def test_dates_however_they_are_written(fit_files, data):
    data.to_netcdf("in.nc")
    for result in (
        fit_files("in.nc", *YEARLY)[0],
        decompose(data, split="year", anomalies=True, **QUICK),
    ):
        assert result.field.values.tolist() == [2001, 2002, 2003]
        assert_close(result.scores, BY_YEAR.scores)


@pytest.mark.parametrize("calendar", ["noleap", "standard"])
def test_means_stamped_at_their_end_follow_their_bounds(fit_files, calendar):
    edges = xr.date_range("2001", periods=37, freq="MS", calendar=calendar).values
    dataset = timed(edges[1:], bounds="edges").to_dataset()
    dataset["edges"] = ("time", "side"), np.column_stack([edges[:-1], edges[1:]])
    for name, steps in (("in", slice(None)), ("a", slice(7)), ("b", slice(7, None))):
        dataset.isel(time=steps).to_netcdf(
            f"{name}.nc", encoding={"time": {"units": "days since 2001-01-01"}}
        )
    opened = decompose(xr.load_dataset("in.nc").v, split="year", anomalies=True, **QUICK)
    for result in (fit_files("in.nc", *YEARLY)[0], fit_files("b.nc", "a.nc", *YEARLY)[0], opened):
        assert_close(result.scores, BY_YEAR.scores)
        np.testing.assert_array_equal(reconstruct(result).time, edges[1:])
    with pytest.warns(DataWarning) as caught:
        decompose(dataset.v, split="year", radius=0)
    assert "stamped at their end" in str(caught[0].message)


def test_files_on_both_sides_of_2262(fit_files):
    for number, year in enumerate((2260, 2261, 2263)):
        time = "time", 15 + 30.0 * np.arange(12), {"units": f"days since {year}-01-01"}
        DATA[12 * number : 12 * number + 12].assign_coords(time=time).to_netcdf(f"{year}.nc")
    result, _ = fit_files("22*.nc", *YEARLY)
    assert result.field.values.tolist() == [2260, 2261, 2263]
    assert_close(result.scores, BY_YEAR.scores)


@pytest.mark.parametrize(("step", "basis"), [("MS", None), ("D", None), ("D", "bspline")])
def test_a_record_of_one_season_keeps_its_ends(step, basis):
    data = climate(xr.date_range("2003", "2005-12-31", freq=step))
    summers = data.sel(time=data.time.dt.month.isin([6, 7, 8]))
    result = decompose(summers, basis=basis, split="year", anomalies=True, radius=0)
    assert result.field.values.tolist() == [2003, 2004, 2005]
    with pytest.warns(DataWarning, match="left out: 2003"):
        decompose(summers[len(summers) // 9 :], basis=basis, split="year", radius=0)


def test_anomalies_never_mix_months():
    with pytest.raises(ValueError, match="sample 3 falls at another time in 2002"):
        decompose(DATA.drop_isel(time=[2, 18, 26]), split="year", anomalies=True, radius=0)


def curvilinear(data, jitter=0.0):
    row, col = np.indices((9, 11)) + jitter
    planes = {"XLAT": (("j", "i"), 30 + row + 0.2 * col), "XLONG": (("j", "i"), col - 0.3 * row)}
    return xr.DataArray(data.values, {"time": data.time, **planes}, ("time", "j", "i"), "v")


def like_wrf(data):
    flat = curvilinear(data)
    planes = {name: flat[name].expand_dims(time=len(data)).variable for name in ("XLAT", "XLONG")}
    dated = flat.drop_vars("time").assign_coords(XTIME=("time", data.time.values), **planes)
    return dated.rename(time="Time", j="south_north", i="west_east")


def lone(dress):
    return [dress(DATA[n].drop_vars("time").to_dataset(), DATA.time.values[n]) for n in range(36)]


START = DATA.time.values[0]


@pytest.mark.parametrize(
    "parts",
    [
        [DATA[:13], DATA[12:]],
        [DATA[:13], DATA[13:].assign_attrs(units="Kelvin")],
        [DATA[:13], DATA[13:].assign_coords(lon=DATA.lon + 1e-3, lat=DATA.lat.astype("f4"))],
        [curvilinear(DATA[:13]), curvilinear(DATA[13:], 1e-4)[:, ::-1]],
        [curvilinear(DATA[:13]), curvilinear(DATA[13:])[:, ::-1, ::-1].transpose("i", "time", "j")],
        [like_wrf(DATA[:35]), like_wrf(DATA[35:])],
        lone(lambda one, time: one.assign(time=time).reset_coords()),
        lone(lambda one, time: one.assign_coords(time=[time])),
        lone(lambda one, time: one.assign_coords(time=START, step=time - START, valid_time=time)),
        lone(lambda one, time: one.assign_attrs(time_coverage_start=f"{time}Z")),
    ],
)
def test_parts_join_to_the_whole(fit_files, parts):
    for number, part in enumerate(parts):
        part.to_netcdf(f"in{99 - number}.nc")
    result, err = fit_files("in*.nc")
    assert result is not None, err
    assert_close(result.scores, WHOLE.scores)
    np.testing.assert_array_equal(result.sample_coordinate, DATA.time)


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ([DATA[:13].assign_coords(level=850), DATA[13:].assign_coords(level=500)], "time, level"),
        ([DATA[:13].expand_dims(depth=[0]), DATA[13:].expand_dims(depth=[9])], "time, depth"),
        ([DATA[:13], DATA[13:].assign_coords(lon=DATA.lon + 0.5)], "different grids: lon"),
        ([curvilinear(DATA[:13]), curvilinear(DATA[13:], 0.3)], "different grids: XLAT"),
        ([DATA[:13], (DATA[12:] + 0.1).assign_attrs(DATA.attrs)], "Their values differ"),
        (lone(lambda one, _: one)[:3], "no time coordinate"),
    ],
)
def test_parts_that_do_not_belong_together_are_refused(fit_files, parts, cause):
    for number, part in enumerate(parts):
        part.to_netcdf(f"in{number}.nc")
    result, err = fit_files("in*.nc")
    assert result is None
    assert cause in err


def test_wrf_positions_are_kept_and_select_a_region():
    result = decompose(like_wrf(DATA), region=(33, 37, 1, 6), radius=0)
    assert result.XLAT.shape == result.site_mse.shape < (9, 11)


def test_a_variable_in_a_group_sees_its_parents_coordinates(fit_files):
    xr.Dataset(coords=DATA[:, ::-1].coords).to_netcdf("in.nc")
    xr.Dataset({"v": DATA[:, ::-1].variable}).to_netcdf("in.nc", "a", group="Grid/fine")
    for option in ((), ("--var", "v"), ("--var", "/Grid/fine/v")):
        assert_close(fit_files("in.nc", *option)[0].scores[:, ::-1], WHOLE.scores)
    xr.Dataset({"v": DATA.variable}).to_netcdf("in.nc", "a", group="Other")
    assert "Grid/fine/v" in fit_files("in.nc", "--var", "v")[1]


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%Y-%m", "%Y%m%d", "%Y-%m-%d 01:00+01:00", "%Y%m%dT%H%M%SZ"]
)
def test_iso_text_is_dates(form):
    data = DATA.assign_coords(time=DATA.time.dt.strftime(form).values)[::-1]
    result = decompose(data, split="year", anomalies=True, **QUICK)
    assert_close(result.scores, BY_YEAR.scores)
    np.testing.assert_array_equal(result.sample_coordinate, DATA.time)


def test_other_text_is_not_guessed_at():
    with pytest.warns(DataWarning, match="'01/01/2001', and no ISO dates"):
        decompose(DATA.assign_coords(time=DATA.time.dt.strftime("%d/%m/%Y").values), radius=0)


@pytest.mark.filterwarnings("ignore:incomplete")
@pytest.mark.parametrize("basis", [None, "bspline"])
@pytest.mark.parametrize(
    ("step", "start", "end", "months"),
    [
        ("D", "2001-12-01", "2006-02-28", [12, 1, 2]),
        ("D", "2001-01-01", "2006-12-31", [12, 1, 2]),
        ("MS", "2001-01-01", "2006-12-31", [11, 12, 1, 2, 3]),
        ("MS", "2001-09-01", "2006-06-30", [9, 10, 11, 12, 1, 2, 3, 4, 5, 6]),
    ],
)
def test_a_season_over_new_year_is_one_curve(step, start, end, months, basis):
    times = xr.date_range(start, end, freq=step)
    times = times[times.month.isin(months) & ((times.month != 2) | (times.day < 29))]
    with pytest.warns(DataWarning, match="one season"):
        result = decompose(climate(times), None, basis, basis and 4, "year", True, radius=0)
    assert result.field.values.tolist() == [2002, 2003, 2004, 2005, 2006]
    assert list(dict.fromkeys(reconstruct(result.sel(field=2004)).time.dt.month.values)) == months


def test_a_night_is_one_curve_but_a_missing_month_makes_no_season():
    hours = xr.date_range("2001-03-01 20:00", periods=57, freq="h")
    with pytest.warns(DataWarning, match="one season"):
        result = decompose(climate(hours[(hours.hour + 4) % 24 < 9]), split="day", radius=0)
    assert result.field.values.tolist() == ["2001-03-02", "2001-03-03", "2001-03-04"]
    years = decompose(DATA[DATA.time.dt.month != 7], split="year", radius=0)
    assert years.field.values.tolist() == [2001, 2002, 2003]
