"""Lazy results, real clusters on loopback, and resuming after a kill."""

import gc
import os
import signal
import subprocess
import sys
import threading
import time
import weakref
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client

from samples import ON_PROCESSES, field, labelled, record
from sfgdpc_sparse import decompose
from sfgdpc_sparse._jobs.field_task import FieldTask
from sfgdpc_sparse._jobs.rereading import read_again
from sfgdpc_sparse._jobs.workers import Workers

OPTIONS = {"split": "day", "anomalies": True, "max_radius": 1, "max_iter": 5}
BY_DAY = ["--split", "day", "--basis", "fourier", "--n-basis", "5"]
ENDLESS = ["--tol", "0", "--max-iter", "200"]
LONG = [*BY_DAY, "--radius", "2", *ENDLESS]


def refuse_to_compute(*_, **__):
    raise AssertionError("computed early")


@pytest.mark.parametrize("chunks", [{"time": 24}, {"time": 17, "lat": 3}, {"lon": 5}])
@pytest.mark.parametrize(
    "options",
    [
        OPTIONS,
        {**OPTIONS, "coarsen": 2},
        {**OPTIONS, "basis": "fpca", "n_basis": 4},
        {"basis": "bspline", "radius": 0},
    ],
)
def test_lazy_is_eager_whatever_the_chunks(chunks, options):
    data = record()[::-1].transpose("time", ...)
    with dask.config.set(scheduler=refuse_to_compute):
        lazy = decompose(data.chunk(chunks), **options)
    assert all(
        variable.chunks is not None or variable.ndim == 0 for variable in lazy.data_vars.values()
    )
    xr.testing.assert_identical(lazy.compute(), decompose(data, **options))


def test_each_field_is_one_task(monkeypatch, tmp_path):
    fitted, fit = [], FieldTask.fit
    monkeypatch.setattr(
        FieldTask,
        "fit",
        lambda self, field, *rest: fitted.append(field.label) or fit(self, field, *rest),
    )
    lazy = decompose(record().chunk(time=24), **OPTIONS)
    lazy.scores.isel(field=1).compute()
    assert fitted == ["2001-02-27"]
    lazy.compute()
    assert len(fitted) == 1 + 4
    lazy.to_netcdf(tmp_path / "out.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "out.nc"), lazy.compute())


def test_input_streams_through_even_for_anomalies():
    data, alive, most = record(30), weakref.WeakValueDictionary(), []

    def read(block_id=None):
        block = data.values[..., 24 * block_id[2] : 24 * block_id[2] + 24].copy()
        alive[len(most)] = block
        most.append(len(alive))
        return block

    blocks = da.map_blocks(read, chunks=((7,), (8,), (24,) * 30), meta=np.empty((0, 0, 0)))
    decompose(data.copy(data=blocks), **OPTIONS).compute(scheduler="synchronous")
    assert max(most) <= 4


@pytest.fixture(scope="module")
def month(tmp_path_factory):
    """An input of twelve fields, and its result without workers."""
    path, data = tmp_path_factory.mktemp("month") / "in.nc", record(12, (24, 24))
    data.to_netcdf(path)
    return path, decompose(data, None, "fourier", 5, "day", radius=2, tol=0.0, max_iter=200)


def wait_for_a_field(out):
    deadline = time.monotonic() + 120
    while not list(out.with_name(f"{out.name}.partial").glob("field-*.npz")):
        assert time.monotonic() < deadline
        time.sleep(0.01)


@ON_PROCESSES
def test_a_cluster_survives_a_killed_worker(cluster, command, tmp_path, month):
    out = tmp_path / "out.nc"
    with Client(cluster) as client:
        client.wait_for_workers(2)
        victim, killed = next(iter(client.run(os.getpid).values())), []

        def kill():
            wait_for_a_field(out)
            killed.append(os.kill(victim, signal.SIGKILL))

        threading.Thread(target=kill, daemon=True).start()
        code, _, err = command(
            "fit", month[0], "--out", out, "--scheduler", cluster.scheduler_address, *LONG
        )
        assert (code, len(killed)) == (0, 1), err
        lazy = decompose(record().chunk(time=24), **OPTIONS).compute()
        held = decompose(record().chunk(time=24).persist(), **OPTIONS).compute()
    xr.testing.assert_identical(held, lazy)
    xr.testing.assert_identical(xr.load_dataset(out), month[1])
    xr.testing.assert_identical(lazy, decompose(record(), **OPTIONS))


def test_a_killed_command_resumes_but_only_the_same_run(command, tmp_path, month):
    out = tmp_path / "out.nc"
    with subprocess.Popen(
        [sys.executable, "-m", "sfgdpc_sparse", "fit", month[0], "--out", out, *LONG]
    ) as process:
        wait_for_a_field(out)
        process.kill()
    assert not out.exists()
    changed = xr.load_dataarray(month[0])
    changed[0, 0, -1] += 1
    changed.to_netcdf(tmp_path / "changed.nc")
    assert "settings (data)" in command("fit", tmp_path / "changed.nc", "--out", out, *LONG)[2]
    smaller = [*BY_DAY, "--radius", 1, *ENDLESS]
    assert "settings (radius)" in command("fit", month[0], "--out", out, *smaller)[2]
    code, _, err = command("fit", month[0], "--out", out, *LONG, "--workers", 2)
    assert code == 0
    assert "resuming" in err
    xr.testing.assert_identical(xr.load_dataset(out), month[1])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["changed.nc", "out.nc"]


def test_finished_fields_are_not_fitted_again(command, tmp_path, monkeypatch):
    fitted, fit = [], FieldTask.fit

    def fit_until_the_third(self, field, *rest):
        fitted.append(field.label[-2:])
        if len(fitted) in (3, 4):
            raise KeyboardInterrupt
        return fit(self, field, *rest)

    monkeypatch.setattr(FieldTask, "fit", fit_until_the_third)
    record().to_netcdf(tmp_path / "in.nc")
    arguments = (
        "fit",
        tmp_path / "in.nc",
        "--out",
        tmp_path / "out.nc",
        "--split",
        "day",
        "--radius",
        0,
    )
    assert [
        command(*arguments)[0],
        command(*arguments)[0],
        command(*arguments, "--restart")[0],
    ] == [130, 130, 0]
    assert fitted == ["26", "27", "28", "28", "26", "27", "28", "01"]


def test_finished_jobs_are_not_kept_in_memory():
    alive = weakref.WeakValueDictionary()

    def jobs():
        for number in range(40):
            alive[number] = values = np.full(10, number)
            yield number, partial(np.sum, values)

    with Workers(1) as workers:
        assert dict(workers.run(jobs())) == {number: 10 * number for number in range(40)}
        gc.collect()
        assert len(alive) < 10


@pytest.mark.parametrize("pick", [lambda data: data, lambda data: data[1:] + 1])
def test_a_second_reading_of_persisted_chunks_has_keys_of_its_own(cluster, pick):
    with Client(cluster):
        persisted = labelled(field()).chunk(lat=4).persist().data
        array = pick(persisted)
        again = read_again(array, dask.delayed(int)())
        assert set(again.dask) & set(array.dask) == set(persisted.dask)
        assert again.name != array.name
        np.testing.assert_array_equal(again.compute(), array.compute())
