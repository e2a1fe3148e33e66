"""Pooling with labels: lazily, on workers, resumed, applied and drawn."""

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from matplotlib import pyplot

from samples import (
    ON_PROCESSES,
    assert_close,
    assert_same_result,
    labelled,
    scattered,
    smooth_field,
    stations,
)
from sfgdpc_sparse import decompose, plot, reconstruct, transform
from sfgdpc_sparse._engine.fitting.monitor import Monitor

QUICK = {"preset": "pooled", "pooling": 4, "radius": 1, "max_iter": 30, "n_jobs": 1}
MODES = [{}, {"split": "day", "anomalies": True}, {"split": "day", "shared": True}]
EXTRAS = [
    {"periodic": True, "area_weights": True, "n_components": 2, "refit": True},
    {"basis": "bspline", "n_basis": 4, "n_components": 0.9},
    {"basis": "bspline", "n_basis": 4, "orthonormalize": False, "gaps": "predict"},
    {"pooling": "auto", "standardize": True, "max_iter": 4},
    {"n_components": "auto", "max_components": 2, "gaps": "mask"},
]


def world(options):
    """North first, and from the middle of the circle."""
    values = smooth_field((28, 36), land=True).astype("f4")
    values = np.dstack([values, values**2])
    if "gaps" in options:
        values[3, 4, 1:5] = np.nan
    return labelled(values, step="4h").assign_coords(lon=(10.0 * np.arange(36) + 130) % 360)[::-1]


@pytest.mark.parametrize(
    ("seed", "options"),
    [
        *enumerate(QUICK | a | b for a in MODES for b in EXTRAS),
        pytest.param(16, QUICK, marks=ON_PROCESSES),
    ],
)
def test_every_way_of_pooling_agrees(seed, options, cluster, tmp_path, monkeypatch):
    data = world(options)
    eager = decompose(data, **options)
    with dask.config.set(scheduler=lambda *_, **__: 1 / 0):
        lazy = decompose(data.chunk(lat=(5, 1, 22), lon=13, time=-1 if seed % 2 else 5), **options)
    with Client(cluster) if seed % 3 else dask.config.set(scheduler="threads"):
        assert_same_result(
            lazy.compute().isel(component=slice(eager.sizes["component"])), eager, 1e-6
        )
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Monitor, "updated", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        decompose(data, checkpoint=tmp_path, **options)
    assert_same_result(decompose(data.chunk(lon=20), checkpoint=tmp_path, **options), eager, 1e-6)
    first = eager.isel(field=0, missing_dims="ignore")
    for result in (first, transform(first, data[::-1]).isel(field=0, missing_dims="ignore")):
        rmse = float(np.sqrt(((reconstruct(result) - data) ** 2).mean()))
        assert rmse == pytest.approx(result.rmse.dropna("component")[-1].item(), rel=1e-5)
    if seed % 3 == 0:  # these have every mode and every extra
        pyplot.close(plot.summary(first, data))


def test_chunks_of_a_field_that_auto_does_not_pool_are_rebuilt_with_their_margins():
    data = world({})
    data[:5, :13] = np.nan
    options = QUICK | EXTRAS[2] | {"pooling": "auto", "periodic": True, "max_iter": 3}
    lazy, eager = decompose(data.chunk(lat=5, lon=13), **options), decompose(data, **options)
    assert eager.pooling.values.tolist() == [1, 1]
    assert_same_result(lazy.compute(), eager, 1e-6)


def test_the_command_pools_on_workers(fit_files, command, cluster):
    world({}).to_netcdf("in.nc")
    words = "in.nc", "--preset", "pooled", "--pooling", 3, 4
    here, _ = fit_files(*words)
    code, out, _ = command(
        "fit",
        *words,
        "--radius",
        1,
        "--max-iter",
        5,
        "--out",
        "out.zarr",
        "--scheduler",
        cluster.scheduler_address,
    )
    assert (code, "pooling 3 by 4" in out, here.format_version) == (0, True, 3)
    assert_close(reconstruct("out.zarr"), reconstruct(here), 1e-6)
    assert command("reconstruct", "out.nc", "--out", "fitted.nc")[0] == 0
    assert_close(xr.load_dataarray("fitted.nc"), reconstruct(here))


def test_each_chunk_of_scores_needs_one_chunk_of_the_field():
    data = world({}).sortby(["lat", "lon"]).chunk(lat=(3, 25), lon=(30, 1, 5))
    scores = decompose(data, **QUICK).scores
    assert scores.chunks[1:] == data.chunks[:2]
    assert not [key for key in scores.data.dask.layers if "rechunk" in key or "shuffle" in key]


def test_shared_loadings_of_pooled_stations():
    data = stations(*scattered(900, spherical=True, m=12), "4h")
    options = QUICK | {"pooling": 2, "split": "day", "shared": True}
    eager = decompose(data, **options)
    shuffled = decompose(data[:, ::-1].chunk(station=300), **options).compute()
    assert_close(shuffled.scores[..., ::-1], eager.scores)
    assert float(((reconstruct(eager) - data) ** 2).mean()) == pytest.approx(
        eager.overall_mse[0].item()
    )
