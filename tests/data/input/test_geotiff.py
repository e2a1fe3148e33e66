"""GeoTIFF names, bands and coordinate systems."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import xarray as xr

from samples import assert_close, climate
from sfgdpc_sparse import decompose, plot, reconstruct, transform
from sfgdpc_sparse._data.input.geotiff import dates_in
from writers import METRES, geotiff

DATA = climate()[:12, ::-1]
MAPS, EXPECTED = DATA.values, decompose(DATA, radius=1, max_iter=5)
SCENES = pd.date_range("2019-01-05", periods=11, freq="32D")
MONTHS = pd.date_range("1969-11", periods=14, freq="MS")
HOURS = pd.date_range("1969-12-31 22:00", periods=6, freq="h")


@pytest.mark.parametrize(
    ("pattern", "dates"),
    [
        ("LC08_L2SP_196012_{:%Y%m%d}_20200829_02_T1_ST_B10.TIF", SCENES),
        ("LC08_L2SP_201201_{0:%Y%m%d}_2021{0:%m}28_02_T1.TIF", SCENES),
        ("MOD13Q1.A{:%Y%j}.h12v10.061.2021339123456.tif", SCENES),
        (
            "S2A_MSIL2A_{:%Y%m%dT%H%M%S}_N0213_R022_T33UUP_20200105T113000.tif",
            SCENES + pd.Timedelta("10:10:21"),
        ),
        ("CB4_64_16D_STK_022024_{:%Y-%m-%d}_2020-01-01_NDVI.tif", SCENES),
        ("run20180101_valid{:%Y%m%d}.tif", SCENES),
        ("x_{:%Y%m%d}_02_T1.tif", SCENES),
        ("x_{:%d%b%Y}.tif", SCENES),
        ("x_{:%d-%m-%Y}.tif", SCENES),
        ("x_{:%m.%d.%Y}.tif", SCENES),
        ("ndvi_{:%Y_%m}_30m.tif", MONTHS),
        ("ndvi_{:%Y_%m}_10m.tif", MONTHS),
        ("ndvi_{:%Y_%m}_30_v1.tif", MONTHS),
        ("ndvi_{:%Y_%j}.tif", MONTHS),
        ("chirps-v2.0.{:%Y.%m}.tif", MONTHS),
        ("CHELSA_tas_{:%m_%Y}_V.2.1.tif", MONTHS),
        ("rain{:%Y%m}_2000m.tif", MONTHS),
        ("tile1901_{:%Y}.tif", pd.date_range("1968", periods=5, freq="YS")),
        ("t2m_{:%Y%m%d_%H%M}.tif", HOURS),
        ("t2m_{:%Y-%m-%dT%H}.tif", HOURS),
        ("t2m_{:%Y%m%d%H}.tif", HOURS),
        ("t2m.{:%Y%m%d.%H}z.tif", HOURS),
    ],
)
def test_one_pattern_fits_all_the_names(pattern, dates):
    for order in (dates, dates[::-1]):
        np.testing.assert_array_equal(dates_in([pattern.format(own) for own in order]).dates, order)


def test_doubts_are_refused_and_a_format_settles_them():
    names = [f"x_{day:02}-01-2020.tif" for day in range(1, 5)]
    with pytest.raises(ValueError, match="two ways"):
        dates_in(names)
    assert dates_in(names, "%m-%d-%Y").dates[1] == np.datetime64("2020-02-01")
    assert dates_in(["LC81960122019005LGN00"], "012%Y%j").dates[0] == np.datetime64("2019-01-05")
    with pytest.raises(ValueError, match="but none in b_mask"):
        dates_in(["a_20200101", "a_20200102", "b_mask"])
    with pytest.raises(ValueError, match="but none in a_20200230_20210103"):
        dates_in(["a_20200101_20210101", "a_20200102_20210102", "a_20200230_20210103"])
    for wrong, cause in (("%Y%m%d", "finds no date"), ("%m", "the year"), ("%Y%Q", "%Q is not")):
        with pytest.raises(ValueError, match=cause):
            dates_in(names, wrong)


def same_fit(result):
    assert_close(result.scores, EXPECTED.scores)
    assert_close(result.intercept, EXPECTED.intercept)
    np.testing.assert_array_equal(result.sample_coordinate, DATA.time)


def test_several_bands_for_each_date(fit_files):
    days = DATA.time.dt.strftime("%Y%m%d").values
    for n, day in enumerate(days):  # some files have them the other way round
        way = -1 if n % 3 == 1 else 1
        geotiff(f"scene_{day}.tif", [-(MAPS[n] ** 2), MAPS[n]][::way], ("red", "nir")[::way])
    same_fit(fit_files("scene*.tif", "--isel", "band=1")[0])
    bands = np.stack([-(MAPS**2), MAPS], axis=1).reshape(-1, 9, 11)
    geotiff("stack.tif", bands, [f"{day}_{kind}" for day in days for kind in ("red", "nir")])
    same_fit(fit_files("stack.tif", "--isel", "band=1")[0])
    geotiff("scene_20200101.tif", MAPS[:2], ("red", "swir"))
    assert "the bands differ" in fit_files("scene*.tif", "--isel", "band=1")[1]


def test_repeated_dates_are_treated_as_in_netcdf(fit_files):
    days = DATA.time.dt.strftime("%Y-%m-%d").values
    geotiff("a.tif", MAPS[:7], days[:7]), geotiff("b.tif", MAPS[6:], days[6:])
    result, err = fit_files("b.tif", "a.tif")
    same_fit(result)
    assert "count once" in err
    assert "1 repeated time" in fit_files(geotiff("c.tif", MAPS[:3], days[[0, 1, 1]]))[1]
    files = [geotiff(f"{name}_1970-01-01.tif", MAPS[:1]) for name in "de"]
    assert "all have time 1970-01-01" in fit_files(*files)[1]


@pytest.mark.parametrize("levels", [False, True])
def test_a_stack_that_gdal_made_from_netcdf(fit_files, levels):
    data = xr.concat([DATA * 0, DATA], pd.Index([850, 500], name="lev")) if levels else DATA.copy()
    data.lat.attrs, data.lon.attrs = {"units": "degrees_north"}, {"units": "degrees_east"}
    data.transpose("time", ...).assign_attrs(units="K").to_netcdf("in.nc")
    rasterio.shutil.copy("in.nc", "in.tif", driver="GTiff")
    result = fit_files("in.tif", *["--isel", "lev=1"] * levels)[0]
    same_fit(result)
    assert (result.variable, result.variable_units) == ("v", "K")


def test_pages_are_bands(fit_files):
    for n, page in enumerate(MAPS):
        geotiff("in.tif", [page], **{"APPEND_SUBDATASET": "YES"} if n else {})
    assert_close(fit_files("in.tif")[0].intercept, EXPECTED.intercept)
    geotiff("in.tif", [MAPS[0, :4]], APPEND_SUBDATASET="YES")
    assert "page 13 differs" in fit_files("in.tif")[1]


@pytest.mark.parametrize(
    "crs", ['LOCAL_CS["site",UNIT["metre",1]]', "EPSG:2263", "EPSG:32632", None]
)
@pytest.mark.parametrize("turn", [0, 30])
def test_a_result_keeps_the_system_and_its_rotation(fit_files, command, crs, turn):
    place = METRES * rasterio.Affine.rotation(turn)
    geotiff("in.tif", MAPS, crs=crs, transform=place)
    result, err = fit_files("in.tif", "--coarsen", 2, *["--area-weights"] * bool(crs))
    assert result is not None, err
    assert not crs or np.ptp(result.weights.values) < 1e-3 * result.weights.mean()
    assert command("reconstruct", "out.nc", "--out", "back.nc")[0] == 0
    back = xr.load_dataset("back.nc", decode_coords="all").band_data
    assert back.rio.crs == (crs and rasterio.CRS.from_user_input(crs))
    stored = rasterio.Affine.from_gdal(*map(float, back.spatial_ref.GeoTransform.split()))
    assert stored * (1.5, 2.5) == pytest.approx(place * (2.5, 4.5), rel=1e-12)
    whole = rioxarray.open_rasterio("in.tif")
    with pytest.warns(UserWarning, match="left out"):
        assert_close(transform(result, whole[:, ::-1]).scores, transform(result, whole).scores)
    assert plot.scores(result).axes[0].get_xlabel() == ("xc" if turn else "x")


@pytest.mark.parametrize("other", ["EPSG:32633", None])
def test_files_in_different_systems_are_not_one_grid(fit_files, other):
    files = [
        geotiff(f"a_{2001 + n}.tif", [MAPS[n]], crs=crs, transform=METRES)
        for n, crs in enumerate(("EPSG:32632", other))
    ]
    assert "and the other in WGS 84 / UTM zone 32N" in fit_files(*files)[1]


def test_values_are_rioxarrays(fit_files):
    stored = (MAPS[:3] - 260).astype("u2")
    stored[:, 0, :2] = 0
    with rasterio.open(geotiff("in.tif", stored, nodata=0), "r+") as file:
        file.scales, file.offsets = (1e-4, 2e-4, 1e-3), (0, -0.002, 0)
    with pytest.warns(UserWarning, match="differ"):
        theirs = rioxarray.open_rasterio("in.tif", mask_and_scale=True)
    assert_close(
        reconstruct(fit_files("in.tif", "--radius", 0, "--n-components", 3)[0]), theirs, 1e-12
    )


def test_files_without_dates_are_told_of_the_format_option(fit_files):
    for name, values in zip(("a.tif", "b.tif"), MAPS, strict=False):
        geotiff(name, values[None])
    assert "--date-format sets the pattern" in fit_files("a.tif", "b.tif")[1]
