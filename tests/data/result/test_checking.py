"""A result is read by its labels. One that was cut, renamed or damaged is refused."""

import functools
import shutil

import numpy as np
import pytest
import xarray as xr

from networks import network, triangles
from samples import assert_close, climate, field, labelled
from sfgdpc_sparse import SFGDPC, InputError, decompose, load, reconstruct, transform
from sfgdpc_sparse._data.result.described import mesh_in
from sfgdpc_sparse._data.result.model_file import save_dataset

BACKWARDS = slice(None, None, -1)
YEARS = {"split": "year", "anomalies": True, "n_basis": 5}
ON_NODES = network(named=False).v.rename(station="node").drop_vars(["lon", "lat"])
RING = (np.arange(40)[:, None] + [0, -1, 1]) % 40


@functools.cache
def result_of(kind):
    if kind == "table":
        return SFGDPC(max_iter=3).fit(ON_NODES.values.T, sites=RING).to_dataset()
    data, options = {
        "grid": (labelled(field(land=True)), {"n_components": 2}),
        "splines": (climate(), YEARS | {"basis": "bspline", "weights": np.ones((9, 11))}),
        "fpca": (climate(), YEARS | {"basis": "fpca"}),
        "mesh": (ON_NODES, {"grid": triangles()}),
    }[kind]
    return decompose(data, radius=1, max_iter=3, **options)


KINDS = ["grid", "splines", "fpca", "mesh", "table"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_in_any_order_gives_the_same_curves(kind):
    result = result_of(kind)
    expected = reconstruct(result)
    rng = np.random.default_rng(0)
    shuffled = {dim: rng.permutation(size) for dim, size in result.sizes.items() if dim != "field"}
    flipped = dict.fromkeys(shuffled, BACKWARDS)
    for orders in (shuffled, flipped):
        curves = reconstruct(result.isel(orders).reset_coords())
        sites = {dim: orders[dim] for dim in curves.dims if dim in result.scores.dims}
        assert_close(curves, expected.isel(sites), 1e-12)


def test_a_sorted_result_keeps_its_cells(tmp_path):
    result = result_of("mesh")
    load(result.sortby("site_mse")).save(tmp_path / "sorted.nc")
    ours, theirs = mesh_in(xr.load_dataset(tmp_path / "sorted.nc")), mesh_in(result)
    np.testing.assert_array_equal(ours.nodes.x[ours.corners()], theirs.nodes.x[theirs.corners()])


def assert_refused_or_unharmed(changed, expected, what):
    try:
        curves = reconstruct(changed)
    except InputError:
        return
    assert np.array_equal(curves, expected, equal_nan=True), what
    for dim in set(curves.indexes) & set(expected.indexes):
        assert curves.indexes[dim].equals(expected.indexes[dim]), what


@pytest.mark.parametrize("kind", ["splines", "table"])
def test_what_is_cut_renamed_or_dropped_never_gives_other_curves(kind):
    result = result_of(kind)
    expected = reconstruct(result)
    for dim in set(result.dims) - {"field", "component"}:
        for cut in (slice(1, None), slice(-1), 0):
            assert_refused_or_unharmed(result.isel({dim: cut}), expected, (dim, cut))
    for name in {*result.dims, *result.coords, "scores", "loadings"}:
        assert_refused_or_unharmed(result.rename({name: "other"}), expected, name)


@pytest.mark.parametrize(
    "name",
    [
        *("scores", "site_mse", "loadings", "radius", "mean_curve", "basis_functions", "gram"),
        *("lat", "row_rank", "field_index", "sample_coordinate", "sample_position", "sample_field"),
    ],
)
def test_a_store_that_lost_a_chunk_is_refused(command, store, tmp_path, name):
    moved = {path: tmp_path / path.name for path in (store / name).glob("[c0]*")}
    for path, aside in moved.items():
        shutil.move(path, aside)
    try:
        code, _, err = command("reconstruct", store, "--out", tmp_path / "out.nc")
    finally:
        for path, aside in moved.items():
            shutil.move(aside, path)
    assert code == 2, err
    assert "damaged" in err or "not a whole result" in err
    assert not (tmp_path / "out.nc").exists()


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("stores") / "result.zarr"
    save_dataset(path, result_of("splines"))
    return path


def test_a_file_whose_scores_were_overwritten_is_called_damaged(command, tmp_path):
    path = tmp_path / "result.nc"
    scores = np.random.default_rng(0).normal(size=(1, 200, 200))
    result = decompose(labelled(scores.T * [1, 2]), radius=0)
    result.to_netcdf(path, encoding={"scores": {"zlib": True}, "site_mse": {"zlib": True}})
    raw = bytearray(path.read_bytes())
    raw[len(raw) // 2 : len(raw) // 2 + 99] = bytes(99)
    path.write_bytes(raw)
    code, _, err = command("reconstruct", path, "--out", tmp_path / "out.nc")
    assert (code, "result.nc is truncated or damaged" in err) == (2, True)


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_names_with_spaces_survive(command, tmp_path, suffix):
    names = {
        "lon": "gauge lon",
        "lat": "the gauge lat",
        "code": "its code",
        "station": "rain gauge",
    }
    data = network().v.rename(names | {"time": "day of rain"}).rename("rain rate")
    path = tmp_path / f"result{suffix}"
    load(decompose(data, radius=1, max_iter=3)).save(path)
    assert set(reconstruct(path).coords) == set(data.coords)
    assert_close(transform(path, data[:, ::-1]).scores, transform(path, data).scores)
    for _ in range(2):  # what we wrote is ours to replace
        load(path).save(path)
        assert command("reconstruct", path, "--out", tmp_path / "out.nc")[0] == 0
    xr.load_dataset(tmp_path / "out.nc").to_netcdf(tmp_path / "in.nc")
    assert command("transform", path, tmp_path / "in.nc", "--dry-run")[0] == 0
