"""What a site of weight 0 holds has no effect on anything."""

import warnings

import numpy as np
import pytest
import xarray as xr

from samples import assert_close, assert_same_result, labelled, scattered, smooth_field
from sfgdpc_sparse import SFGDPC, ScoreSolver, decompose, reconstruct, transform

QUICK = {"radius": 1, "max_iter": 4}
SHAPE = (18, 20)


def coast(shape=SHAPE):
    weights = np.random.default_rng(0).uniform(0.5, 1, shape)
    weights[: shape[0] // 3, : shape[1] // 2] = weights[-3, -4] = 0
    return weights


def spoiled(values, weights):
    """With a fill value, infinities and gaps at the sites of weight 0."""
    values = values.copy()
    junk = np.random.default_rng(1).choice([1e20, -1e300, np.inf, np.nan], values.shape)
    junk[..., 0] = 1e20
    return np.where(weights[..., None] == 0, junk, values)


def with_gaps(values):
    values = values.copy()
    values[..., 1:][np.random.default_rng(2).random(values[..., 1:].shape) < 0.03] = np.nan
    return values


def everything(model, values):
    found = [value for name, value in vars(model).items() if name.endswith(("mse_", "ing_"))]
    found += [model.scores_, *model.loadings_, model.intercepts_]
    return [*found, model.to_dataset().site_mse, model.reconstruct(), model.transform(values)]


@pytest.mark.parametrize(
    "options",
    [
        {"n_components": 2, "criterion": "loo", "center": False},
        {"standardize": True, "n_starts": 2, "random_state": 0, "solver": "dense"},
        {"n_components": 2, "refit": True, "spacing": 2, "gaps": "predict"},
        {"pooling": 3, "n_components": 2},
        {"pooling": 3, "gaps": "mask"},
    ],
)
@pytest.mark.parametrize("sites", ["grid", "stack", "points"])
def test_an_estimator_has_the_same_bits(options, sites):
    values, weights, more = 280 + smooth_field(SHAPE), coast(), {}
    if sites == "stack":
        values = np.stack([values, values[::-1]])
    if sites == "points":
        values, more["sites"] = scattered(weights.size)
        weights = weights.ravel()
    values = with_gaps(values) if "gaps" in options else values
    results = [
        everything(SFGDPC(**QUICK, **options).fit(given, weights=weights, **more), given)
        for given in (values, spoiled(values, weights))
    ]
    for clean, dirty in zip(*results, strict=True):
        assert np.isfinite(np.nanmax(clean))
        np.testing.assert_array_equal(dirty, clean)


@pytest.mark.parametrize("name", ["spacing", "pooling"])
def test_auto_chooses_from_the_other_sites(name):
    values, weights = smooth_field((130, 130)), coast((130, 130))
    weights[np.random.default_rng(0).random(weights.shape) < 0.3] = 0
    noisy = np.where(
        weights[..., None] == 0, np.random.default_rng(0).normal(0, 99, values.shape), values
    )
    options = {"ridge": 1e-6, name: "auto", **QUICK}
    model = SFGDPC(**options).fit(noisy, weights=weights)
    lazy = decompose(labelled(noisy).chunk(lat=50), weights=weights, **options)
    assert getattr(model, f"{name}_") == lazy[name].values[0] == 3


@pytest.mark.parametrize("pooling", [1, 3])
def test_the_errors_are_those_of_the_other_sites(pooling):
    values, weights = 280 + smooth_field(SHAPE), coast()
    model = SFGDPC(pooling=pooling, **QUICK).fit(spoiled(values, weights), weights=weights)
    squares = np.square(values - model.reconstruct()).mean(axis=2)
    mean = np.average(values, (0, 1), weights)
    variance = np.average(np.square(values - mean).mean(axis=2), weights=weights)
    assert model.nmse_[0] == pytest.approx(np.average(squares, weights=weights) / variance)
    assert model.rmse_[0] == pytest.approx(np.sqrt(squares[weights > 0].mean()))
    assert_close(model.to_dataset().site_mse, np.where(weights > 0, squares, 0))
    masked = SFGDPC(pooling=pooling, **QUICK).fit(np.where(weights[..., None], values, np.nan))
    assert model.nmse_ < 1.15 * masked.nmse_


@pytest.mark.parametrize(
    "options",
    [
        {"basis": "fpca", "n_basis": 3, "split": "member", "anomalies": True},
        {"split": "member", "anomalies": True, "gaps": "predict"},
        {"split": "member", "shared": True},
        {"split": "member", "shared": True, "pooling": 3},
        {"basis": "bspline", "n_basis": 4, "orthonormalize": False, "pooling": 3},
        {"pooling": 3, "gaps": "predict"},
        {"pooling": 3},
        {"spacing": 2},
        {"spacing": 2, "basis": "bspline", "n_basis": 4, "orthonormalize": False},
    ],
)
def test_a_labelled_result_is_the_same_eager_lazy_or_spread(cluster, options):
    from distributed import Client

    def as_data(values):
        if "split" not in options:
            return labelled(values)
        return xr.concat([labelled(values), labelled(values**2 / 280)], "member")

    values, weights = 280 + smooth_field(SHAPE), coast()
    values = with_gaps(values) if "gaps" in options else values
    clean = decompose(as_data(values), weights=weights, **QUICK, **options)
    with np.errstate(over="ignore"):
        data = as_data(spoiled(values, weights))
    xr.testing.assert_identical(decompose(data, weights=weights, **QUICK, **options), clean)
    assert np.isfinite(reconstruct(clean)).all()
    with Client(cluster):
        lazy = decompose(data.chunk(lat=5), weights=weights, **QUICK, **options).compute()
    assert_same_result(lazy, clean, 1e-6)
    if options.get("basis") != "fpca":
        with warnings.catch_warnings(action="error"):
            which = {"field": 0} if options.get("anomalies") else {}
            applied = [transform(clean, given, **which) for given in (data, as_data(values))]
        xr.testing.assert_identical(*applied)


@pytest.mark.parametrize("solver", ["dense", "auto"])
def test_the_score_solver_does_not_read_them(solver):
    values, weights = smooth_field(SHAPE), coast()
    backend = ScoreSolver(SHAPE, 1, solver=solver, weights=weights, spacing=2)
    results = []
    for given in (values, spoiled(values, weights)):
        curves = given.reshape(weights.size, -1)
        loadings, intercept = backend.fit_loadings(curves, values[..., 0].ravel())
        results.append(backend.solve(curves, loadings, intercept))
    assert_close(*results)
