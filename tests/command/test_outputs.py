"""No command touches an input, or replaces what it did not make. What it writes is whole."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

from samples import ROOT, assert_same_result, contents, field, labelled, record
from sfgdpc_sparse import SFGDPC, load
from sfgdpc_sparse._command.main import main
from sfgdpc_sparse._data.result.reading import open_result

QUICK = "--radius 0"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("home")
    labelled(field()).to_netcdf(folder / "data.nc")
    xr.ones_like(labelled(field())[..., 0]).to_netcdf(folder / "weights.nc")
    for name in ("result.nc", "result.zarr"):
        assert main(["fit", str(folder / "data.nc"), "--radius=0", f"--out={folder / name}"]) == 0
    return folder


@pytest.fixture
def run(command, home, tmp_path, monkeypatch):
    """Runs words in a home folder that holds some data, its result and links to them."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    shutil.copytree(home, tmp_path, dirs_exist_ok=True)
    Path("link.nc").symlink_to("result.nc")
    Path("here").symlink_to(".")
    os.link("result.nc", "hard.nc")
    return lambda words: command(*words.split())


@pytest.mark.parametrize(
    "words",
    [
        "fit ~/data.nc --out ~/data.nc",
        "fit ~/d*.nc --out here/data.nc",
        "fit data.nc --weights ~/w*.nc --out weights.nc",
        "fit data.nc --gram=~/result.nc --out result.nc",
        "fit result.zarr --var site_mse --out ~/result.zarr/inner.nc",
        "fit ~/result.zarr/scores --out result.zarr",
        "compare ~/r*.nc --out link.nc",
        "transform ~/result.nc data.nc --out hard.nc",
        "transform result.nc ~/d?ta.nc --out ./data.nc",
        "reconstruct ~/link.nc --out result.nc",
        "reconstruct ~/result.zarr --out here/result.zarr/back.nc",
        "plot result.nc --kind maps --input ~/d*.nc --out data.nc",
        "plot ~/result.zarr --out result.zarr/map.png",
    ],
)
def test_an_output_never_meets_an_input(run, words):
    before, (code, _, err) = contents("."), run(words)
    assert (code, "overwrite the input" in err) == (2, True)
    assert contents(".") == before


def test_home_and_wildcards_work_everywhere(run):
    for words in (
        f"fit ~/d*.nc --weights ~/w*.nc {QUICK} --out ~/link.nc",
        "transform ~/res*.nc ~/d*.nc --out ~/new.zarr",
        "reconstruct ~/new.zarr --out ~/back.nc",
        "plot ~/res*.nc --kind maps --input ~/d*.nc",
    ):
        assert run(words)[0] == 0
    assert Path("link.nc").is_symlink()
    assert "weights" in load("~/res*.nc").to_dataset().coords
    assert Path("result-maps.png").exists()
    assert not Path("~").exists()
    assert "matches 2" in run("reconstruct result.* --out back.nc")[2]


def with_variable(path):
    (xr.Dataset({"mine": 1.0}).to_zarr if path.is_dir() else xr.Dataset({"mine": 1.0}).to_netcdf)(
        path, mode="a", **({"consolidated": False} if path.is_dir() else {})
    )


def archive(path):
    shutil.rmtree(path)
    labelled(field()).to_zarr(path, group="observations", consolidated=False)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("result.zarr", archive),
        ("result.zarr", with_variable),
        ("result.zarr", lambda path: (path / "README").write_text("mine")),
        ("result.zarr", lambda path: (path / "scores" / "notes").write_text("mine")),
        ("result.zarr", lambda path: record().to_zarr(path, group="g", consolidated=False)),
        ("result.nc", with_variable),
        ("result.nc", lambda path: record().to_netcdf(path)),
        ("result.nc", lambda path: record().to_netcdf(path, "a", group="mine")),
        ("result.nc", lambda path: path.write_text("mine")),
    ],
)
def test_what_is_not_all_ours_is_not_replaced(run, name, change):
    change(Path(name))
    before, (code, _, err) = contents("."), run(f"fit data.nc {QUICK} --restart --out {name}")
    assert (code, "cannot replace" in err) == (2, True)
    with pytest.raises(FileExistsError, match="cannot replace"):
        SFGDPC(radius=0).fit(field()).save(name)
    assert contents(".") == before


@pytest.mark.parametrize(
    "words",
    [
        f"fit data.nc {QUICK} --out old.nc",
        f"fit data.nc {QUICK} --area-weights --out result.zarr",
        f"compare data.nc {QUICK} --n-frequencies 9 --out empty",
        "reconstruct result.nc --out back.nc",
        *(
            f"plot result.nc --kind error --out a.{kind}"
            for kind in ("png", "pdf", "svg", "jpg", "tif", "eps", "svgz")
        ),
    ],
)
def test_our_own_outputs_are_replaced(run, words):
    shutil.copy(ROOT / "tests" / "released" / "format-1.nc", "old.nc")
    Path("empty").touch()
    assert [run(words)[0], run(words)[0]] == [0, 0]


def test_a_picture_of_the_users_is_kept(run):
    for dpi, code in ((100, 2), (110, 0)):  # the second is as release ce2bc58 drew them
        pyplot.figure().savefig("result-error.png", dpi=dpi)
        assert run("plot result.nc --kind error")[0] == code
    pyplot.close("all")


@pytest.mark.parametrize(
    "words",
    ["fit data.nc --out a.tif", "fit data.nc --out a.CSV", "reconstruct result.nc --out a.zarr"],
)
def test_a_format_that_we_do_not_write_is_refused(run, words):
    code, _, err = run(words)
    assert (code, "Name it a.nc" in err) == (2, True)


HOURS = np.arange(4) * np.timedelta64(6, "h")


@pytest.mark.parametrize(
    "labels",
    [
        np.datetime64("2020-01-01", "ns") + HOURS,
        xr.date_range("2020", periods=4, freq="6h", calendar="360_day").values,
        (4 * HOURS + np.arange(4).astype("m8[m]")).astype("m8[ns]"),
        np.array(["a", "longer", "the longest", "é"]),
        np.array([0, 0.5, 1, 1e9]),
        np.array([0, 0, 7, 2**40]),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_zarr_equals_netcdf(command, tmp_path, labels):
    values = np.random.default_rng(0).normal(size=(4, 6, 8, 9))
    planes = {
        name: (("y", "x"), own * 1.0)
        for name, own in zip(("lat", "lon"), np.indices((8, 9)), strict=True)
    }
    coords = {"init": labels, "height": 0, "name": "a run", **planes}
    xr.DataArray(values, coords, ("init", "lead", "y", "x"), "v").to_netcdf(tmp_path / "in.nc")
    flags = "--split init --curve-dim lead --max-radius 1 --max-iter 3 --n-components 0.5"
    flags += " --anomalies --area-weights --basis bspline --n-basis 4"
    for name in ("out.nc", "out.zarr"):
        code, _, err = command("fit", tmp_path / "in.nc", *flags.split(), "--out", tmp_path / name)
        assert code == 0, err
    with open_result(tmp_path / "out.nc") as netcdf, open_result(tmp_path / "out.zarr") as zarr:
        assert_same_result(zarr, netcdf, 0)
        xr.testing.assert_identical(zarr.coords.to_dataset(), netcdf.coords.to_dataset())
        np.testing.assert_array_equal(zarr["field"].values, labels)
