"""Pooling of very long curves, and of points that leave most of their box empty."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import ndimage

from samples import ROOT, assert_close, labelled, scattered
from sfgdpc_sparse import SFGDPC, Points, decompose, load
from sfgdpc_sparse._engine.sites import curve_products, pooling

QUICK = {"radius": 1, "max_iter": 4, "tol": 0, "ridge": 1e-6, "boundary": "clamp"}


def peak_bytes(work):
    work()  # loading kernels takes memory too
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def long_curves(m=300):
    rng = np.random.default_rng(0)
    maps = ndimage.gaussian_filter(rng.normal(size=(16, 18, 5)), (1, 1, 0))
    values = 280 + maps @ rng.normal(size=(5, m)) + 0.1 * rng.normal(size=(16, 18, m))
    values[:3, :4] = np.nan
    return values


@pytest.mark.parametrize(
    ("values", "options", "weighted"),
    [
        (long_curves(), {"n_components": 3}, False),
        (long_curves().astype("f4"), {"n_components": 0.7, "standardize": True}, True),
        (np.stack([long_curves(), long_curves()[::-1]]), {"center": False}, True),
    ],
)
def test_streamed_curves_give_the_fit_of_stored_products(values, options, weighted, monkeypatch):
    weights = np.random.default_rng(1).integers(0, 4, values.shape[:-1]) if weighted else None
    streamed = SFGDPC(pooling=3, **QUICK, **options).fit(values, weights=weights)
    series = streamed.modes(2).series
    monkeypatch.setattr(curve_products, "_LONGEST_ALWAYS_STORED", 1000)
    stored = SFGDPC(pooling=3, **QUICK, **options).fit(values, weights=weights)
    assert_close(streamed.scores_, stored.scores_, 1e-6)
    assert_close(streamed.nmse_, stored.nmse_, 1e-8)
    assert_close(streamed.rmse_, stored.rmse_, 1e-8)
    assert_close(series, stored.modes(2).series, 1e-6)


@pytest.mark.parametrize("rank", [0, 1])
def test_streamed_curves_that_leave_no_detail(rank):
    values = 5 + rank * np.arange(16.0)[:, None, None] * np.ones((18, 1)) * np.arange(300)
    assert_close(SFGDPC(2, radius=0, pooling=4).fit(values).reconstruct(), values, 1e-6)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_streamed_curves_are_read_in_any_layout(dtype):
    values = long_curves().astype(dtype)
    expected = SFGDPC(pooling=3, **QUICK).fit(values).scores_
    for other in (np.asfortranarray(values), values.repeat(2, axis=2)[..., ::2]):
        assert_close(SFGDPC(pooling=3, **QUICK).fit(other).scores_, expected, 1e-6)


def test_streamed_curves_in_chunks():
    data = labelled(long_curves())
    lazy = decompose(data.chunk(lat=7, lon=10), pooling=3, **QUICK).compute()
    assert_close(lazy.scores, decompose(data, pooling=3, **QUICK).scores, 1e-6)


def test_long_curves_need_no_matrix_of_their_length():
    values = long_curves(m=3000)  # that matrix would be ten times their size
    model = SFGDPC(pooling=4, **QUICK)
    assert peak_bytes(lambda: model.fit(values)) < 2 * values.nbytes
    assert peak_bytes(lambda: model.transform(values)) < 6 * values.nbytes


def track(n, spherical=False):
    """Points in a band that runs north-east, or right round the globe."""
    rng = np.random.default_rng(0)
    along = np.linspace(0, 1, n, endpoint=False)
    x = 360 * along
    y = 60 * np.sin(2 * np.pi * along) if spherical else x
    values = np.sin(np.arange(4) + 40 * along[:, None]) + 0.1 * rng.normal(size=(n, 4))
    return values, Points(x, y + rng.uniform(0, 3000 / n, n), spherical=spherical)


@pytest.mark.parametrize("spherical", [False, True])
def test_listed_nodes_give_the_fit_of_the_whole_coarse_grid(spherical, monkeypatch):
    values, points = track(2000, spherical)
    values = np.stack([values, values[::-1]])
    values[1, 500:600] = np.nan
    weights = np.arange(2000) % 7
    results = []
    for sparse_grid in (0, np.inf):
        monkeypatch.setattr(pooling, "_SPARSE_GRID", sparse_grid)
        model = SFGDPC(2, pooling=3, **QUICK | {"radius": 2})
        model.fit(values, sites=points, weights=weights)
        results.append([model.reconstruct(), model.transform(values), model.modes(1).series])
    for listed, whole in zip(*results, strict=True):
        assert_close(listed, whole, 1e-6)


def test_memory_grows_with_the_points_and_not_with_their_box():
    values, points = track(20_000)
    assert peak_bytes(lambda: SFGDPC(pooling=3, **QUICK).fit(values, sites=points)) < 1000 * 20_000


@pytest.mark.parametrize("spherical", [False, True])
def test_sites_without_data_change_nothing(spherical, tmp_path):
    values, points = scattered(1500, spherical)
    far = ([0, 100], [-89, 89]) if spherical else ([-1e7, 1e7], [1e7, 0])
    more = Points(np.append(points.x, far[0]), np.append(points.y, far[1]), spherical=spherical)
    padded = np.vstack([values, np.full((2, values.shape[1]), np.nan)])
    expected = SFGDPC(pooling=3, **QUICK).fit(values, sites=points).reconstruct()
    model = SFGDPC(pooling=3, **QUICK).fit(padded, sites=more)
    model.save(tmp_path / "model.nc")
    for again in (model, load(tmp_path / "model.nc"), pickle.loads(pickle.dumps(model))):
        assert_close(again.reconstruct()[:-2], expected, 1e-6)


def test_a_file_of_format_3_keeps_its_blocks_over_the_sites_without_data():
    model = load(ROOT / "tests" / "released" / "format-3-pooled-points.nc")
    values, _ = scattered(400)
    errors = np.mean((values - model.reconstruct()) ** 2, axis=1)
    assert model.mask_.any()
    assert_close(errors, model.to_dataset().site_mse, 1e-8)
