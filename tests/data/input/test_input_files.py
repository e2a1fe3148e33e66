"""Files as they really come: each gives the clean file's result, or a message with the cause."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from samples import assert_close, field, iris_file, labelled
from sfgdpc_sparse import SFGDPC, decompose

QUICK = ("--radius", 1, "--max-iter", 5)
CLEAN = labelled(np.round(64 * field(m=6, land=True)) / 64)  # exact in float32 and in int16
EXPECTED = SFGDPC(radius=1, max_iter=5).fit(CLEAN.values).scores_[0]
PACKED = {"dtype": "i2", "scale_factor": 1 / 64, "add_offset": 2.0, "_FillValue": -999}


@pytest.fixture
def fit(command, tmp_path):
    def run(*arguments):
        code, _, err = command("fit", *arguments, "--out", tmp_path / "out.nc", *QUICK)
        if code == 0:
            return xr.load_dataset(tmp_path / "out.nc")
        assert (code, err.count("\n")) == (2, 1)
        return err

    return run


def with_bounds(data):
    dataset = data.to_dataset().assign(lat_bnds=(("lat", "nv"), np.zeros((10, 2))))
    dataset.lat.attrs["bounds"] = "lat_bnds"
    return dataset


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (None, {"format": "NETCDF3_CLASSIC"}),
        (None, {"format": "NETCDF3_64BIT", "unlimited_dims": ["lat"]}),
        (None, {"format": "NETCDF3_64BIT_DATA", "engine": "netcdf4"}),
        (None, {"encoding": {"sst": PACKED}}),
        (None, {"encoding": {"sst": {"missing_value": -9e9, "_FillValue": None}}}),
        (
            lambda d: d.fillna(netCDF4.default_fillvals["f8"]),
            {"encoding": {"sst": {"_FillValue": None}}},
        ),
        (lambda d: d.astype("f4"), {}),
        (lambda d: d.transpose("lon", "time", "lat"), {}),
        (lambda d: d[::-1, ::-1, ::-1], {}),
        (lambda d: d.expand_dims(depth=[0.5], axis=1), {}),
        (with_bounds, {}),
    ],
)
def test_storage_changes_nothing(fit, tmp_path, change, options):
    (change(CLEAN.copy()) if change else CLEAN).to_netcdf(tmp_path / "in.nc", **options)
    np.testing.assert_array_equal(
        fit(tmp_path / "in.nc").scores.sortby(["lat", "lon"])[0], EXPECTED
    )


@pytest.mark.parametrize(
    ("row", "col", "attrs"),
    [
        ("latitude", "longitude", [{}, {}]),
        ("LAT", "LON", [{}, {}]),
        ("y", "x", [{}, {}]),
        ("a", "b", [{"units": "degrees_north"}, {"standard_name": "longitude"}]),
        ("a", "b", [{"axis": "Y"}, {"axis": "X"}]),
    ],
)
def test_axes_are_known_by_name_or_attribute(row, col, attrs):
    data = CLEAN.copy().rename(lat=row, lon=col).transpose(col, "time", row)
    data[row].attrs, data[col].attrs = attrs
    np.testing.assert_array_equal(decompose(data, radius=1, max_iter=5).scores[0], EXPECTED)


@pytest.mark.parametrize(
    "longitudes", [np.arange(-5.0, 7) % 360, (np.arange(12.0) + 355) % 360 - 180]
)
@pytest.mark.parametrize("sort", [False, True])
def test_a_region_across_a_meridian_stays_whole(longitudes, sort):
    data = CLEAN.assign_coords(lon=longitudes)
    data = data.sortby("lon") if sort else data
    result = decompose(data, radius=1, max_iter=5)
    np.testing.assert_array_equal(result.lon, data.lon)
    np.testing.assert_array_equal(result.scores.sel(lon=longitudes)[0], EXPECTED)


def test_region_and_coarsen_work_on_the_ascending_grid(fit, tmp_path):
    globe = labelled(field((20, 36))).assign_coords(lon=10.0 * np.arange(36))
    globe[::-1].to_netcdf(tmp_path / "in.nc")
    result = fit(tmp_path / "in.nc", "--region", 41, 48.5, -50, 60, "--coarsen", 2)
    part = globe.isel(lat=range(2, 18, 2), lon=range(-5, 7, 2))
    expected = SFGDPC(radius=1, max_iter=5).fit(part.values).scores_
    np.testing.assert_array_equal(result.scores.sel(lat=part.lat, lon=part.lon), expected)


def test_a_curvilinear_grid_keeps_its_coordinates(fit, tmp_path):
    row, col = np.indices((10, 12))
    planes = {"nav_lat": (("p", "q"), row + 0.2 * col), "nav_lon": (("p", "q"), col - 0.2 * row)}
    data = xr.DataArray(CLEAN.values, {"time": CLEAN.time, **planes}, ("p", "q", "time"), "sst")
    data.transpose("q", "time", "p").to_netcdf(tmp_path / "in.nc")
    result = fit(tmp_path / "in.nc")
    np.testing.assert_array_equal(result.scores[0], EXPECTED)
    np.testing.assert_array_equal(result.scores.nav_lon.transpose("p", "q"), data.nav_lon)


def test_a_real_rotated_grid(fit):
    result = fit(iris_file("hybrid_height.nc"), "--coarsen", 5)
    assert result.scores.dims == ("component", "grid_latitude", "grid_longitude")
    assert result.scores.attrs["grid_mapping"] == "rotated_latitude_longitude"
    assert "grid_north_pole_latitude" in result.rotated_latitude_longitude.attrs


def test_real_ocean_model_files_dated_by_a_second_coordinate(fit):
    result = fit(iris_file("NEMO") / "*.nc", "--coarsen", 4)
    assert result.scores.nav_lat.shape == (83, 90)
    assert result.sample_coordinate.dt.month.values.tolist() == [1, 2, 3]


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_zarr(fit, tmp_path):
    CLEAN.to_zarr(tmp_path / "in.zarr")
    np.testing.assert_array_equal(fit(tmp_path / "in.zarr").scores[0], EXPECTED)


def test_several_files_in_any_order_and_layout(fit, tmp_path):
    CLEAN[..., [4, 5]].to_netcdf(tmp_path / "a.nc", encoding={"sst": PACKED})
    CLEAN[..., [0, 2]].to_netcdf(tmp_path / "b.nc")
    CLEAN[::-1, :, [3, 1]].transpose("time", "lon", "lat").to_netcdf(tmp_path / "c.nc")
    result = fit(tmp_path / "[abc].nc")
    np.testing.assert_array_equal(result.scores[0], EXPECTED)
    assert_close(result.intercept, decompose(CLEAN, radius=1, max_iter=5).intercept)


def test_one_file_for_each_time_step(fit, tmp_path):
    for step in range(6):
        CLEAN[..., step].to_netcdf(tmp_path / f"step{5 - step}.nc")
    np.testing.assert_array_equal(fit(tmp_path / "step*.nc").scores[0], EXPECTED)


STATIONS = xr.DataArray(
    np.ones((4, 6)),
    {"lat": ("site", [1.0, 2, 3, 4]), "lon": ("site", [1.0, 2, 3, 4])},
    ("site", "time"),
    "t",
)


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        ([xr.Dataset({"u": CLEAN, "v": CLEAN})], "several variables that could be fitted: u, v"),
        ([CLEAN.expand_dims(level=3)], "extra dimension, level (3)"),
        ([CLEAN[..., [0, 1, 1]]], "repeated time"),
        ([CLEAN[..., :4], (CLEAN[..., 3:] + 1).assign_attrs(CLEAN.attrs)], "repeated times"),
        ([CLEAN, CLEAN], "repeated times"),
        ([CLEAN[..., :3], CLEAN[1:, :, 3:]], "different grids"),
        ([CLEAN[..., :3], CLEAN[..., 3:].assign_attrs(units="degC")], "units differ"),
        ([STATIONS.reset_coords(drop=True)], "table of stations"),
        ([CLEAN[..., 0]], "no dimension for the curve"),
    ],
)
def test_unsuitable_contents_are_named(fit, tmp_path, contents, cause):
    for number, data in enumerate(contents):
        data.to_netcdf(tmp_path / f"in{number}.nc")
    assert cause in fit(tmp_path / "in*.nc")


def test_isel_and_var_pick_what_to_fit(fit, tmp_path):
    levels = xr.concat([CLEAN * np.nan, CLEAN], "level")
    xr.Dataset({"u": levels**2, "v": levels}).to_netcdf(tmp_path / "in.nc")
    np.testing.assert_array_equal(
        fit(tmp_path / "in.nc", "--var", "v", "--isel", "level=1").scores[0], EXPECTED
    )


@pytest.mark.parametrize("keep", [40, 2000, -8])
@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("unlimited", [[], ["lat"]])
def test_truncated_files_are_refused(fit, tmp_path, form, keep, unlimited):
    CLEAN.to_netcdf(tmp_path / "in.nc", format=form, engine="netcdf4", unlimited_dims=unlimited)
    (tmp_path / "in.nc").write_bytes((tmp_path / "in.nc").read_bytes()[:keep])
    assert "truncated" in fit(tmp_path / "in.nc")


def test_other_files_are_named(fit, tmp_path):
    (tmp_path / "table.nc").write_text("lat,lon,sst\n1,2,3\n")
    assert "not a netCDF file" in fit(tmp_path / "table.nc")
    assert "does not exist" in fit(tmp_path / "absent.nc")
    (tmp_path / "folder").mkdir()
    assert "is a folder" in fit(tmp_path / "folder")


@pytest.mark.parametrize(
    ("out", "cause"),
    [
        ("in.nc", "overwrite the input"),
        ("link.nc", "overwrite the input"),
        ("no/out.nc", "does not exist"),
        (".", "folder"),
    ],
)
def test_a_bad_output_is_found_before_the_fit(command, tmp_path, monkeypatch, out, cause):
    CLEAN.to_netcdf(tmp_path / "in.nc")
    (tmp_path / "link.nc").symlink_to(tmp_path / "in.nc")
    monkeypatch.setattr("sfgdpc_sparse._command.fit.job_from", None)
    code, _, err = command("fit", tmp_path / "in.nc", "--out", tmp_path / out)
    assert code == 2
    assert cause in err


@pytest.mark.parametrize(
    "raw",
    [
        b"# from savetxt\n2 0.5\n0.5 1\n",
        b'\xef\xbb\xbf"2","0.5",\r\n"0.5","1",\r\n,,\r\n \r\n',
        b"2;0.5\n0.5;1",
        "2\t0.5\r\n0.5\t1\r\n".encode("utf-16"),
    ],
)
def test_a_gram_matrix_as_people_save_it(fit, tmp_path, raw):
    CLEAN[..., :2].to_netcdf(tmp_path / "in.nc")
    (tmp_path / "gram.csv").write_bytes(raw)
    assert fit(tmp_path / "in.nc", "--gram", tmp_path / "gram.csv").gram.values.tolist() == [
        [2, 0.5],
        [0.5, 1],
    ]
    (tmp_path / "gram.csv").write_text("#N/A,1\n2,0.5\n0.5,1\n")
    assert "'#N/A'" in fit(tmp_path / "in.nc", "--gram", tmp_path / "gram.csv")


@pytest.mark.parametrize(
    ("dims", "attrs"),
    [
        (("time", "depth", "ncells"), {}),
        (("time", "a", "b"), {"positive": "down"}),
        (("time", "a", "b"), {"units": "hPa"}),
        (("time", "a", "b"), {"standard_name": "realization"}),
        (("time", "member", "b"), {}),
        (("Time", "nVertLevels", "b"), {}),
        (("time", "nz1", "nod2"), {}),
        (("time", "a", "station"), {}),
    ],
)
@pytest.mark.parametrize("named", [False, True])
def test_a_level_or_member_is_never_a_row(dims, attrs, named):
    data = xr.DataArray(CLEAN.values.T, {dims[1]: (dims[1], np.arange(12.0), attrs)}, dims)
    with pytest.raises(ValueError, match="hold no map"):
        decompose(data, dims[0] if named else None)


def test_a_picture_has_a_height_and_a_width():
    data = xr.DataArray(CLEAN.values, dims=("height", "width", "band"))
    np.testing.assert_array_equal(decompose(data, "band", radius=1, max_iter=5).scores[0], EXPECTED)
