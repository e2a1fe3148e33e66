"""`fill` and its command: what they keep, how well they fill, and that all ways agree."""

import re

import dask
import numpy as np
import pytest
import rasterio
import xarray as xr
from distributed import Client
from scipy import ndimage

from samples import assert_close, climate, labelled, optional_file, ostia, scattered, stations
from sfgdpc_sparse import DataWarning, InputError, Points, decompose, fill
from sfgdpc_sparse._engine.gaps import trial
from sfgdpc_sparse._engine.gaps.handling import POOR, SOUND, Gaps, handle_gaps
from sfgdpc_sparse._jobs import tile_filling, tiling


def clouds(shape, width, seed=0):
    """A quarter of the values of (rows, columns, times), where smooth noise is highest."""
    relief = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=shape), (width, width, 0)
    )
    return relief > np.quantile(relief, 0.75)


def weather(shape, width=3, seed=1):
    """Smooth maps, none of which foretells another."""
    rng = np.random.default_rng(seed)
    noise = ndimage.gaussian_filter(rng.normal(size=shape), (width, width, 0), mode="wrap")
    return noise / noise.std()


def rmse(filled, truth, hidden):
    return np.sqrt(np.nanmean(np.square(np.asarray(filled, float) - truth)[hidden]))


def over_predict(truth, hidden):
    cloudy = np.where(hidden, np.nan, truth)
    predicted = handle_gaps(cloudy, Gaps("predict"), np.linspace(0, 1, truth.shape[2])).curves
    return rmse(fill(cloudy), truth, hidden) / rmse(predicted, truth, hidden)


@pytest.fixture
def one_noise(monkeypatch):
    """Most of a small fill is its trial."""
    monkeypatch.setattr(trial, "_NOISES", (0.1,))


@pytest.fixture
def cloudy(one_noise):
    data = climate()[:8]
    data = data.where(~clouds((9, 11, 8), 1).transpose(2, 0, 1))
    data[:, 2, 3] = np.nan
    return data


def test_real_fields_gain_on_the_prediction_alone():
    pacific = ostia().values[:, 220:280, :16]
    assert over_predict(pacific, clouds(pacific.shape, 2)) < 0.6
    ndvi = xr.load_dataset(optional_file("ndvi_cbers.nc")).ndvi.transpose("y", "x", "time")
    tile = ndvi.values[600:664, 700:764]
    assert over_predict(tile, clouds(tile.shape, 2)) < 0.70
    assert over_predict(tile, clouds(tile.shape, 8)) < 0.87


@pytest.mark.parametrize(("width", "most"), [(0, 1.02), (2, 0.7), (12, 0.25)])
def test_the_neighbours_count_as_far_as_they_are_alike(width, most):
    truth = weather((64, 64, 8), width)
    assert over_predict(truth, clouds(truth.shape, 3)) < most


def test_observed_values_names_and_coordinates_stay(cloudy):
    given = cloudy.astype("f4").assign_coords(height=2.0).expand_dims(level=[850], axis=1)
    given.attrs |= {"source": "model"}
    before, filled = given.copy(), fill(given)
    xr.testing.assert_identical(given, before)
    xr.testing.assert_identical(filled.where(given.notnull()), given)
    assert filled.dtype == "f4"
    assert (filled.isnull() == given.isnull().all("time")).all()
    assert decompose(filled, radius=1, max_iter=2).nmse < 1


def test_the_order_of_storage_and_the_threads_change_nothing(cloudy):
    shuffled = cloudy.isel(lat=slice(None, None, -1), time=[3, 1, 0, 2, 7, 6, 4, 5])
    shuffled = shuffled.roll(lon=4, roll_coords=True).transpose("lon", "time", "lat")
    filled = fill(shuffled, n_jobs=1)
    assert filled.dims == shuffled.dims
    xr.testing.assert_identical(filled.transpose(*cloudy.dims).reindex_like(cloudy), fill(cloudy))


def test_arrays_masked_arrays_and_stacks(cloudy):
    values, expected = (
        a.transpose(..., "time").values for a in (cloudy, fill(cloudy.drop_vars("time")))
    )
    assert_close(fill(np.ma.masked_invalid(values)), expected)
    stack = fill(np.stack([values, np.nan * values, 1e200 * values]))
    assert_close(stack[0], expected)
    assert np.isnan(stack[1]).all()
    assert_close(stack[2], 1e200 * expected)


def test_fields_that_teach_nothing(one_noise):
    for shape in [(1, 2, 2), (1, 30, 3), (4, 5, 1), (6, 7, 4)]:
        constant = np.full(shape, 3.0)
        np.testing.assert_array_equal(fill(constant), constant)
        constant[0, 1, 0] = np.nan
        assert_close(fill(constant), np.full(shape, 3.0) if shape[2] > 1 else constant)


def test_no_rain_is_negative(one_noise):
    rain = np.maximum(weather((30, 30, 6)), 0)
    assert fill(np.where(clouds(rain.shape, 2), np.nan, rain)).min() == 0


def test_a_time_without_data_is_a_line(cloudy):
    cloudy[4] = np.nan
    with pytest.warns(DataWarning, match="1 time.s. have hardly any data"):
        filled = fill(cloudy)
    assert_close(filled[4], filled[[3, 5]].interp(time=filled.time[4]))


def test_the_globe_has_no_edge():
    truth = weather((12, 72, 6), width=4)
    hidden = clouds(truth.shape, 1)
    hidden[:, :2, 0] = True
    data = labelled(np.where(hidden, np.nan, truth))
    region, globe = (fill(data.assign_coords(lon=step * np.arange(72))) for step in (1, 5))
    edge = np.s_[:, 0, 0]
    assert rmse(globe, truth, edge) < 0.7 * rmse(region, truth, edge)


def test_nothing_is_invented_or_read_where_no_value_exists(one_noise):
    values, points = scattered(200, True, m=6)
    wet = np.arange(6) < np.where(points.y > 0, 6, 3)[:, None]
    values[np.random.default_rng(0).random(values.shape) < 0.1] = np.nan
    expected = fill(np.where(wet, values, np.nan), sites=points, exists=wet)
    np.testing.assert_array_equal(np.isnan(expected), ~wet)

    data = stations(np.where(wet, values, np.inf), points)
    flags = stations(wet, points).isel(station=slice(None, None, -1)).rename(station="node")
    filled = fill(data, exists=flags)
    assert_close(filled.values.T[wet], expected[wet])
    assert np.isinf(filled.values.T[~wet]).all()


def test_a_map_of_existence_is_matched_by_its_labels(cloudy):
    sea = (cloudy.lat > 25) & (cloudy.lon > 4)
    filled = fill(cloudy, exists=sea[::-1].T)
    xr.testing.assert_identical(filled.where(~sea), cloudy.where(~sea))
    xr.testing.assert_identical(filled.where(sea), fill(cloudy.where(sea)))
    xr.testing.assert_identical(fill(cloudy, exists=sea.values), filled)


def test_stations_in_any_order_and_from_a_table(one_noise):
    truth, points = scattered(300, True, m=8)
    hidden = np.random.default_rng(0).random(truth.shape) < 0.2
    data = stations(np.where(hidden, np.nan, truth), points).assign_coords(
        station=np.arange(300) + 7
    )
    filled = fill(data)
    assert rmse(filled.T, truth, hidden) < 0.3  # the noise is 0.2
    xr.testing.assert_identical(fill(data[:, ::-1].chunk(station=50))[:, ::-1].compute(), filled)
    table = data.to_dataframe().dropna().reset_index()
    assert_close(fill(table).transpose(*data.dims), filled)
    with pytest.warns(DataWarning, match="neighbours"):
        fill(data.T.values, sites=Points(points.x[::-1], points.y, True))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d, {"split": "year"}, "splits only along a dimension"),
        (lambda d: d.expand_dims(band=2), {}, "--split band"),
        (lambda d: d.where(d.lat > 20, np.inf), {}, "infinite"),
        (lambda d: d[0], {}, "curve"),
        (lambda d: d.values[0], {}, "sites=Points"),
        (lambda d: d.values[0], {"sites": np.zeros((9, 1), int)}, "table of neighbours"),
        (lambda d: d.values[0], {"sites": Points([1] * 9, [2] * 9)}, "repeat the position"),
        (lambda d: d, {"exists": np.ones(4)}, "exists must have the data's dimensions"),
        (lambda d: d, {"exists": np.ones((4, 11))}, "exists has 4 values along lat"),
        (lambda d: d, {"exists": climate()[:3] > 0}, "exists lacks the data's time"),
        (lambda d: d, {"exists": xr.DataArray([1, 0], dims="z")}, "exists has the dimension z"),
    ],
)
def test_what_is_refused(cloudy, change, options, message):
    with pytest.raises(InputError, match=message):
        fill(change(cloudy), **options)


@pytest.fixture(scope="module")
def large():
    """Two members on a globe of many tiles, packed, with a range; and the filled values."""
    truth = np.stack([weather((70, 270, 4), width=9, seed=seed) for seed in (1, 2)])
    stored = np.where(clouds(truth.shape[1:], 7), 9999, np.rint(100 * truth)).astype("i2")
    coords = {"lat": np.linspace(69, 0, 70), "lon": np.arange(270) * 360 / 270}
    coords |= {"member": [4, 7], "time": xr.date_range("2001", periods=4)}
    attrs = {"scale_factor": 0.01, "valid_max": np.int16(5000), "units": "K"}
    data = xr.DataArray(stored, coords, ("member", "lat", "lon", "time"), "v", attrs)
    data = data.transpose("time", "member", ...)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(trial, "_NOISES", (0.1,))
        patch.setattr(tile_filling, "_PATCH_SIDE", 30)
        with pytest.warns(DataWarning, match="valid_range"):
            filled = fill(data, split="member", exists=data.lat > 3)
        yield data, filled, truth.transpose(3, 0, 1, 2)


@pytest.mark.parametrize("on_points", [False, True])
def test_the_patches_of_the_trial_do_not_overlap(on_points):
    states = np.full((400, 300), SOUND)
    states[150:260, 100:210] = POOR
    points = Points(*np.indices(states.shape).reshape(2, -1)) if on_points else None
    states = states.reshape(-1, 1) if on_points else states
    layout = tiling.Tiling({"time": np.arange(3)}, *([0, n] for n in states.shape), False, points)
    patches = tile_filling._patches(layout, states)
    sites = np.concatenate([patch.ravel() for patch in patches])
    assert len(patches) > 1 and len(set(sites)) == len(sites)
    assert all((states.ravel()[patch] == POOR).any() for patch in patches)


def test_a_coarse_globe_in_chunks_unlike_those_of_its_coordinates(one_noise):
    truth = weather((6, 96, 4), width=20)
    truth[:, 5:90, 1] = np.nan
    data = labelled(truth).assign_coords(lon=3.75 * np.arange(96))
    chunked = data.chunk(lon=48).assign_coords(depth=data[..., 0].chunk(lon=7).variable)
    assert_close(fill(chunked), fill(data))


def never(*_, **__):
    pytest.fail("something was computed")


@pytest.mark.filterwarnings("ignore::sfgdpc_sparse.DataWarning")
@pytest.mark.parametrize("on_workers", [False, True])
def test_chunks_leave_no_seams(large, cluster, on_workers):
    data, expected, _ = large
    with dask.config.set(scheduler=never):
        chunked = data.chunk(lon=100, time=1) if on_workers else data.chunk(lat=35, lon=150)
        lazy = fill(chunked, split="member", exists=data.lat > 3)
    assert lazy.data.npartitions > 4 and lazy.attrs == {"units": "K"}
    with Client(cluster, set_as_default=False) as client:
        computed = lazy.compute(scheduler=client if on_workers else "threads")
    xr.testing.assert_allclose(computed, expected, rtol=0, atol=1e-6)


@pytest.mark.filterwarnings("ignore::sfgdpc_sparse.DataWarning")
@pytest.mark.parametrize("out", ["out.nc", "out.tif"])
def test_the_command_goes_tile_by_tile(large, command, cluster, read, monkeypatch, tmp_path, out):
    data, expected, truth = large
    data.to_netcdf("in.nc")
    (data.lat > 3).rename("wet").to_netcdf("wet.nc")
    monkeypatch.setattr(tiling, "_TILE_VALUES", 4 * 100**2)
    where = ["--scheduler", cluster.scheduler_address] if out == "out.nc" else []
    code, text, err = command(
        "fill", "in.nc", "--split=member", "--exists=wet.nc", "--out", out, *where
    )
    assert code == 0, err

    was_filled = (data == 9999) & expected.notnull()
    if out == "out.nc":
        written = xr.load_dataset(out)
        filled, flags = written.v, written.was_filled.values
        xr.testing.assert_equal(filled.coords.to_dataset(), data.coords.to_dataset())
    else:
        filled = read(tmp_path / out)
        with rasterio.open("out.was_filled.tif") as file:
            flags = file.read().reshape(data.shape)
    assert (filled.name, filled.units) == ("v", "K")
    assert_close(filled, expected, 1e-6)
    np.testing.assert_array_equal(flags, was_filled)

    count, error = re.search(r"field 4: filled ([\d,]+) value.s.; RMSE (\S+) K on", text).groups()
    assert count == f"{was_filled[:, 0].sum().item():,}"
    assert 0.5 < float(error) / rmse(filled[:, 0], truth[:, 0], was_filled.values[:, 0]) < 2


def test_the_command_on_stations(command, tmp_path, monkeypatch, one_noise):
    monkeypatch.chdir(tmp_path)
    values, points = scattered(60, True)
    data = stations(values, points).assign_coords(station=[f"s{n:02}" for n in range(60)])
    data.to_dataframe().iloc[np.arange(360) % 7 > 0].to_csv("in.csv")
    assert command("fill", "in.csv", "--dry-run")[0] == 0
    code, _, err = command("fill", "in.csv", "--out", "out.tif")
    assert code == 2 and "points or a mesh. Name it out.nc" in err
    assert [path.name for path in tmp_path.iterdir()] == ["in.csv"]
    for _ in range(2):  # the second replaces the first
        assert "filled 52 value(s)" in command("fill", "in.csv", "--out", "out.nc")[1]
    assert command("fit", "out.nc", "--radius=1", "--max-iter=2", "--out=fit.nc")[0] == 0
    assert "no site with data had gaps" in command("fill", "out.nc", "--out", "again.nc")[1]
