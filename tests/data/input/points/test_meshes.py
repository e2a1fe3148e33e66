"""Meshes and stations, from their files to results and pictures."""

from types import SimpleNamespace

import eccodes
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.collections import PathCollection, PolyCollection
from scipy.spatial import ConvexHull, Delaunay

from networks import triangles
from samples import (
    ON_PROCESSES,
    ROOT,
    assert_close,
    assert_same_result,
    optional_file,
    scattered,
    stations,
)
from sfgdpc_sparse import SFGDPC, Points, decompose, load, plot, reconstruct, transform
from sfgdpc_sparse._engine.fitting.monitor import Monitor
from sfgdpc_sparse._engine.sites.points import on_sphere
from sfgdpc_sparse.plot import _points
from sfgdpc_sparse.studies import compare

QUICK = {"radius": 1, "max_iter": 5}
TIME = xr.date_range("2001", periods=6)
RNG = np.random.default_rng(0)
LON, LAT = RNG.uniform(160, 200, 70), RNG.uniform(-20, 20, 70)  # across the date line
FACES = Delaunay(np.column_stack([LON, LAT])).simplices
LON = (LON + 180) % 360 - 180


def face_centres():
    east, north = np.deg2rad([LON, LAT])
    x, y, z = (
        axis[FACES].mean(axis=1)
        for axis in (np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north))
    )
    return np.rad2deg([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


def curves(location):
    return scattered(70 if location == "node" else len(FACES))[0]


def ugrid(location):
    """Counted from 1, corner by corner, with room for a fourth."""
    topology = {"cf_role": "mesh_topology", "topology_dimension": 2, "face_dimension": "f"}
    topology |= {"node_coordinates": "node_lon node_lat", "face_node_connectivity": "faces"}
    faces = np.pad(FACES.T + 1, ((0, 1), (0, 0)), constant_values=-999).astype("i4")
    grid = xr.Dataset({"hull": ((), 0, topology), "node_lon": ("n", LON), "node_lat": ("n", LAT)})
    attrs = {"cf_role": "face_node_connectivity", "start_index": 1, "_FillValue": -999}
    return grid.assign(faces=(("corner", "f"), faces, attrs)), location[0]


def mpas(location):
    (east, north), corners = (
        np.deg2rad(face_centres()),
        np.column_stack([FACES + 1, np.full(len(FACES), 7)]),
    )
    cells = {
        "lonCell": east % (2 * np.pi),
        "latCell": north,
        "nEdgesOnCell": np.full(len(FACES), 3),
    }
    grid = xr.Dataset({name: ("nCells", values) for name, values in cells.items()})
    grid = grid.assign(
        lonVertex=("nVertices", np.deg2rad(LON)), latVertex=("nVertices", np.deg2rad(LAT))
    )
    return grid.assign(
        verticesOnCell=(("nCells", "maxEdges"), corners)
    ), "nVertices" if location == "node" else "nCells"


def icon(location):
    angles = zip(
        ("clon", "clat", "vlon", "vlat"),
        ["cell"] * 2 + ["vertex"] * 2,
        (*face_centres(), LON, LAT),
        strict=True,
    )
    grid = xr.Dataset({name: (dim, np.deg2rad(v), {"units": "radian"}) for name, dim, v in angles})
    return grid.assign(vertex_of_cell=(("nv", "cell"), FACES.T + 1)), "ncells"


def bounded(_):
    grid = xr.Dataset(
        {"lon_bnds": (("cell", "nv"), LON[FACES]), "lat_bnds": (("cell", "nv"), LAT[FACES])}
    )
    centres = zip(("lon", "lat"), face_centres(), strict=True)
    return grid.assign(
        {name: ("cell", v, {"bounds": f"{name}_bnds"}) for name, v in centres}
    ), "cell"


def on_mesh(make, location):
    grid, dim = make(location)
    return xr.DataArray(curves(location).T, {"time": TIME}, ("time", dim), "v"), grid


def outlines(figure):
    (cells,) = (one for one in figure.axes[0].collections if isinstance(one, PolyCollection))
    pyplot.close(figure)
    return np.array([path.vertices[:3] for path in cells.get_paths()])


@pytest.mark.parametrize(
    ("make", "location", "apart"),
    [
        (ugrid, "node", False),
        (ugrid, "face", True),
        (mpas, "face", True),
        (mpas, "node", False),
        (icon, "face", True),
        (bounded, "face", False),
    ],
)
def test_a_mesh_goes_from_file_to_picture(command, tmp_path, monkeypatch, make, location, apart):
    monkeypatch.chdir(tmp_path)
    data, grid = on_mesh(make, location)
    (data if apart else grid.assign(v=data)).to_netcdf("in.nc")
    grid.to_netcdf("grid.nc")
    words = "fit in.nc --var v --radius 1 --max-iter 5 --out out.nc" + " --grid grid.nc" * apart
    for _ in range(2):  # the result is ours to replace, mesh and all
        code, out, err = command(*words.split())
        assert code == 0, err
    assert "points on the globe" in out
    assert f"{location}s of a mesh" in out
    points = Points(*((LON, LAT) if location == "node" else face_centres()), spherical=True)
    load("out.nc").save("again.nc")
    result = xr.load_dataset("again.nc")
    assert_close(result.scores, SFGDPC(**QUICK).fit(curves(location), sites=points).scores_, 1e-6)
    assert result.scores.dims == ("component", data.dims[1])
    assert (result.scores.location, result[result.scores.mesh].cf_role) == (
        location,
        "mesh_topology",
    )
    assert command("reconstruct", "out.nc", "--out", "fitted.nc")[0] == 0
    assert result.scores.mesh in xr.load_dataset("fitted.nc")
    assert_close(outlines(plot.scores(result)), np.dstack([LON % 360, LAT])[0][FACES], 1e-9)


def test_the_arrays_of_xugrid_and_uxarray_bring_their_mesh():
    data, grid = on_mesh(ugrid, "face")
    expected = decompose(data, grid=grid, **QUICK)
    topology = SimpleNamespace(face_node_connectivity=FACES, to_dataset=lambda: grid)
    assert_same_result(
        decompose(SimpleNamespace(obj=data, ugrid=None, grid=topology), **QUICK), expected
    )

    class UxDataArray(xr.DataArray):
        __slots__ = ()
        uxgrid = SimpleNamespace(face_node_connectivity=FACES, to_xarray=lambda _: grid)

    assert_same_result(decompose(UxDataArray(data), **QUICK), expected)


@pytest.mark.parametrize("location", ["node", "face"])
def test_a_region_keeps_its_cells_and_their_areas(location):
    data, grid = on_mesh(ugrid, location)
    result = decompose(data, grid=grid, region=(-15, 90, 165, -165), area_weights=True, **QUICK)
    drawn = np.deg2rad(outlines(plot.error_map(result)))
    assert 20 < len(drawn) < len(FACES)
    sides = drawn[:, 1:] - drawn[:, :1]
    area = np.abs(np.linalg.det(sides)) / 2 @ np.cos(drawn[..., 1].mean(axis=1))
    assert float(result.weights.sum()) == pytest.approx(area, rel=0.02)


def test_reduced_gaussian_grib(fit_files):
    message = eccodes.codes_grib_new_from_samples("reduced_gg_pl_32_grib2")
    east, north = (eccodes.codes_get_array(message, key) for key in ("longitudes", "latitudes"))
    values = np.round(8 * scattered(len(east), m=4)[0])
    with open("in.grib", "wb") as file:
        for day, row in enumerate(values.T):
            eccodes.codes_set_key_vals(message, {"dataDate": 20010101 + day, "bitsPerValue": 16})
            eccodes.codes_set_values(message, row)
            eccodes.codes_write(message, file)
    expected = SFGDPC(**QUICK).fit(values, sites=Points(east, north, True))
    assert_close(fit_files("in.grib")[0].scores, expected.scores_)


MODES = [{}, {"split": "day", "anomalies": True}, {"split": "day", "shared": True}]
EXTRAS = [
    {"basis": "bspline", "n_basis": 5, "orthonormalize": False, "spacing": 1.5},
    {"n_components": 2, "refit": True, "weights": np.linspace(1, 2, 90)},
    {"preset": "fine", "basis": "fourier", "n_basis": 3},
    {"n_components": "auto", "max_components": 2},
]


@pytest.mark.parametrize(
    ("seed", "options"),
    [
        *enumerate(a | b for a in MODES for b in EXTRAS),
        pytest.param(12, MODES[2], marks=ON_PROCESSES),
    ],
)
def test_every_way_of_fitting_points_agrees(seed, options, cluster, tmp_path, monkeypatch):
    from distributed import Client

    values, points = scattered(90, seed % 2 == 1, seed, m=16)
    values[7], values[9, 3] = np.nan, np.nan
    data, options = (
        stations(values, points, "3h"),
        options | QUICK | {"gaps": "predict", "n_jobs": 1},
    )
    eager = decompose(data, **options)
    with Client(cluster):
        lazy = decompose(data.chunk(station=40), **options).compute()
    assert_same_result(lazy.isel(component=slice(eager.sizes["component"])), eager)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Monitor, "updated", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        decompose(data, checkpoint=tmp_path, **options)
    assert_same_result(decompose(data, checkpoint=tmp_path, **options), eager)
    first = eager.isel(field=0, missing_dims="ignore")
    rebuilt = reconstruct(first)
    assert rebuilt.dims == data.dims
    count = int((first.radius >= 0).sum())
    assert float(np.sqrt(((rebuilt - data) ** 2).mean())) == pytest.approx(
        first.rmse[count - 1].item()
    )
    shuffled = data.isel(station=np.random.default_rng(seed).permutation(90))
    assert_same_result(transform(first, shuffled), transform(first, data))
    if seed % 3 == 0:  # these have every mode and every extra
        pyplot.close(plot.maps(first, shuffled))
        pyplot.close(plot.summary(first, shuffled))


def test_stations_in_several_files_with_weights_and_names(fit_files, command):
    data = stations(*scattered(spherical=True)).assign_coords(
        name=("station", [f"S{n}" for n in range(150)])
    )
    data[:3].to_netcdf("a.nc"), data[3:].reset_coords().to_netcdf("b.nc")
    weights = data[0].drop_vars("time") * 0 + np.linspace(1, 2, 150)
    weights[::-1].to_netcdf("w.nc")
    result, _ = fit_files("b.nc", "a.nc", "--weights", "w.nc")
    assert_close(result.scores, decompose(data, weights=weights.values, **QUICK).scores)
    assert result["name"][5] == "S5"
    assert command("transform", "out.nc", "a.nc", "b.nc", "--out", "new.nc")[0] == 0
    assert command("plot", "out.nc", "--kind", "curves", "--input", "a.nc", "b.nc")[0] == 0
    assert_close(load("out.nc").transform(data[:, ::-1]), xr.load_dataset("new.nc").scores)
    assert "| SFGDPC" in command("compare", "a.nc", "b.nc", "--radius", 1, "--max-iter", 5)[1]
    assert compare(data, **QUICK).method.values.tolist() == ["FPCA", "SFGDPC"]


def test_dots_stand_for_points_and_are_thinned_only_where_they_crowd(monkeypatch):
    values, points = scattered(300)
    points.x[:200], points.y[:200] = 7e5 + np.linspace(0, 1e-3, 200), 0
    model = SFGDPC(radius=0).fit(values, sites=points)
    for most, count in ((300, 300), (10, 101)):
        monkeypatch.setattr(_points, "_MOST_CELLS", most)
        (dots,) = (figure := plot.scores(model)).axes[0].collections
        assert isinstance(dots, PathCollection)
        assert len(dots.get_offsets()) == count
        pyplot.close(figure)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data, grid: decompose(data), "--grid FILE"),
        (lambda data, grid: decompose(data[:, 1:], grid=grid), r"but the given one has n \(70\)"),
        (lambda data, grid: decompose(data, grid=grid, coarsen=2), "coarsen is for grids"),
        (
            lambda data, grid: decompose(data, grid=Points(LON, LAT), area_weights=True),
            "a mesh's cells",
        ),
        (
            lambda data, grid: decompose(
                data.assign_coords(lon=("n", LON + 9), lat=("n", LAT)), grid=grid
            ),
            "not the data's grid",
        ),
        (
            lambda data, grid: transform(
                decompose(data, grid=grid, **QUICK), data, grid=Points(LON + 1, LAT, True)
            ),
            "lacks the model's sites",
        ),
    ],
)
def test_what_cannot_work_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call(*on_mesh(ugrid, "node"))


def test_maps_of_a_mesh_in_a_plane_can_be_drawn():
    data = triangles().v
    figure = plot.maps(decompose(data, grid=triangles(), **QUICK), data)
    figure.canvas.draw()
    assert figure.axes[0].get_aspect() == 1
    pyplot.close(figure)


def test_cells_at_the_date_line_leave_no_holes():
    _, points = scattered(400, spherical=True)
    faces = ConvexHull(on_sphere(points.y, points.x)).simplices
    grid = xr.Dataset({"lon": ("node", points.x), "lat": ("node", points.y)})
    grid["elements"] = ("face", "three"), faces + 1
    data = xr.DataArray(np.outer([1, 2], points.y), dims=("time", "node"))
    axes = (figure := plot.scores(decompose(data, grid=grid, radius=0))).axes[0]
    (cells,) = (one for one in axes.collections if isinstance(one, PolyCollection))
    edges = [(x, y) for x in axes.get_xlim() for y in np.linspace(-50, 50, 41)]
    assert np.any([path.contains_points(edges) for path in cells.get_paths()], axis=0).all()
    pyplot.close(figure)


def test_real_meshes(fit_files):
    result, err = fit_files(
        optional_file("fesom_temp.nc"), "--grid", optional_file("fesom_mesh.nc")
    )
    assert "zeros below the sea floor" in err
    assert result.face_nodes.shape == (3, 5839)
    bay = xr.load_dataset(optional_file("san_diego_mesh.nc"))
    result = decompose(bay.depth + bay.elevation, radius=1, max_iter=200)
    assert result.nmse.item() == pytest.approx(0.100, abs=1e-3)
    assert len(outlines(plot.scores(result))) == 16869


def test_a_model_of_points_refuses_one_number_for_each_point():
    model = load(ROOT / "tests" / "released" / "format-3-points.nc")
    numbers = xr.DataArray(LAT, dims="station", coords={"lon": ("station", LON)})
    with pytest.raises(ValueError, match="each point needs a curve"):
        model.transform(numbers.assign_coords(lat=("station", LAT)))
