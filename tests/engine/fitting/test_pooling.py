"""Pooled fits of arrays."""

import itertools
import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import naive
from samples import ROOT, assert_close, scattered, smooth_field
from sfgdpc_sparse import SFGDPC, DataWarning, Points, load
from sfgdpc_sparse._base import memory
from sfgdpc_sparse._base.threads import ThreadPool
from sfgdpc_sparse._engine.sites.pooling import Nodes, Pooling
from sfgdpc_sparse.baselines import FPCA

QUICK = {"radius": 1, "max_iter": 8, "tol": 0, "ridge": 1e-6, "boundary": "clamp"}


@pytest.mark.parametrize(
    ("pooling", "periodic"), [((4, 4), False), ((3, 5), True), ((1, 4), False), ((4, 1), True)]
)
def test_it_is_a_weighted_fit_of_the_pooled_curves_and_pca_of_the_detail(pooling, periodic):
    values = smooth_field((22, 26))
    data, (spread, shape) = values.reshape(-1, 6), naive.bilinear((22, 26), pooling, periodic)
    pool, table = (
        np.linalg.pinv(spread),
        naive.slot_table(np.ones(shape, bool), 1, "clamp", periodic),
    )
    _, fitted, _, _ = naive.fit(table, pool @ data, 0, 8, spread.sum(axis=0), 1e-6)
    detail = data - spread @ pool @ data
    axis = np.linalg.svd(detail)[2][0]
    model = SFGDPC(pooling=pooling, periodic=periodic, **QUICK).fit(values)
    assert_close(
        model.reconstruct().reshape(-1, 6), spread @ fitted + np.outer(detail @ axis, axis), 1e-5
    )
    f = np.random.default_rng(0).normal(size=22 * 26)
    expected = model.intercepts_[0] + spread @ (pool @ f)[table] @ model.loadings_[0]
    expected += np.outer(f - spread @ pool @ f, model.detail_loadings_[0])
    assert_close(model.inverse_transform(f.reshape(22, 26)).reshape(-1, 6), expected)


@settings(max_examples=40)
@given(
    st.integers(0, 999),
    st.sampled_from([(2, 2), (5, 3), (9, 9), (1, 3), (40, 4)]),
    st.sampled_from([0.2, 0.6, 0.97]),
    st.booleans(),
)
def test_on_any_mask_pooling_undoes_interpolation_and_stays_tame(seed, pooling, masked, periodic):
    rng, grid = np.random.default_rng(seed), Nodes.over((23, 29), pooling, periodic)
    relief = ndimage.gaussian_filter(rng.normal(size=(23, 29)), seed % 3)
    blank = np.where(relief > np.quantile(relief, masked), 0, np.nan)[..., None]
    pool = Pooling(
        grid, sums := grid.sums(blank + rng.uniform(-1, 1, blank.shape), None, ThreadPool())
    )
    assert np.abs(pool.pooled_values(sums)).max() < 30
    coarse = np.column_stack([rng.normal(size=pool.kept.sum()), np.ones(pool.kept.sum())])
    fine = grid.interpolate(pool.on_nodes(coarse), blank, np.zeros((1, 2)), ThreadPool())
    assert_close(fine[..., 1:], blank + 1, 1e-12)
    sums = grid.sums(fine, None, ThreadPool())
    assert_close(pool.pooled_values(sums), coarse, 1e-10)


KINDS = ["grid", "stack", "points", "globe"]
EXTRAS = [
    {"n_components": 3, "standardize": True},
    {"n_components": 2, "refit": True, "weights": True},
    {"n_components": 0.97, "center": False, "gaps": "predict"},
    {"accelerate": True, "radius": None, "max_radius": 1, "weights": True, "init": True},
]


@pytest.mark.parametrize(("seed", "case"), list(enumerate(itertools.product(KINDS, EXTRAS))))
def test_one_map_rebuilds_the_field_whose_errors_are_reported(seed, case, tmp_path):
    (kind, options), rng = (case[0], QUICK | case[1]), np.random.default_rng(seed)
    values, given = 280 + smooth_field((36, 44), land=True), {}
    if kind == "stack":
        values = np.stack([values, values[::-1] + 1])
    elif kind != "grid":
        values, given["sites"] = scattered(1500, kind == "globe")
        values[:40] = np.nan
    if "gaps" in options:
        values.reshape(-1, 6)[700, 2] = np.nan
    given |= {
        name: rng.uniform(0.2, 2, values.shape[:-1])
        for name in ("weights", "init")
        if options.pop(name, False)
    }
    model = SFGDPC(pooling=3, **options).fit(values, **given)
    kept = ~model.mask_
    assert_close(model.scores_[:, kept].mean(axis=1) + 1, np.ones(model.n_components_))
    assert_close(model.scores_[:, kept].std(axis=1, ddof=1), np.ones(model.n_components_))
    for count in range(1, model.n_components_ + 1):
        left, shares = (values - model.reconstruct(count))[kept], given.get("weights", kept)[kept]
        assert np.sqrt(np.nanmean(left**2)) == pytest.approx(model.rmse_[count - 1], rel=1e-7)
        if "gaps" not in options:
            spread = values[kept] - np.average(values[kept], 0, shares)
            assert shares @ (left**2).sum(1) / (shares @ (spread**2).sum(1)) == pytest.approx(
                model.nmse_[count - 1], rel=1e-7
            )
    model.save(tmp_path / "model.nc")
    if "gaps" not in options:
        assert_close(model.to_dataset().site_mse.values[kept], (left**2).mean(axis=1), 1e-6)
    for again in (load(tmp_path / "model.nc"), pickle.loads(pickle.dumps(model))):
        assert again.pooling_ == 3
        assert_close(again.inverse_transform(model.scores_.astype("f4")), model.reconstruct(), 1e-4)
        assert_close(again.transform(values), model.transform(values), 1e-6)
    left = values - model.inverse_transform(model.transform(values))
    assert np.sqrt(np.nanmean(left**2)) == pytest.approx(model.rmse_[-1], rel=0.1)


def test_layout_precision_units_and_threads_change_nothing(monkeypatch):
    monkeypatch.setattr("sfgdpc_sparse._engine.sites.pooling._STRIP_SITES", 100)
    values = np.round(100 * smooth_field((30, 34)))
    model = SFGDPC(pooling=4, n_jobs=1, **QUICK).fit(values)
    turned = np.ascontiguousarray(values.T, "f4").T
    for other in (
        turned,
        values.astype(">i2"),
        values * 2.0**600,
        values * 2.0**-600,
        values + 2**30,
    ):
        assert_close(SFGDPC(pooling=4, n_jobs=2, **QUICK).fit(other).scores_, model.scores_, 1e-5)


def test_the_preset_beats_one_eof_in_values_and_matches_it_in_slopes():
    values = smooth_field((160, 200), land=True)
    model, eof = SFGDPC.from_preset("pooled", radius=2).fit(values), FPCA().fit(values)
    slopes = [np.nansum(np.diff(values - one.reconstruct(), axis=1) ** 2) for one in (model, eof)]
    assert model.pooling_ == 4
    assert model.nmse_ < 0.5 * eof.nmse_
    assert slopes[0] < 1.05 * slopes[1]
    assert model.candidates_[0][0].mse == pytest.approx(model.mse_[0])
    rows, cols = np.nonzero(~model.mask_)
    assert (
        SFGDPC(pooling="auto", radius=0).fit(values[rows, cols], sites=Points(cols, rows)).pooling_
        == 4
    )


def test_the_field_is_not_copied():
    values, model = (
        smooth_field((400, 400), land=True).repeat(4, axis=2).astype("f4"),
        SFGDPC(pooling=20, **QUICK),
    )
    model.fit(values)
    tracemalloc.start()
    model.fit(values)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.6 * values.nbytes


def test_auto_leaves_rough_fields_alone_unless_memory_is_short(monkeypatch):
    values = np.random.default_rng(0).normal(size=(220, 220, 3))
    model = SFGDPC(pooling="auto", radius=0).fit(values)
    assert load(model.to_dataset()).pooling_ == 1
    assert_close(model.scores_, SFGDPC(radius=0).fit(values).scores_)
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e8)
    with pytest.warns(DataWarning, match="pooling='auto' chose 2, though 1"):
        assert model.fit(values).pooling_ == 2


@pytest.mark.parametrize("rank", [0, 1])
def test_a_field_that_leaves_nothing(rank):
    values = 5 + rank * smooth_field((20, 24))[..., :1] * [1, -2, 3]
    model = SFGDPC(2, radius=0, pooling=4).fit(values)
    assert model.nmse_[0] < 1e-13
    assert_close(model.reconstruct(), values, 1e-6)


def test_a_pooled_file_opens():
    model, values = (
        load(ROOT / "tests" / "released" / "format-3-pooled.nc"),
        smooth_field((16, 20), land=True),
    )
    assert np.sqrt(np.nanmean((values - model.reconstruct()) ** 2)) == pytest.approx(model.rmse_[0])


def test_what_cannot_work_is_refused_by_name():
    values = smooth_field((20, 24))
    for options, message in (
        ({"spacing": 2}, "pooling and spacing"),
        ({"pooling": 0}, "pooling must be"),
        ({"pooling": 15}, "pooling leaves only 6 blocks"),
    ):
        with pytest.raises(ValueError, match=message):
            SFGDPC(**QUICK | {"pooling": 4} | options).fit(values)
    with pytest.raises(ValueError, match="pooling is for grids"):
        SFGDPC(pooling=2).fit(values[0], sites=np.arange(24)[:, None])
    with pytest.raises(ValueError, match="no table of neighbours"):
        _ = SFGDPC(pooling=4, **QUICK).fit(values).neighbours_
    for flaw, message in ((np.nan, "partly missing"), (np.inf, "infinite")):
        for sample in (0, 3):
            flawed = values.copy()
            flawed[7, 9, sample] = flaw
            with pytest.raises(ValueError, match=rf"{message}.*row 7, column 9"):
                SFGDPC(pooling=4, **QUICK).fit(flawed)
