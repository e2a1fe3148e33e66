"""Windows and fits on points."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import naive
from samples import ROOT, assert_close, field, scattered
from sfgdpc_sparse import SFGDPC, Points, ScoreSolver, load, reconstruct
from sfgdpc_sparse._engine.solvers import scikit_sparse

QUICK = {"radius": 1, "max_iter": 6, "tol": 0}


def table_of(points, radius, **options):
    solver = ScoreSolver(points, radius, solver="banded", **options)
    return solver.design_matrix(np.arange(solver.n_sites))[:, :-1].astype(int)


@settings(max_examples=20)
@given(
    st.integers(0, 999),
    st.booleans(),
    st.integers(1, 2),
    st.sampled_from([1, 0.6, 2]),
    st.booleans(),
)
def test_windows_follow_their_definition(seed, spherical, radius, spacing, lattice):
    rng, points = np.random.default_rng(seed), scattered(96, spherical, seed)[1]
    if lattice:  # full of ties, and on the globe with a row of sites at each pole
        y, x = rng.permutation(np.indices((8, 12)).reshape(2, -1), axis=1)
        points = (
            Points(30 * x - 180, 180 * y / 7 - 90, True) if spherical else Points(x / 10, y / 10)
        )
    kept = rng.random(96) > 0.15
    expected = naive.point_table(points.x[kept], points.y[kept], radius, spherical, spacing)
    np.testing.assert_array_equal(table_of(points, radius, mask=~kept, spacing=spacing), expected)


def test_a_full_square_grid_has_the_fit_of_clamp():
    values, (y, x) = field((13, 15)), 0.1 * np.indices((13, 15)).reshape(2, -1)
    options = {"n_components": 2, "max_radius": 2, "max_iter": 10}
    grid = SFGDPC(boundary="clamp", **options).fit(values)
    model = SFGDPC(**options).fit(values.reshape(-1, 5), sites=Points(x, y))
    assert_close(model.scores_, grid.scores_.reshape(2, -1))
    assert_close(model.loadings_[0], grid.loadings_[0])
    np.testing.assert_array_equal(model.neighbours_[0], grid.neighbours_[0])


@pytest.mark.parametrize("spherical", [False, True])
def test_shuffling_the_sites_changes_no_bit(spherical):
    (values, points), rng = scattered(spherical=spherical), np.random.default_rng(1)
    values[::9], values[4, 2] = np.nan, np.nan
    order, weights, init = rng.permutation(150), rng.uniform(1, 2, 150), rng.normal(size=150)
    one, other = (
        SFGDPC(2, gaps="predict", refit=True, **QUICK).fit(
            values[at],
            sites=Points(points.x[at], points.y[at], spherical),
            weights=weights[at],
            init=init[at],
        )
        for at in (slice(None), order)
    )
    np.testing.assert_array_equal(one.scores_[:, order], other.scores_)
    np.testing.assert_array_equal(one.neighbours_[0][order], order[other.neighbours_[0]])
    np.testing.assert_array_equal(one.transform(values)[:, order], other.transform(values[order]))


def test_the_date_line_is_nowhere():
    points = scattered(spherical=True)[1]
    for longitudes in (points.x % 360, points.x + 77):
        np.testing.assert_array_equal(
            table_of(Points(longitudes, points.y, True), 1), table_of(points, 1)
        )


@pytest.mark.parametrize("solver", ["dense", "banded", "cholmod", "superlu", "iterative", "auto"])
def test_every_solver_follows_the_equations(solver, monkeypatch):
    if solver == "superlu":
        monkeypatch.setattr(scikit_sparse, "import_cholmod", lambda: None)
    values, points = scattered(130, spherical=True, m=4)
    weights, table = np.linspace(1, 3, 130), naive.point_table(points.x, points.y, 1, True)
    _, fitted, mse, _ = naive.fit(table, values, 0, 3, weights)
    model = SFGDPC(radius=1, max_iter=3, tol=0, solver=solver.replace("superlu", "cholmod"))
    assert_close(model.fit(values, sites=points, weights=weights).reconstruct(), fitted)
    assert model.mse_[0] == pytest.approx(mse, rel=1e-9)


@pytest.mark.parametrize(("spherical", "radius"), [(False, 2), (True, 1)])
def test_many_points_are_solved_by_fronts_on_any_number_of_threads(spherical, radius):
    values, points = scattered(17_000, spherical)
    options = {"radius": radius, "max_iter": 4, "tol": 0}
    one, two = (
        SFGDPC(solver="iterative", n_jobs=n, **options).fit(values, sites=points) for n in (1, 2)
    )
    np.testing.assert_array_equal(one.scores_, two.scores_)
    solver, loadings = ScoreSolver(points, radius, solver="iterative"), one.loadings_[0]
    scores = solver.solve(values, loadings, one.intercepts_[0])
    left = values - one.intercepts_[0] - solver.design_matrix(scores)[:, :-1] @ loadings
    gradient = np.bincount(one.neighbours_[0].ravel(), (left @ loadings.T).ravel())
    assert np.abs(gradient).max() < 1e-8 * np.abs(values @ loadings.T).max()


def test_the_solver_speaks_in_the_users_order():
    (values, points), rng = scattered(60), np.random.default_rng(0)
    kept, weights, loadings = rng.random(60) > 0.2, rng.uniform(1, 2, 60), rng.normal(size=(9, 6))
    solver = pickle.loads(pickle.dumps(ScoreSolver(points, 1, ~kept, weights=weights)))
    table, shares = (
        naive.point_table(points.x[kept], points.y[kept], 1),
        weights[kept] / weights[kept].mean(),
    )
    scores = solver.solve(values[kept], loadings, np.ones(6))
    assert_close(scores, naive.raw_scores(table, values[kept], loadings, 1, shares))
    operator = np.sqrt(np.tile(shares, 6))[:, None] * naive.kronecker(table, loadings)
    assert_close(solver.normal_matrix(loadings).toarray(), operator.T @ operator)
    exact = naive.design(table, scores)[:, :-1] @ loadings
    assert_close(solver.fit_loadings(exact, scores)[0], loadings)


@pytest.mark.parametrize("stack", [False, True])
@pytest.mark.parametrize("name", ["model.nc", "model.zarr"])
def test_a_model_survives_files_and_pickles(tmp_path, name, stack):
    values, points = scattered(spherical=stack)
    values[:12] = np.nan
    values = np.stack([values, np.roll(values, 30, axis=0)]) if stack else values
    model = SFGDPC(2, spacing=1.5, **QUICK).fit(
        values, sites=points, weights=np.linspace(1, 2, 150)
    )
    model.save(tmp_path / name)
    new = np.where(np.arange(150)[:, None] % 3, values, np.nan)  # it keeps the model's step
    for again in (load(tmp_path / name), pickle.loads(pickle.dumps(model))):
        assert again.spacing_ == 1.5
        np.testing.assert_array_equal(again.neighbours_, model.neighbours_)
        assert_close(again.reconstruct(), model.reconstruct())
        assert_close(again.transform(new), model.transform(new))
    assert_close(reconstruct(tmp_path / name).values, model.reconstruct())


def test_a_file_of_points_opens():
    model, (values, points) = (
        load(ROOT / "tests" / "released" / "format-3-points.nc"),
        scattered(60),
    )
    assert_close(model.reconstruct(), SFGDPC(**QUICK).fit(values, sites=points).reconstruct())


def test_positions_matter_only_where_there_is_data():
    values, points = scattered()
    points.x[3], points.x[5], points.y[5] = np.nan, points.x[8], points.y[8]
    with pytest.raises(ValueError, match="missing or infinite position; the first is site 3"):
        SFGDPC(**QUICK).fit(values, sites=points)
    values[3] = np.nan
    with pytest.raises(ValueError, match="repeat the position of another: sites 5 and 8"):
        SFGDPC(**QUICK).fit(values, sites=points)
    values[5] = np.nan
    assert SFGDPC(**QUICK).fit(values, sites=points).mask_.nonzero()[0].tolist() == [3, 5]
    values[77, 0] = np.nan
    with pytest.raises(ValueError, match=r"partly missing curves; the first is \(site 77\)"):
        SFGDPC(**QUICK).fit(values, sites=points)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, p: SFGDPC(periodic=True).fit(X, sites=p), "periodic is for grids"),
        (lambda X, p: SFGDPC(boundary="self").fit(X, sites=p), "boundary is for grids"),
        (lambda X, p: SFGDPC(spacing=(1, 2)).fit(X, sites=p), "one positive number"),
        (lambda X, p: SFGDPC(spacing=1.5).fit(X.reshape(10, 15, 6)), "spacing must be a whole"),
        (lambda X, p: SFGDPC().fit(X[1:], sites=p), "150 points, but X has 149"),
        (lambda X, p: Points(p.x, p.y[1:]), "one number for every site"),
        (lambda X, p: Points(p.x, p.y, spherical=True), "latitudes from"),
        (lambda X, p: ScoreSolver(p), "radius must be"),
    ],
)
def test_what_cannot_work_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call(*scattered())
