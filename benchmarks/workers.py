"""The whole command on the daily fields of era5_uk_hourly.nc, start-up included."""

import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import xarray as xr

from . import cases

_OPTIONS = ["--split", "day", "--basis", "fourier", "--anomalies", "--n-jobs", "1"]


def run_command(n_days, *options):
    """Seconds, and the peak of the memory summed over all its processes."""
    source = cases.optional_file("era5_uk_hourly.nc")
    with tempfile.TemporaryDirectory() as folder, xr.open_dataset(source) as month:
        # A record longer than the month repeats it.
        record = month.isel(time=[hour % 744 for hour in range(24 * n_days)]).drop_encoding()
        times = xr.date_range("2019-03-01", periods=24 * n_days, freq="h")
        record.assign_coords(time=times).to_netcdf(Path(folder, "in.nc"))
        command = [sys.executable, "-m", "sfgdpc_sparse", "fit", "in.nc", "--out", "out.nc"]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        start, peak = time.perf_counter(), 0
        with psutil.Popen([*command, *_OPTIONS, *options], cwd=folder, **quiet) as process:
            while process.poll() is None:
                with contextlib.suppress(psutil.NoSuchProcess):
                    family = [process, *process.children(recursive=True)]
                    peak = max(peak, sum(member.memory_info().rss for member in family))
                time.sleep(0.1)
        if process.returncode:
            raise RuntimeError(f"the command exited with {process.returncode}")
        return time.perf_counter() - start, peak


class Workers:
    timeout = 1800

    def setup(self):
        cases.skip_unless(cases.SLOW)
        run_command(2)

    def track_speedup_of_two_workers(self):
        return run_command(31, "--workers", "1")[0] / run_command(31, "--workers", "2")[0]

    def track_memory_of_31_fields_over_4(self):
        return run_command(31, "--workers", "2")[1] / run_command(4, "--workers", "2")[1]

    track_speedup_of_two_workers.unit = track_memory_of_31_fields_over_4.unit = "ratio"
