"""Results that other tools can read, and maps that show what they say."""

import json

import numpy as np
import pytest
import xarray as xr
from compliance_checker.runner import CheckSuite, ComplianceChecker
from matplotlib import pyplot

from samples import assert_close, climate, field, iris_file, labelled
from sfgdpc_sparse import decompose, plot, reconstruct
from sfgdpc_sparse.bases import BSplineBasis


def cf_errors(path):
    CheckSuite.load_all_available_checkers()
    options = {"output_filename": "report.json", "output_format": "json"}
    ComplianceChecker.run_checker(path, ["cf:1.9"], 0, "normal", **options)
    with open("report.json") as report:
        found = json.load(report)["cf:1.9"]
    return [message for check in found["high_priorities"] for message in check["msgs"]]


@pytest.mark.parametrize(
    "arguments",
    [
        [iris_file("ostia_monthly.nc"), "--coarsen", 6],
        [
            iris_file("ostia_monthly.nc"),
            *["--coarsen", "6", "--split", "year", "--basis", "bspline", "--n-basis", "5"],
            *["--anomalies", "--area-weights", "--spacing", "2", "--shared"],
        ],
        [iris_file("A1B_north_america.nc"), "--coarsen", 4],
    ],
)
def test_results_and_reconstructions_follow_cf(fit_files, command, arguments):
    fit_files(*arguments)
    command("reconstruct", "out.nc", "--out", "back.nc")
    assert cf_errors("out.nc") == cf_errors("back.nc") == []
    back = xr.load_dataset("back.nc")[reconstruct("out.nc").name]
    assert back.attrs == reconstruct("out.nc").attrs
    assert back.standard_name in ("surface_temperature", "air_temperature")
    assert back.grid_mapping == "latitude_longitude"


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_attributes_that_netcdf_cannot_hold_or_that_no_longer_hold(fit_files):
    odd = {
        "flag": True,
        "none": None,
        "object": {"a": [1]},
        "mixed": [1, "a"],
        "actual_range": [0, 9],
    }
    climate().assign_coords(lat=climate().lat.assign_attrs(odd)).to_zarr("in.zarr")
    attrs = fit_files("in.zarr")[0].lat.attrs
    assert {name: json.loads(attrs[name]) for name in attrs} == {n: odd[n] for n in list(odd)[:4]}


def polar():
    x = 4e5 * (np.arange(20) - 9.5)
    across, down = np.meshgrid(x, x)
    latitude = 90 - np.rad2deg(2 * np.arcsin(np.hypot(across, down) / (2 * 6371e3)))
    planes = {"lat": latitude, "lon": np.rad2deg(np.arctan2(across, -down))}
    coords = {"y": x, "x": x} | {name: (("y", "x"), plane) for name, plane in planes.items()}
    return xr.DataArray(field((20, 20)), coords, ("y", "x", "time"))


def test_an_equal_area_grid_has_equal_weights_and_is_drawn_in_its_own_axes():
    result = decompose(polar(), area_weights=True, radius=0)
    assert result.weights.max() / result.weights.min() < 1.02
    axes = plot.scores(result).axes[0]
    assert (axes.get_xlabel(), axes.get_xlim()) == ("x", (-4e6, 4e6))
    pyplot.close("all")
    with pytest.raises(ValueError, match="--weights"):
        decompose(polar().drop_vars(["lat", "lon"]), area_weights=True)


@pytest.mark.parametrize("blank", [-1, 0, np.nan])
def test_cells_beside_a_block_without_positions_keep_their_areas(blank):
    data = polar()
    for name in ("lat", "lon"):
        data[name][3:8, :6] = blank
    data[3:8, :6] = np.nan
    weights = decompose(data, area_weights=True, radius=0).weights
    assert weights.count() == 370
    assert weights.max() / weights.min() < 1.02


def test_uneven_latitudes_weigh_by_their_widths():
    edges = np.deg2rad(60 * np.linspace(0.3, 1, 11) ** 2)
    data = labelled(field()).assign_coords(lat=np.rad2deg(edges[1:] + edges[:-1]) / 2)
    ratios = decompose(data, area_weights=True, radius=0).weights[:, 0] / np.diff(np.sin(edges))
    assert np.ptp(ratios[1:-1].values) < 0.01 * ratios.mean()


@pytest.mark.parametrize("orthonormalize", [True, False])
def test_the_error_map_is_the_error_of_the_curves(orthonormalize):
    values, gram = field(m=8), BSplineBasis(8).gram()
    result = decompose(labelled(values)[::-1], gram=gram, orthonormalize=orthonormalize, radius=0)
    left = values - reconstruct(result).values[::-1]
    drawn = plot.error_map(result).axes[0].collections[0].get_array()
    pyplot.close("all")
    assert_close(drawn, np.sqrt(np.einsum("ijk,kl,ijl->ij", left, gram, left)))


HEIGHT = 35786023.0
GEOSTATIONARY = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": HEIGHT,
    "semi_major_axis": 6378137.0,
    "semi_minor_axis": 6356752.31414,
    "longitude_of_projection_origin": -75.0,
    "sweep_angle_axis": "x",
}


def test_area_weights_respect_the_units_of_a_map():
    def weights(units, factor):
        angles = {"y": np.linspace(0.125, 0.045, 10), "x": np.linspace(-0.06, 0.03, 12)}
        coords = {dim: (dim, own * factor, {"units": units}) for dim, own in angles.items()}
        data = xr.DataArray(field(), coords | {"p": ((), 0, GEOSTATIONARY)}, ("y", "x", "time"))
        return decompose(data, area_weights=True, radius=0).weights

    metres = weights("m", HEIGHT)
    assert metres.max() > 2 * metres.min()
    for units, factor in (
        ("rad", 1),
        ("km", HEIGHT / 1e3),
        ("100 km", HEIGHT / 1e5),
        ("feet", HEIGHT / 0.3048),
    ):
        assert_close(weights(units, factor), metres)
    with pytest.raises(ValueError, match="its units are 'cubits'"):
        weights("cubits", 1)


@pytest.mark.parametrize("make", [polar, lambda: labelled(field())])
def test_area_weights_respect_the_units_of_the_globe(make):
    def in_units(units):
        own = {name: np.deg2rad(make()[name].variable) for name in ("lat", "lon")}
        return make().assign_coords(
            {n: (c.dims, c.values, {"units": units}) for n, c in own.items()}
        )

    expected = decompose(make(), area_weights=True, radius=0).weights
    assert_close(decompose(in_units("radians"), area_weights=True, radius=0).weights, expected)
    with pytest.raises(ValueError, match="lat should be an angle"):
        decompose(in_units("km"), area_weights=True)
