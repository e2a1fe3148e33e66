"""One field whose sheets are spread over the workers of a real cluster on loopback."""

import os
import signal

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st

from samples import assert_close, field, labelled, record, smooth_field
from sfgdpc_sparse import decompose, load, reconstruct
from sfgdpc_sparse._batch import folding, remote_blocks
from sfgdpc_sparse._batch.job import job_for
from sfgdpc_sparse._batch.workers import Workers
from sfgdpc_sparse._fitting.monitor import Monitor
from sfgdpc_sparse._runtime.team import usable_cores

pytestmark = pytest.mark.xdist_group("spread")


@pytest.fixture(scope="module")
def cluster():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as running:
        yield running


def assert_same_fit(ours, eager):
    assert ours.attrs == eager.attrs
    for name in ("radius", "n_iter", "spacing", "n_sparse_sites", "candidate_n_iter"):
        np.testing.assert_array_equal(ours[name], eager[name])
    for name in ("scores", "site_mse", "loadings", "intercept", "nmse_l2", "nmse_coefficient"):
        assert ours[name].dims == eager[name].dims
        assert_close(ours[name], eager[name], 1e-7)
    assert_close(reconstruct(ours), reconstruct(eager))


@settings(max_examples=25)
@given(*[st.integers(1, 17)] * 2, *[st.integers(1, 6)] * 2, st.sampled_from([20, 10**6]))
def test_blocks_hold_whole_sheets_and_fold_back(n_rows, n_cols, down, across, size):
    values = np.arange(n_rows * n_cols * 2.0).reshape(n_rows, n_cols, 2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(folding, "_BLOCK_VALUES", size)
        fold = folding.Folding(values.shape, (down, across))
    blocks = dask.compute(*fold.blocks(da.from_array(values, (5, 4, 1))), scheduler="sync")
    for share, block in zip(fold.shares(), blocks, strict=True):
        for a, b in np.ndindex(share.spacing):
            own = share.grid(block)[a :: share.spacing[0], b :: share.spacing[1]]
            sheet = values[share.first[0] + a :: down, share.first[1] + b :: across]
            np.testing.assert_array_equal(own, sheet)
    again = [dask.delayed(s.folded(s.grid(b))) for s, b in zip(fold.shares(), blocks, strict=True)]
    np.testing.assert_array_equal(fold.grid(again, 2).compute(scheduler="sync"), values)


def awkward():
    """North first, across the meridian, with a row of sheets that is all land."""
    data = record(1, (17, 14)).assign_coords(lon=np.arange(-5.0, 9) % 360).sortby("lon")[::-1]
    data[1::3] = np.nan
    data[2, 3, 2:] = np.nan
    return data.transpose("time", ...)


@pytest.mark.filterwarnings("ignore::sfgdpc_sparse.DataWarning")
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (awkward, {"basis": "bspline", "n_basis": 6, "area_weights": True, "n_components": 2}),
        (lambda: labelled(field((20, 21), land=True)), {"n_components": 0.7, "criterion": "loo"}),
    ],
)
def test_a_lazy_spread_fit_is_the_eager_one(cluster, make, options):
    options = {"spacing": 3, "max_radius": 1, "max_iter": 3, **options}
    with Client(cluster) as client:
        with dask.config.set(scheduler=lambda *_, **__: 1 / 0):
            lazy = decompose(make().chunk(lat=4, time=3), **options)
        client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.task_prefixes.clear())
        ours = lazy.compute()
        ran = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
    assert "sfgdpc-solve" in ran
    eager = decompose(make(), **options)
    assert_same_fit(ours.sel(component=eager.component), eager)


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
    assert_same_fit(load(out).to_dataset(), decompose(data, preset="fine", radius=1, max_iter=6))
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
