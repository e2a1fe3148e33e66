"""The fields and settings that the benchmarks run."""

import os
import time
import warnings
from pathlib import Path

import numpy as np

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
    import iris_sample_data
    import xarray as xr

    dataset = xr.load_dataset(Path(iris_sample_data.path, file))
    return dataset[name].transpose("latitude", "longitude", "time").values.astype(float)


def ostia():
    return sample_variable("ostia_monthly.nc", "surface_temperature")


def a1b():
    air = sample_variable("A1B_north_america.nc", "air_temperature")
    return (air - air.mean(axis=2, keepdims=True))[..., :15]


def updates(count, radius=2):
    return {"radius": radius, "max_iter": count, "tol": 0}


def fit(values, solver, **params):
    with warnings.catch_warnings(action="ignore"):
        return SFGDPC(solver=solver, **params).fit(values)


def warm_up(solver, **params):
    """Compile, or load from the cache, every kernel that a timed fit may need."""
    values = simulated(12, 14)
    values[np.eye(12, 14, dtype=bool)] = np.nan
    try:
        fit(values, solver, **{**params, **updates(3)})
    except ImportError as error:
        raise NotImplementedError from error


def timed_fit(values, solver, **params):
    start = time.perf_counter()
    model = fit(values, solver, **params)
    return time.perf_counter() - start, model
