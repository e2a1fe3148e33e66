"""Where each model's file says that its sites are: the first table of docs/points.md."""

import warnings

import netCDF4
import numpy as np
import pytest
import xarray as xr

from networks import (
    EAST,
    FACE_X,
    FACE_Y,
    FACES,
    NAMES,
    NORTH,
    TIME,
    N,
    X,
    Y,
    assert_placed,
    network,
    triangles,
    values_at,
)
from samples import ROOT
from sfgdpc_sparse import DataWarning, InputError, decompose, load, reconstruct
from sfgdpc_sparse._data.input.points.conventions import MODELS
from sfgdpc_sparse._data.input.points.mesh import mesh_of
from sfgdpc_sparse._data.input.points.positions import positions_of
from sfgdpc_sparse._engine.sites.points import on_sphere

pytestmark = pytest.mark.filterwarnings("error::sfgdpc_sparse.DataWarning")


def file(dim, on_faces, **variables):
    values = values_at(FACE_X, FACE_Y) if on_faces else values_at(X, Y)
    return xr.Dataset({"v": (("time", dim), values), **variables}, {"time": TIME})


def along(dim, scale=1, **arrays):
    return {name: (dim, scale * values) for name, values in arrays.items()}


def mpas(on_globe=True):
    radians = np.pi / 180 * on_globe
    return file(
        "nCells",
        True,
        **along("nCells", radians, lonCell=FACE_X, latCell=FACE_Y),
        **along("nVertices", radians, lonVertex=X, latVertex=Y),
        **along("nCells", xCell=FACE_X, yCell=FACE_Y, zCell=0 * FACE_X),
        **along("nVertices", xVertex=X, yVertex=Y),
        verticesOnCell=(("nCells", "maxEdges"), np.pad(FACES + 1, ((0, 0), (0, 1)), "edge")),
        nEdgesOnCell=("nCells", np.full(len(FACES), 3)),
    )


def fvcom(on_faces, on_globe):
    return file(
        "nele" if on_faces else "node",
        on_faces,
        lon=("node", X * on_globe, EAST),
        lat=("node", Y * on_globe, NORTH),
        lonc=("nele", FACE_X * on_globe, EAST),
        latc=("nele", FACE_Y * on_globe, NORTH),
        **along("node", 1 + 999 * on_globe, x=X, y=Y),
        **along("nele", 1 + 999 * on_globe, xc=FACE_X, yc=FACE_Y),
        nv=(("three", "nele"), FACES.T + 1),
    )


ICON = file(
    "cell",
    True,
    **along("cell", np.pi / 180, clon=FACE_X, clat=FACE_Y),
    **along("vertex", np.pi / 180, vlon=X, vlat=Y),
    vertex_of_cell=(("nv", "cell"), FACES.T + 1),
)
FESOM = file("nod2", False, **along("nod2", lon=X, lat=Y), elements=(("n3", "elem"), FACES.T + 1))
ADCIRC = file(
    "node", False, x=("node", X, EAST), y=("node", Y, NORTH), element=(("nele", "nv"), FACES + 1)
)
DELFT3D = file(
    "stations",
    False,
    **along("stations", station_x_coordinate=X, station_y_coordinate=Y),
    station_name=("stations", NAMES.astype("S")),
)
OLD_DELFT3D = file(
    "nFlowElem", True, **along("nFlowElem", FlowElem_xcc=FACE_X, FlowElem_ycc=FACE_Y)
)
WAVEWATCH = file(
    "node", False, **along("node", longitude=X, latitude=Y), tri=(("element", "noel"), FACES + 1)
)
# The model, its file, whether that is on the globe, and whether it has a mesh.
FILES = [
    ("MPAS", mpas(), True, True),
    ("MPAS", mpas(on_globe=False), False, True),
    ("ICON", ICON, True, True),
    ("FESOM", FESOM, True, True),
    *(("FVCOM", fvcom(faces, globe), bool(globe), True) for faces in (0, 1) for globe in (0, 1)),
    ("ADCIRC", ADCIRC, True, True),
    ("Delft3D FM", DELFT3D, False, False),
    ("Delft3D FM", OLD_DELFT3D, False, False),
    ("WAVEWATCH III", WAVEWATCH, True, True),
    ("UGRID", triangles(), False, True),
    ("CF", network(), True, False),
]


@pytest.mark.parametrize(("model", "dataset", "spherical", "has_mesh"), FILES)
def test_a_model_is_read_from_one_file_or_two(read, model, dataset, spherical, has_mesh):
    assert_placed(read(dataset), spherical=spherical, has_mesh=has_mesh)
    bare = dataset.v.reset_coords(drop=True)
    assert_placed(read(bare, grid=dataset.drop_vars("v")), spherical=spherical, has_mesh=has_mesh)


def test_each_model_has_a_file_here_and_a_row_in_the_manual():
    manual = (ROOT / "docs" / "points.md").read_text()
    for model in MODELS:
        assert model.name in [name for name, *_ in FILES]
        assert f"| {model.name} |" in manual


@pytest.mark.parametrize("pair", [("wind_x", "wind_y"), ("source_lon", "source_lat")])
def test_a_suffix_makes_no_position(read, pair):
    rivals = {name: ("face", np.cos(n + FACE_X)) for n, name in enumerate(pair)}
    assert_placed(read(triangles().assign(rivals), variable="v"))
    undeclared = triangles()[["v"]].assign(rivals)
    assert positions_of(read(undeclared, variable="v")) is None


def test_of_two_declared_pairs_the_variable_names_its_own(read):
    others = {"release_a": ("station", Y, EAST), "release_b": ("station", X, NORTH)}
    dataset = network().rename(lon="p", lat="q").assign(others)
    assert_placed(read(dataset))


def test_a_variable_is_placed_on_the_mesh_that_it_names(read):
    both = triangles("near").merge(triangles("far", shift=500).drop_vars("v"))
    assert_placed(read(both))
    both.v.attrs = {}
    with pytest.raises(InputError, match="meshes near and far along face"):
        read(both)


def test_a_topology_may_list_its_names_as_a_list(read):
    dataset = triangles()
    dataset.mesh.attrs["node_coordinates"] = ["mesh_east", "mesh_north"]
    assert_placed(read(dataset))


def test_a_network_stands_at_x_and_y_and_not_at_branch_and_offset(read):
    dataset = triangles().assign(**along("node", branch=np.arange(N) // 9, offset=X))
    dataset.mesh.attrs["node_coordinates"] = "branch offset"
    assert positions_of(read(dataset, variable="v")) is None
    dataset.mesh_east.attrs["standard_name"] = "projection_x_coordinate"
    dataset.mesh_north.attrs["standard_name"] = "projection_y_coordinate"
    assert_placed(read(dataset, variable="v"))


@pytest.mark.parametrize("on_globe", [True, False])
def test_x_y_and_z_are_on_the_globe_only_if_they_lie_on_a_sphere(read, on_globe):
    space = 6371e3 * on_sphere(Y, X).T if on_globe else (X, Y, np.cos(X))
    for pattern in ("node_{}", "{}Vertex"):
        names = [pattern.format(axis) for axis in "xyz"]
        positions = along("node", **dict(zip(names, space, strict=True)))
        assert_placed(read(file("node", False, **positions)), spherical=on_globe)


def test_a_grid_brings_its_coordinate_system_and_units(read):
    grid = triangles().assign(crs=((), 0, {"grid_mapping_name": "transverse_mercator"}))
    data = read(grid[["v"]], grid=grid.drop_vars("v"))
    assert data.crs.grid_mapping_name == "transverse_mercator"
    assert positions_of(data).x.units == mesh_of(data[:, :9]).node_positions.x.units == "km"


def test_the_nodes_stay_when_the_faces_have_their_names(read):
    grid = triangles().rename(mesh_east="x", mesh_north="y").drop_vars("v")
    grid.mesh.attrs["node_coordinates"] = "x y"
    data = triangles().v.assign_coords(along("face", x=FACE_X, y=FACE_Y))
    assert_placed(read(data, grid=grid), has_mesh=True)


def test_names_that_are_also_dimensions_do_no_harm(read, tmp_path):
    layered = network().v.expand_dims(siglay=2).to_dataset()
    layered = layered.assign_coords(siglay=(("siglay", "station"), np.ones((2, N))))
    layered.to_netcdf(path := tmp_path / "in.nc")
    with netCDF4.Dataset(path, "a") as opened:
        opened.createDimension("neta", 5)
        opened.createVariable("nbdv", "i4", ("neta",))[:] = np.arange(5)
        opened.createVariable("neta", "i4", ())[...] = 5
    assert_placed(read(path, isel={"siglay": 0}))


def test_a_variable_that_is_there_is_not_called_absent(read):
    terms = {"formula_terms": "sigma: layer eta: v"}
    dataset = network().assign_coords(layer=("layer", [0.5, 1], terms))
    dataset["salt"] = dataset.v * dataset.layer
    assert_placed(read(dataset, variable="v"))
    for name, cause in (("code", "holds no numbers"), ("layer", "is a dimension")):
        with pytest.raises(InputError, match=cause):
            read(dataset, variable=name)


def test_a_date_for_each_site_is_no_axis_of_time(read):
    opened = xr.date_range("1950", periods=N).values
    assert_placed(read(network().assign(opened=("station", opened))))


def test_the_means_of_mpas_are_dated_by_their_start(read):
    def mean(day):
        stamps = TIME[[day, day + 1]].strftime("%Y-%m-%d_%H:%M:%S").to_numpy("S")
        dates = {"xtime_endDaily": ("Time", stamps[1:]), "xtime_startDaily": ("Time", stamps[:1])}
        return mpas().v[[day]].drop_vars("time").rename(time="Time").to_dataset().assign(dates)

    assert_placed(read(mean(2), mean(0), mean(1), grid=mpas().drop_vars("v")))


@pytest.mark.parametrize(
    ("attrs", "calendar"),
    [({"config_calendar_type": "gregorian_noleap"}, "noleap"), ({}, "proleptic_gregorian")],
)
def test_the_dates_of_mpas_are_in_its_calendar(fit_files, attrs, calendar):
    stamps = np.array([f"0000-03-0{day}_00:00:00" for day in range(1, 7)], "S")
    dataset = mpas().drop_vars("time").assign(xtime=("time", stamps)).assign_attrs(attrs)
    dataset.to_netcdf("in.nc")
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        fit_files("in.nc")
    assert reconstruct("out.nc").time.values[0].calendar == calendar


def test_times_that_are_no_dates_come_back_from_a_result(tmp_path):
    seconds = ("time", np.arange(6.0), {"units": "seconds since Met"})
    data = network().v.assign_coords(time=seconds)
    load(decompose(data, radius=0)).save(tmp_path / "out.nc")
    assert reconstruct(tmp_path / "out.nc").time.units == "seconds since Met"


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_undeclared_fill_of_mpas_is_a_gap(read, dtype):
    dataset = mpas().copy(deep=True)
    dataset.v[2:, 5] = -1e34
    dataset["v"] = dataset.v.astype(dtype)
    assert_placed(read(dataset), n_gaps=4, tolerance=1e-5)


def test_zeros_below_the_sea_floor_bring_a_warning_until_they_are_masked():
    grid = FESOM.drop_vars("v").assign(nlevels_nod2D=("nod2", np.where(np.arange(N) < 7, 5, 7)))
    data = xr.DataArray(values_at(X, Y), dims=("nz1", "nod2"))
    data[4:, :7] = 0
    with pytest.warns(DataWarning, match="7 site.*FESOM writes zeros"):
        decompose(data, grid=grid, radius=0)
    for dry in (data.where(data != 0), data[:4]):
        decompose(dry, grid=grid, radius=0, gaps="mask")
