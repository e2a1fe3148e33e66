"""Modes and projections of an estimator, against a few lines of plain NumPy."""

import functools
import pickle

import numpy as np
import pytest

from samples import assert_close, field, scattered, smooth_field
from sfgdpc_sparse import SFGDPC, DataWarning, InputError, NotFittedError, load
from sfgdpc_sparse._engine.model import factored_design

SHAPE = (18, 22)
GRID = smooth_field(SHAPE, land=True)
RNG = np.random.default_rng(0)
WEIGHTS = RNG.uniform(0.2, 2, SHAPE) * (RNG.random(SHAPE) > 0.05)
VALUES, POINTS = scattered(300)
RING = (np.arange(300)[:, None] + [0, -1, 1]) % 300
STACK = np.stack([field(SHAPE, 6, seed, land=seed == 1) for seed in range(2)])
# The data, the estimator's arguments, and those of its fit.
CASES = {
    "plain": (GRID, {}, {}),
    "two, weighted": (GRID, {"n_components": 2, "ridge": 1e-3}, {"weights": WEIGHTS}),
    "not centred": (GRID + 280, {"center": False, "standardize": True, "periodic": True}, {}),
    "counted": (GRID, {"n_components": "auto", "max_components": 2}, {}),
    "spaced": (GRID, {"spacing": 2, "boundary": "clamp"}, {"weights": WEIGHTS}),
    "pooled": (GRID, {"pooling": 3, "n_components": 2}, {}),
    "pooled, weighted": (GRID, {"pooling": (1, 2), "ridge": 1e-4}, {"weights": WEIGHTS}),
    "points": (VALUES, {"n_components": 2, "refit": True}, {"sites": POINTS}),
    "pooled points": (VALUES, {"pooling": 2}, {"sites": POINTS}),
    "table": (VALUES, {"radius": None}, {"sites": RING}),
    "stack": (STACK, {"n_components": 2}, {"weights": WEIGHTS}),
    "pooled stack": (STACK, {"pooling": 2}, {}),
}


@functools.cache
def fitted(case):
    """The model, its data, the sites that it kept, and their weights with a sum of 1."""
    data, options, arguments = CASES[case]
    model = SFGDPC(**{"radius": 1, "max_iter": 6} | options).fit(data, **arguments)
    kept = ~model.mask_
    weights = np.broadcast_to(arguments.get("weights", 1.0), kept.shape)[kept]
    return model, data, kept, weights / weights.sum()


def design_of(model, kept):
    """The columns that the loadings multiply, found by rebuilding with unit loadings."""
    fit = model._fit
    n_columns = len(factored_design.stacked_coefficients(fit.components))
    probe = pickle.loads(pickle.dumps(model))
    fit_of_probe = probe._fit
    fit_of_probe.components[:] = factored_design.with_coefficients(
        fit.components, np.eye(n_columns)
    )
    return probe.reconstruct()[kept]


@pytest.mark.parametrize("case", CASES)
def test_modes_are_the_weighted_svd_of_the_rebuilt_curves(case):
    model, data, kept, weights = fitted(case)
    rebuilt = model.reconstruct()[kept]
    anomalies = rebuilt - weights @ rebuilt
    _, sizes, right = np.linalg.svd(np.sqrt(weights)[:, None] * anomalies, full_matrices=False)
    variance = weights @ np.square(data[kept] - weights @ data[kept]).sum(axis=1)

    for source in (model, load(model.to_dataset())):
        patterns, series, shares = source.modes()
        assert patterns.shape[1:] == kept.shape
        assert np.isnan(patterns[:, ~kept]).all()
        maps = patterns[:, kept]
        count = len(shares)
        assert_close(maps.T @ series, anomalies)
        assert_close((maps * weights) @ maps.T, np.eye(count))
        assert np.abs(maps @ weights).max() < 1e-8
        assert_close(shares, sizes[:count] ** 2 / variance, 1e-7)
        assert_close(np.abs(series), np.abs(sizes[:, None] * right)[:count], 1e-7)
        assert (series.max(axis=1) == np.abs(series).max(axis=1)).all()
    assert_close(model.modes(2).patterns, patterns[:2])


@pytest.mark.parametrize("case", CASES)
def test_a_projection_is_least_squares_on_the_windows(case):
    model, data, kept, weights = fitted(case)
    later = np.concatenate([np.sin(data), np.roll(data, 1, -1) ** 2], axis=-1)[..., 1:]
    design = design_of(model, kept)
    ridge = np.diag([model.ridge * (1 - 1 / kept.sum())] * (design.shape[1] - 1) + [0])
    roots = np.sqrt(weights)[:, None]
    targets = np.pad(roots * later[kept], ((0, len(ridge)), (0, 0)))
    expected = design @ np.linalg.lstsq(np.vstack([roots * design, np.sqrt(ridge)]), targets)[0]
    reference = later[kept] - (weights @ later[kept] if model.center else 0)
    nmse = (weights @ np.square(later[kept] - expected)).sum() / (weights @ reference**2).sum()

    projection = model.project(later)
    np.testing.assert_array_equal(projection.scores_, model.scores_)
    for source in (projection, load(projection.to_dataset())):
        assert_close(source.reconstruct()[kept], expected, 1e-7)
        assert source.nmse_[-1] == pytest.approx(nmse, rel=1e-6)
        assert source.modes(1).series.shape == (1, later.shape[-1])
    assert_close(weights @ projection.reconstruct(1)[kept], weights @ later[kept], 1e-7)
    assert model.n_features_in_ == data.shape[-1]


def test_the_design_holds_the_scores_of_each_window():
    model, _, kept, _ = fitted("plain")
    windows = model.scores_[0].ravel()[model.neighbours_[0]][kept.ravel()]
    np.testing.assert_array_equal(design_of(model, kept)[:, :-1], windows)


def test_at_radius_0_the_modes_are_the_principal_components():
    data = field(m=5)
    rows = data.reshape(-1, 5) - data.mean(axis=(0, 1))
    left, sizes, _ = np.linalg.svd(rows, full_matrices=False)
    patterns, _, shares = SFGDPC(3, radius=0).fit(data).modes()
    assert_close(np.abs(patterns.reshape(3, -1)), np.abs(left.T[:3]) * np.sqrt(len(rows)))
    assert_close(shares, sizes[:3] ** 2 / (sizes**2).sum())


@pytest.mark.parametrize("fewest_whitened", [0, 10**9])
def test_an_ill_conditioned_design_is_not_squared(monkeypatch, fewest_whitened):
    monkeypatch.setattr(factored_design, "FEWEST_WHITENED_SITES", fewest_whitened)
    u, v = np.meshgrid(np.linspace(0, 1, 24), np.linspace(0, 1, 20))
    smooth = np.stack([np.sin(3 * u + j) * np.cos(2 * v + j * u) for j in range(8)], axis=-1)
    model = SFGDPC(radius=1, boundary="clamp", max_iter=3).fit(smooth)
    # Scores that differ little from their neighbours', and loadings that magnify the differences.
    (component,) = model._fit.components
    component.scores[:] = 1 + 1e-7 * component.scores
    component.loadings[:] = 1e7 * (component.loadings - component.loadings.mean(axis=0))
    model.scores_[:] = 1 + 1e-7 * model.scores_
    rebuilt = model.reconstruct()
    assert np.linalg.cond(design_of(model, ~model.mask_)) > 1e8
    patterns, series, _ = model.modes(3)
    _, sizes, _ = np.linalg.svd((rebuilt - rebuilt.mean(axis=(0, 1))).reshape(-1, 8))
    assert_close(np.linalg.norm(series, axis=1), sizes[:3] / np.sqrt(480), 1e-6)
    assert_close(np.cov(patterns.reshape(3, -1), bias=True), np.eye(3), 1e-6)
    assert model.project(rebuilt).nmse_[0] < 1e-10


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_the_units_do_not_matter(scale):
    model, data, _, _ = fitted("plain")
    scaled = SFGDPC(**model.get_params()).fit(data * scale)
    assert_close(scaled.modes().shares, model.modes().shares, 1e-6)
    assert_close(
        scaled.project(data[..., :2] * scale).nmse_, model.project(data[..., :2]).nmse_, 1e-6
    )


def test_a_site_without_new_data_keeps_its_score_and_has_no_say():
    model, data, kept, _ = fitted("plain")
    later = np.nan_to_num(np.sin(data))
    lacking = kept & (np.arange(SHAPE[1]) == 4)
    later[lacking] = np.nan
    with pytest.warns(DataWarning) as caught:
        projection = model.project(later)
    assert [int(str(one.message).split()[0]) for one in caught] == [(~kept).sum(), lacking.sum()]
    design = design_of(model, kept)
    loadings = np.linalg.lstsq(design[~lacking[kept]], later[kept & ~lacking])[0]
    assert_close(projection.reconstruct()[kept], design @ loadings)


def test_gaps_in_new_data_follow_the_rule_of_the_model():
    data = field(m=8)
    later = data.copy()
    later[2, 3, 1] = np.nan
    with pytest.raises(InputError, match="partly missing"):
        SFGDPC(radius=0).fit(data).project(later)
    model = SFGDPC(radius=0, gaps="predict").fit(data)
    assert model.project(later).nmse_ == pytest.approx(model.nmse_, rel=0.02)


def test_a_constant_field_has_no_modes():
    patterns, series, shares = SFGDPC(radius=1).fit(np.ones((6, 7, 3))).modes()
    assert (patterns.shape, series.shape, shares.shape) == ((0, 6, 7), (0, 3), (0,))


def test_what_cannot_work_is_refused_by_name():
    model, data, _, _ = fitted("plain")
    with pytest.raises(InputError, match="only 6 mode"):
        model.modes(7)
    with pytest.raises(InputError, match="each of the model's sites"):
        model.project(data[1:])
    with pytest.raises(InputError, match="use project"):
        model.transform(data[..., 1:])
    with pytest.raises(NotFittedError):
        SFGDPC().modes()
