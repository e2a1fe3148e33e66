"""GeoTIFF, GRIB, text matrices, and the way in for other formats."""

import numpy as np
import pytest
import rioxarray
import xarray as xr
from scipy.io import savemat

from samples import assert_close, climate, optional_file
from sfgdpc_sparse import decompose, reconstruct
from sfgdpc_sparse._data.input.tables.matrices import read_matrix

DATA = np.round(8 * climate()[:6]) / 8
DATA[:, 0, :2] = np.nan
WHOLE = decompose(DATA, radius=1, max_iter=5)


def raster():
    grid = {"y": 5e6 + 30.0 * np.arange(9), "x": 4e5 + 30.0 * np.arange(11)}
    projected = DATA.rename(lat="y", lon="x").assign_coords(grid)[:, ::-1].rio.write_crs(32633)
    return (
        (8 * projected)
        .fillna(-9)
        .astype("i2")
        .rio.write_nodata(-9)
        .assign_attrs(scale_factor=0.125)
    )


@pytest.mark.parametrize("stack", [True, False])
def test_geotiff_keeps_its_dates_and_projection(fit_files, stack):
    dates = DATA.time.dt.strftime("%Y-%m-%d").values.tolist()
    if stack:
        raster().assign_attrs(long_name=tuple(dates)).rio.to_raster("in.tif")
    for number, date in enumerate([] if stack else dates):
        raster()[number].rio.to_raster(f"in{9 - number}_022024_{date}_2020-01-01.tif")
    result, err = fit_files("in*.tif")
    assert result is not None, err
    assert_close(result.scores[:, ::-1], WHOLE.scores)
    assert_close(result.intercept, WHOLE.intercept)
    np.testing.assert_array_equal(result.sample_coordinate, DATA.time)
    result, _ = fit_files("in*.tif", "--coarsen", 2, "--area-weights")
    assert np.ptp(result.weights.values) < 1e-4 * result.weights.mean()
    transform = [float(word) for word in result.spatial_ref.attrs["GeoTransform"].split()]
    assert transform == [4e5 - 30, 60, 0, 5e6 + 270, 0, -60]
    reconstruct("out.nc").to_netcdf("back.nc")
    assert rioxarray.open_rasterio("back.nc").rio.crs.to_epsg() == 32633


def test_real_grib_and_geotiff_give_what_their_netcdf_copies_give(fit_files):
    grib, copy = (
        fit_files(optional_file(f"era5_uk_hourly.{kind}"), "--radius", 0)[0]
        for kind in ("grib", "nc")
    )
    assert grib.nmse.item() == pytest.approx(copy.nmse.item(), rel=1e-4)
    tiffs, err = fit_files(optional_file("ndvi_geotiff") / "*.tif", "--coarsen", 20)
    ndvi = xr.open_dataarray(optional_file("ndvi_cbers.nc"))[:4]
    np.testing.assert_array_equal(tiffs.sample_coordinate, ndvi.time, err)
    expected = decompose(ndvi, coarsen=20, radius=1, max_iter=5)
    assert tiffs.nmse.item() == pytest.approx(expected.nmse.item(), rel=1e-4)


def test_other_formats_are_named_with_the_way_in(fit_files):
    savemat("a.mat", {"v": DATA.values})
    np.savez("a.npz", DATA)
    for name, kind in (("a.mat", "MATLAB"), ("a.npz", "zip")):
        err = fit_files(name)[1]
        assert kind in err
        assert "convert" in err.lower()


@pytest.mark.parametrize(
    "raw",
    [
        b"Gram matrix of 2020\n2 0.5\n0.5 1\n",
        b"sep=;\r\n2;0,5\r\n0,5;1\r\n",
        b'Gram;\n"2";"0,5"\n"0,5";"1"\n',
        b"a,b\n2,0.5\n0.5,1\n",
        b'"2","0,5"\n"0,5","1"\n',
        b"2 0,5\n0,5 1\n",
        b"2, 0.5\n0.5, 1\n",
        "Größe\n2\t0,5\n5e-1\t1\n".encode("cp1252"),
    ],
)
def test_text_matrices(tmp_path, raw):
    (tmp_path / "matrix.txt").write_bytes(raw)
    assert read_matrix(tmp_path / "matrix.txt").tolist() == [[2, 0.5], [0.5, 1]]


@pytest.mark.parametrize(
    "raw",
    [b"NA,NA\n1,2\n", b"x,1\n1,2\n", b"1,234.5;1\n1;2\n", b"1.5;1,234\n1;2\n", b"1;;2\n1;2;3\n"],
)
def test_doubtful_tables_are_refused(tmp_path, raw):
    (tmp_path / "matrix.txt").write_bytes(raw)
    with pytest.raises(ValueError, match="nor a table"):
        read_matrix(tmp_path / "matrix.txt")
