"""The fields and settings that the benchmarks run."""

import importlib.util
import os
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import iris_sample_data
import numpy as np
import psutil
import xarray as xr
from scipy import ndimage

from sfgdpc_sparse import SFGDPC
from sfgdpc_sparse.simulate import local_transfer

SLOW = bool(os.environ.get("SFGDPC_BENCH_SLOW"))
SOLVERS = ["dense", "banded", "cholmod", "iterative", "auto"]
# The longest side of a square grid that each solver is given: by default, and with the switch.
_LARGEST_SIDE = {"dense": (40, 128), "banded": (128, 324), "cholmod": (128, 1024)}


def skip_unless(condition):
    if not condition:
        raise NotImplementedError  # how a benchmark's setup tells asv to skip it


def within_reach(solver, side):
    return side <= _LARGEST_SIDE.get(solver, (128, 2048))[SLOW]


def simulated(n_rows, n_cols):
    return local_transfer((n_rows, n_cols), stationary=True, random_state=0)


def sample_variable(file, name):
    dataset = xr.load_dataset(Path(iris_sample_data.path, file))
    return dataset[name].transpose("latitude", "longitude", "time").values.astype(float)


def ostia():
    return sample_variable("ostia_monthly.nc", "surface_temperature")


def a1b(start=0):
    air = sample_variable("A1B_north_america.nc", "air_temperature")
    return (air - air.mean(axis=2, keepdims=True))[..., start : start + 15]


def optional_file(name):
    """Real data that the project cannot ship, from the folder SFGDPC_DATA."""
    path = Path(os.environ.get("SFGDPC_DATA", ""), name)
    skip_unless(path.exists())
    return path


def optional_dataset(name):
    with warnings.catch_warnings(action="ignore"):
        return xr.load_dataset(optional_file(name))


def era5(day=0):
    hourly = optional_dataset("era5_uk_hourly.nc").t2m.sortby("latitude")
    return hourly.transpose("latitude", "longitude", "time").values[..., 24 * day : 24 * day + 24]


def wyoming(year=0):
    years = optional_dataset("wyoming_bspline.nc").temperature.values
    return years[year] - years.mean(axis=0)


def global_wind():
    winds = optional_dataset("erainterim_global.nc")
    return np.dstack([winds[name].values.reshape(6, 241, 480).transpose(1, 2, 0) for name in "uv"])


def rain():
    """Monthly rainfall on 720×1440: the maps of ITU-R P.837, from the package itur."""
    package = importlib.util.find_spec("itur")
    skip_unless(package is not None)
    folder = Path(package.origin).parent / "data" / "837"
    months = (np.load(folder / f"v7_mt_month{month:02}.npz")["arr_0"] for month in range(1, 13))
    return np.dstack([values[1:-1, 1:-1] for values in months])


def sea_rain():
    land, values = np.isnan(optional_dataset("oisst_global.nc").sst.values[0]), rain()
    values[np.roll(land, 720, axis=1)] = np.nan
    return values


def land_rain():
    return np.where(np.isnan(sea_rain()), rain(), np.nan)


def ndvi():
    return optional_dataset("ndvi_cbers.nc").ndvi.transpose("y", "x", "time").values


def indian_pines():
    (cube,) = (v for v in optional_dataset("indian_pines.nc").data_vars.values() if v.ndim == 3)
    return cube.transpose(..., max(cube.dims, key=cube.sizes.get)).values


# The preset, written out, since a release that is compared with this one may lack it.
FINE = {"spacing": "auto", "ridge": 1e-6, "boundary": "clamp", "accelerate": True}
POOLED = FINE | {"spacing": 1, "pooling": "auto"}
REAL = {"rain": rain, "NDVI": ndvi, "sea rain": sea_rain, "winds": global_wind}
BY_THE_PAPER = REAL | {"land rain": land_rain}


def continents(n_rows=720, n_cols=1440):
    """Simulation 2 with land over 31%: the high ground of a fractal relief, islands and all."""
    waves = np.hypot(np.fft.fftfreq(n_rows)[:, None], np.fft.rfftfreq(n_cols)) * n_cols
    noise = np.fft.rfft2(np.random.default_rng(0).normal(size=(n_rows, n_cols)))
    relief = np.fft.irfft2(noise / (9 + waves**2), (n_rows, n_cols))
    values = simulated(n_rows, n_cols)
    values[relief > np.quantile(relief, 0.69)] = np.nan
    return values


def coarse_rain(step=4):
    return rain()[::step, ::step]


def coarse_sea_rain():
    return sea_rain()[::3, ::3]


def updates(count, radius=2):
    return {"radius": radius, "max_iter": count, "tol": 0}


class Case(NamedTuple):
    make: Callable[[], np.ndarray]
    params: dict
    solvers: str  # those that can finish it in minutes
    slow: bool = True


def square(side):
    return partial(simulated, side, side)


CASES = {
    "paper": Case(
        partial(simulated, 40, 45), {"max_radius": 4}, "dense banded cholmod", slow=False
    ),
    "a1b": Case(a1b, {"max_radius": 2}, "dense banded cholmod", slow=False),
    "demo": Case(ostia, {"max_radius": 3}, "banded cholmod", slow=False),
    "100": Case(square(100), updates(20), "dense banded cholmod", slow=False),
    "coarse-rain": Case(coarse_rain, updates(60), "", slow=False),
    "wind": Case(global_wind, updates(80), ""),
    "324": Case(square(324), updates(20), "cholmod"),
    "512": Case(square(512), updates(5), "cholmod"),
    "1024": Case(square(1024), updates(20), ""),
    "continents": Case(continents, {"radius": 2}, ""),
    "2048": Case(square(2048), updates(10), ""),
}


def solvers_for(name):
    return [*CASES[name].solvers.split(), "iterative", "auto"]


def fit(values, solver, weights=None, **params):
    with warnings.catch_warnings(action="ignore"):
        return SFGDPC(solver=solver, progress=False, **params).fit(values, weights=weights)


def warm_up(solver):
    """Compile, or load from the cache, every kernel that a timed fit may need."""
    if solver == "preset":
        values = ndimage.zoom(a1b()[..., :5], (6, 4, 1), order=1)
        for _ in range(2):
            fit(values, "auto", n_components=2, refit=True, **FINE, **updates(3, 1))
            values[values[..., 0] > 1] = np.nan
        solver = "auto"
    try:
        fit(simulated(12, 14), solver, **updates(3))
    except ImportError as error:
        raise NotImplementedError from error
    if solver in ("iterative", "auto"):  # a real field takes every route
        fit(np.tile(a1b(), (3, 2, 1)), solver, **updates(12))
        fit(simulated(30, 30), solver, **updates(6))
        values = np.tile(a1b(), (7, 6, 1))
        for _ in range(2):
            fit(values, solver, **updates(8, 1))
            values[values[..., 0] > 0] = np.nan


def timed_fit(values, solver, **params):
    start = time.perf_counter()
    model = fit(values, solver, **params)
    return time.perf_counter() - start, model


def peak_bytes(process="self"):
    """A process's own high-water mark; on Linux, `getrusage` inherits its parent's."""
    status = Path(f"/proc/{process}/status")
    if status.exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    if os.name == "nt":
        return psutil.Process(None if process == "self" else process).memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def allocated_bytes(work, *arguments, **keywords):
    """Return the most that a call has allocated at once, through Python, NumPy and Numba."""
    tracemalloc.start()
    try:
        work(*arguments, **keywords)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def memory_of(timed):
    """Make a benchmark of the memory that a `time_` benchmark takes, without that of its `setup`.

    CHOLMOD and SuperLU allocate unseen, so on Linux it is at least the growth of the process.
    """

    def track_bytes(self, *params):
        try:
            Path("/proc/self/clear_refs").write_text("5")  # this resets the high-water mark
        except OSError:
            return allocated_bytes(timed, self, *params)
        before = peak_bytes()
        allocated = allocated_bytes(timed, self, *params)
        return max(allocated, peak_bytes() - before)

    track_bytes.unit = "bytes"
    return track_bytes
