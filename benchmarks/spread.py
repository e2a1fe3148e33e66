"""One field too large for a worker, through the command, on two workers with a memory limit."""

import contextlib
import functools
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import xarray as xr

from . import cases

_CHUNK = 500


def _mirrored(start, stop, size):
    places = np.arange(start, stop) % (2 * size)
    return np.minimum(places, 2 * size - 1 - places)


@contextlib.contextmanager
def two_workers():
    from distributed import Client, LocalCluster  # not in the environments that asv builds

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 40}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="2GB", **local) as cluster,
        Client(cluster) as client,
    ):
        yield cluster, client


def write_store(path, side):
    """The rain, mirrored until it fills a square of single-precision curves."""
    import zarr

    rain = cases.rain().astype("f4").transpose(2, 0, 1)

    def mirrored(start, size):
        return _mirrored(start, min(start + _CHUNK, side), size)

    empty = np.broadcast_to(np.float32(0), (12, side, side))
    template = xr.Dataset({"rain": (("month", "y", "x"), empty)})
    template.chunk(y=_CHUNK, x=_CHUNK).to_zarr(path, compute=False, consolidated=False)
    stored = zarr.open_group(path)["rain"]
    for top in range(0, side, _CHUNK):
        rows = rain[:, mirrored(top, rain.shape[1])]
        for left in range(0, side, _CHUNK):
            tile = rows[..., mirrored(left, rain.shape[2])]
            stored[:, top : top + _CHUNK, left : left + _CHUNK] = tile


def _traffic(dask_worker):
    return dask_worker.transfer_outgoing_bytes_total


def measure(side, *options, preset="fine"):
    """Seconds, peak bytes of the client and of the larger worker, and what the scheduler did."""
    with tempfile.TemporaryDirectory() as folder, two_workers() as (cluster, client):
        write_store(str(Path(folder, "in.zarr")), side)
        workers = client.run(lambda: psutil.Process().pid)
        command = [sys.executable, "-m", "sfgdpc_sparse", "fit", "in.zarr", "--out", "out.zarr"]
        command += ["--preset", preset, "--scheduler", cluster.scheduler_address, *options]
        start, busy, peak = time.perf_counter(), time.process_time(), 0
        with psutil.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
            while process.poll() is None:
                with contextlib.suppress(psutil.Error, IndexError):
                    peak, own = cases.peak_bytes(process.pid), sum(process.cpu_times()[:2])
                time.sleep(0.2)
            printed = next((line.strip() for line in process.stdout if "NMSE" in line), "")
        if process.returncode or client.run(lambda: psutil.Process().pid) != workers:
            raise RuntimeError("the command failed, or a worker was restarted")
        return {
            "seconds": time.perf_counter() - start,
            "client GB": peak / 1e9,
            "worker GB": max(map(cases.peak_bytes, workers.values())) / 1e9,
            "GB sent by workers": sum(client.run(_traffic).values()) / 1e9,
            "client CPU seconds": own,
            "scheduler CPU seconds": time.process_time() - busy,
            "tasks": cluster.scheduler.n_tasks,
            "result": printed,
        }


@functools.cache
def _rain():
    return cases.rain().astype("f4")


def _tile(block_info=None):
    rows, cols, _ = block_info[None]["array-location"]
    return _rain().take(_mirrored(*rows, 720), 0).take(_mirrored(*cols, 1440), 1)


def generated(side):
    """The same field, made chunk by chunk and never stored. Every score is worked out, for
    their spread."""
    import dask
    import dask.array as da

    from sfgdpc_sparse import decompose

    chunks = da.core.normalize_chunks((1000, 1000, -1), (side, side, 12))
    field = xr.DataArray(
        da.map_blocks(_tile, chunks=chunks, meta=np.empty((0, 0, 0), "f4")),
        dims=("y", "x", "month"),
    )
    with two_workers() as (_, client):
        workers, start = client.run(lambda: psutil.Process().pid), time.perf_counter()
        result = decompose(field, preset="pooled", radius=2)
        wanted = (
            result.scores.std(ddof=1),
            result.site_mse.mean() / result.mse,
            result.nmse,
            result.pooling.max(),
        )
        found = [value.item() for value in dask.compute(*(array.data for array in wanted))]
        if client.run(lambda: psutil.Process().pid) != workers:
            raise RuntimeError("a worker was restarted")
        return {
            "seconds": time.perf_counter() - start,
            "client and scheduler GB": cases.peak_bytes() / 1e9,
            "worker GB": max(map(cases.peak_bytes, workers.values())) / 1e9,
            "GB sent by workers": sum(client.run(_traffic).values()) / 1e9,
            **dict(
                zip(
                    ("spread of the scores", "site errors over MSE", "NMSE", "pooling"),
                    found,
                    strict=True,
                )
            ),
        }


class Spread:
    timeout = 1800

    def setup(self):
        cases.skip_unless(cases.SLOW)

    def track_time_of_four_times_the_sites(self):
        small, large = (measure(side, "--radius", "2")["seconds"] for side in (3000, 6000))
        return large / small

    def track_time_of_fine_over_pooled(self):
        fine, pooled = (
            measure(6000, "--radius", "2", preset=name)["seconds"] for name in ("fine", "pooled")
        )
        return fine / pooled

    track_time_of_four_times_the_sites.unit = track_time_of_fine_over_pooled.unit = "ratio"
