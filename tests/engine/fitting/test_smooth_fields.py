"""Fields so smooth that the score system is singular to rounding: the loss still never rises."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import naive
from samples import INSTALLED_SOLVERS, a1b, assert_close, field, labelled
from sfgdpc_sparse import SFGDPC, ConvergenceWarning, Points, decompose, load, reconstruct
from sfgdpc_sparse._engine.model import loading_update, objective

# With these, even a small field is singular to rounding within a few updates.
RING = {"radius": 3, "boundary": "clamp", "periodic": True}


def smooth(shape=(24, 26), seed=0, periodic=True):
    noise = np.random.default_rng(seed).normal(size=(*shape, 10))
    edges = "reflect", "wrap" if periodic else "reflect", "reflect"
    return ndimage.gaussian_filter(noise, (6, 6, 1), mode=edges, truncate=8)


def on_the_globe(values):
    return labelled(values).assign_coords(lon=np.linspace(0, 360, values.shape[1], False))


def true_nmse(values, rebuilt):
    rows = np.asarray(values).reshape(-1, values.shape[-1])
    left = rows - np.asarray(rebuilt).reshape(rows.shape)
    return np.nanmean(left**2) / np.nanvar(rows, axis=0).mean()


def assert_never_rises(losses):
    assert (np.diff(losses) <= 1e-9 * np.array(losses[:-1])).all()


def corrected(model):
    return "least-squares" in model.candidates_[0][-1].route


def random_case(seed):
    """A smooth field, the options of the estimator, and those of its `fit`."""
    periodic = seed % 5 < 3 and seed % 2 == 1
    values = smooth((40, 44), seed, periodic)
    options = {"radius": 3, "max_iter": 28, "tol": 0, "accelerate": seed % 4 == 0}
    rows, cols = np.indices(values.shape[:2]).reshape(2, -1)
    if seed % 5 == 3:
        return values.reshape(len(rows), -1), options, {"sites": Points(cols, rows)}
    if seed % 5 == 4:
        table = naive.slot_table(np.ones(values.shape[:2], bool), options.pop("radius"), "clamp")
        return values.reshape(len(rows), -1), options, {"sites": table}
    options["boundary"] = ["compact", "clamp", "self"][seed % 3]
    options["periodic"] = periodic
    if seed % 5 == 1:
        values[:4, :9] = np.nan
    if seed % 5 == 2:
        values = np.stack([values, smooth((40, 44), seed + 1, periodic)])
    return values, options, {}


@pytest.mark.parametrize("seed", range(15))
def test_the_loss_keeps_falling_and_the_reported_error_is_true(seed):
    values, options, sites = random_case(seed)
    solver = ["banded", "iterative", "auto"][seed // 5]
    model = SFGDPC(solver=solver, **options).fit(values, **sites)
    history = model.candidates_[0][0].history
    assert corrected(model) or seed % 5 in (1, 2)  # a coast or a second field may keep it regular
    assert_never_rises(history)
    assert history[-1] < 0.999 * history[-6]
    assert history[-1] == pytest.approx(model.mse_[0], rel=1e-8)
    assert model.nmse_[0] == pytest.approx(true_nmse(values, model.reconstruct()), rel=1e-8)
    again = model.inverse_transform(model.transform(values))
    assert true_nmse(values, again) <= model.nmse_[0] * (1 + 1e-6)


def test_every_solver_follows_the_rule_of_the_reference():
    solvers = ["dense", *INSTALLED_SOLVERS]
    fits = {solver: SFGDPC(solver=solver, max_iter=15, **RING).fit(smooth()) for solver in solvers}
    for solver, ours in fits.items():
        assert corrected(ours), solver
        assert_never_rises(ours.candidates_[0][0].history)
        assert ours.nmse_ == pytest.approx(fits["dense"].nmse_, rel=0.05), solver


def test_filtered_noise_ends_far_below_where_its_system_turns_singular(tmp_path):
    values = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(52, 56, 12)), (5, 5, 1))
    with pytest.warns(ConvergenceWarning) as caught:
        model = SFGDPC(radius=2, boundary="clamp", max_iter=200).fit(values)
    assert sum("A ridge, such as 1e-6" in str(one.message) for one in caught) == 1
    assert_never_rises(model.candidates_[0][0].history)
    assert model.nmse_[0] < 0.1  # it is 0.21 there
    model.save(tmp_path / "model.nc")
    loaded = load(tmp_path / "model.nc")
    assert loaded.nmse_[0] == pytest.approx(true_nmse(values, loaded.reconstruct()), rel=1e-8)


def test_a_large_grid_keeps_its_factor_for_several_updates():
    values = ndimage.zoom(a1b().values[:13, :13, :6], (8, 8, 1), order=5)
    model = SFGDPC(radius=2, boundary="clamp", max_iter=16).fit(values)
    assert corrected(model)
    assert_never_rises(model.candidates_[0][0].history)
    assert model.candidates_[0][0].factorisations <= 8


def test_loadings_that_the_design_cannot_resolve_are_kept(monkeypatch):
    def as_on_a_huge_grid(triangles, n_sites, penalty):
        return loading_update.truncated_svd(triangles, 10**8, penalty)

    monkeypatch.setattr(objective, "truncated_svd", as_on_a_huge_grid)
    model = SFGDPC(max_iter=40, tol=0, **RING).fit(smooth())
    assert (np.diff(model.candidates_[0][0].history) < 0).all()


@pytest.mark.parametrize("solver", ["dense", "banded", "iterative"])
def test_an_exactly_singular_system_still_gets_the_papers_least_norm(solver):
    values, weights = field(), np.ones((10, 12))
    weights[2:8, 3:9] = 0
    model = SFGDPC(radius=1, max_iter=3, solver=solver)
    model.fit(values, weights=weights)
    assert "pseudoinverse" in model.candidates_[0][0].route
    assert not corrected(model)


def test_a_refit_keeps_falling():
    values, heard = smooth(), []
    options = {"n_components": 2, "max_iter": 20, "tol": 0, **RING}
    model = SFGDPC(refit=True, **options).fit(values, callback=heard.append)
    late = [seen.nmse for seen in heard if seen.component == 0 and seen.update > 12]
    assert (np.diff(late) < 0).all()
    assert model.nmse_[-1] <= late[-1] * (1 + 1e-6) < SFGDPC(**options).fit(values).nmse_[-1]
    assert model.nmse_[-1] == pytest.approx(true_nmse(values, model.reconstruct()), rel=1e-6)
    assert true_nmse(values, model.inverse_transform(model.transform(values))) < 1.01 * late[-1]


def test_an_accelerated_fit_carries_its_sample_over():
    values = np.kron(smooth((40, 44)), np.ones((5, 5, 1)))
    options = {"spacing": 5, "max_iter": 8, **RING}
    fast, plain = (SFGDPC(accelerate=on, **options).fit(values) for on in (True, False))
    assert corrected(fast)
    assert fast.candidates_[0][0].history[1] < plain.candidates_[0][0].history[7]
    assert_never_rises(fast.candidates_[0][0].history)
    assert fast.nmse_ < plain.nmse_


@pytest.mark.parametrize("stop_at", [(1, 8), (2, 5), (0, 5)])
def test_it_resumes_with_the_scores_that_it_had(tmp_path, stop_at):
    def model():
        return SFGDPC(2, max_iter=10, tol=0, refit=True, solver="banded", **RING)

    def stop(seen):
        return (seen.component, seen.update) == stop_at

    model().fit(smooth(), checkpoint=tmp_path, callback=stop)
    resumed, unbroken = model().fit(smooth(), checkpoint=tmp_path), model().fit(smooth())
    assert corrected(resumed)
    assert_close(resumed.reconstruct(), unbroken.reconstruct(), 1e-6)


@pytest.mark.parametrize("refit", [False, True])
def test_shared_and_spread_fits_write_the_scores_that_they_found(cluster, refit):
    from distributed import Client

    options = {"n_components": 2, "refit": refit, "max_iter": 4, **RING}
    stack = xr.concat([on_the_globe(smooth(seed=seed)) for seed in (0, 1)], "member")
    spaced = on_the_globe(np.kron(smooth(), np.ones((2, 2, 1))))
    results = [(stack, decompose(stack, split="member", shared=True, **options))]
    with Client(cluster):
        results.append((spaced, decompose(spaced.chunk(lat=20), spacing=2, **options).compute()))
    for data, result in results:
        assert "least-squares" in str(result.candidate_route.values)
        reported = result.get("overall_nmse", result.nmse).values.ravel()[-1]
        assert reported == pytest.approx(true_nmse(data, reconstruct(result)), rel=1e-6)


def test_one_warning_suggests_a_ridge_which_cures_it(fit_files):
    on_the_globe(smooth()).to_netcdf("in.nc")
    words = ["in.nc", "--radius", "3", "--boundary", "clamp", "--periodic", "--max-iter", "30"]
    with warnings.catch_warnings(action="always"):
        _, err = fit_files(*words)
        assert (err.count("ridge"), "magnify" in err) == (1, False)
        _, err = fit_files(*words, "--ridge", 1e-6)
        assert "ridge" not in err
