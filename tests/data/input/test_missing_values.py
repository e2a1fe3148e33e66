"""What netCDF4-python masks is masked, by whichever door the data comes."""

import warnings

import netCDF4
import numpy as np
import pytest
import xarray as xr

from samples import climate
from sfgdpc_sparse import SFGDPC, DataWarning, decompose

DATA = climate()[:8].transpose("lat", "lon", "time")
LEVELS = np.round(100 * (DATA - DATA.min()) / np.ptp(DATA.values)).values
LAND = np.zeros(DATA.shape[:2], bool)
LAND[:3, :4] = True
PACKED = {"scale_factor": 0.01, "add_offset": 280.0}


def write(path, kind, mark, attributes, fill=None):
    xr.Dataset(coords=DATA.coords).to_netcdf(path)
    with netCDF4.Dataset(path, "a") as file:
        variable = file.createVariable("v", kind, DATA.dims, fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable.setncatts(attributes)
        stored = LEVELS.astype(kind)
        stored[LAND] = mark
        variable[:] = stored


def masks_by_every_door(fit_files):
    with warnings.catch_warnings(action="ignore"), netCDF4.Dataset("in.nc") as file:
        doors = [
            file["v"],
            *(xr.load_dataarray("in.nc", mask_and_scale=on) for on in (True, False)),
        ]
        results = [decompose(door, radius=0) for door in (*doors, doors[1].chunk(lat=4))]
        models = [SFGDPC(radius=0).fit(door) for door in doors]
        assert file["v"].mask
        results = [result.compute() for result in results]
    results.append(fit_files("in.nc", "--radius", 0)[0])
    errors = [result.nmse.item() for result in results] + [model.nmse_[0] for model in models]
    assert errors == pytest.approx([errors[0]] * 8, rel=1e-4)
    return [*(result.site_mse.isnull().values for result in results), *(m.mask_ for m in models)]


@pytest.mark.parametrize(
    ("kind", "mark", "attributes"),
    [
        *(
            (kind, netCDF4.default_fillvals[kind], {})
            for kind in ("f4", "f8", "u1", "i1", "i4", "u2")
        ),
        *((kind, netCDF4.default_fillvals[kind], PACKED) for kind in ("i2", "u4", "i8", "f4")),
        ("f4", -999.9, {"missing_value": -999.9}),
        ("f4", -9999, {"missing_value": "-9999"}),
        ("i2", -8, {"missing_value": np.array([-9.0, -8.0]), **PACKED}),
        ("f4", 101, {"valid_max": np.float32(100)}),
        ("i2", -1, {"valid_min": np.int16(0), **PACKED}),
        ("u1", 254, {"valid_range": np.array([0, 100], "u1"), "scale_factor": 0.01}),
        ("u1", 254, {"valid_range": np.array([0.0, 100.0]), "scale_factor": 0.01}),
        ("i2", 5000, {"valid_range": np.array([280.0, 281.0], "f4"), **PACKED}),
        ("i2", 5000, {"valid_range": np.array([270, 290], "i2"), **PACKED}),
        ("i2", 101, {"valid_range": np.array([0, 100], "i2"), "scale_factor": -2.0}),
        ("i1", -2, {"valid_range": np.array([0, -56], "i1"), "_Unsigned": "true"}),
    ],
)
def test_land_is_masked(fit_files, kind, mark, attributes):
    write("in.nc", kind, mark, attributes)
    for mask in masks_by_every_door(fit_files):
        np.testing.assert_array_equal(mask, LAND)


@pytest.mark.parametrize(
    ("kind", "mark", "attributes", "fill"),
    [
        ("u1", 255, {}, False),
        ("i2", -32767, {}, -1),
        ("f4", 7, {"valid_min": 200.0, "valid_max": 0.0}, None),
        ("f4", 7, {"valid_range": [1e4, 2e4]}, None),
    ],
)
def test_data_is_not_masked(fit_files, kind, mark, attributes, fill):
    write("in.nc", kind, mark, attributes, fill)
    assert not np.any(masks_by_every_door(fit_files))


def test_one_warning_counts_what_a_range_removed(fit_files):
    write("in.nc", "f4", 101, {"valid_max": 100.0})
    err = fit_files("in.nc")[1]
    assert err.count("valid_range") == 1
    assert f"{8 * 12} value(s) outside" in err
    write("odd.nc", "f4", 7, {"valid_range": [1e4, 2e4]})
    with pytest.warns(DataWarning, match="was ignored"):
        decompose(xr.load_dataarray("odd.nc"), radius=0)


def test_an_estimator_does_not_take_time_for_rows():
    for order in (("time", "lat", "lon"), ("lat", "time", "lon")):
        with pytest.raises(ValueError, match="decompose"):
            SFGDPC().fit(DATA.transpose(*order))
    with pytest.raises(ValueError, match="decompose"):
        SFGDPC(radius=0).fit(DATA).transform(DATA.T.rename(time="band"))


@pytest.mark.parametrize("packing", [{}, {"scale_factor": 2.0}])
def test_values_that_were_decoded_are_not_searched_again(fit_files, packing):
    write("in.nc", "u2", 0, packing, fill=0)
    data = xr.load_dataarray("in.nc")
    data.values[np.isnan(data.values)] = 7
    data *= 1e-4
    data[0, 0] = 0
    assert decompose(data, radius=0).site_mse.notnull().all()
    assert not SFGDPC(radius=0).fit(data).mask_.any()


def test_marks_are_found_before_a_scale_can_blur_them(fit_files):
    packing = {"scale_factor": np.float32(1e-6), "add_offset": np.float32(280)}
    write("in.nc", "i2", netCDF4.default_fillvals["i2"], packing)
    with netCDF4.Dataset("in.nc", "a") as file:
        file["v"].set_auto_maskandscale(False)
        file["v"][5, 5] = netCDF4.default_fillvals["i2"] + 1
    raw = xr.load_dataarray("in.nc", mask_and_scale=False)
    for result in (fit_files("in.nc")[0], decompose(raw, radius=0)):
        np.testing.assert_array_equal(result.site_mse.isnull(), LAND)
