"""One field gives one fit, in any format, in one file or many, in any order."""

import numpy as np
import pandas as pd
import pytest

from samples import assert_close, climate
from sfgdpc_sparse import decompose
from writers import geotiff, grib


def as_netcdf(name, data):
    data.to_netcdf(
        name := f"{name}.nc",
        encoding={"v": {"dtype": "i2", "scale_factor": 0.125, "_FillValue": 0}},
    )
    return name


def as_zarr(name, data):
    data.to_zarr(name := f"{name}.zarr", consolidated=False)
    return name


def as_text_dates(name, data):
    return as_netcdf(name, data.assign_coords(time=data.time.dt.strftime("%Y-%m-%dT%H:%MZ").values))


def as_grib(name, data):
    steps = data.time.dt.day.values % 3 * 6
    starts = data.time.values - steps.astype("m8[h]")
    keys = [{"step": int(step)} for step in steps]
    return grib(f"{name}.grib", zip(data.values[:, ::-1], starts, keys, strict=True))


def as_geotiff(name, data):
    dates = data.time.dt.strftime("%Y%m%dT%H").values
    bands = data.values[:, ::-1]
    if len(data) == 1:
        return geotiff(f"{name}_{dates[0]}.tif", bands, nodata=np.nan)
    return geotiff(f"{name}.tif", bands, dates, nodata=np.nan)


@pytest.mark.parametrize("n_files", [1, 3, 12])
@pytest.mark.parametrize("write", [as_netcdf, as_zarr, as_text_dates, as_grib, as_geotiff])
def test_the_same_fit_and_dates(fit_files, write, n_files):
    rng = np.random.default_rng(n_files)
    hours = np.cumsum(rng.integers(400, 700, 12))
    times = pd.Timestamp("1970") + pd.to_timedelta(hours - hours[5], "h")  # one is the epoch
    data = np.round(8 * climate(times)) / 8
    data = data.where(rng.random((9, 11)) > 0.1)
    options = {"basis": "fourier", "n_basis": 3, "radius": 1, "max_iter": 5}
    expected = decompose(data, **options)
    parts = np.array_split(rng.permutation(12), n_files)
    files = [write(f"part{'abcdefghijkl'[n]}", data[part]) for n, part in enumerate(parts)]
    result, err = fit_files(*rng.permutation(files), "--basis", "fourier", "--n-basis", 3)
    assert result is not None, err
    np.testing.assert_array_equal(result.sample_coordinate, times)
    assert_close(result.scores.sortby(result.row_dim), expected.scores)
    assert_close(result.rmse, expected.rmse)
