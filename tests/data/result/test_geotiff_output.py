"""GeoTIFF as an output: it lies where the data does, reads back, and harms no other file."""

import shutil
from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr

from samples import assert_close, climate, contents, iris_file, scattered, stations
from sfgdpc_sparse import decompose, modes, reconstruct
from sfgdpc_sparse._data.result import reconstruction
from writers import METRES, geotiff

QUICK = {"radius": 1, "max_iter": 2}
DATES = [f"2020-{month:02}-15" for month in range(1, 7)]


@pytest.fixture
def write(command, tmp_path, monkeypatch):
    """Fit some data, run a command on the result, and return that with the command's messages."""
    monkeypatch.chdir(tmp_path)

    def run(data, subcommand="reconstruct", status=0, **options):
        result = decompose(data, **QUICK | options)
        result.to_netcdf("result.nc")
        code, _, err = command(subcommand, "result.nc", "--out", "out.tif")
        assert code == status, err
        return result, err

    return run


def at_sites(file, x, y):
    """Return the (bands, rows, columns) that GDAL finds at these coordinates."""
    cols, rows = ~file.transform @ np.broadcast_arrays(np.asarray(x), np.asarray(y)[:, None])
    np.testing.assert_allclose(np.array([cols, rows]) % 1, 0.5, atol=1e-3)
    return file.read()[:, rows.astype(int), cols.astype(int)]


LAYOUTS = {
    "south first": lambda data: data,
    "any order": lambda data: data.isel(lat=[3, 1, 0, 2, 8, 7, 4, 5, 6]).transpose(
        "lon", "time", ...
    ),
    "across 0°": lambda data: data.assign_coords(lon=(data.lon - 12) % 360).sortby("lon"),
    "radians": lambda data: data.assign_coords(lat=np.deg2rad(data.lat).assign_attrs(units="rad")),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_value_lies_at_its_site(write, layout, monkeypatch):
    monkeypatch.setattr(reconstruction, "_STRIP_VALUES", 1)
    data = climate()[:6]
    data[:, 2, 3] = np.nan
    result, _ = write(LAYOUTS[layout](data))
    expected = reconstruct(result).transpose("time", "lat", "lon")
    north = np.rad2deg(expected.lat) if layout == "radians" else expected.lat
    with rasterio.open("out.tif") as file:
        assert_close(at_sites(file, (expected.lon + 180) % 360 - 180, north), expected)
        assert file.crs == "EPSG:4326" and np.isnan(file.nodata) and file.transform.e < 0
        assert file.descriptions[:2] == ("2001-01-01", "2001-02-01") and file.units[0] == "K"
        assert (file.profile["tiled"], file.profile["compress"]) == (True, "deflate")
    assert {path.name for path in Path().iterdir()} == {"result.nc", "out.tif"}


@pytest.mark.parametrize(
    ("crs", "transform", "options"),
    [
        ("EPSG:32632", METRES @ rasterio.Affine.scale(1 / 3, 1 / 7), []),
        ("EPSG:32632", METRES @ rasterio.Affine.rotation(20), []),
        ("EPSG:2263", METRES @ rasterio.Affine.scale(1, -1), []),
        ("+proj=sinu +R=6371007.181", METRES, ["--coarsen=2"]),
        (None, METRES, []),
    ],
)
def test_a_raster_keeps_its_pixels(fit_files, command, crs, transform, options):
    geotiff("in.tif", climate()[:6], DATES, crs, transform)
    fit_files("in.tif", *options)
    for words in ("reconstruct out.nc", "modes out.nc", "fill in.tif"):
        assert command(*words.split(), "--out=out.tif")[0] == 0
        is_coarse = options and "fill" not in words
        coarse = rasterio.Affine.translation(-0.5, -0.5) @ rasterio.Affine.scale(2)
        with rasterio.open("in.tif") as given, rasterio.open("out.tif") as file:
            assert file.crs == given.crs
            assert file.transform == (transform @ coarse if is_coarse else transform)
            assert list(file.descriptions) == DATES or file.descriptions[1] == "mode 2"


def test_a_projection_in_cf_terms_and_in_kilometres(write):
    crs = pyproj.CRS("EPSG:3035")
    mapping = {key: value for key, value in crs.to_cf().items() if key != "crs_wkt"}
    data = climate()[:6].rename(lat="y", lon="x").assign_coords(crs=((), 0, mapping))
    data = data.assign_coords({dim: (data[dim] + 3000).assign_attrs(units="km") for dim in "xy"})
    result, _ = write(data)
    with rasterio.open("out.tif") as file:
        assert_close(at_sites(file, 1000 * data.x, 1000 * data.y), reconstruct(result))
        there = pyproj.Transformer.from_crs(file.crs.to_wkt(), crs, always_xy=True)
    assert there.transform(3e6, 3.1e6) == pytest.approx((3e6, 3.1e6))


@pytest.mark.parametrize(
    "times",
    [
        xr.date_range("2001-02-27", periods=6, calendar="360_day", use_cftime=True),
        xr.date_range("0850", periods=6, freq="YS", calendar="noleap", use_cftime=True),
        xr.date_range("2001", periods=6, freq="90min"),
        np.array([100, 250.5, 500, 700, 850, 1000]),
    ],
    ids=["360 days", "the year 850", "hours", "numbers"],
)
def test_our_reader_gets_the_dates_back(write, read, tmp_path, times):
    members = xr.concat([climate(times), climate(times) ** 2], xr.Variable("member", [3, 5]))
    result, _ = write(members, split="member")
    back = read(tmp_path / "out.tif")
    assert (back.name, back.dims) == ("v", ("member", "time", "y", "x"))
    assert (back.time.values == np.asarray(times)).all() and back.member.values.tolist() == [3, 5]
    assert_close(back[..., ::-1, :], reconstruct(result))


def test_the_modes_of_each_year(write):
    result, err = write(climate(), "modes", split="year")
    expected = modes(result)
    assert "out.nc has their series" in err
    with rasterio.open("out.tif") as file:
        assert_close(file.read()[:, ::-1], expected.patterns.values.reshape(-1, 9, 11))
        band = expected.sizes["mode"] + 2
        assert file.descriptions[band - 1] == "field 2002, mode 2"
        assert float(file.tags(band)["share"]) == pytest.approx(expected.shares[1, 1])


def test_a_grid_without_coordinates_is_a_plain_image(write):
    result, _ = write(climate()[:6].drop_vars(["lat", "lon"]))
    with pytest.warns(rasterio.errors.NotGeoreferencedWarning), rasterio.open("out.tif") as file:
        assert_close(file.read(), reconstruct(result))


def curvilinear():
    data = climate()[:6].rename(lat="y", lon="x")
    return data.assign_coords(lat=data.y + data.x**2 / 90, lon=data.x + data.y / 5)


def rotated_pole():
    pole = xr.load_dataset(iris_file("rotated_pole.nc")).rotated_latitude_longitude
    return climate()[:6].rename(lat="rlat", lon="rlon").assign_coords(pole=pole.variable)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: stations(*scattered()), "points or a mesh"),
        (lambda: climate()[:6, [0, 1, 2, 4, 5, 8]], "not evenly spaced"),
        (curvilinear, "not evenly spaced"),
        (rotated_pole, "cannot hold the projection rotated_latitude_longitude"),
    ],
)
def test_what_a_geotiff_cannot_hold(write, make, cause):
    _, err = write(make(), status=2)
    assert cause in err and "Name it out.nc" in err
    assert [path.name for path in Path().iterdir()] == ["result.nc"]


def test_a_model_is_refused(fit_files):
    climate().to_netcdf("in.nc")
    _, err = fit_files("in.nc", "--out", "model.TIF")
    assert "cannot hold a model. Name it model.nc" in err


def test_only_our_own_geotiff_is_replaced(write, command, monkeypatch):
    write(climate()[:6])
    geotiff("theirs.tif", climate()[:6], DATES)
    geotiff("mine.was_filled.tif", climate()[:6], DATES)
    for name in ("overviews.tif", "sidecar.tif"):
        shutil.copy("out.tif", name)
    with rasterio.open("overviews.tif", "r+") as file:
        file.build_overviews([2])
    Path("sidecar.tif.aux.xml").write_text("<PAMDataset/>")
    Path("text.tif").write_text("notes")
    before = contents(".")
    for name in ("theirs", "overviews", "sidecar", "text"):
        code, _, err = command("modes", "result.nc", "--out", f"{name}.tif")
        assert code == 2 and "cannot replace" in err
    assert "cannot replace mine.was_filled" in command("fill", "out.tif", "--out=mine.tif")[2]
    assert "overwrite the input" in command("fill", "out.tif", "--out=out.tif")[2]

    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(rasterio.shutil, "copy", interrupted)
    assert command("modes", "result.nc", "--out=out.tif")[0] == 130
    assert contents(".") == before
