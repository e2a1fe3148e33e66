"""The command says what it read, and what an error advises works."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from samples import climate
from writers import geotiff, grib

DATA, START = climate(), pd.Timestamp("2020-01-01")
MAPS = DATA.values


@pytest.mark.filterwarnings("always::sfgdpc_sparse.DataWarning")
def test_a_dry_run_says_what_was_read_and_writes_nothing(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = DATA[2:].where(DATA.lat > 22).expand_dims(level=[850, 500]).copy()
    data[0, 0, 5] = np.nan
    xr.Dataset({"v": data, "mask": DATA[0].drop_vars("time")}).to_netcdf("in.nc")
    words = "in.nc", "--isel", "level=0", "--split", "year", "--coarsen", 2, "--radius", 0
    code, out, err = command("fit", *words, "--dry-run")
    assert "left out" in err
    assert (code, [path.name for path in tmp_path.iterdir()]) == (0, ["in.nc"])
    assert out.splitlines() == [
        "variable: v, in K, from in.nc",
        "grid:     lat (5) x lon (6), 30 sites, 24 with data in the first field",
        "curve:    time, 24 samples from 2002-01-01 to 2003-12-01",
        "fields:   2, by year, from 2002 to 2003, of 12 samples",
        "left out: other variables, which are ancillary or have fewer dimensions: mask",
        "left out: the other 1 of level, by --isel, which keeps 850",
        "left out: all but one row and column in 2, by --coarsen",
        "note:     incomplete year left out: "
        "2001 (from 2001-03-01 00:00:00 to 2001-12-01 00:00:00)",
    ]
    assert command("fit", *words, "--out", "out.nc")[1].startswith(out)
    assert command("compare", *words, "--dry-run")[1] == out
    assert "fields:   2" in command("transform", "out.nc", *words[:3], "--field", 0, "--dry-run")[1]
    assert "--out" in command("fit", *words)[2]


def test_guesses_are_shown(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = [geotiff(f"LC08_196012_2020010{n + 1}.tif", [MAPS[n]]) for n in range(3)]
    assert (
        "by %Y%m%d, so LC08_196012_20200101.tif is 2020-01-01"
        in command("fit", *files, "--dry-run")[1]
    )
    grib("a.grib", [*forecasts(1, 3), (MAPS[0], START, {"shortName": "lsm"})])
    assert "1 message(s) of other variables: lsm" in command("fit", "a.grib", "--dry-run")[1]


def forecasts(n_runs, n_steps, **keys):
    return [
        (
            MAPS[n_steps * run + step],
            START + pd.Timedelta(hours=6 * run),
            {"step": 6 * step, **keys},
        )
        for run, step in np.ndindex(n_runs, n_steps)
    ]


def netcdf(data, *options):
    return lambda: (data.to_netcdf("in.nc"), ["in.nc", *options])[1]


def gribs(messages, *options):
    return lambda: [grib("in.grib", messages), *options]


def accumulations():
    ranges = ["0-3", "0-6", "0-9", "6-9", "0-12", "6-12"]
    return [
        (MAPS[n], START, {"shortName": "tp", "stepType": "accum", "stepRange": own})
        for n, own in enumerate(ranges)
    ]


DAYS = climate(pd.date_range("2003", "2004-12-31"))
FURTHER_EAST = {"longitudeOfFirstGridPointInDegrees": 9, "longitudeOfLastGridPointInDegrees": 39}
MISTAKES = {
    "one extra dimension": netcdf(DATA.expand_dims(level=2)),
    "two extra dimensions": netcdf(DATA.expand_dims(level=2, member=2)),
    "an extra dimension beside a split": netcdf(DATA.expand_dims(level=2), "--split", "year"),
    "unknown dimensions": netcdf(xr.DataArray(MAPS, name="v")),
    "leap years": netcdf(DAYS, "--split", "year"),
    "unequal months": netcdf(DATA.drop_isel(time=14), "--split", "year"),
    "other months": netcdf(DATA.drop_isel(time=[2, 18, 26]), "--split", "year", "--anomalies"),
    "a large basis": netcdf(DATA[:6], "--basis", "bspline"),
    "a long gap": netcdf(DAYS.drop_isel(time=range(90, 500)), "--basis", "bspline"),
    "some gaps": netcdf(DATA.where((DATA.lat > 20) | (DATA.time.dt.month > 1))),
    "gaps everywhere": netcdf(DATA.where(DATA.time.dt.month > 1)),
    "overlapping forecasts": gribs(forecasts(3, 4)),
    "ragged forecasts": gribs(forecasts(3, 4)[1:]),
    "two periods": gribs(accumulations()),
    "two centres": gribs(
        [*forecasts(1, 3), *[(-one, *rest) for one, *rest in forecasts(1, 3, centre=7)]]
    ),
    "nothing but the values": gribs([*forecasts(1, 3), (MAPS[9], START, {})]),
    "two grids": gribs([*forecasts(1, 3), (MAPS[9], START, {"step": 48, **FURTHER_EAST})]),
    "day or month first": lambda: [geotiff(f"a_0{n + 1}-01-2020.tif", [MAPS[n]]) for n in range(3)],
    "bands for each date": lambda: [
        geotiff(f"a_{2001 + n}.tif", MAPS[n : n + 2]) for n in range(3)
    ],
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_every_piece_of_advice_works(fit_files, mistake):
    words = MISTAKES[mistake]()
    result, err = fit_files(*words)
    assert result is None
    advice = re.findall(r"\((--[^()]+)\)", err)
    assert advice, err
    for options in advice:
        result, again = fit_files(*words, *options.split())
        assert result is not None, (options, again)
        Path("out.nc").unlink()
