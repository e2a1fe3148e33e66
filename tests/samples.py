"""Inputs that several test modules share."""

import os
from pathlib import Path

import iris_sample_data
import numpy as np
import pytest
import xarray as xr
from hypothesis import assume
from hypothesis import strategies as st
from scipy import ndimage

from sfgdpc_sparse import SFGDPC, Points
from sfgdpc_sparse._engine.solvers.scikit_sparse import cholmod_installed
from sfgdpc_sparse.bases import FourierBasis
from sfgdpc_sparse.simulate import local_transfer

ROOT = Path(__file__).parent.parent
GRID = ("latitude", "longitude", "time")
CHOLMOD = pytest.param("cholmod", marks=pytest.mark.cholmod)
SPARSE_SOLVERS = ["banded", CHOLMOD, "iterative", "auto"]
SOLVERS = ["dense", *SPARSE_SOLVERS]
# For a loop inside a test, so that its reference is worked out once.
INSTALLED_SOLVERS = ["banded", *(["cholmod"] if cholmod_installed() else []), "iterative", "auto"]
# The fixture `cluster` gives such a test workers in processes of their own, and others threads.
ON_PROCESSES = pytest.mark.xdist_group("processes")


def iris_file(name):
    return Path(iris_sample_data.path, name)


def optional_file(name):
    """A real data set that the project cannot ship; its tests are skipped without it."""
    path = Path(os.environ.get("SFGDPC_DATA", ROOT.parent / "shared" / "data"), name)
    if not path.exists():
        pytest.skip(f"{name} is not in SFGDPC_DATA")
    return path


def ostia():
    return xr.load_dataset(iris_file("ostia_monthly.nc")).surface_temperature.transpose(*GRID)


def a1b():
    air = xr.load_dataset(iris_file("A1B_north_america.nc")).air_temperature.astype(float)
    return (air - air.mean("time")).transpose(*GRID)[..., :15]


def era5():
    hourly = xr.load_dataset(optional_file("era5_uk_hourly.nc")).t2m
    return hourly.sortby("latitude").transpose(*GRID)[..., :24]


def wyoming():
    years = xr.load_dataset(optional_file("wyoming_bspline.nc")).temperature
    return years.sel(year=1979) - years.mean("year")


def field(shape=(10, 12), m=5, seed=0, land=False):
    values = local_transfer(shape, m, radius=1, stationary=True, random_state=seed)
    if land:
        values[shape[0] // 3 : shape[0] // 2 + 1, shape[1] // 4 : shape[1] // 2] = np.nan
        values[0, -1] = np.nan
    return values


def labelled(values, start="2001-01-01", step="D"):
    n1, n2, m = values.shape
    coords = {
        "lat": 40 + 0.5 * np.arange(n1),
        "lon": 10.0 + np.arange(n2),
        "time": xr.date_range(start, periods=m, freq=step),
    }
    return xr.DataArray(values, coords, ("lat", "lon", "time"), "sst", {"units": "K"})


@st.composite
def grids(draw, largest=9):
    """Which sites are kept, a radius that fits them, and a generator for the rest."""
    shape = draw(
        st.tuples(st.integers(1, largest), st.integers(2, largest))
        | st.sampled_from([(1, 30), (30, 1), (3, 90), (2, 26)])
    )
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    kept = rng.random(shape) >= draw(st.sampled_from([0, 0, 0.1, 0.4, 0.7]))
    assume(kept.sum() >= 2)
    fitting = [k for k in range(4) if (2 * k + 1) ** 2 < kept.sum()]
    return kept, draw(st.sampled_from(fitting[::-1])), rng


def assert_close(actual, expected, tolerance=1e-8):
    """Equal within a share of the largest expected magnitude, with NaN in the same places."""
    scale = np.nanmax(np.abs(expected))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale)


def record(n_days=4, shape=(7, 8), start="2001-02-26", seed=0):
    """Hourly temperatures whose daily curves lie in the span of five Fourier functions."""
    days = [
        field(shape, 5, seed + day) @ FourierBasis(5).evaluate(np.arange(24) / 24).T
        for day in range(n_days)
    ]
    return labelled(280 + np.dstack(days), start, "h")


def smooth_field(shape, land=False):
    """Real air temperatures on a finer grid, with a little noise."""
    values = ndimage.zoom(a1b().values[..., :6], (shape[0] / 37, shape[1] / 49, 1), order=1)
    values += 0.02 * np.random.default_rng(0).normal(size=values.shape)
    if land:
        values[values[..., 0] > np.quantile(values[..., 0], 0.8)] = np.nan
    return values


def climate(time=None, cycle=12):
    """A seasonal cycle and smooth weather, as (time, lat, lon); by default for 36 months."""
    time = xr.date_range("2001", periods=36, freq="MS") if time is None else time
    rng, north = np.random.default_rng(1), np.linspace(0, 1, 9)[:, None]
    angles = 2 * np.pi * np.arange(len(time))[:, None, None] / cycle
    weather = 3 * ndimage.gaussian_filter(rng.normal(size=(len(time), 9, 11)), 1)
    values = 280 + 9 * north + np.linspace(3, 8, 11) * np.sin(angles + north) + weather
    coords = {"time": time, "lat": 20 + 2.0 * np.arange(9), "lon": 3.0 * np.arange(11)}
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "v", {"units": "K"})


LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
# These tell of the work that was done, which depends on how it was shared out.
WORK = [
    f"candidate_{name}" for name in ("residual", "cg_steps", "factorisations", "factor_entries")
]


def assert_same_result(ours, theirs, tolerance=1e-7):
    """In every attribute, coordinate and variable."""
    assert (ours.attrs, set(ours.variables)) == (theirs.attrs, set(theirs.variables))
    for name in set(theirs.variables) - set(WORK):
        one, other = ours[name], theirs[name]
        assert one.dims == other.dims, name
        if other.dtype.kind == "f":
            scale = np.nanmax(np.abs(other.values), initial=0)
            np.testing.assert_allclose(one, other, rtol=0, atol=tolerance * scale, err_msg=name)
        else:
            assert one.values.tolist() == other.values.tolist(), name


def assert_same_start(solver, model, values, n_updates=5):
    """Another solver makes the same first updates as the fitted `model` did, at every radius."""
    options = model.get_params() | {"solver": solver, "max_iter": n_updates, "n_jobs": 1}
    started = SFGDPC(**options | {"n_components": 1}).fit(values)
    for ours, theirs in zip(started.candidates_[0], model.candidates_[0], strict=True):
        assert ours.history == pytest.approx(theirs.history[: n_updates + 1], rel=1e-9)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def scattered(n_sites=150, spherical=False, seed=0, m=6):
    """Points, and smooth curves at them with a little noise."""
    rng = np.random.default_rng(seed)
    u, v = rng.uniform(-1, 1, (2, n_sites))
    points = (
        Points(180 * u, np.rad2deg(np.arcsin(v)), True)
        if spherical
        else Points(7e5 + 900 * u, 700 * v)
    )
    waves = np.sin(np.pi * np.outer(u, rng.integers(1, 3, m)) + np.outer(v, rng.normal(2, 1, m)))
    return waves + 0.2 * rng.normal(size=waves.shape), points


def stations(values, points, step="D"):
    names = ("lon", "lat") if points.spherical else ("x", "y")
    coords = {names[0]: ("station", points.x), names[1]: ("station", points.y)}
    coords["time"] = xr.date_range("2001", periods=values.shape[1], freq=step)
    return xr.DataArray(values.T, coords, ("time", "station"), "v", {"units": "K"})
