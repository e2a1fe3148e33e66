"""One field whose subgrids are spread over the workers of a real cluster on loopback."""

import os
import shutil
import signal
import subprocess
import sys
import warnings
from contextlib import contextmanager

import dask
import dask.array as da
import numpy as np
import pytest
import rioxarray  # noqa: F401  (it adds `rio`)
import xarray as xr
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st

from samples import (
    LOOPBACK,
    ON_PROCESSES,
    assert_same_result,
    field,
    labelled,
    record,
    smooth_field,
)
from sfgdpc_sparse import DataWarning, decompose, load, reconstruct
from sfgdpc_sparse._base.threads import usable_cores
from sfgdpc_sparse._engine.fitting.monitor import Monitor
from sfgdpc_sparse._engine.fitting.state import Attempt, Descent, FitState, HeldScores
from sfgdpc_sparse._engine.sites.lattice import Lattice
from sfgdpc_sparse._jobs import folding, remote_blocks
from sfgdpc_sparse._jobs.job import job_for
from sfgdpc_sparse._jobs.remote_blocks import RemoteBlocks, StoredBlock
from sfgdpc_sparse._jobs.workers import Workers


@settings(max_examples=25)
@given(*[st.integers(1, 17)] * 2, *[st.integers(1, 6)] * 2, st.sampled_from([20, 10**6]))
def test_blocks_hold_whole_subgrids_and_fold_back(n_rows, n_cols, down, across, size):
    values = np.arange(n_rows * n_cols * 2.0).reshape(n_rows, n_cols, 2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(folding, "_BLOCK_VALUES", size)
        fold = folding.Folding(values.shape, (down, across))
    blocks = dask.compute(*fold.blocks(da.from_array(values, (5, 4, 1))), scheduler="sync")
    for share, block in zip(fold.layouts(), blocks, strict=True):
        for a, b in np.ndindex(share.spacing):
            own = share.grid(block)[a :: share.spacing[0], b :: share.spacing[1]]
            subgrid = values[share.first[0] + a :: down, share.first[1] + b :: across]
            np.testing.assert_array_equal(own, subgrid)
    again = [dask.delayed(s.folded(s.grid(b))) for s, b in zip(fold.layouts(), blocks, strict=True)]
    np.testing.assert_array_equal(fold.grid(again, 2).compute(scheduler="sync"), values)


def awkward():
    """North first, across the meridian, with a row of subgrids that is all land."""
    data = record(1, (17, 14)).assign_coords(lon=np.arange(-5.0, 9) % 360).sortby("lon")[::-1]
    data[1::3] = np.nan
    data[2, 3, 2:] = data[5, 6, 7] = np.nan
    return data.transpose("time", ...)


def all_gappy():
    data, rng = record(1, (12, 13)), np.random.default_rng(0)
    return data.where((np.arange(24) - rng.integers(0, 24, (12, 13, 1))) % 24 > 9)


def out_of_range(share):
    """Some rows lie beyond the valid range. Their own chunk alone would think it wrong."""
    data = labelled(field((16, 13))).assign_attrs(valid_max=50.0)
    data[: int(16 * share)] += 100
    data[-1] = data[-1] + 100
    return data


SPLINES = {"basis": "bspline", "n_basis": 6}
CASES = [
    (awkward, {**SPLINES, "area_weights": True, "n_components": 2}),
    (awkward, {**SPLINES, "orthonormalize": False, "standardize": True}),
    (awkward, {"gaps": "mask", "area_weights": True, "n_components": 2, "refit": True}),
    (awkward, {"gaps": "predict", "area_weights": True}),
    (all_gappy, {"basis": "fourier", "n_basis": 5}),
    (lambda: labelled(field((20, 21), land=True)), {"n_components": 0.7, "criterion": "loo"}),
    (lambda: labelled(field()), {"gram": "bspline", "center": False}),
    (lambda: out_of_range(0.25), {}),
    (lambda: out_of_range(0.75), {}),
]


def warned(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return call(), {str(own.message) for own in caught if own.category is DataWarning}


@pytest.mark.filterwarnings("ignore::sfgdpc_sparse.DataWarning")
@pytest.mark.parametrize(("make", "options"), CASES)
def test_a_lazy_spread_fit_is_the_eager_one_under_any_scheduler(cluster, make, options):
    options = {"spacing": 3, "max_radius": 1, "max_iter": 3, **options}
    with Client(cluster) as client:
        with dask.config.set(scheduler=lambda *_, **__: 1 / 0):
            lazy = decompose(make().chunk(lat=4, time=make().sizes["time"] - 2), **options)
        ours = lazy.compute()
        ran = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
    assert "sfgdpc-moments-and-record" in ran
    eager, notes = warned(lambda: decompose(make(), **options))
    alone, own_notes = warned(lambda: lazy.compute(scheduler="synchronous"))
    assert own_notes == notes
    for result in (ours, alone):
        assert_same_result(result.sel(component=eager.component), eager)


@pytest.mark.parametrize(
    "options", [{"spacing": 3}, {"pooling": 3}, {"split": "day", "shared": True}], ids=min
)
def test_the_scheduler_meets_no_key_with_two_meanings(cluster, monkeypatch, options):
    heard = []
    monkeypatch.setattr("distributed.scheduler.logger.warning", lambda *said: heard.append(said))
    options = {"radius": 0, "gaps": "predict", "area_weights": True, **options}
    with Client(cluster):
        decompose(awkward().chunk(lat=6).persist(), **options).compute()
    assert [said for said in heard if "run_spec" in str(said)] == []


def test_a_state_is_saved_without_the_scores_of_a_closed_cluster(cluster):
    with Client(cluster) as client:
        stored = StoredBlock.from_grid(Lattice(np.ones((10, 12), bool)), (0, 0, 0), field())
        blocks = RemoteBlocks(client, [client.scatter(stored)])
        held = HeldScores(blocks, blocks.map(lambda block: block.data[:, 0]))
        descent = Descent((1.0,), (1.0,), np.eye(2), np.eye(2), scores=held)
        state = FitState(0, [[Attempt(running=descent)]])
        assert FitState.from_plain(state.to_plain()).components[0][0].running.scores is not None
    assert FitState.from_plain(state.to_plain()).components[0][0].running.scores is None


def test_a_lazy_shared_fit_needs_no_cluster_and_can_use_one(cluster):
    options = {"split": "day", "shared": True, "radius": 1, "max_iter": 3}
    before = decompose(record().chunk(time=24), **options)
    with Client(cluster):
        during = decompose(record().chunk(time=24), **options)
        results = [before.compute(), during.compute(scheduler="threads")]
    eager = decompose(record(), **options)
    for result in (*results, during.compute(scheduler="processes", num_workers=1)):
        assert_same_result(result, eager)


@ON_PROCESSES
@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
def test_the_command_survives_a_killed_worker(cluster, command, tmp_path, monkeypatch, name):
    data, out = labelled(smooth_field((200, 260), land=True).astype("f4")), tmp_path / name
    data.to_netcdf(tmp_path / "in.nc")
    updated, killed = Monitor.updated, []

    def kill_once(self, progress):
        if not killed and progress.on_sample == (name == "out.nc"):
            with Client(cluster, set_as_default=False) as client:
                killed.extend(list(client.run(os.getpid).values())[:1])
            os.kill(killed[0], signal.SIGKILL)
        updated(self, progress)

    monkeypatch.setattr(remote_blocks, "_FETCHED_VALUES", 0 if name == "out.nc" else 10**6)
    monkeypatch.setattr(Monitor, "updated", kill_once)
    flags = (
        "--preset",
        "fine",
        "--radius",
        1,
        "--max-iter",
        6,
        "--scheduler",
        cluster.scheduler_address,
    )
    code, _, err = command("fit", tmp_path / "in.nc", "--out", out, *flags)
    assert (code, len(killed)) == (0, 1), err
    assert_same_result(load(out).to_dataset(), decompose(data, preset="fine", radius=1, max_iter=6))
    assert command("reconstruct", out, "--out", tmp_path / "fitted.nc")[0] == 0


def test_a_bad_curve_is_placed_in_the_whole_grid(cluster, command, tmp_path):
    values = field()
    values[7, 9, 1] = np.nan
    np.save(tmp_path / "in.npy", values)
    flags = "--spacing", 2, "--scheduler", cluster.scheduler_address
    code, _, err = command("fit", tmp_path / "in.npy", "--out", tmp_path / "out.zarr", *flags)
    assert code == 2
    assert "(row 7, column 9)" in err
    assert [path.name for path in tmp_path.iterdir()] == ["in.npy"]


def test_fewer_fields_than_workers_share_all_the_cores():
    job = job_for(labelled(field()), {})
    assert Workers(8).task_for(job).settings.cores == usable_cores()


def test_many_fields_go_to_zarr_but_never_over_another_folder(command, tmp_path):
    record().to_netcdf(tmp_path / "in.nc")
    fit = "fit", tmp_path / "in.nc", "--split", "day", "--anomalies", "--radius", 0, "--out"
    assert command(*fit, tmp_path / "out.zarr")[0] == 0
    expected = decompose(record(), split="day", anomalies=True, radius=0)
    xr.testing.assert_identical(reconstruct(tmp_path / "out.zarr"), reconstruct(expected))
    assert load(tmp_path / "out.zarr", "2001-02-28").candidates_ == load(expected, 2).candidates_
    (tmp_path / "notes.zarr").mkdir()
    (tmp_path / "notes.zarr" / "mine.txt").touch()
    assert "holds no Zarr store" in command(*fit, tmp_path / "notes.zarr")[2]


SPREAD = "--spacing", 2, "--radius", 1, "--max-iter", 3


@ON_PROCESSES
@pytest.mark.parametrize("name", ["in.nc", "in.tif", "in.npy"])
def test_workers_in_another_folder_read_the_users_file(cluster, fit_files, name):
    data = labelled(field()).rename(lat="y", lon="x").transpose("time", ...)
    data.to_netcdf("in.nc")
    data.rio.to_raster("in.tif")
    np.save("in.npy", field())
    result, err = fit_files(name, *SPREAD, "--scheduler", cluster.scheduler_address)
    assert result is not None, err
    assert_same_result(result, fit_files(name, *SPREAD)[0])


@contextmanager
def worker_with_its_own(folder, setup="true"):
    """A scheduler's address. Its worker sees an empty disk at `folder`, and then runs `setup`."""
    private = ["unshare", "--map-root-user", "--mount"]
    mount = ["mount", "-t", "tmpfs", "none", folder]
    if not shutil.which("unshare") or subprocess.run([*private, *mount]).returncode:
        pytest.skip("this machine cannot give a process a disk of its own")
    with LocalCluster(n_workers=0, **LOOPBACK) as empty:
        start = [sys.executable, "-m", "distributed.cli.dask_worker", empty.scheduler_address]
        start += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        start += ["--dashboard-address", "127.0.0.1:0"]
        script = f'mount -t tmpfs none "$0" && {setup} && exec "$@"'
        with subprocess.Popen([*private, "sh", "-c", script, folder, *start]) as worker:
            try:
                yield empty.scheduler_address
            finally:
                worker.terminate()


def test_workers_with_a_disk_of_their_own(command, tmp_path):
    (local := tmp_path / "local").mkdir()
    for path in (
        tmp_path / "in.nc",
        *(local / name for name in ("copy.nc", "other.nc", "ours.nc")),
    ):
        labelled(field()).to_netcdf(path)
    labelled(field(seed=1)).to_netcdf(tmp_path / "other.nc")
    shutil.copy(tmp_path / "in.nc", local / "copy.nc")
    setup = f"cp {tmp_path}/in.nc {local}/copy.nc && cp {tmp_path}/other.nc {local}"
    expected = decompose(labelled(field()), spacing=2, radius=1, max_iter=3)
    with worker_with_its_own(local, setup) as address:
        flags = *SPREAD, "--scheduler", address, "--out", local / "out.zarr"
        for name in ("other.nc", "ours.nc"):
            code, _, err = command("fit", local / name, *flags)
            assert (code, "some lack it or have another file" in err) == (2, True)
        assert command("fit", local / "copy.nc", *flags)[0] == 0
    assert_same_result(load(local / "out.zarr").to_dataset(), expected)
