"""Components that are fitted together."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import naive
from samples import SPARSE_SOLVERS, a1b, assert_close, field, grids, labelled, smooth_field
from sfgdpc_sparse import SFGDPC, ConvergenceWarning, decompose, load, reconstruct
from sfgdpc_sparse._base.threads import blas_threads
from sfgdpc_sparse._engine.model.workspace import Workspace
from sfgdpc_sparse._engine.solvers import joint


@settings(max_examples=30)
@given(grids(), st.integers(2, 3), st.sampled_from([1, 2]), st.booleans(), st.sampled_from([2, 6]))
def test_it_is_never_above_deflation_or_pca(grid, count, spacing, weighted, m):
    kept, radius, rng = grid
    values = np.where(kept[..., None], rng.normal(size=(*kept.shape, m)), np.nan)
    weights = rng.uniform(0.2, 2, kept.shape) if weighted else None
    options = {"max_iter": 6, "spacing": spacing, "criterion": "aic"}
    model, deflated, pca = (
        SFGDPC(count, k, refit=refit, **options).fit(values, weights=weights)
        for k, refit in ((radius, True), (radius, False), (0, False))
    )
    assert model.nmse_[-1] <= min(deflated.nmse_[-1], pca.nmse_[-1]) + 1e-8
    assert sorted(model.radii_) == sorted(deflated.radii_)
    for number in range(count):
        errors = np.mean((values - model.reconstruct(number + 1))[kept] ** 2, axis=1)
        expected = np.average(errors, weights=weights[kept] if weighted else None)
        assert model.mse_[number] == pytest.approx(expected, abs=1e-9)


def test_it_lowers_the_error_of_a_real_field_and_orders_the_components():
    with pytest.warns(ConvergenceWarning, match="cancel one another"):
        model, deflated = (SFGDPC(3, radius=1, refit=refit).fit(a1b()) for refit in (True, False))
    assert model.nmse_[-1] < 0.9 * deflated.nmse_[-1]
    values, first = a1b().values, np.eye(3)[:, :, None, None] * model.scores_
    alone = [values - model.inverse_transform(scores) for scores in first]
    assert np.argmin([errors.var(axis=(0, 1)).sum() for errors in alone]) == 0
    # Without a ridge, large components may cancel one another, so that one alone explains nothing.
    tamed = SFGDPC(3, radius=1, refit=True, ridge=1e-6).fit(values)
    assert 1 > tamed.nmse_[0] > tamed.nmse_[1] > tamed.nmse_[2]
    assert model.scores_.std(axis=(1, 2), ddof=1) == pytest.approx([1, 1, 1])


@pytest.mark.parametrize("widest", [0, 1000])
@pytest.mark.parametrize(("ridge", "spacing"), [(0, 1), (1e-3, 2)])
def test_transform_solves_for_all_components_at_once(monkeypatch, widest, ridge, spacing):
    monkeypatch.setattr(joint, "_WIDEST_BAND", widest)
    options = {"max_iter": 8, "ridge": ridge, "spacing": spacing, "refit": True}
    model, new = SFGDPC(3, 1, **options).fit(field(m=8)), field((6, 7), 8, seed=1, land=True)
    kept = ~np.isnan(new[..., 0])
    tables = [naive.slot_table(kept, k, spacing=(spacing, spacing)) for k in model.radii_]
    operator = np.hstack(
        [naive.kronecker(*pair) for pair in zip(tables, model.loadings_, strict=True)]
    )
    charges = np.repeat([ridge * np.sum(own**2) for own in model.loadings_], kept.sum())
    target = (new[kept] - model.intercepts_.sum(axis=0)).ravel(order="F")
    with blas_threads(1):
        expected = np.linalg.solve(operator.T @ operator + np.diag(charges), operator.T @ target)
    assert_close(model.transform(new)[:, kept].ravel(), expected, 1e-6)


@pytest.mark.parametrize("solver", SPARSE_SOLVERS)
def test_every_solver_agrees_with_dense(solver):
    ours, dense = (
        SFGDPC(2, radius=1, max_iter=8, refit=True, solver=name).fit(field(land=True))
        for name in (solver, "dense")
    )
    assert_close(ours.reconstruct(), dense.reconstruct(), 1e-6)


@pytest.mark.parametrize("solver", ["dense", "banded", "iterative"])
def test_it_obeys_the_solver(monkeypatch, solver):
    used, each = set(), Workspace.map_designs

    def noting(space, *arguments):
        used.update(plan.name for plan in space.plans)
        return each(space, *arguments)

    monkeypatch.setattr(Workspace, "map_designs", noting)
    SFGDPC(2, radius=1, max_iter=3, refit=True, solver=solver).fit(field())
    assert used == {solver}


def test_it_resumes_from_a_checkpoint(tmp_path):
    def model():
        return SFGDPC(2, radius=1, max_iter=20, tol=0, refit=True)

    def late(seen):
        return (seen.component, seen.update) == (0, 15)

    model().fit(field(), checkpoint=tmp_path, callback=late)
    resumed = model().fit(field(), checkpoint=tmp_path, callback=(heard := []).append)
    assert [(seen.component, seen.update) for seen in heard] == [(0, n) for n in range(16, 21)]
    assert_close(resumed.scores_, model().fit(field()).scores_)


def test_it_works_from_a_sample_of_subgrids():
    values, options = smooth_field((190, 190)), {"n_components": 2, "radius": 1}
    model, deflated = (
        SFGDPC.from_preset("fine", refit=on, **options).fit(values) for on in (True, False)
    )
    assert model.mse_[-1] == pytest.approx(np.mean((values - model.reconstruct()) ** 2))
    assert model.nmse_[-1] < deflated.nmse_[-1]


def test_it_passes_through_the_command_and_the_file(fit_files):
    labelled(field()).to_netcdf("in.nc")
    result, _ = fit_files("in.nc", "--n-components", 2, "--refit")
    model = SFGDPC(2, radius=1, max_iter=5, refit=True).fit(field())
    assert result.attrs["format_version"] == 2
    assert_close(reconstruct(result), model.reconstruct())
    assert_close(load("out.nc").transform(field(seed=1)), model.transform(field(seed=1)))
    lazy = decompose(
        labelled(field()).chunk(lat=5), n_components=2, radius=1, max_iter=5, refit=True
    )
    assert_close(lazy.scores, model.scores_)


def test_the_principal_components_are_a_second_start():
    values, heard = field(m=12), []
    SFGDPC(2, radius=1, max_iter=3, refit=True).fit(values, callback=heard.append)
    joint = [seen for seen in heard if seen.component == 0]
    assert [seen.update for seen in joint] == [1, 2, 3, 1, 2, 3]
    assert joint[0].nmse != joint[3].nmse < SFGDPC(2, radius=0).fit(values).nmse_[-1]
