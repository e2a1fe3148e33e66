"""Sites that are given by a table of their neighbours."""

import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import naive
from samples import ROOT, assert_close, field
from sfgdpc_kernels.tables import factor_size
from sfgdpc_sparse import SFGDPC, ScoreSolver, load, plot, reconstruct
from sfgdpc_sparse._engine.solvers import scikit_sparse

SOLVERS = ["dense", "banded", "cholmod", "iterative", "auto"]


def random_table(n_sites, width, rng):
    """Neither symmetric nor free of repeats."""
    return np.column_stack([np.arange(n_sites), rng.integers(n_sites, size=(n_sites, width - 1))])


def network(seed=0, n_sites=60, width=4, m=7):
    rng = np.random.default_rng(seed)
    table = random_table(n_sites, width, rng)
    signal = rng.normal(size=n_sites)[table] @ rng.normal(size=(width, m))
    return signal + 0.3 * rng.normal(size=signal.shape), table


@pytest.fixture(params=[True, False], ids=["as installed", "without scikit-sparse"])
def either_installation(request, monkeypatch):
    if not request.param:
        monkeypatch.setattr(scikit_sparse, "import_cholmod", lambda: None)
        assert not scikit_sparse.cholmod_installed()


@pytest.mark.parametrize(
    "options",
    [{}, {"boundary": "clamp", "periodic": True}, {"spacing": 2, "boundary": "self"}],
)
def test_a_grids_table_gives_the_grids_fit(options):
    values, common = field(land=True), {"n_components": 2, "max_iter": 15}
    grid = SFGDPC(radius=1, **common, **options).fit(values)
    table, kept = grid.neighbours_[0], ~grid.mask_.ravel()
    geometry = options | {"spacing": (options.get("spacing", 1),) * 2}
    expected = np.flatnonzero(kept)[naive.slot_table(~grid.mask_, 1, **geometry)]
    np.testing.assert_array_equal(table[kept], expected)
    model = SFGDPC(**common).fit(values.reshape(-1, 5), sites=table)
    assert_close(model.scores_, grid.scores_.reshape(2, -1))
    assert_close(model.reconstruct(), grid.reconstruct().reshape(-1, 5))
    assert model.n_iter_.tolist() == grid.n_iter_.tolist()
    assert model.candidates_[0][0].criterion == pytest.approx(grid.candidates_[0][0].criterion)
    np.testing.assert_array_equal(model.neighbours_[1], table)


@pytest.mark.parametrize("solver", SOLVERS)
def test_random_tables_match_the_naive_equations(solver, either_installation):
    @settings(max_examples=12)
    @given(st.integers(0, 2**16), st.integers(2, 6), st.booleans(), st.sampled_from([0, 1e-3]))
    def check(seed, width, weighted, ridge):
        data, table = network(seed, 25 + seed % 30, width)
        weights = np.random.default_rng(seed).uniform(0.2, 2, len(data)) if weighted else None
        model = SFGDPC(solver=solver, max_iter=4, ridge=ridge)
        model.fit(data, sites=table, weights=weights)
        _, fitted, mse, n_iter = naive.fit(table, data, max_iter=4, weights=weights, ridge=ridge)
        assert_close(model.reconstruct(), fitted, 1e-7)
        assert (model.mse_[0], model.n_iter_[0]) == (pytest.approx(mse, rel=1e-8), n_iter)
        shares = None if weights is None else weights / weights.mean()
        raw = naive.raw_scores(table, -data, *model.loadings_, *model.intercepts_, shares, ridge)
        assert_close(model.transform(-data)[0], raw)

    check()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("singular", [False, True])
def test_the_score_solver_takes_a_table(solver, singular, either_installation):
    (data, table), rng = network(), np.random.default_rng(1)
    loadings, intercept = rng.normal(size=(4, 7)), rng.normal(size=7)
    loadings -= singular * loadings.mean(axis=0)  # blind to a constant
    backend = pickle.loads(pickle.dumps(ScoreSolver(table, solver=solver)))
    expected = naive.raw_scores(table, data, loadings, intercept)
    assert_close(backend.solve(data, loadings, intercept), expected)
    operator = naive.kronecker(table, loadings)
    assert_close(backend.normal_matrix(loadings).toarray(), operator.T @ operator, 1e-13)
    np.testing.assert_array_equal(backend.design_matrix(expected), naive.design(table, expected))


def test_a_table_of_many_chunks_gives_the_grids_fit():
    values = field((130, 140), 12)
    grid = SFGDPC(radius=1, max_iter=2).fit(values)
    model = SFGDPC(max_iter=2).fit(values.reshape(-1, 12), sites=grid.neighbours_[0])
    assert_close(model.scores_, grid.scores_.reshape(1, -1))


@pytest.mark.parametrize("seed", range(10))
def test_options_survive_saving_and_transform(seed, tmp_path):
    (data, table), rng = network(seed), np.random.default_rng(seed)
    choices = {
        "refit": True,
        "ridge": 1e-4,
        "standardize": True,
        "accelerate": True,
        "n_starts": 2,
        "criterion": "loo",
        "gaps": "predict",
    }
    options = {name: choices[name] for name in rng.choice(list(choices), 3, replace=False)}
    weights = rng.uniform(0.5, 2, 60) if seed % 3 == 0 else None
    data[masked := rng.integers(60)] = np.nan
    used = np.where(table == masked, table[:, :1], table)
    used[masked] = masked
    data = np.stack([data, data + rng.normal(size=data.shape)]) if seed % 2 else data
    model = SFGDPC(2, max_iter=6, random_state=0, **options).fit(data, sites=table, weights=weights)
    assert model.scores_.shape == (2, *data.shape[:-1])
    model.save(path := tmp_path / f"model.{'zarr' if seed > 7 else 'nc'}")
    for copy in (load(path), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(copy.scores_, model.scores_)
        assert (np.array(copy.neighbours_) == used).all()
        assert_close(copy.inverse_transform(copy.scores_), model.reconstruct(), 1e-12)
        assert_close(copy.transform(2 * data), model.transform(2 * data), 1e-6)
    assert_close(reconstruct(model.to_dataset()).values, model.reconstruct(), 1e-12)


def test_a_checkpoint_resumes_only_with_the_same_table(tmp_path):
    (data, table), model = network(), SFGDPC(max_iter=8, tol=0)
    model.fit(data, sites=table, checkpoint=tmp_path, callback=lambda seen: seen.update == 5)
    with pytest.raises(ValueError, match="sites"):
        model.fit(data, sites=network(1)[1], checkpoint=tmp_path)
    model.fit(data, sites=table, checkpoint=tmp_path, callback=(heard := []).append)
    assert [seen.update for seen in heard] == [6, 7, 8]
    assert_close(model.scores_, SFGDPC(max_iter=8, tol=0).fit(data, sites=table).scores_)


def test_a_transposed_result_keeps_its_table():
    result = xr.load_dataset(ROOT / "tests" / "released" / "format-3.nc")
    assert_close(reconstruct(result.transpose()).values, reconstruct(result).values)


def test_a_file_of_format_3_opens(command, tmp_path):
    path, (data, table) = ROOT / "tests" / "released" / "format-3.nc", network()
    model = load(path)
    assert xr.load_dataset(path).attrs["format_version"] == 3
    assert_close(model.reconstruct(), naive.fit(table, data, max_iter=5)[1])
    assert command("reconstruct", path, "--out", tmp_path / "out.nc")[0] == 0
    assert_close(xr.load_dataarray(tmp_path / "out.nc").values, model.reconstruct())
    assert plot.convergence(model).axes[0].lines
    with pytest.raises(ValueError, match="a table of sites has no positions"):
        plot.scores(model)


@pytest.mark.parametrize(
    ("place", "value", "words"),
    [
        ((7, 2), 60, "row 7 of sites holds 60"),
        ((8, 1), -1, "row 8 of sites holds -1"),
        ((9, 3), 1.5, "row 9 of sites holds 1.5"),
        ((10, 3), np.nan, "row 10 of sites holds nan"),
        ((11, 0), 12, "row 11 of sites must start with 11"),
    ],
)
def test_a_bad_entry_is_refused_by_its_row(place, value, words):
    data, table = network()
    table = table.astype(type(value))
    table[place] = value
    for refusing in (lambda: SFGDPC().fit(data, sites=table), lambda: ScoreSolver(table)):
        with pytest.raises(ValueError, match=words):
            refusing()


def test_what_a_table_cannot_do_is_refused_by_name():
    data, table = network()
    with pytest.raises(ValueError, match="row 59 of sites has 1 entries"):
        SFGDPC().fit(data, sites=[*table[:-1].tolist(), [59]])
    with pytest.raises(ValueError, match="sites has 60 rows, but X has 59"):
        SFGDPC().fit(data[1:], sites=table)
    with pytest.raises(ValueError, match="60 sites"):
        SFGDPC(max_iter=1).fit(data, sites=table).transform(data[1:])
    for name, value in {"radius": 2, "spacing": 2, "periodic": True, "boundary": "clamp"}.items():
        with pytest.raises(ValueError, match=name):
            SFGDPC(**{name: value}).fit(data, sites=table)


def test_a_regular_system_is_factored_once(either_installation):
    data, table = network()
    candidate = SFGDPC(solver="cholmod", max_iter=3).fit(data, sites=table).candidates_[0][0]
    assert candidate.route == ("cholmod" if scikit_sparse.cholmod_installed() else "superlu")
    assert candidate.factorisations == 3


@pytest.mark.parametrize("solver", ["auto", "iterative"])
def test_a_branching_network_gets_a_sparse_factor(solver, either_installation):
    sites = np.arange(20_000)
    table, data = np.column_stack([sites, sites // 2, sites // 4]), field((100, 200), 6)
    model = SFGDPC(solver=solver, max_iter=2).fit(data.reshape(-1, 6), sites=table)
    assert model.candidates_[0][0].factor_entries < 10 * len(sites)


@pytest.mark.parametrize("seed", range(3))
def test_a_factors_entries_are_counted_exactly(seed):
    rng = np.random.default_rng(seed)
    matrix = ScoreSolver(network(seed, width=3)[1]).normal_matrix(rng.normal(size=(3, 5)))
    order = rng.permutation(60)
    counts = np.count_nonzero(np.linalg.cholesky(matrix.toarray()[order][:, order]), axis=0)
    pattern = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
    assert factor_size(*pattern, order, np.inf) == (counts.sum(), counts @ counts, counts.max())
