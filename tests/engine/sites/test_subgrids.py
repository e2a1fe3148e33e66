"""Spaced windows and the ridge, against the equations and the dense reference."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import assume, given
from hypothesis import strategies as st

import naive
from samples import (
    INSTALLED_SOLVERS,
    SOLVERS,
    a1b,
    assert_close,
    assert_same_start,
    field,
    grids,
    labelled,
    ostia,
)
from sfgdpc_sparse import SFGDPC, ScoreSolver, decompose, load, reconstruct
from sfgdpc_sparse._data.result import reconstruction
from sfgdpc_sparse._engine.sites.lattice import BOUNDARIES

RIDGES = st.sampled_from([0, 1e-6, 1e-2])


@st.composite
def spaced_grids(draw, largest=12):
    """A grid, its radius and generator; its edges and spacing; and weights or None."""
    kept, radius, rng = draw(grids(largest))
    spacing = draw(st.tuples(st.integers(1, 4), st.sampled_from([1, 2, 3, 5, 40])))
    periodic = draw(st.booleans()) and kept.shape[1] % spacing[1] == 0
    edges = {
        "boundary": draw(st.sampled_from(BOUNDARIES)),
        "periodic": periodic,
        "spacing": spacing,
    }
    shape = draw(st.sampled_from([None, (len(kept), 1), kept.shape]))
    return kept, radius, rng, edges, shape and rng.uniform(0.1, 2, shape) * np.ones(kept.shape)


@given(spaced_grids(), RIDGES)
def test_score_update_is_the_penalised_kronecker_solution(grid, ridge):
    kept, radius, rng, edges, weights = grid
    table = naive.slot_table(kept, radius, **edges)
    shares = None if weights is None else weights[kept] / weights[kept].mean()
    data, loadings = rng.normal(size=(len(table), 6)), rng.normal(size=(table.shape[1], 6))
    expected = naive.raw_scores(table, data, loadings, 1, shares, ridge)
    operator = naive.kronecker(table, loadings)
    weighted = operator if shares is None else np.tile(shares, 6)[:, None] * operator
    normal = operator.T @ weighted + ridge * np.sum(loadings**2) * np.eye(len(table))
    options = {"weights": weights, "ridge": ridge, **edges}
    for solver in ("dense", *INSTALLED_SOLVERS):
        backend = ScoreSolver(kept.shape, radius, ~kept, solver, **options)
        assert_close(backend.solve(data, loadings, np.ones(6)), expected)
        assert_close(backend.normal_matrix(loadings).toarray(), normal, 1e-13)


@pytest.mark.parametrize("solver", SOLVERS)
def test_singular_and_silent_subgrids_get_the_least_norm(solver):
    rng, kept = np.random.default_rng(0), np.ones((10, 12), bool)
    data, loadings = rng.normal(size=(10, 12, 4)), rng.normal(size=(9, 4))
    data[::2, ::2], loadings = 0, loadings - loadings.mean(axis=0)
    data = data.reshape(120, 4)
    raw = ScoreSolver((10, 12), 1, solver=solver, spacing=2).solve(data, loadings, np.zeros(4))
    assert_close(
        raw, naive.raw_scores(naive.slot_table(kept, 1, spacing=(2, 2)), data, loadings, 0)
    )


@given(spaced_grids(largest=7), RIDGES)
def test_dense_follows_the_equations(grid, ridge):
    kept, radius, rng, edges, weights = grid
    assume(kept.sum() > 2)
    values = np.where(kept[..., None], rng.normal(size=(*kept.shape, 4)), np.nan)
    model = SFGDPC(radius=radius, max_iter=3, solver="dense", ridge=ridge, **edges)
    model.fit(values, weights=weights)
    table, shares = (
        naive.slot_table(kept, radius, **edges),
        None if weights is None else weights[kept],
    )
    _, fitted, mse, n_iter = naive.fit(table, values[kept], 1e-4, 3, shares, ridge)
    assert_close(model.reconstruct()[kept], fitted, 1e-6)
    assert (model.mse_[0], model.n_iter_[0]) == (pytest.approx(mse, rel=1e-6), n_iter)
    spread = np.sqrt(fitted.var(axis=0, ddof=1).sum())
    assert model.amplification_[0] == pytest.approx(np.linalg.norm(model.loadings_[0]) / spread)


@given(spaced_grids(largest=16), RIDGES, st.sampled_from(["bic", "loo"]))
def test_solvers_agree_with_dense(grid, ridge, criterion):
    kept, radius, rng, edges, weights = grid
    values = np.where(kept[..., None], rng.normal(size=(*kept.shape, 5)), np.nan)
    options = {"max_iter": 4, "ridge": ridge, "criterion": criterion, **edges}
    dense = SFGDPC(1, radius, solver="dense", n_jobs=1, **options).fit(values, weights=weights)
    for solver in INSTALLED_SOLVERS:
        ours = SFGDPC(1, radius, solver=solver, **options).fit(values, weights=weights)
        assert_close(ours.reconstruct(), dense.reconstruct(), 1e-6)
        for one, other in zip(ours.candidates_[0], dense.candidates_[0], strict=True):
            assert (one.n_iter, one.mse) == (other.n_iter, pytest.approx(other.mse, rel=1e-7))


@pytest.mark.parametrize(
    ("make", "options", "nmse", "updates"),
    [
        (a1b, {"ridge": 1e-3}, 0.308880999, 95),
        (a1b, {"spacing": 3}, 0.199945885, 66),
        (lambda: ostia()[:, 150:330], {"spacing": 2, "ridge": 1e-5}, 0.0321579176, 129),
    ],
)
def test_an_independent_implementation(make, options, nmse, updates):
    values = make()
    for solver in INSTALLED_SOLVERS:
        model = SFGDPC(radius=1, solver=solver, **options).fit(values)
        assert (model.nmse_[0], model.n_iter_[0]) == (pytest.approx(nmse, rel=1e-6), updates)
    assert_same_start("dense", model, values)


@pytest.mark.parametrize("solver", ["banded", "iterative"])
def test_equal_subgrids_share_their_factors(solver):
    values = field((140, 140), 8)
    model, single = (
        SFGDPC(radius=1, max_iter=5, tol=0, spacing=2, solver=solver, n_jobs=n).fit(values)
        for n in (2, 1)
    )
    assert model.candidates_[0][0].factorisations <= 5
    np.testing.assert_array_equal(model.scores_, single.scores_)


def test_transform_solves_the_penalised_system_on_the_subgrids():
    model, new = (
        SFGDPC(radius=1, max_iter=5, spacing=(2, 3), ridge=0.01).fit(field()),
        field((7, 8)),
    )
    table = naive.slot_table(np.ones((7, 8), bool), 1, spacing=(2, 3))
    loadings, intercept = model.loadings_[0], model.intercepts_[0]
    expected = naive.raw_scores(table, new.reshape(56, 5), loadings, intercept, ridge=0.01)
    assert_close(model.transform(new).ravel(), expected)
    fitted = model.inverse_transform(model.transform(new))
    assert_close(fitted.reshape(56, 5), expected[table] @ loadings + intercept)
    assert SFGDPC(radius=0, ridge=0.01).fit(new).amplification_ == pytest.approx([1])


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
@pytest.mark.parametrize(
    ("words", "spacing"), [(["2"], 2), (["2", "3"], (2, 3)), (["auto"], "auto")]
)
def test_the_options_pass_through_the_command_and_format_2(command, tmp_path, name, words, spacing):
    values, out = field(land=True), tmp_path / name
    labelled(values)[::-1].to_netcdf(tmp_path / "in.nc")
    flags = "--preset", "fine", "--no-accelerate", "--radius", 1, "--max-iter", 5
    for _ in range(2):
        assert command("fit", "--spacing", *words, tmp_path / "in.nc", "--out", out, *flags)[0] == 0
    options = {"spacing": spacing, "accelerate": False, "radius": 1, "max_iter": 5}
    model, loaded = SFGDPC.from_preset("fine", **options).fit(values), load(out)
    assert (model.ridge, model.boundary) == (1e-6, "clamp")
    assert loaded.get_params() == model.get_params()
    assert loaded.spacing_ == model.spacing_ == (1 if spacing == "auto" else spacing)
    assert loaded.amplification_ == model.amplification_
    assert loaded.to_dataset().attrs["format_version"] == 2
    assert_close(loaded.transform(values[::-1])[:, ::-1], model.transform(values))
    assert_close(reconstruct(out)[::-1], model.reconstruct())
    eager = decompose(labelled(values)[::-1], preset="fine", **options)
    xr.testing.assert_equal(loaded.to_dataset(), eager)


def test_a_default_fit_is_still_written_in_format_1():
    model = SFGDPC(radius=1, max_iter=3).fit(field())
    result = model.to_dataset()
    assert result.attrs["format_version"] == 1
    assert "spacing" not in result.attrs["settings"] + " ".join(result.variables)
    assert load(result).amplification_ == pytest.approx(model.amplification_)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_a_reconstruction_in_strips_is_the_whole_one(monkeypatch, boundary):
    values = field((61, 9), land=True)
    values[:30] = np.nan
    data = labelled(values).isel(lat=np.random.default_rng(0).permutation(61))
    result = decompose(data, radius=1, max_iter=3, spacing=2, boundary=boundary)
    monkeypatch.setattr(reconstruction, "_STRIP_VALUES", 1)
    assert_close(reconstruct(result), load(result).reconstruct(), 1e-13)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        *(
            ({"spacing": bad}, "spacing must be")
            for bad in (0, 1.5, True, (2,), (2, 0), "wide", None)
        ),
        ({"ridge": -1}, "ridge must be"),
        ({"spacing": 5, "periodic": True}, "5 does not divide 12, but 4 does"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        SFGDPC(**options).fit(field())
    with pytest.raises(ValueError, match="preset must be one of 'fine'"):
        SFGDPC.from_preset("coarse")
