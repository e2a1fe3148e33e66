"""A run may stop anywhere, and go on in any mode. It belongs to its values and its options."""

import itertools
import json
import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from samples import ON_PROCESSES, assert_same_result, contents, field, labelled, record
from sfgdpc_sparse import SFGDPC, decompose, load
from sfgdpc_sparse._data.result.reading import open_result
from sfgdpc_sparse._data.result.writing import NetcdfDraft, ZarrDraft
from sfgdpc_sparse._engine.fitting.monitor import Monitor
from sfgdpc_sparse._jobs.checkpoints import Checkpoints, checksum

MODES = {
    "one": "",
    "many": "--split day --anomalies",
    "shared": "--split day --shared",
    "spread": "--spacing 2",
}
EXTRAS = [
    "--n-starts 3 --random-state 5",
    "--n-components 2 --refit --ridge 1e-4",
    "--basis bspline --n-basis 5 --no-orthonormalize --area-weights",
    "--n-components 0.8 --criterion loo",
]
USERS_FILES = ["run.json", "field-202401.json", "field-notes.npz", ".sfgdpc-mine.tmp", "notes"]


@pytest.fixture
def stops(monkeypatch):
    """Interrupts at the numbers in `at`, among updates, saved fields and written variables."""

    def counted(cls, name):
        method = getattr(cls, name)

        def call(*arguments):
            result = method(*arguments)
            on_a_worker = threading.current_thread() is not threading.main_thread()
            if not on_a_worker and (name != "put" or arguments[1] == "scores"):
                counted.count += 1
                if counted.count in counted.at:
                    raise KeyboardInterrupt
            return result

        monkeypatch.setattr(cls, name, call)

    counted.count, counted.at = 0, ()
    counted(Monitor, "updated"), counted(Checkpoints, "save")
    counted(NetcdfDraft, "put"), counted(ZarrDraft, "put")
    return counted


def read(path):
    with open_result(path) as result:
        return result.compute()


@pytest.mark.parametrize(
    ("seed", "case"),
    [
        *enumerate(itertools.product(MODES, EXTRAS)),
        pytest.param(16, ("spread", EXTRAS[0]), marks=ON_PROCESSES),
    ],
)
def test_a_run_stopped_anywhere_equals_an_unbroken_one(
    command, cluster, stops, tmp_path, monkeypatch, seed, case
):
    monkeypatch.chdir(tmp_path)
    rng, (mode, extras) = np.random.default_rng(seed), case
    out = "out.zarr" if (seed + seed // 4) % 2 else "out.nc"
    record(3, (9, 10), seed=seed)[::-1].to_netcdf("in.nc")
    words = f"fit in.nc --max-radius 1 --max-iter 4 --n-jobs 1 {MODES[mode]} {extras}".split()
    assert command(*words, "--out", "whole.nc")[0] == 0
    Path(f"{out}.partial").mkdir()
    for name in USERS_FILES:
        Path(f"{out}.partial", name).write_text('{"data": "mine"}')
    before, codes = contents("."), []
    stops.at, stops.count = rng.integers(1, stops.count + 1, 2).tolist(), 0
    for on_workers in rng.permutation([True, False, mode == "spread"]):
        workers = ("--scheduler", cluster.scheduler_address) if on_workers else ()
        codes.append(command(*words, "--out", out, *workers)[0])
    assert set(codes) == {0, 130}
    assert codes[-1] == 0 or command(*words, "--out", out)[0] == 0
    assert_same_result(read(out), read("whole.nc"))
    after = {path: own for path, own in contents(".").items() if path.parts[0] != out}
    assert after == before


@pytest.mark.parametrize("stop", range(1, 5))
def test_shared_loadings_from_unseeded_starts_are_one_fit(fit_files, command, stops, stop):
    values = np.random.default_rng(0).normal(size=(4, 6, 8, 9))
    xr.DataArray(values, dims=("member", "time", "lat", "lon"), name="v").to_netcdf("in.nc")
    flags = "--split", "member", "--shared", "--n-components", 2, "--n-starts", 6, "--tol", 0
    stops.at = [2 * 6 * 5 + stop]
    assert command("fit", "in.nc", "--radius", 1, "--max-iter", 5, "--out", "out.nc", *flags)[0]
    loadings = fit_files("in.nc", *flags)[0].loadings
    assert (loadings == loadings[0]).all()
    assert stops.count <= 2 * 6 * 5 + stop + 2 * 4  # no update was made twice


@given(st.integers(1, 9), st.integers(1, 9), st.data())
def test_a_checksum_is_that_of_its_parts_and_sees_every_change(n_rows, n_cols, data):
    values = np.random.default_rng(n_rows).normal(size=(n_rows + 1, n_cols + 1, 3)).astype("f4")
    values[0, 0] = np.nan, 0, 1
    row, col = data.draw(st.integers(1, n_rows)), data.draw(st.integers(1, n_cols))
    cuts = itertools.product((slice(0, row), slice(row, None)), (slice(0, col), slice(col, None)))
    parts = sum(checksum(values[a, b], (a.start, b.start), n_cols + 1) for a, b in cuts)
    same = np.asfortranarray(values, float)
    same[0, 0] = -np.nan, -0.0, 1
    assert parts % 2**64 == checksum(same) % 2**64
    same[row, col, 1] = np.nextafter(same[row, col, 1], 9)
    others = same, values[::-1], values[..., ::-1], -values
    assert parts % 2**64 not in [checksum(other) % 2**64 for other in others]


def stopped(stops, data, folder, **options):
    stops.at, stops.count = [2], 0
    with pytest.raises(KeyboardInterrupt):
        decompose(data, checkpoint=folder, **options)


@pytest.mark.filterwarnings("ignore::sfgdpc_sparse.DataWarning")
def test_a_checkpoint_belongs_to_the_values_as_they_are_masked(stops, tmp_path):
    data, options = labelled(field()), {"radius": 1, "max_iter": 4, "tol": 0}
    flagged = data.copy().assign_attrs(valid_max=50.0)
    flagged[2, 3] = 99
    stopped(stops, flagged, tmp_path, **options)
    with pytest.raises(ValueError, match=r"settings \(data\)"):
        decompose(flagged.assign_attrs(valid_max=100.0), checkpoint=tmp_path, **options)
    same = flagged.where(flagged < 50).rename("other").rename(lat="y").drop_attrs().T
    spelled = {"max_radius": 7, "criterion": "BIC", "spacing": (1, 1), "random_state": 3}
    decompose(same, checkpoint=tmp_path, n_jobs=1, **options | spelled | {"tol": 0.0})
    assert stops.count == 4


@pytest.mark.parametrize(
    "change",
    [{"ridge": 1e-3}, {"area_weights": True}, {"gram": "bspline"}, {"random_state": 2}],
    ids=lambda change: next(iter(change)),
)
def test_other_options_are_refused_and_the_work_is_kept(stops, tmp_path, change):
    options = {"radius": 1, "n_starts": 2, "random_state": 1}
    stopped(stops, labelled(field()), tmp_path, **options)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=next(iter(change)).removeprefix("area_")):
        decompose(labelled(field()), checkpoint=tmp_path, **options | change)
    assert contents(tmp_path) == before


FITS = [
    lambda folder: SFGDPC(radius=1, max_iter=3).fit(field(), checkpoint=folder),
    lambda folder: decompose(record(2), split="day", radius=0, checkpoint=folder),
]


@pytest.mark.parametrize("fit", FITS)
def test_a_folder_keeps_the_users_files_and_stays_if_it_is_theirs(tmp_path, monkeypatch, fit):
    monkeypatch.setenv("HOME", str(tmp_path))
    (mine := tmp_path / "mine").mkdir()
    fit("~/mine"), fit("~/ours")
    assert list(tmp_path.rglob("*")) == [mine]
    (mine / "run.json").write_text(json.dumps({"experiment": 12}))
    fit(mine)
    for name in ("field-000000.json", "field-000000.npz", "sfgdpc-run.json"):
        (mine / name).write_text("{}")
        with pytest.raises(FileExistsError, match=name):
            fit(mine)
        assert (mine / name).read_text() == "{}"
        (mine / name).unlink()
    assert [path.name for path in mine.iterdir()] == ["run.json"]


def test_nothing_is_written_beside_the_folder(tmp_path):
    (folder := tmp_path / "saved").mkdir()
    os.utime(tmp_path, (0, 0))  # root can write anywhere, so see that nothing was tried
    for fit in FITS:
        fit(folder)
    assert tmp_path.stat().st_mtime == 0


def test_a_relative_folder_stays_put(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "elsewhere").mkdir()
    SFGDPC(radius=1).fit(field(), checkpoint="saved", callback=lambda _: not os.chdir("elsewhere"))
    assert (tmp_path / "saved" / "field-000000.json").exists()


def test_what_a_killed_write_left_is_cleared(fit_files):
    np.save("in.npy", field())
    script = """
import os, sys
from sfgdpc_sparse._command.main import main
from sfgdpc_sparse._data.result.writing import NetcdfDraft
NetcdfDraft.put = lambda *_: os._exit(9)
main("fit in.npy --radius 1 --max-iter 5 --out out.nc".split())
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 9
    assert len(list(Path().glob(".sfgdpc-*"))) == 1
    assert load(fit_files("in.npy")[0]).n_iter_ == [5]
    assert sorted(path.name for path in Path().iterdir()) == ["in.npy", "out.nc"]
